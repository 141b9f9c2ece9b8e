"""`hj.best_mix`: the mix of levers that averts most infections for a budget."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Unpack

import numpy as np
import xarray as xr

from hivjax.engine.options import SolverKeywords, read_options
from hivjax.errors import InputError
from hivjax.interventions.derived_models import COUNT, counting
from hivjax.interventions.draws import read_search_and_fresh, select, usual_values
from hivjax.interventions.levers import Arm, Levers, read_levers
from hivjax.interventions.mixes.costs import Cost, Rules
from hivjax.interventions.mixes.objectives import MeanInfections, infections
from hivjax.interventions.mixes.optimisation import MixSearch, read_starts
from hivjax.interventions.mixes.results import Mix, mix_fields
from hivjax.interventions.no_effect_warnings import (
    warn_of_cancelled_schedules,
    warn_of_ineffective_levers,
    warn_of_other_clock,
    warn_of_uncertain_levers,
)
from hivjax.interventions.r0_of_interventions import warn_of_seasons
from hivjax.interventions.scenarios import BASELINE, USUAL_DRAWS, Comparison
from hivjax.interventions.schedule import schedule_as_parameters
from hivjax.model.inputs import read_inputs
from hivjax.model.model import Model
from hivjax.model.schedules import Step
from hivjax.model.types import GivenParameters, GivenTimes, Number
from hivjax.model.values import START_TIME, Values, real_array
from hivjax.runs.runner import Runner
from hivjax.sampling.keyed import read_seed
from hivjax.sampling.space import Ranges

MIX = "best mix"
_TRACED = ("averted", "averted_share", "R0", "probability")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BestMix(Mix):
    """The mix that averts most infections or, if the budget is not `feasible`, the cheapest mix.

    Attributes:
        averted: the mean number of infections that it averts by the horizon, on fresh draws.
        interval: the central range of that number over the draws.
        comparison: the mix against the baseline on the fresh draws, as `compare_scenarios` gives it.
    """

    averted: float
    interval: tuple[float, float]
    comparison: xr.Dataset

    def _summary(self) -> list[str]:
        budget, unit = f"a budget of {self.attrs['budget']:g}", self.comparison["averted"].attrs.get("units")
        title = f"The best mix for {budget}" if self.feasible else f"No mix keeps to {budget}; the cheapest"
        averted = f"infections averted{f' ({unit})' if unit else ''}: {self.averted:.6g}"
        if (size := self.attrs["n_fresh"]) > 1:
            low, high = self.interval
            averted += f" on average, and {low:.4g} to {high:.4g} in {100 * self.attrs['confidence']:g}% "
            averted += f"of {size:,} fresh draws"
        return [title, averted]


def best_mix(
    model: Model,
    levers: Mapping[str, tuple[float, float]],
    cost: Callable[[Values], Number],
    *,
    budget: float,
    times: GivenTimes,
    start: float | None = None,
    space: Ranges | None = None,
    n: int | None = None,
    parameters: GivenParameters = None,
    starts: int = 8,
    seed: int = 0,
    confidence: float = 0.95,
    **solver: Unpack[SolverKeywords],
) -> BestMix:
    """Find the values of `levers` that avert most infections, on average over the draws, at a cost within `budget`.

    Args:
        levers, cost, parameters, starts: as in `cheapest_mix`.
        times: infections are counted from the first to the last, against the model with no lever moved.
        start: the date at which the levers step to their values. Without it they are set like any parameter,
            so they hold for the whole run and starting values follow them.
        space, n: a Latin hypercube, of 1,000 draws by default, and another as large to report on.
    """
    options, starts = read_options(solver), read_starts(starts)
    comparison = Comparison.read(model, times, parameters, None, options, confidence)
    bounds, budget, horizon = read_levers(model, levers), read_budget(budget), comparison.request.times[-1]
    stepped, keys, settings = stepping_in(comparison, bounds, start)
    draws, fresh = read_search_and_fresh(comparison.inputs, space, n, seed, USUAL_DRAWS)
    draws, fresh = (read_inputs(model, part.changes) for part in (draws, fresh))
    searched, checked = (Arm.of(part, stepped, bounds, keys, settings) for part in (draws, fresh))
    comparison.check({BASELINE: fresh, MIX: checked.at(np.zeros(len(keys)))}, fresh.size or 1)
    price, rules = Cost(cost, Arm.of(draws, model, bounds, bounds.names, {})), Rules([searched, checked])

    def runner(of: Model) -> Runner:
        return dataclasses.replace(comparison.runner(of), times=comparison.request.times[[0, -1]], outputs=(COUNT,))

    baseline = infections(runner(model), draws)
    if not (usable := np.flatnonzero(np.isfinite(baseline))).size:
        raise InputError(f"every run of {model.name} fails with no lever moved; run hj.simulate to see why")
    arm = Arm.of(select(draws, usable), counting(stepped), bounds, keys, settings)
    effect = MeanInfections(arm, runner(stepped), baseline[usable])
    search = MixSearch(bounds, price, effect, rules, usual_values(draws, bounds.names), starts, read_seed(seed))
    warn_of_uncertain_levers(draws, bounds.names)
    if start is None:
        warn_of_ineffective_levers(searched, model.schedules, horizon, settings_too=False)
    else:
        warn_of_cancelled_schedules(draws, model.schedules, bounds.mix(search.cheapest), start, horizon)
    warn_of_seasons(draws, comparison.request.times, options)
    point = search.most_effective(budget)

    def compare(point: np.ndarray) -> xr.Dataset:
        return comparison.run({BASELINE: fresh, MIX: checked.at(point)}, fresh, seed)

    def effects(point: np.ndarray) -> dict[str, xr.Variable]:
        final = compare(point).sel(scenario=MIX).isel(time=-1)
        return {name: final[name].variable for name in _TRACED if name in final}

    found = compare(point)
    averted = found["averted"].sel(scenario=MIX).isel(time=-1).to_series()
    return BestMix(
        **mix_fields(search, point),
        feasible=price.exact(point) <= budget,
        attrs=found.attrs | dict(n=draws.size or 1, n_fresh=fresh.size or 1, budget=budget),
        _effects=effects,
        averted=float(averted["mean"]),
        interval=(float(averted["low"]), float(averted["high"])),
        comparison=found,
    )


def read_budget(budget: float) -> float:
    if isinstance(budget, bool) or np.ndim(budget) or not math.isfinite(real_array(budget, "budget")):
        raise InputError(f"budget must be one finite number, not {budget!r:.80}; .frontier(budgets) traces several")
    return float(budget)


def stepping_in(
    comparison: Comparison, levers: Levers, start: float | None
) -> tuple[Model, tuple[str, ...], dict[str, Number]]:
    """The model in which the levers act from `start`, their names in it, and its other settings."""
    model, times = comparison.model, comparison.request.times
    if START_TIME in levers.names:
        comparison.request.check_start(levers.high[levers.names.index(START_TIME)])
    if start is None:
        return model, levers.names, {}
    steps = {name: Step(start, to=low) for name, low in zip(levers.names, levers.low, strict=True)}
    if start >= times[-1]:
        raise InputError(f"start is {start:g}, so nothing is averted by the last time, {times[-1]:g}; start earlier")
    warn_of_other_clock(model, "The start of the levers", start, times[0])
    stepped, settings = schedule_as_parameters(model, steps)
    return stepped, tuple(step.names["to"] for step in stepped.schedules[-len(steps) :]), settings
