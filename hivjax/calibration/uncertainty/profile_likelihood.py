"""Profile likelihoods (Raue et al. 2009): the least loss that remains when one quantity is held at each value.

All the points of a profile are minimised together. Each is then tried again from its neighbours' solutions until
none improves, because a point that is left too high makes an interval too narrow.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from hivjax.calibration.levenberg_marquardt import Array, Minima
from hivjax.calibration.objective import Objective
from hivjax.calibration.uncertainty.held_quantity import Coordinate, Derived
from hivjax.calibration.unknowns import SCALE
from hivjax.display import card
from hivjax.engine.result_attributes import unit_attributes
from hivjax.errors import warn
from hivjax.progress import progress

NEARLY_AS_GOOD = 0.1  # without a likelihood, a loss within this share of the best does not rule a value out
_VAGUE_RATIO = 10.0
_EVEN_POINTS, _NEAR_POINTS, _OTHER_OPTIMA = 21, 6, 5
_SWEEPS, _REFINEMENTS = 6, 7
_EFFORT = 0.2


@dataclass(frozen=True, eq=False)
class Profile:
    """The least `loss` at each of `values`, NaN where it `failed`.

    `interval` is None unless the loss is a likelihood. An end that the data do not set is `open` and infinite.
    `plausible` is the same range within the search's bounds; without a likelihood it is only the range whose loss
    is within 10 % of the best. `level` is the loss at which it ends.
    """

    name: str
    estimate: float
    values: Array
    loss: Array
    level: float
    confidence: float
    interval: tuple[float, float] | None
    plausible: tuple[float, float]
    open: tuple[bool, bool]
    limited_by: tuple[str, ...]  # other unknowns that are on a bound at an end of the range
    _is_log: bool
    _unit: str

    @property
    def failed(self) -> Array:
        return np.isnan(self.loss)

    @property
    def determined(self) -> bool:
        """Whether the data close both ends, and within a factor of ten if it is followed on a log scale."""
        low, high = self.plausible
        return not any(self.open) and not (self._is_log and high > _VAGUE_RATIO * low)

    def to_frame(self) -> pd.DataFrame:
        """The curve, with the columns `value`, `loss` and `failed`."""
        return pd.DataFrame(dict(value=self.values, loss=self.loss, failed=self.failed))

    def __repr__(self) -> str:
        # Enough digits to show the range's width, as for a start time of 2011.37.
        narrowness = np.abs(self.plausible).max() / max(float(np.ptp(self.plausible)), 1e-300)
        digits = int(np.clip(np.log10(max(narrowness, 1.0)) + 3, 4, 10))
        low, high = (f"{end:.{digits}g}" for end in self.plausible)
        sides = " and ".join(side for side, is_open in zip(("below", "above"), self.open, strict=True) if is_open)
        span = f"from {low} to {high}" + (f" and is open {sides}" if sides else "")
        if self.interval is None:
            found = f"the range with a loss within {100 * NEARLY_AS_GOOD:g}% of the best (no confidence interval) runs"
        else:
            found = f"its {100 * self.confidence:g}% profile interval runs"
        verdict = f"is {self.estimate:.{digits}g}" if self.determined else "is not determined by these data"
        text = f"{self.name} {verdict}: {found} {span}."
        if self.limited_by:
            text += f" Wider bounds on {', '.join(self.limited_by)} could widen it."
        if self.failed.any():
            text += f" {self.failed.sum()} of the profile's {self.values.size} points failed."
        return text

    def _repr_html_(self) -> str:
        return card(f"Profile of {self.name}", [repr(self)])


def trace_profile(objective: Objective, found: Minima, name: str, confidence: float) -> Profile:
    others, least = _diverse_optima(objective, found), found.loss.min()
    best = others[0]
    is_unknown = name in objective.unknowns.names
    quantity = Coordinate(objective, name) if is_unknown else Derived(objective, name, best)
    curve = _ProfilePoints(objective, quantity, best, least, confidence)
    centre = curve.positions[0]
    low, high = quantity.extent(others)
    near = [centre + np.geomspace(1e-3, 0.15, _NEAR_POINTS) * (end - centre) for end in (low, high)]
    known = np.concatenate([quantity.linearise(others)[0], quantity.landmarks])
    known = known[(low < known) & (known < high) & (np.abs(known - centre) > 1e-3 * (high - low))]
    grid = np.concatenate([np.linspace(low, high, _EVEN_POINTS), *near, known])
    with progress(f"Profiling {name}", 2 + _REFINEMENTS) as advance:
        curve.add(grid, others)
        advance(1)
        curve.sweep()
        advance(1)
        for _ in range(_REFINEMENTS):
            if curve.add(np.concatenate([curve.around_crossing(side) for side in (-1, 1)]), others[:0]):
                curve.sweep()
            advance(1)

    lowest = curve.loss.min()
    if lowest < least - 5 * objective.resolution(least):
        warn(f"the profile of {name} found a loss of {lowest:.6g}, below the fit's {least:.6g}; use more starts")
    (low, low_open, low_limits), (high, high_open, high_limits) = (curve.end(side) for side in (-1, 1))
    estimate, low, high = quantity.values(np.array([centre, low, high])).tolist()
    interval = (-np.inf if low_open else low, np.inf if high_open else high) if objective.is_likelihood else None
    return Profile(
        name=name,
        estimate=estimate,
        values=quantity.values(curve.positions),
        loss=np.where(np.isfinite(curve.loss), curve.loss, np.nan),
        level=float(curve.level),
        confidence=confidence,
        interval=interval,
        plausible=(low, high),
        open=(low_open, high_open),
        limited_by=tuple(dict.fromkeys(low_limits + high_limits)),
        _is_log=quantity.is_log,
        _unit="" if name.startswith(SCALE) else unit_attributes(objective.unknowns.model, name).get("units", ""),
    )


class _ProfilePoints:
    """The points of a profile so far, sorted by position. A failed one has an infinite loss."""

    def __init__(
        self, objective: Objective, quantity: Coordinate | Derived, best: Array, loss: float, confidence: float
    ) -> None:
        self.objective, self.quantity, self.confidence = objective, quantity, confidence
        self.points, self.loss = np.array([best]), np.array([loss])
        self.positions = np.array(quantity.linearise(self.points)[0])
        self.changed = np.zeros(1, bool)  # since its neighbours last started from it

    @property
    def rise(self) -> float:
        if self.objective.is_likelihood:
            return special.chdtri(1, 1 - self.confidence) / 2
        return NEARLY_AS_GOOD * abs(self.loss.min()) + self.objective.resolution(0.0)

    @property
    def level(self) -> float:
        return self.loss.min() + self.rise

    def add(self, positions: Array, other_starts: Array) -> bool:
        """Minimise at new positions, from the solutions on either side and from `other_starts`."""
        positions = np.unique(positions)
        positions = positions[np.abs(positions[:, None] - self.positions).min(axis=1) > 1e-11]
        if not positions.size:
            return False
        ran = np.flatnonzero(np.isfinite(self.loss))
        after = np.searchsorted(self.positions[ran], positions)
        sides = [
            self.points[ran[(after + shift).clip(0, ran.size - 1)]] for shift in ((-1, 0) if ran[1:].size else (0,))
        ]
        starts = np.concatenate([*sides, np.repeat(other_starts[1:], positions.size, axis=0)])
        order = np.argsort(np.concatenate([self.positions, positions]))
        for field, new in dict(positions=positions, points=sides[0], loss=np.inf + positions).items():
            setattr(self, field, np.concatenate([getattr(self, field), new])[order])
        self.changed = np.zeros(order.size, bool)
        self._try(np.resize(np.searchsorted(self.positions, positions), len(starts)), starts)
        return True

    def sweep(self) -> None:
        for _ in range(_SWEEPS):
            ran, sources = np.flatnonzero(np.isfinite(self.loss)), np.flatnonzero(self.changed)
            # A point also starts again from itself, in case it ran out of steps.
            rows, origins = (sources[:, None] + np.arange(-2, 3)).ravel(), np.repeat(sources, 5)
            inside = (rows >= 0) & (rows < self.loss.size) & np.isin(origins, ran)
            if not inside.any():
                return
            self.changed[:] = False
            self._try(rows[inside], self.points[origins[inside]])

    def around_crossing(self, side: int) -> Array:
        """Further positions that pin down where the curve last crosses the level on one side."""
        inner, outer = self._bracket(side)
        if outer is None or np.min(np.abs(self.loss[[inner, outer]] - self.level)) < 2e-3 * self.rise:
            return np.zeros(0)
        share = self._crossing_share(inner, outer)
        shares = np.array([share, 0.5 * share, 0.5 + 0.5 * share, 0.5])
        return self.positions[inner] + shares * (self.positions[outer] - self.positions[inner])

    def end(self, side: int) -> tuple[float, bool, list[str]]:
        """Where the range ends, whether it is open there, and the unknowns whose bounds have a part in that."""
        inner, outer = self._bracket(side)
        if outer is None:
            return self.positions[inner], True, []
        position = self.positions[inner]
        position += self._crossing_share(inner, outer) * (self.positions[outer] - position)
        limits, rise = self._without_bounds(outer)
        if rise > 0.98 * (self.loss[outer] - self.loss.min()):
            return position, False, []
        return position, bool(rise < 0.25 * self.rise), limits

    def _try(self, rows: Array, starts: Array) -> None:
        found = self.objective.minimise(self.quantity.region(self.positions[rows]), starts, effort=_EFFORT)
        for row, point, loss in zip(rows, found.points, found.loss, strict=True):
            if loss < self.loss[row]:
                # Far above the level, small gains change neither the interval nor the look of the curve.
                self.changed[row] |= self.loss[row] - loss > 0.005 * self.rise + 0.05 * max(loss - self.level, 0)
                self.points[row], self.loss[row] = point, loss

    def _bracket(self, side: int) -> tuple[int, int | None]:
        """The outermost point under the level, and the next one beyond it that did not fail."""
        inner = int(np.flatnonzero(self.loss <= self.level)[0 if side < 0 else -1])
        beyond = [row for row in np.flatnonzero(np.isfinite(self.loss))[::side] if side * (row - inner) > 0]
        return inner, int(beyond[0]) if beyond else None

    def _crossing_share(self, inner: int, outer: int) -> float:
        """The root of the rise is nearly a straight line, since the rise is nearly a parabola."""
        below, above = np.sqrt(self.loss[[inner, outer]] - self.loss.min())
        return float((np.sqrt(self.rise) - below) / (above - below))

    def _without_bounds(self, row: int) -> tuple[list[str], float]:
        """The bounds that this point presses on, and how far it rises above the best once bounds are widened.

        A profile that is flat until another unknown meets its bound is closed by that bound, and not by the data.
        """
        unknowns, rows = self.objective.unknowns, [row, int(np.argmin(self.loss))]
        low, high = unknowns.widened()
        region = self.quantity.region(self.positions[rows])
        is_free = region.low < region.high
        can_widen = is_free[0] & np.where(self.points[row] < 0.5, low < 0, high > 1)
        limits = [name for name in unknowns.bounds_reached(self.points[row]) if can_widen[unknowns.names.index(name)]]
        if not limits:
            return [], np.inf
        wide = replace(region, low=np.where(is_free, low, region.low), high=np.where(is_free, high, region.high))
        loss = self.objective.minimise(wide, self.points[rows]).loss
        return limits, loss[0] - loss[1]


def _diverse_optima(objective: Objective, found: Minima) -> Array:
    """The end points of a few starts: the best, those of the next distinct losses, and some of all ranks."""
    order = np.argsort(found.loss)[: np.isfinite(found.loss).sum()]
    losses = found.loss[order]
    distinct = np.flatnonzero(np.diff(losses, prepend=-np.inf) > 5 * objective.resolution(losses))
    ranks = np.linspace(0, order.size - 1, _OTHER_OPTIMA).astype(int)
    return found.points[order[np.union1d(distinct[:_OTHER_OPTIMA], ranks)]]
