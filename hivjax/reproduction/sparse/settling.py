"""The disease-free state of a large model, by the rules of `disease_free` and `steady_state`, with its adjoint."""

from collections.abc import Callable

import numpy as np

from hivjax.engine import control
from hivjax.engine.methods import RODAS5P
from hivjax.engine.simd.functions.array_functions import ArrayFunctions, LaneInputs, OfVectors
from hivjax.engine.simd.functions.krylov import Operator
from hivjax.reproduction.sparse.equations import Equations
from hivjax.reproduction.sparse.linear_limit import LinearLimit
from hivjax.reproduction.sparse.linear_systems import Matrix, Solver
from hivjax.reproduction.sparse.sources import Returned

_MAX_STEPS = 1200
_MAX_PAUSES = 30
_STEP_TOLERANCE = 1e-4  # the path only chooses among rest states
_NEAR_REST = 1e-5  # two steps of Newton's method then reach round-off


class DiseaseFree:
    """`healthy` is the state, in the lanes where it was `found`."""

    def __init__(self, equations: Equations, inputs: LaneInputs) -> None:
        self._equations, self._inputs = equations, inputs
        initial, count = equations.forward["start"].at(inputs)(), equations.uninfected.size
        if not equations.settles:
            self.healthy = initial[equations.read]
            self.found = ~initial[count:].any(axis=0) | (equations.model.disease_free is None)
            return
        self._returned = Returned(equations.origins, initial)
        self._start = start = self._returned.state[equations.read]
        # Linear rates are the same everywhere, so take them where no population is empty.
        point, everyone = equations.decay_pattern.probe, np.ones(initial.shape[1], bool)
        rates = equations.transition.entries(inputs, equations.near, healthy=point)[: equations.infected.size]
        self._other_rate = np.where(np.isfinite(rates), np.abs(rates), 0.0).max(axis=0)
        self.healthy, self.found, curved, self._limits = start, ~everyone, everyone, []
        if equations.structure.linear:
            matrix, inflow = self._decay(point), self._change(np.zeros(start.shape))
            inflow = np.where(np.isfinite(inflow), inflow, self._change(point) + matrix.probed)
            limit = LinearLimit(matrix, self._other_rate, everyone)
            self.healthy, settled = limit.rest(start, inflow, start)
            # Only a run can tell whether a matrix of other signs is stable.
            self.found, curved = settled & limit.decays, settled & ~limit.decays & ~limit.exact
            self._limits.append((limit, point, self.found.copy()))
        if curved.any():
            self._follow(curved)
        self.healthy = np.where(np.abs(self.healthy) <= 1e-14 * (1 + np.abs(start)), 0.0, self.healthy)

    def pull_back(self, reverse: ArrayFunctions, slopes: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """From R0's slopes by `healthy`, the weights that `Equations.reverse` takes, and the lanes that failed."""
        equations, failed = self._equations, np.zeros(slopes.shape[1], bool)
        weights = dict.fromkeys(("by_rates", "by_totals", "transient"), np.zeros(slopes.shape))
        whole = np.zeros((equations.both.size, len(failed)))
        if not equations.settles:
            whole[equations.read] = slopes
            return weights | dict(by_start=whole), failed
        for limit, point, lanes in self._limits:
            product = reverse["decay"].at(self._inputs, healthy=point)
            found = _adjoint(limit, product, slopes, self._start - self.healthy)
            weights = {name: np.where(lanes, found[name], weights[name]) for name in weights}
            failed |= lanes & limit.failed
        if weights["by_totals"].any():
            whole[equations.read] = weights["by_totals"]
            whole = self._returned.pull_back(whole[: equations.uninfected.size])
        return weights | dict(by_start=whole), failed

    def _change(self, u: np.ndarray) -> np.ndarray:
        return self._equations.forward["change"].at(self._inputs, healthy=u)()

    def _decay(self, u: np.ndarray) -> Matrix:
        """Minus the Jacobian."""
        equations = self._equations
        product, entries = (
            equations.forward["decay"].at(self._inputs, healthy=u),
            equations.decay.entries(self._inputs, u),
        )
        return Matrix(equations.decay_pattern, entries, lambda x: product(u=x), 0.01 * self._other_rate)

    def _follow(self, lanes: np.ndarray) -> None:
        """Integrates until the linearised rates have the same limit from the start."""
        u, peak, steps = self._start, np.abs(self._start), np.zeros(len(lanes), int)
        # The first step is short beside the fastest rate, or it could leap to an unstable rest state.
        fastest = np.abs(self._decay(u).diagonal).max(axis=0) + self._other_rate + 1e-12
        h, resting, rest = 0.01 / fastest, np.zeros(len(lanes), bool), u
        for _ in range(_MAX_PAUSES):
            going = lanes & ~resting
            while going.any():
                system = _System(self._change, self._decay, going)
                step = RODAS5P.step(system, 0.0, u, self._change(u), h)  # type: ignore[arg-type]
                sizes = _sizes(np.maximum(np.abs(u), np.abs(step.y)), peak)
                error = np.abs(step.errors[0] / sizes).max(axis=0) / _STEP_TOLERANCE
                accepted = going & (error <= 1) & ~system.solver.failed
                power = np.where(system.solver.failed, 0.0, control.SAFETY * error ** (-1 / RODAS5P.order))
                h = np.where(going, control.next_proposal(np, h, h, power, accepted, False), h)  # type: ignore[type-var]
                slow = accepted & (np.abs(step.y - u) <= 10 * _NEAR_REST * sizes).all(axis=0) & (h * fastest > 1)
                u = np.where(accepted, step.y, u)
                peak, steps = np.maximum(peak, np.abs(u)), steps + going
                endless = (steps >= _MAX_STEPS) | ~(h * fastest > 1e-12) | (peak.max(axis=0) > 1e50)
                lanes = lanes & ~(going & endless)
                going &= lanes & ~slow
            if not (paused := lanes & ~resting).any():
                break
            moved, settled, _ = self._newton(u, paused)
            arrived = paused & settled & (np.abs(moved - u) <= _NEAR_REST * _sizes(u, peak)).all(axis=0)
            rest, resting = np.where(arrived, moved, rest), resting | arrived
        # A rest state that depends on its path passes for unique until its slopes vanish. Newton's steps then stray.
        for _ in range(2):
            point, (rest, settled, limit) = rest, self._newton(rest, resting)
            resting = resting & settled & (np.abs(rest - u) <= 2 * _NEAR_REST * _sizes(u, peak)).all(axis=0)
        self.healthy, self.found = np.where(resting, rest, self.healthy), self.found | resting
        self._limits.append((limit, point, resting))

    def _newton(self, u: np.ndarray, lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray, LinearLimit]:
        limit = LinearLimit(self._decay(u), self._other_rate, lanes)
        move, settled = limit.rest(self._start - u, self._change(u), u)
        return u + move, settled, limit


class _System:
    """For the engine's Rosenbrock step."""

    def __init__(self, change: Operator, decay: Callable[[np.ndarray], Matrix], lanes: np.ndarray) -> None:
        self.change, self.decay, self.lanes = change, decay, lanes

    def rates(self, t: object, y: np.ndarray) -> np.ndarray:
        return self.change(y)

    def linearise(self, t: object, y: np.ndarray, shift: np.ndarray) -> tuple[Operator, None, bool]:
        self.solver = Solver(self.decay(y), shift)
        return lambda right: self.solver.solve(right, self.lanes), None, True


def _adjoint(
    limit: LinearLimit, product: OfVectors, slopes: np.ndarray, departure: np.ndarray
) -> dict[str, np.ndarray]:
    """A rest state follows the rates there, the totals, and the rates on the way, which say where people end up."""

    def transpose(x: np.ndarray) -> np.ndarray:
        return product(by_rates=x)

    by_totals = limit.conserved(slopes, transpose)
    transient = limit.accumulated(departure - limit.conserved(departure)) if by_totals.any() else by_totals
    return dict(by_rates=limit.accumulated(slopes - by_totals, transpose), by_totals=by_totals, transient=transient)


def _sizes(u: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """A state that decays is judged against its own peak, so that a small one that is still growing is not missed."""
    return np.abs(u) + 1e-3 * peak + 1e-10 * np.abs(u).max(axis=0) + 1e-100
