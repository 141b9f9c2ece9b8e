"""The searches that mixes need: the cheapest of all, the most effective for a budget, the cheapest for a goal."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hivjax.errors import InputError, whole_number
from hivjax.interventions.levers import Levers
from hivjax.interventions.mixes.costs import INSIDE, Cost, Rules
from hivjax.interventions.mixes.local_search import SAME_PLACE, LocalSearch, Scaled
from hivjax.interventions.mixes.objectives import Measure

MAX_STARTS = 1000
_SUBSET_TOLERANCE, _SUBSET_STEPS, _FINAL_STEPS = 1e-4, 40, 100
_SUBSET_ERROR = 0.03  # how far a subset's value may be out, in units of the scale
_MOST_REFINED = 6
_MOST_CORNERS = 64
_PRICED_LEVELS = 9


class Start(NamedTuple):
    point: np.ndarray
    free: np.ndarray  # the levers that may move


def read_starts(starts: int) -> int:
    if (count := whole_number("starts", starts)) > MAX_STARTS:
        raise InputError(f"starts can be at most {MAX_STARTS:,}, not {count:,}")
    return count


class MixSearch:
    """Local searches from several starts: first on a subset of the draws, then the best few on every draw."""

    def __init__(
        self, levers: Levers, cost: Cost, effect: Measure, rules: Rules, usual: np.ndarray, starts: int, seed: int
    ) -> None:
        """`usual` holds the levers' values without a programme."""
        self.levers, self.cost, self.effect, self.rules = levers, cost, effect, rules
        random, size = np.random.default_rng(seed), len(levers.names)
        strata = random.permuted(np.tile(np.arange(starts), (size, 1)), axis=1).T
        points = (strata + random.uniform(size=(starts, size))) / starts * levers.movable
        self.scattered = [Start(point, levers.movable) for point in points]
        self.centre = 0.5 * levers.movable
        self.cheapest, self.with_setup_cost = self.centre, np.zeros(size, bool)  # until the search below has run
        self._subsets: dict[Measure, Scaled] = {}
        self.cheapest = self._cheapest_of_all([levers.point(usual), *_corners(levers.movable), *points])
        self.with_setup_cost = self._jumps_in_cost()
        self.with_economies = self.with_setup_cost | self._discounts()

    def most_effective(self, budget: float = math.inf, near: np.ndarray | None = None) -> np.ndarray:
        """The best mix within a budget, and no worse than `near`; or the cheapest mix, if even that costs more."""
        if self.cost.exact(self.cheapest) > budget:
            return self.cheapest
        anchor, limited = self.cheapest if near is None else near, self.cost if budget < math.inf else None
        best = self._minimise(self.effect, limited, budget, anchor, self._starts(anchor))
        assert best is not None
        return self._without_waste(best)

    def cheapest_within(self, goal: float) -> tuple[np.ndarray, bool]:
        """The cheapest mix whose effect is at most `goal`, and True; or else the most effective mix, and False."""
        if self.effect.exact(self.cheapest) <= goal:
            return self.cheapest, True
        # Any mix that meets the goal will do as an anchor, and a few steps downhill nearly always find one.
        downhill = LocalSearch(self._on_subset(self.effect), None, math.inf, self.rules)
        anchor = downhill.descend(self.centre, self.levers.movable, _SUBSET_TOLERANCE, _SUBSET_STEPS)
        if anchor is None or not self.rules.hold(anchor) or self.effect.exact(anchor) > goal:
            anchor = self.most_effective()
            if self.effect.exact(anchor) > goal:
                return anchor, False
        best = self._minimise(self.cost, self.effect, goal, anchor, self._starts(anchor))
        assert best is not None
        return best, True

    def _cheapest_of_all(self, points: list[np.ndarray]) -> np.ndarray:
        ranked = sorted(points, key=lambda point: (not self.rules.hold(point), self.cost.exact(point)))
        starts = [Start(point, self.levers.movable) for point in ranked[:3]]
        best = self._minimise(self.cost, None, math.inf, ranked[0] if self.rules.hold(ranked[0]) else None, starts)
        if best is None:
            label = self.rules.labels[self.rules.margins(ranked[0]).argmin()]
            raise InputError(
                f"no mix within the levers' bounds keeps the constraint {label!r} in every draw; "
                "change the bounds or the parameters"
            )
        if self.cost.exact(best) == math.inf:
            raise InputError("cost(p) is infinite for every mix that was tried; look for a division by zero")
        return best

    def _jumps_in_cost(self) -> np.ndarray:
        """The levers whose first move costs a lump sum, or nearly so. Gradients miss it, so they are tried unmoved."""
        least, scale = self.cost.exact(self.cheapest), self._on_subset(self.cost).scale
        nudges = np.diag(np.where(self.cheapest < 0.5, INSIDE, -INSIDE) * self.levers.movable)
        return np.array([self.cost.exact(self.cheapest + nudge) - least > 100 * INSIDE * scale for nudge in nudges])

    def _discounts(self) -> np.ndarray:
        """The levers whose price per unit falls somewhere between their bounds."""
        levers, found = self.levers, np.zeros(len(self.centre), bool)
        places = levers.point(np.linspace(levers.low, levers.high, _PRICED_LEVELS))
        for i in np.flatnonzero(levers.movable):
            costs = [self.cost.exact(np.where(np.arange(found.size) == i, place, self.cheapest)) for place in places]
            with np.errstate(invalid="ignore"):  # a cost may be infinite at a bound
                found[i] = (np.diff(costs, 2) < -1e-6 * self._on_subset(self.cost).scale).any()
        return found

    def _starts(self, anchor: np.ndarray) -> list[Start]:
        """Scattered starts, each lever alone, and with levers left unmoved where economies of scale favour few."""
        movable = self.levers.movable
        choices = [*np.diag(movable)[movable]] if movable.sum() > 1 else []
        choices += [movable & ~unmoved.astype(bool) for unmoved in _corners(self.with_economies) if unmoved.any()]
        distinct = {free.tobytes(): free for free in choices}.values()
        edges = [Start(np.where(free, self.centre, self.cheapest), free) for free in distinct]
        return [*self.scattered, Start(anchor, movable), *edges]

    def _on_subset(self, measure: Measure) -> Scaled:
        if measure not in self._subsets:
            self._subsets[measure] = Scaled.at(measure.on_subset(), self.centre, self.levers.movable)
        return self._subsets[measure]

    def _minimise(
        self,
        objective: Measure,
        limited: Measure | None,
        limit: float,
        anchor: np.ndarray | None,
        starts: Sequence[Start],
    ) -> np.ndarray | None:
        """The best allowed point found, which is no worse than the allowed point `anchor`, if there is one."""
        rough = LocalSearch(
            self._on_subset(objective), self._on_subset(limited) if limited else None, limit, self.rules
        )
        ends: list[tuple[float, Start]] = []
        for start in starts:
            known = [end.point for _, end in ends if (end.free == start.free).all()]
            point = rough.descend(*start, _SUBSET_TOLERANCE, _SUBSET_STEPS, known)
            if point is not None and rough.slacks(point).min(initial=0.0) > -_SUBSET_ERROR:
                ends.append((rough.objective.value(point), Start(point, start.free)))
        ends.sort(key=lambda end: end[0])
        if anchor is not None:
            ends.append((-math.inf if not ends else rough.objective.value(anchor), Start(anchor, self.levers.movable)))

        best, least, tried = anchor, math.inf if anchor is None else objective.exact(anchor), list[Start]()
        reached = math.inf  # the subset's level at the best refined point
        for level, end in ends:
            start = Start(end.point, self.levers.movable & ~(self.with_setup_cost & (end.point == self.cheapest)))
            if level > reached + _SUBSET_ERROR or len(tried) == _MOST_REFINED or any(_same(start, it) for it in tried):
                continue
            tried.append(start)
            point = self._refine(rough, objective, limited, start, anchor)
            if point is not None and (value := objective.exact(point)) <= least:
                reached = rough.objective.value(point)
                if value < least or best is None:
                    best, least = point, value
        return best

    def _refine(
        self, rough: LocalSearch, objective: Measure, limited: Measure | None, start: Start, anchor: np.ndarray | None
    ) -> np.ndarray | None:
        inside = np.where(start.free, np.clip(start.point, 1e-4, 1 - 1e-4), start.point)
        scaled = Scaled.at(objective, inside, start.free, 1e-6 * rough.objective.scale)
        held = dataclasses.replace(rough.limited, measure=limited) if rough.limited and limited else None
        descent = LocalSearch(scaled, held, rough.limit, self.rules)
        tolerance = max(objective.tolerance, limited.tolerance if limited else 0.0)
        end = descent.descend(*start, tolerance, _FINAL_STEPS)
        assert end is not None
        point = descent.settle(end, start.free, anchor)
        if point is not None and scaled.value(point) < scaled.value(start.point) + _SUBSET_TOLERANCE * 100:
            return point
        # At a kink SLSQP can wander off from a good start.
        found = [place for place in (point, descent.settle(*start, anchor)) if place is not None]
        return min(found, key=objective.exact, default=None)

    def _without_waste(self, point: np.ndarray) -> np.ndarray:
        """`point`, with no money spent on levers that have no effect there."""
        slopes = np.abs(self.effect.gradient(point))
        ineffective = self.levers.movable & (slopes <= 1e-9 * slopes.max()) & (point != self.cheapest)
        if not ineffective.any():
            return point
        value = self.effect.exact(point)
        limit = value + 10 * min(self.effect.tolerance, 1e-7) * abs(value)
        held = dataclasses.replace(self._on_subset(self.effect), measure=self.effect)
        descent = LocalSearch(self._on_subset(self.cost), held, limit, self.rules)
        unmoved = np.where(ineffective, self.cheapest, point)
        thrifty = unmoved if descent.allows(unmoved) else descent.settle(unmoved, np.zeros_like(ineffective), point)
        return thrifty if thrifty is not None and self.cost.exact(thrifty) <= self.cost.exact(point) else point


def _corners(among: np.ndarray) -> list[np.ndarray]:
    """Every way to set some of these levers to 1 or, if there are too many, those that set or leave at most one."""
    single = np.diag(among.astype(float))[among]
    if 2 ** len(single) > _MOST_CORNERS:
        return [0.0 * among, 1.0 * among, *single, *(among - single)]
    return [np.array(chosen) @ single for chosen in itertools.product((0.0, 1.0), repeat=len(single))]


def _same(first: Start, second: Start) -> bool:
    return bool((first.free == second.free).all() and np.abs(first.point - second.point).max() < SAME_PLACE)
