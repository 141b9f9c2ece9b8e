"""What the results of `hj.cheapest_mix` and `hj.best_mix` share: the mix, its cost, and cost against effect."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from hivjax.display import card
from hivjax.errors import InputError
from hivjax.interventions.mixes.optimisation import MixSearch
from hivjax.interventions.paired_intervals import STATISTICS
from hivjax.model.values import real_array
from hivjax.precision import methods_in_float64
from hivjax.progress import progress

USUAL_BUDGETS, MAX_BUDGETS = 11, 200


@methods_in_float64
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Mix:
    """The outcome of a search over levers.

    Attributes:
        best: each lever's value.
        cost: the cost of that mix.
        feasible: whether it meets the goal, or keeps to the budget, on the draws that were searched.
        bounds: each lever's (low, high).
        attrs: the version, seed, solver settings and numbers of draws.
    """

    best: dict[str, float]
    cost: float
    feasible: bool
    bounds: dict[str, tuple[float, float]]
    attrs: dict[str, Any]
    _search: MixSearch
    _effects: Callable[[np.ndarray], Mapping[str, xr.Variable]]

    def frontier(self, budgets: ArrayLike | None = None) -> xr.Dataset:
        """Trace cost against effect: the most effective mix for each budget, and its effect on the fresh draws.

        By default 11 budgets run from the cheapest mix to twice as far as this one, or until more money buys nothing.
        Returns a Dataset with dim `budget`: `cost`, `mix` (with dim `parameter`, and its `unit`), and the effects.
        """
        search = self._search
        budgets = self._usual_budgets() if budgets is None else read_budgets(budgets)
        if budgets[0] < (least := search.cost.exact(search.cheapest)):
            raise InputError(f"the cheapest mix costs {least:g}, more than the budget {budgets[0]:g}; start there")
        answer, points = search.levers.point(np.array(list(self.best.values()))), list[np.ndarray]()
        with progress("Budgets", len(budgets)) as advance:
            for budget in budgets:
                # Starting from the best affordable mix so far means that more money never does worse.
                known = [search.cheapest, *points[-1:], answer]
                affordable = [it for it in known if search.cost.exact(it) <= budget and search.rules.hold(it)]
                points.append(search.most_effective(budget, min(affordable, key=search.effect.exact)))
                advance(1)
        effects = [self._effects(point) for point in points]
        variables = {name: xr.Variable.concat([row[name] for row in effects], "budget") for name in effects[0]}
        variables["cost"] = xr.Variable("budget", [search.cost.exact(point) for point in points])
        variables["mix"] = xr.Variable(("budget", "parameter"), search.levers.values(np.array(points)))
        coordinates = dict(budget=budgets, parameter=list(self.best), statistic=list(STATISTICS))
        attrs = {name: value for name, value in self.attrs.items() if name not in ("budget", "failed")}  # of this mix
        return xr.Dataset(variables, coordinates | dict(unit=("parameter", list(search.levers.units))), attrs)

    def __repr__(self) -> str:
        title, effect = self._summary()
        levers = (f"  {name} = {value:.6g}" for name, value in self.best.items())
        return "\n".join([f"{title} costs {self.cost:.6g}", *levers, effect])

    def _repr_html_(self) -> str:
        title, effect = self._summary()
        units = dict(zip(self.best, self._search.levers.units, strict=True))
        rows = [(name, value, units[name], *self.bounds[name]) for name, value in self.best.items()]
        columns = ("lever", "value", "unit", "lower bound", "upper bound")
        return card(f"{title} costs {self.cost:.6g}", [effect], columns, rows)

    def _summary(self) -> list[str]:
        """What this mix is, and what it achieves."""
        raise NotImplementedError

    def _usual_budgets(self) -> np.ndarray:
        search = self._search
        least, most = (search.cost.exact(point) for point in (search.cheapest, search.most_effective()))
        if least < self.cost < math.inf:
            most = min(max(most, self.cost), least + 2 * (self.cost - least))
        if most == math.inf:
            raise InputError("the most effective mix has an infinite cost; give the budgets to trace")
        budgets = np.linspace(least, most, USUAL_BUDGETS)
        if least < self.cost < most:
            budgets[np.clip(np.abs(budgets - self.cost).argmin(), 1, USUAL_BUDGETS - 2)] = self.cost
        return np.unique(budgets)


def read_budgets(budgets: ArrayLike) -> np.ndarray:
    array = np.atleast_1d(real_array(budgets, "budgets"))
    if array.ndim != 1 or not 0 < array.size <= MAX_BUDGETS or not np.isfinite(array).all():
        raise InputError(f"budgets must be a list of 1 to {MAX_BUDGETS} finite numbers, not {budgets!r:.80}")
    return np.unique(array)


def mix_fields(search: MixSearch, point: np.ndarray) -> dict[str, Any]:
    levers = search.levers
    bounds = dict(zip(levers.names, zip(levers.low.tolist(), levers.high.tolist(), strict=True), strict=True))
    return dict(best=levers.mix(point), cost=search.cost.exact(point), bounds=bounds, _search=search)
