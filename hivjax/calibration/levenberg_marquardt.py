"""Levenberg-Marquardt within bounds and constraints, for many points at once.

Every iteration asks for the losses of all the points that are still moving in one call, which fills the SIMD lanes.
A step that goes uphill is followed for one more step before it is given up. That brings it back to the floor of a
curved valley, and so allows far longer steps along the ridges that badly determined models have.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hivjax.model.values import CONSTRAINT_SLACK

Array = np.ndarray

SAME_OPTIMUM = 100  # losses within this many tolerances of each other
_LONGEST_STEP = 0.35  # of a coordinate's range
_ACTIVE_SET_ROUNDS = 6
_WINDOW = 6  # iterations over which progress is judged
_PACE, _PACE_ONCE_CONFIRMED = 0.03, 0.25  # the share of its gap to the best that a point must close in a window
_CONFIRMATIONS = 3  # points that have converged to the best loss
_EQUALITY_SLACK = 1e-6
_INSIDE = 1e-13  # aim this far inside a constraint, so that round-off leaves the point feasible


class Quadratic(NamedTuple):
    """A function near each of some points: [point], [point, k] and [point, k, k]. A failed point's loss is inf."""

    loss: Array
    gradient: Array
    curvature: Array


@dataclass(frozen=True)
class FeasibleSet:
    """Bounds for each point, and margins that must be ≥ 0, of which the first `equalities` must be 0."""

    low: Array
    high: Array
    margins: Callable[[Array, Array], tuple[Array, Array]]  # (points, their rows) -> [point, m], [point, m, k]
    equalities: int = 0

    def holds(self, margins: Array) -> Array:
        equal = (np.abs(margins[:, : self.equalities]) <= _EQUALITY_SLACK).all(axis=1)
        return equal & (margins[:, self.equalities :] >= -CONSTRAINT_SLACK / 2).all(axis=1)

    def restore(self, points: Array, rows: Array, rounds: int = 4) -> tuple[Array, Array, Array]:
        """The nearest points that are inside, as far as Newton's method finds them, with their margins and slopes."""
        points = points.clip(self.low[rows], self.high[rows])
        margins, slopes = self.margins(points, rows)
        for _ in range(rounds):
            out = np.flatnonzero(~self.holds(margins) & np.isfinite(margins).all(axis=1))
            if not out.size:
                break
            nearest = np.broadcast_to(np.eye(points.shape[1]), (out.size, points.shape[1], points.shape[1]))
            step = _step(self, rows[out], points[out], 0 * points[out], nearest, margins[out], slopes[out])
            points[out] = (points[out] + step).clip(self.low[rows[out]], self.high[rows[out]])
            margins[out], slopes[out] = self.margins(points[out], rows[out])
        return points, margins, slopes


class Minima(NamedTuple):
    points: Array
    loss: Array  # inf where a point could not be run or brought inside
    converged: Array


def descend(
    function: Callable[[Array], Quadratic],
    region: FeasibleSet,
    starts: Array,
    tolerance: Callable[[Array], Array],
    iterations: int,
    racing: bool = False,
) -> Minima:
    """Minimise from each of `starts`, until a window of steps gains less than `tolerance(loss)`.

    In a race, points that have no prospect of catching up with the best one stop early.
    """

    def state_at(points: Array, rows: Array, rounds: int) -> list[Array]:
        points, margins, slopes = region.restore(points, rows, rounds)
        loss, gradient, curvature = function(points)
        return [np.where(region.holds(margins), loss, np.inf), points, gradient, curvature, margins, slopes]

    size, count = starts.shape
    best = state_at(starts, np.arange(size), 25)
    current = [part.copy() for part in best]
    loss, moving = best[0], np.isfinite(best[0])
    damping = np.maximum(1e-3 * np.einsum("bii->b", best[3]) + np.abs(best[2]).max(axis=1), 1e-300)
    on_trial, converged, history = np.zeros(size, bool), np.zeros(size, bool), [loss.copy()]
    for _ in range(iterations):
        if not (rows := np.flatnonzero(moving)).size:
            break
        before, points, gradient, curvature, margins, slopes = (part[rows] for part in current)
        stiffness = np.einsum("bii->b", curvature)
        damping[rows] = np.maximum(damping[rows], 1e-15 * stiffness + 1e-300)
        damped = curvature + damping[rows, None, None] * np.eye(count)
        step = _step(region, rows, points, gradient, damped, margins, slopes)
        promised = -np.einsum("bi,bi->b", step, gradient + np.einsum("bij,bj->bi", curvature, step) / 2)
        trial = state_at(points + step, rows, 4)

        gain, small = loss[rows] - trial[0], tolerance(loss[rows])
        better, second = gain > 0, on_trial[rows]
        follow = ~better & ~second & np.isfinite(trial[0]) & (promised > small)
        sure = np.where(second, before - trial[0], gain) > 0.5 * promised
        doubtful = ~second & (gain < 0.1 * promised)
        damping[rows] *= np.select([follow, ~better, doubtful, second, sure], [1, 6, 2, 0.6, 0.1], 1)
        for kept, now, new in zip(best, current, trial, strict=True):
            kept[rows[better]] = new[better]
            now[rows] = kept[rows]
            now[rows[follow]] = new[follow]
        on_trial[rows] = follow

        # A short step that was only short because of its damping shows up as a gain that keeps growing.
        done = ~second & (np.abs(promised) < 1e-3 * small) & (~better | (np.abs(step).max(axis=1) < 1e-9))
        history.append(loss.copy())
        if len(history) > _WINDOW:
            progress = history[-1 - _WINDOW][rows] - loss[rows]
            done |= (progress < small) & ((progress > 0) | (promised < small))
            if racing:
                moving[rows] &= ~_outrun(loss, converged, rows, progress, SAME_OPTIMUM * small)
        converged[rows] = done
        moving[rows] &= ~done
    return Minima(best[1], loss, converged)


