"""Where u' = c − A u comes to rest. A may be singular, as it is where a total is conserved.

For a small σ, the powers of σ (σ + A)⁻¹ tend to the projector P on the states at rest, and their sum gives the inverse
of A on all others (Drazin's, A^D). The limit from a start s is P s + A^D c, provided that P c = 0.
"""

import numpy as np

from hivjax.engine.simd.functions.krylov import Operator
from hivjax.reproduction.sparse.linear_systems import Matrix, Solver
from hivjax.reproduction.steady_state import NEGLIGIBLE_RATE

# As shares of the fastest rate. Round-off grows as they fall, so each lane takes the first that is under its slowest.
_SHIFTS = (1e-5, 1e-7, 1e-9, 1e-11)
_MOST_POWERS = 10


class LinearLimit:
    """In `lanes`. `other_rate` is any other rate of the model."""

    def __init__(self, matrix: Matrix, other_rate: np.ndarray, lanes: np.ndarray) -> None:
        self.lanes, self._solver, probe = lanes, Solver(matrix), matrix.pattern.probe
        self.fastest = (np.abs(matrix.diagonal) + np.abs(matrix.rest)).max(axis=0) + other_rate + 1e-100
        self._shift, self._powers = np.zeros(len(lanes)), np.ones(len(lanes), int)
        times = self._solver.solve(probe, lanes)
        regular = (np.abs(times).max(axis=0) * self.fastest < 0.1 / NEGLIGIBLE_RATE) & ~self._solver.failed
        self._unknown = lanes & ~regular
        for share in _SHIFTS:
            if not (trying := self._unknown.copy()).any():
                break
            self._shift = np.where(trying, share * self.fastest, self._shift)
            self._solver, before = Solver(matrix, self._shift), probe
            for power in range(1, _MOST_POWERS + 1):
                after = self._shift * self._solver.solve(before, self._unknown)
                times = np.where(trying, after, times) if power == 1 else times
                self._powers[self._unknown] = power
                self._unknown &= ~(np.abs(after - before).max(axis=0) <= 0.1 * NEGLIGIBLE_RATE / share)
                if not self._unknown.any():
                    break
                before = after
        self.exact = matrix.exact
        # Either shows that A is an M-matrix, under which nothing grows.
        self.decays = np.where(matrix.exact, (self._solver.pivots > 0).all(axis=0), (times > 0).all(axis=0))

    @property
    def failed(self) -> np.ndarray:
        return self._unknown | self._solver.failed

    def conserved(self, vector: np.ndarray, transpose: Operator | None = None) -> np.ndarray:
        """P times it. What is still shrinking at the end is exactly zero, so that no ratio is made of it."""
        result = np.zeros(vector.shape)
        for power in range(1, self._powers.max() + 1):
            if not (going := self.lanes & (self._shift > 0) & (self._powers >= power)).any():
                break
            before, vector = vector, self._shift * self._solver.solve(vector, going, transpose)
            if (ending := going & (self._powers == power)).any():
                result = np.where(ending & ~(np.abs(vector) < 0.5 * np.abs(before)), vector, result)
        return result

    def accumulated(self, decaying: np.ndarray, transpose: Operator | None = None) -> np.ndarray:
        """A^D times a vector that has no conserved part: its integral over all time."""
        total = self._solver.solve(decaying, self.lanes, transpose)
        if not (self._shift.any() and decaying.any()):
            return total
        for power in range(2, self._powers.max() + 1):
            going = self.lanes & (self._powers >= power)
            total = np.where(going, self._solver.solve(decaying + self._shift * total, going, transpose), total)
        return total - self.conserved(total, transpose)

    def rest(self, start: np.ndarray, inflow: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The limit, and whether there is one. `sizes` are those of the states."""
        drift = self.conserved(inflow)
        state = self.conserved(start) + self.accumulated(inflow - drift)
        noise = 10 * NEGLIGIBLE_RATE * self.fastest * (np.abs(state) + np.abs(sizes)).max(axis=0)
        return state, (np.abs(drift).max(axis=0) <= noise) & np.isfinite(state).all(axis=0) & ~self.failed
