"""Whether an equilibrium is stable, without its eigenvalues.

The Cayley transform C = (γ − J)⁻¹(γ + J) takes the unstable eigenvalues outside the unit circle. If the roots of a
polynomial p lie inside, |p| is least on the circle, so the part of a vector v along any unstable mode is at most
‖p(C) v‖ / min |p|. Arnoldi's method supplies p. A random v has a part along every mode, so a tiny bound shows that none
is unstable. Ritz values alone would not: they can miss one growing mode among hundreds that barely decay.
"""

import enum

import numpy as np

from hivjax.dynamics.sparse.lane_field import LaneField, Linearised, Shifted
from hivjax.engine.simd.functions.krylov import Basis

_CHANCE = 1e-5  # that the random vector has too small a part along an unstable mode
_STEPS = (72, 216, 216, 216)  # between restarts. Many modes that barely decay need a long basis
_TESTS = 12  # between restarts
_NEUTRAL = 1e-10  # at R0 = 1, or on a line of equilibria, an eigenvalue is zero up to this share
_TOLERANCE = 1e-11
_ANGLES = np.append(np.linspace(0, np.pi, 129), np.geomspace(1e-9, 0.01, 15))


class Verdict(enum.IntEnum):
    UNKNOWN = 0
    STABLE = 1
    UNSTABLE = 2


def stability(
    field: LaneField, y: np.ndarray, active: np.ndarray, sizes: np.ndarray, conserves: np.ndarray, lanes: np.ndarray
) -> np.ndarray:
    """A `Verdict` by lane, on the changes to the `active` states that keep the conserved totals."""
    linear, noise = Linearised(field, y, active), field.compiled.noise * active
    shift, sizes = 0.5 * np.sqrt(linear.slowest * linear.fastest), linear.balanced(sizes)
    system, vector, allowed = Shifted(linear, shift, sizes), noise, np.full(len(lanes), _CHANCE / np.sqrt(len(y)))
    if (lanes & conserves).any():  # whatever the Jacobian at another state gives keeps the totals, and nothing more
        elsewhere = Linearised(field, sizes * (0.6 + 0.3 * np.tanh(noise[::-1])), active)
        vector = np.where(conserves, elsewhere.product(noise * sizes) / sizes, noise)
        for lane in np.flatnonzero(lanes & conserves):  # its parts are no longer alike, and the small ones count
            if (parts := np.abs(vector[vector[:, lane] != 0, lane])).size:
                allowed[lane] = _CHANCE * np.quantile(parts, 0.1) / np.linalg.norm(parts)
    verdict, going = np.full(len(lanes), Verdict.UNKNOWN), lanes.copy()
    filters = [_Filter(np.log(it)) for it in allowed]
    for steps in _STEPS:
        basis, weights = Basis(vector, steps), np.zeros((steps + 1, len(lanes)))
        while going.any() and basis.count < steps:
            # A product's error counts in proportion to the bound so far (Simoncini and Szyld 2003).
            bounds = allowed * np.exp([it.excess for it in filters])
            tolerance = np.clip(_TOLERANCE / bounds, _TOLERANCE, np.where(conserves, 1e-8, 1e-4))
            image, solved = system.solve(basis.last * sizes, going, tolerance)
            column, count = basis.extend(2 * shift * image / sizes - basis.last), basis.count
            going &= solved
            due = going & ((count % (steps // _TESTS) == 0) | (column[count] < 1e-4))
            for lane in np.flatnonzero(due):
                hessenberg = np.triu(basis.columns[:count, : count + 1, lane].T, -1)
                verdict[lane], weights[: count + 1, lane] = filters[lane].judge(hessenberg, restart=count == steps)
            going &= verdict == Verdict.UNKNOWN
        if not going.any():
            break
        vector = basis.combine(weights)
    return verdict


def resists_infection(field: LaneField, y: np.ndarray, infected: np.ndarray, lanes: np.ndarray) -> np.ndarray:
    """A `Verdict` on a little infection in states that are empty at the equilibrium `y`. R0 = 1 counts as stable.

    No empty state can turn negative, so their Jacobian J has no negative entry off its diagonal. Nothing then
    grows faster than σ if and only if σ − J takes some positive vector to a positive one (Berman and Plemmons 1979).
    """
    linear = Linearised(field, y, infected)
    system = Shifted(linear, _NEUTRAL * linear.fastest, sizes := linear.balanced(np.ones(y.shape)))
    times = system.solve(sizes, lanes, 1e-3 / np.sqrt(len(y)))[0]
    positive = lanes & (system.product(times) > 0).all(axis=0)
    return np.where(positive, np.where((times > 0).all(axis=0), Verdict.STABLE, Verdict.UNSTABLE), Verdict.UNKNOWN)


class _Filter:
    """One lane's polynomial, over all restarts. `allowed` is the logarithm of the bound that shows stability."""

    def __init__(self, allowed: float) -> None:
        self._allowed, self._roots = allowed, np.zeros(0, complex)
        self.excess = -allowed  # the logarithm of the last bound over the allowed one

    def judge(self, hessenberg: np.ndarray, restart: bool) -> tuple[Verdict, np.ndarray]:
        """Also p(C) v in the basis, with length 1. The roots of p are the Ritz values inside the circle."""
        values, vectors = np.linalg.eig(hessenberg[:-1])
        inside, weights = np.abs(values) < 1 - _NEUTRAL, np.zeros(len(hessenberg))
        length = least = np.log(np.diagonal(hessenberg, -1)).sum()
        if (outside := values[~inside]).size:
            parts = np.linalg.lstsq(vectors, np.eye(len(values))[0], rcond=0)[0][~inside]
            weights[:-1] = (vectors[:, ~inside] @ (parts * (outside[:, None] - values[inside]).prod(axis=1))).real
            length = np.log(norm := np.linalg.norm(weights))
            weights /= norm
        else:
            weights[-1] = 1.0
        roots = np.append(self._roots, values[inside])
        angles = np.append(_ANGLES, np.angle(roots[(roots.imag > 0) & (np.abs(roots) > 0.8)]))
        points = np.append(outside, np.exp(1j * angles))[:, None]
        # Round-off brings in the neutral modes of totals. Away from those, p may have them as roots too.
        bounds = np.fmin(length, least - np.log(np.abs(points - outside)).sum(axis=1))
        excess = bounds - np.log(np.abs(points - roots)).sum(axis=1) - self._allowed
        self.excess = np.nan_to_num(excess.max(), nan=np.inf)
        growth, residuals = np.abs(outside) - 1, hessenberg[-1, -1] * np.abs(vectors[-1, ~inside])
        converged = residuals <= np.clip(1e-4 * growth, 0.1 * _NEUTRAL, 1e-8)
        if (converged & ((excess[: len(outside)] > 0) | (growth > 1e-6))).any():
            return Verdict.UNSTABLE, weights
        if restart:
            self._allowed, self._roots = self._allowed - length, roots
        return Verdict.STABLE if (excess <= 0).all() else Verdict.UNKNOWN, weights