def _outrun(loss: Array, converged: Array, rows: Array, progress: Array, margin: Array) -> Array:
    """Which of `rows` gain too little to overtake the best. Once an optimum is confirmed, the pace must be higher."""
    gap = loss[rows] - loss.min()
    is_confirmed = np.sum(converged & (loss <= loss.min() + margin.min())) >= _CONFIRMATIONS
    pace = _PACE_ONCE_CONFIRMED if is_confirmed else _PACE
    has_joined = is_confirmed & (gap > 0) & (gap < margin) & (progress < margin)
    return has_joined | ((progress > 0) & (progress < pace * gap))


def _step(
    region: FeasibleSet, rows: Array, points: Array, gradient: Array, curvature: Array, margins: Array, slopes: Array
) -> Array:
    """Minimise the quadratic within the bounds and the linearised constraints, by a primal-dual active set."""
    low, high = region.low[rows] - points, region.high[rows] - points
    size, count = points.shape
    scale = np.einsum("bii->b", curvature)[:, None]
    lengths = np.linalg.norm(slopes, axis=2)
    usable = (lengths > 0) & np.isfinite(lengths) & np.isfinite(margins)
    lengths = np.where(usable, lengths, 1.0)
    normals = np.where(usable[:, :, None], slopes, 0.0) / lengths[:, :, None]
    distances = np.where(usable, margins, 0.0) / lengths - _INSIDE
    equal = usable & (np.arange(margins.shape[1]) < region.equalities)

    # The unknowns are the step and one multiplier for each constraint.
    identity = np.eye(count + margins.shape[1])
    system = np.tile(1e-15 * identity, (size, 1, 1))
    system[:, :count, :count] = curvature / scale[:, :, None]
    system[:, count:, :count], system[:, :count, count:] = normals, -normals.transpose(0, 2, 1)
    right = np.concatenate([-gradient / scale, -distances], axis=1)
    pinned = low == high
    at_low, at_high = pinned | ((low == 0) & (gradient > 0)), ~pinned & (high == 0) & (gradient < 0)
    active = equal | (usable & (distances < _INSIDE))
    for attempt in range(_ACTIVE_SET_ROUNDS):
        held = np.concatenate([at_low | at_high, ~active], axis=1)
        known = np.where(held, 0.0, right)
        known[:, :count] += at_low * low + at_high * high
        solution = np.linalg.solve(np.where(held[:, :, None], identity, system), known[:, :, None])
        excess = (system @ solution)[:, :, 0] - right
        step, push = solution[:, :count, 0], excess[:, :count]
        keep = attempt >= _ACTIVE_SET_ROUNDS // 2  # releasing can cycle, so later rounds only add
        wanted = (
            pinned | np.where(at_low, keep | (push >= 0), ~at_high & (step < low)),
            ~pinned & np.where(at_high, keep | (push <= 0), ~at_low & (step > high)),
            equal | np.where(active, keep | (solution[:, count:, 0] >= 0), usable & (excess[:, count:] < 0)),
        )
        if all(np.array_equal(*pair) for pair in zip(wanted, (at_low, at_high, active), strict=True)):
            break
        at_low, at_high, active = wanted
    step = np.nan_to_num(step).clip(low, high)
    return step * (_LONGEST_STEP / np.maximum(np.abs(step).max(axis=1, keepdims=True), _LONGEST_STEP))
