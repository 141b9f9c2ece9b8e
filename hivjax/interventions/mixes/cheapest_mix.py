"""`hj.cheapest_mix`: the least cost at which a mix of levers brings R0 under 1."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Unpack

import numpy as np
import xarray as xr

from hivjax.engine.options import Options, SolverKeywords, read_options
from hivjax.engine.result_attributes import attributes
from hivjax.errors import InputError, read_probability, warn
from hivjax.interventions import paired_intervals
from hivjax.interventions.draws import read_search_and_fresh, usual_values
from hivjax.interventions.levers import Arm, read_levers
from hivjax.interventions.mixes.costs import Cost, Rules
from hivjax.interventions.mixes.objectives import R0Quantile
from hivjax.interventions.mixes.optimisation import MixSearch, read_starts
from hivjax.interventions.mixes.results import Mix, mix_fields
from hivjax.interventions.no_effect_warnings import warn_of_ineffective_levers
from hivjax.interventions.r0_of_interventions import at_horizon, warn_of_endemic_states, warn_of_seasons
from hivjax.model.inputs import require_model
from hivjax.model.model import Model
from hivjax.model.types import GivenParameters, GivenTimes, Number
from hivjax.model.values import Values
from hivjax.reproduction import reproduction_number
from hivjax.reproduction.time_dependence import changes_with_time
from hivjax.runs import datasets, request
from hivjax.sampling.keyed import read_seed
from hivjax.sampling.space import Ranges

USUAL_DRAWS = 10_000
_JUST_UNDER_ONE = 1 - 1e-11  # so that R0 is under 1 on any back end


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CheapestMix(Mix):
    """The cheapest mix that brings R0 under 1 or, if not `feasible`, the one that brings it lowest.

    Attributes:
        probability: the share of fresh draws in which R0 < 1. Without uncertainty it is 1 or 0.
        interval: the confidence interval of that probability.
        R0: the value that R0 keeps under with the stated probability, on the draws that were searched.
    """

    probability: float
    interval: tuple[float, float]
    R0: float

    def _summary(self) -> list[str]:
        goal, size = self.attrs["goal"], self.attrs["n_fresh"]
        aim = "R0 under 1" + (f" with a probability of {goal:g}" if size > 1 else "")
        title = f"The cheapest mix that brings {aim}" if self.feasible else f"No mix brings {aim}; the most effective"
        if size == 1:
            return [title, f"R0 = {self.R0:.6g}"]
        low, high = self.interval
        interval = f"{100 * self.attrs['confidence']:g}% confidence interval {low:.4g} to {high:.4g}"
        return [title, f"R0 < 1 in {self.probability:.4g} of {size:,} fresh draws ({interval})"]


def cheapest_mix(
    model: Model,
    levers: Mapping[str, tuple[float, float]],
    cost: Callable[[Values], Number],
    *,
    space: Ranges | None = None,
    probability: float = 0.95,
    n: int | None = None,
    parameters: GivenParameters = None,
    times: GivenTimes = None,
    starts: int = 8,
    seed: int = 0,
    confidence: float = 0.95,
    **solver: Unpack[SolverKeywords],
) -> CheapestMix:
    """Find the values of `levers` that bring R0 under 1 at the least cost.

    Args:
        levers: (low, high) by parameter. They override `parameters` and `space`.
        cost: a JAX function of `p`. If it reads an uncertain parameter, its mean over the draws counts.
        space, n: a Latin hypercube, of 10,000 draws by default, and another as large to check the answer on.
        probability: the share of the draws in which R0 must be under 1.
        parameters: changes to the defaults. A batch, such as a posterior's draws, is split in half to search and check.
        times: for a model that changes over time; its rates are frozen at the last. `at` and `period` are as in `r0`.
        starts: how many scattered starts to search from, besides each lever alone.

    A goal that no mix reaches is no error: the result is not `feasible`, and holds the most effective mix.
    A warning says if an established epidemic can persist under the mix, although R0 is under 1.
    """
    require_model(model)
    bounds, given, starts = read_levers(model, levers), read_options(solver), read_starts(starts)
    goal = read_probability("probability", probability)
    confidence = read_probability("confidence", confidence)
    options = r0_options(model, times, given)
    asked = request.Request.read(model, times, parameters, "R0", options)
    draws = read_search_and_fresh(asked.inputs, space, n, seed, USUAL_DRAWS)
    searched, fresh = (Arm.of(part, model, bounds, bounds.names, {}) for part in draws)
    price, rules = Cost(cost, searched), Rules([searched, fresh])
    if options.at is not None:
        warn_of_ineffective_levers(searched, model.schedules, options.at, settings_too=True)
    if times is not None:
        warn_of_seasons(draws[0], asked.times, given)
    if (size := searched.draws.size) and size * (1 - goal) < 1 - 1e-9:
        warn(
            f"{size:,} draws are too few to tell a probability of {goal:g}; use {math.ceil(20 / (1 - goal)):,} or more"
        )

    effect, check = R0Quantile(searched, goal, options), R0Quantile(fresh, goal, options)
    search = MixSearch(bounds, price, effect, rules, usual_values(draws[0], bounds.names), starts, read_seed(seed))
    point, feasible = search.cheapest_within(_JUST_UNDER_ONE)
    runs = check.runs(point)
    if not size:
        found = reproduction_number.values(fresh.at(point), options).values
        reproduction_number.report_faults(fresh.at(point), found, options)
    if feasible:
        warn_of_endemic_states(fresh.at(point), runs.values["R0"], bounds.describe(point), options)
    effects = functools.partial(_effects, check, confidence)
    estimate, low, high = effects(point)["probability"].values[:3].tolist()
    counts = dict(n=size or 1, n_fresh=check.size, failed=int(np.count_nonzero(runs.status)))
    attrs = dict(model=model.name, **attributes(options, runs, seed), **counts)
    return CheapestMix(
        **mix_fields(search, point),
        feasible=feasible,
        attrs=attrs | dict(goal=goal, confidence=confidence),
        _effects=effects,
        probability=estimate,
        interval=(low, high),
        R0=effect.exact(point),
    )


def r0_options(model: Model, times: GivenTimes, options: Options) -> Options:
    """With the time at which R0 counts."""
    if times is not None:
        options = at_horizon(options, request.read_times(times))
    elif options == options.for_runs and changes_with_time(model):
        raise InputError(
            f"{model.name} changes over time; give at= to take R0 with the rates at that time (or times=, for the "
            "last of them), or period= for a seasonal model"
        )
    reproduction_number.require_structure(model, options)
    return options


def _effects(check: R0Quantile, confidence: float, point: np.ndarray) -> dict[str, xr.Variable]:
    runs, uncertain = check.runs(point), check.arm.draws.size is not None
    if failures := datasets.describe_failures(runs.status, check.arm.draws.varied):
        warn(f"At {check.arm.levers.describe(point)}, {failures} They count as draws in which R0 is not under 1.")
    r0 = runs.values["R0"]
    return dict(
        R0=xr.Variable("statistic", paired_intervals.spread(r0[runs.status == 0], confidence, uncertain)),
        probability=xr.Variable("statistic", paired_intervals.share(r0 < 1, confidence, uncertain)),
    )
