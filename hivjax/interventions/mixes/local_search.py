"""One local search in the levers' box: minimise a measure while another stays under a limit."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from scipy import optimize

from hivjax.interventions.mixes.costs import INSIDE, Rules
from hivjax.interventions.mixes.objectives import Measure

SAME_PLACE = 0.02  # points this close in every lever lead to the same optimum
_PATIENCE = 4  # steps without a move
_HUGE = 1e6  # stands for an infinite cost, in units of the scale
_GAP = 1e-12  # answers aim this share inside a limit, so that they keep to it however it is rounded


class _Finished(Exception):
    """A descent has stalled, or has come to where an earlier one ended."""


@dataclasses.dataclass(frozen=True)
class Scaled:
    """A measure in the units that the optimiser works in: about 1 across the box."""

    measure: Measure
    scale: float
    origin: float = 0.0

    @classmethod
    def at(cls, measure: Measure, point: np.ndarray, free: np.ndarray, least: float = 0.0) -> "Scaled":
        """Scaled by its slope at a point, and measured from its value there."""
        plain = cls(measure, 1.0)
        slope, value = np.abs(plain.gradient(point)[free]).max(initial=0.0), plain.level(measure.value(point))
        value = value if math.isfinite(value) else 0.0
        return cls(measure, max(slope, least, 1e-6 * abs(value)) or 1.0, value)

    def level(self, value: float) -> float:
        floor = self.measure.floor
        straight = value if floor is None else math.log(max(value + floor, floor / 2))
        return (straight - self.origin) / self.scale

    def value(self, point: np.ndarray) -> float:
        level = self.level(self.measure.value(point))
        return level if level < math.inf else _HUGE

    def gradient(self, point: np.ndarray) -> np.ndarray:
        floor = self.measure.floor
        stretch = 1.0 if floor is None else max(self.measure.value(point) + floor, floor / 2)
        return self.measure.gradient(point) / (stretch * self.scale)


@dataclasses.dataclass(frozen=True)
class LocalSearch:
    """Minimise `objective` with `limited` at most `limit`, within the model's `rules`."""

    objective: Scaled
    limited: Scaled | None
    limit: float
    rules: Rules

    def slacks(self, point: np.ndarray) -> np.ndarray:
        """One for each constraint: ≥ 0 where it holds."""
        own = [self.limited.level(self.limit) - self.limited.value(point)] if self.limited else []
        return np.concatenate([own, self.rules.margins(point)])

    def slack_slopes(self, point: np.ndarray) -> np.ndarray:
        return np.vstack([*([-self.limited.gradient(point)] if self.limited else []), self.rules.jacobian(point)])

    def allows(self, point: np.ndarray) -> bool:
        """Whether a point really keeps to the limit and the rules."""
        return self.rules.hold(point) and (not self.limited or self.limited.measure.exact(point) <= self.limit)

    def descend(
        self, start: np.ndarray, free: np.ndarray, tolerance: float, steps: int, known: Sequence[np.ndarray] = ()
    ) -> np.ndarray | None:
        """Where SLSQP (Kraft 1988) ends, moving the `free` levers. None if it heads for one of the `known` points."""

        def whole(part: np.ndarray) -> np.ndarray:
            point = start.copy()
            part = np.where(np.isfinite(part), part, start[free])
            point[free] = np.where(part < INSIDE / 10, 0.0, np.where(part > 1 - INSIDE / 10, 1.0, part))
            return point

        path = [start]

        def watch(part: np.ndarray) -> None:
            path.append(whole(part))
            if is_known(path[-1]) or (len(path) > _PATIENCE and not np.ptp(path[-_PATIENCE:], axis=0).any()):
                raise _Finished

        def is_known(point: np.ndarray) -> bool:
            return any(np.abs(point - other).max() < SAME_PLACE for other in known)

        constraint = dict(
            type="ineq", fun=lambda x: self.slacks(whole(x)), jac=lambda x: self.slack_slopes(whole(x))[:, free]
        )
        if free.any() and not is_known(start):
            with contextlib.suppress(_Finished):
                found = optimize.minimize(
                    lambda x: self.objective.value(whole(x)),
                    start[free],
                    jac=lambda x: self.objective.gradient(whole(x))[free],
                    method="SLSQP",
                    bounds=[(0.0, 1.0)] * int(free.sum()),
                    constraints=[constraint] if self.limited or self.rules.labels else [],
                    callback=watch,
                    options=dict(ftol=tolerance, maxiter=steps),
                )
                path.append(whole(found.x))
        return None if is_known(path[-1]) else path[-1]

    def settle(self, point: np.ndarray, free: np.ndarray, anchor: np.ndarray | None) -> np.ndarray | None:
        """A point near `point` that is really allowed, and on the limit if that binds.

        The optimiser ends only close to a limit, and a smoothed one at that. `anchor` is a point known to be allowed.
        """
        moved = self._onto_limit(point, free) if self.limited else None
        allowed = [place for place in (moved, point) if place is not None and self.allows(place)]
        if allowed:
            return min(allowed, key=self.objective.measure.exact)
        if anchor is None:
            return None
        # Leave levers on their bounds if possible, since to move one may cost a lump sum.
        nearer = (np.where(moving, anchor, point) for moving in (free & (point > 0) & (point < 1), free))
        anchor = next(filter(self.allows, nearer), anchor)
        outside, inside = -14.0, 0.0  # powers of ten of the way to the anchor, which is nearly always a tiny share
        for _ in range(24):
            middle = (outside + inside) / 2
            outside, inside = (outside, middle) if self.allows(_towards(point, anchor, middle)) else (middle, inside)
        return _towards(point, anchor, inside)

    def _onto_limit(self, point: np.ndarray, free: np.ndarray) -> np.ndarray | None:
        """Where the exact measure meets its limit, along its steepest line that leaves binding rules as they are."""
        assert self.limited is not None
        measure, target = self.limited.measure, self.limit - _GAP * abs(self.limit)
        excess, slopes = measure.exact(point) - target, measure.gradient(point)
        if not math.isfinite(excess) or (excess < 0 and self.slacks(point)[0] > 1e-3):
            return None
        pull = -np.sign(excess) * slopes
        between = free & (point > 0) & (point < 1)
        moving = between if slopes[between].any() else free & np.where(point == 0, pull > 0, pull < 0)
        rows = np.vstack([slopes, self.rules.jacobian(point)[self.rules.margins(point) < 1e-8]]) * moving
        step = np.linalg.lstsq(rows, -excess * np.eye(len(rows))[0], rcond=None)[0] * moving
        seen = {0.0: excess}

        def remaining(length: float) -> float:
            if length not in seen:
                seen[length] = min(measure.exact(np.clip(point + length * step, 0, 1)) - target, 1e100)
            return seen[length]

        far = next((length for length in (1.5, 6.0, 50.0) if remaining(length) * excess < 0), None)
        if far is None:
            return None
        precision = max(_GAP * abs(self.limit) / abs(excess) / 4, 1e-15)
        length = optimize.brentq(remaining, 0.0, far, xtol=precision, disp=False)
        return np.clip(point + length * step, 0, 1)


def _towards(point: np.ndarray, anchor: np.ndarray, power: float) -> np.ndarray:
    return anchor if power == 0 else point + 10.0**power * (anchor - point)
