"""Follows a branch of equilibria through its folds, by pseudo-arclength continuation."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from hivjax.dynamics.roots.conservation import Laws
from hivjax.dynamics.roots.vector_field import VectorField

_MAX_POINTS = 20_000
_SHORTEST_STEP = 1e-10
_AT_BOUNDARY = 1e-6
_STRAIGHT = 0.99  # the least cosine between neighbouring tangents
_NUDGE = 1e-7


@dataclasses.dataclass(frozen=True)
class Curve:
    """The equations of one branch. A point is the `active` states over their `scale`, then the parameter in [0, 1].

    States that are zero all along a branch are left out, so that it cannot be mistaken for one that it meets.
    """

    at: Callable[[np.ndarray], VectorField]  # the model at values of the parameter
    bounds: tuple[float, float]
    laws: Laws | None
    active: np.ndarray
    scale: np.ndarray

    def point(self, y: np.ndarray, value: float) -> np.ndarray:
        low, high = self.bounds
        return np.append((y / self.scale)[self.active], (value - low) / (high - low))

    def unpack(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """States and values of the parameter."""
        y = np.zeros((len(points), len(self.active)))
        y[:, self.active] = points[:, :-1] * self.scale[self.active]
        return y, self.bounds[0] * (1 - points[:, -1]) + self.bounds[1] * points[:, -1]

    def follow(self, seed: np.ndarray, longest: float) -> tuple[np.ndarray, np.ndarray, bool]:
        """The points both ways from `seed`, which of them are folds, and whether both ends were reached."""
        tangent = np.linalg.svd(self._linearised(seed)[1])[2][-1]
        tangent *= 1 if tangent[-1] > 0 else -1
        onward, ending = self._one_way(seed, tangent, longest)
        back, other = ([], ending) if ending == "closed" else self._one_way(seed, -tangent, longest)
        points, folds = zip(*back[::-1], (seed, False), *onward, strict=True)
        return np.array(points), np.array(folds), "stuck" not in (ending, other)

    def _one_way(
        self, seed: np.ndarray, tangent: np.ndarray, longest: float
    ) -> tuple[list[tuple[np.ndarray, bool]], str]:
        points, here, step = list[tuple[np.ndarray, bool]](), seed, longest / 4
        while step > _SHORTEST_STEP and len(points) < _MAX_POINTS:
            falling = (tangent[:-1] < 0) & (seed[:-1] > 1e-13)
            to_zero = (here[:-1] / -tangent[:-1])[falling].min(initial=np.inf)
            to_end = ((tangent[-1] > 0) - here[-1]) / tangent[-1] if tangent[-1] else np.inf
            if to_zero < _AT_BOUNDARY or to_end < _SHORTEST_STEP or here.max() > 1e6:
                return points, "ended"
            step = min(step, 0.8 * to_zero)
            last = to_end <= step
            step = min(step, to_end)
            normal = np.eye(len(here))[-1] * tangent[-1] if last else tangent
            there, turned = self._corrected(here + step * tangent, normal)
            if not (
                turned @ tangent > _STRAIGHT and np.linalg.norm(there - here) < 2 * step and self._inside(there, seed)
            ):
                if to_end < _AT_BOUNDARY:  # the equations can be singular at the very end, as at a rate of zero
                    return points, "ended"
                step /= 2
                continue
            if turned[-1] * tangent[-1] < 0 and abs(turned[-1] - tangent[-1]) > 1e-9:
                points.extend(self._fold(here, tangent, step))
            if len(points) > 8 and distance_to_path(seed, np.array([here, there])) < 0.05 * step:
                return [*points, (seed, False)], "closed"
            points.append((there, False))
            # A branch that runs off to infinity takes steps in proportion to its size.
            here, tangent, step = there, turned, min(1.5 * step, longest * max(1.0, there.max() ** 1.5))
        return points, "stuck"

    def _inside(self, point: np.ndarray, seed: np.ndarray) -> bool:
        return bool((point[:-1][seed[:-1] > 1e-13] > 0).all() and -1e-12 <= point[-1] <= 1 + 1e-12)

    def _fold(self, here: np.ndarray, tangent: np.ndarray, step: float) -> Iterator[tuple[np.ndarray, bool]]:
        """The point within this step at which the parameter turns back, by bisection."""
        low, high = 0.0, step
        for _ in range(24):
            point, turned = self._corrected(here + (low + high) / 2 * tangent, tangent)
            low, high = ((low + high) / 2, high) if turned[-1] * tangent[-1] > 0 else (low, (low + high) / 2)
        if np.isfinite(point).all():
            yield point, True

    def _corrected(self, guess: np.ndarray, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The point of the branch on the plane through `guess`, and its tangent. NaN if Newton's method fails."""
        point, sides = guess, np.eye(len(guess))[:, [-1, -1]]
        for _ in range(8):
            residual, slopes = self._linearised(point)
            sides[:, 0] = np.append(-residual, normal @ (guess - point))
            try:
                change, tangent = np.linalg.solve(np.vstack([slopes, normal]), sides).T
            except np.linalg.LinAlgError:
                break
            point = point + change
            if (np.abs(change) <= 1e-8 * np.abs(point) + 1e-12).all():
                return point, tangent / np.linalg.norm(tangent)
        return np.full_like(guess, np.nan), np.full_like(guess, np.nan)

    def _linearised(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # A difference serves for the parameter: it steers the steps, and moves neither the points nor the folds.
        nudge = _NUDGE * (max(point[-1], 1e-3) if point[-1] < 0.5 else -1)
        y, values = self.unpack(np.array([point, np.append(point[:-1], point[-1] + nudge)]))
        found = self.at(values).at(y)
        rates, jacobian = found["/rates"], found["/jacobian"][0]
        if self.laws:
            pinned, weights = self.laws.pinned[0], self.laws.weights[0]
            rates = np.where(pinned, (found["/start"] - y) @ weights.T, rates)
            jacobian = np.where(pinned[:, None], -weights, jacobian)
        slopes = np.column_stack([(jacobian * self.scale)[:, self.active], (rates[1] - rates[0]) / nudge])[self.active]
        sizes = np.abs(slopes).max(axis=1) + 1e-300
        return rates[0, self.active] / sizes, np.nan_to_num(slopes / sizes[:, None])


def distance_to_path(point: np.ndarray, path: np.ndarray) -> float:
    """The least distance to the straight lines between successive rows of `path`."""
    lines = np.diff(path, axis=0, append=path[-1:])
    along = np.clip(((point - path) * lines).sum(axis=1) / ((lines**2).sum(axis=1) + 1e-300), 0, 1)
    return float(np.linalg.norm(path + along[:, None] * lines - point, axis=1).min())
