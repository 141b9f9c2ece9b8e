"""`hj.sobol`: the shares of each output's variance that belong to each parameter."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hivjax.engine.problem import Runs
from hivjax.errors import InputError, read_probability, warn, whole_number
from hivjax.model.types import GivenOutputs, GivenParameters, GivenTimes
from hivjax.progress import progress
from hivjax.sampling.space import Ranges, Space
from hivjax.sensitivity.experiments.designs import SobolPoints, factors_of, power_of_two, sobol_points
from hivjax.sensitivity.experiments.experiment import Experiment
from hivjax.sensitivity.experiments.response import Analysed
from hivjax.sensitivity.experiments.run_source import Source
from hivjax.sensitivity.heavy_tails import warn_of_heavy_tails
from hivjax.sensitivity.intervals import read_replicates
from hivjax.sensitivity.ranking import warn_if_unranked
from hivjax.sensitivity.sobol_sums import STRATUM, SobolPlan, SobolSums
from hivjax.sweeps.cluster import map_tasks

MOST_RESAMPLES = 10_000
_FIRST_N, _USUAL_MAX_N, _USUAL_REPLICATES = 128, 2**16, 8
_MOST_ROWS_PER_TASK = 2048


def sobol(
    model: Analysed,
    space: Ranges,
    *,
    n: int | None = None,
    times: GivenTimes = None,
    parameters: GivenParameters = None,
    outputs: GivenOutputs = None,
    second_order: bool = False,
    groups: Mapping[str, Sequence[str]] | None = None,
    bootstrap: int = 200,
    replicates: int | None = None,
    precision: float | None = None,
    max_n: int | None = None,
    seed: int = 0,
    confidence: float = 0.95,
    client: Any = None,
    **solver: object,
) -> xr.Dataset:
    """First-order and total Sobol indices, for independent inputs, from n (k + 2) runs for k parameters.

    Args:
        model: a Model, or a JAX function of `p` that returns a dict of outputs.
        n: the number of scrambled Sobol points, a power of two.
        second_order: also estimate the interactions of pairs, from n (2k + 2) runs.
        groups: parameters to treat as one, by label. By default the space's own.
        bootstrap: resamples for the intervals, which are conservative. With 0 the intervals are NaN.
        replicates: run this many independent scrambles of `n` points, whose spread gives calibrated intervals.
        precision: in place of `n`, double it until no calibrated interval is wider than this, or `max_n` is reached.
        client: a Dask client that spreads the runs.

    Returns a Dataset with dims (`statistic`, `time`, `parameter`): `S1` and `ST`, each with `_low` and `_high`.
    `<output>.overall` aggregates them over time, and `<output>.S2` holds the interactions.
    An output holds NaN at the times when it is constant.
    """
    experiment = Experiment(model, with_groups(space, groups), times, parameters, outputs, seed, solver)
    plan, sizes = checked_plan(experiment, n, second_order, bootstrap, replicates, precision, max_n, confidence)
    domain, response, sums = experiment.domain, experiment.response, SobolSums(plan, experiment.layout)
    factor = factors_of(domain.names, domain.space.groups)[1]
    scrambles = [SobolPoints(2 * len(factor), plan.seed, replicate) for replicate in range(plan.replicates)]
    batch = min(max(experiment.batch_size(plan.runs_per_row), STRATUM), _MOST_ROWS_PER_TASK)

    def work(task: tuple[int, int, np.ndarray]) -> tuple[tuple[int, int], np.ndarray, Runs]:
        points = sobol_points(domain, task[2], factor, plan.second_order)
        return task[:2], points, response.run(points)

    for size in sizes:
        tasks = ((i, *piece) for i, scramble in enumerate(scrambles) for piece in scramble.up_to(size, batch))
        with progress(f"Sobol, n = {size:,}", size * plan.replicates * plan.runs_per_row - experiment.runs) as advance:
            for place, points, runs in map_tasks(work, tasks, client):
                sums.add(*experiment.record(points, runs), *place)
                advance(len(points))
        result = sums.dataset(experiment, size)
        if precision is None or (widest := widest_interval(result)) <= precision:
            break
    else:
        warn(f"at the limit of n = {size} an interval is still {widest:.3g} wide, not {precision:g}; raise max_n")
    if precision is not None:
        result.attrs |= dict(precision=precision, widest_interval=widest)
    return with_warnings(result, sums, experiment)


def with_groups(space: Ranges, groups: Mapping[str, Sequence[str]] | None) -> Space:
    return Space(space, groups=groups)


def checked_plan(
    experiment: Experiment,
    n: object,
    second_order: object,
    bootstrap: object,
    replicates: object,
    precision: object,
    max_n: object,
    confidence: object,
) -> tuple[SobolPlan, list[int]]:
    """The plan, and the sizes to try in turn."""
    if (n is None) == (precision is None):
        raise InputError("give either n, such as n=4096, or a precision, such as precision=0.02")
    experiment.domain.require_independent("hj.sobol")
    factors = factors_of(experiment.names, experiment.domain.space.groups)[0]
    if precision is None:
        if max_n is not None:
            raise InputError("max_n limits the search for a precision; leave it out, or give precision in place of n")
        require_enough_rows(whole_number("n", n), len(factors))
        replicates = 1 if replicates is None else replicates
    else:
        if isinstance(precision, bool) or not (isinstance(precision, float | np.floating) and 0 < precision < 1):
            raise InputError(f"precision is the width of an interval, between 0 and 1, such as 0.02; not {precision!r}")
        replicates = (
            _USUAL_REPLICATES if replicates is None else whole_number("with a precision, replicates", replicates, 2)
        )
    plan = read_plan(factors, second_order, bootstrap, replicates, confidence, experiment.seed)
    plan.require_memory(experiment.layout.width)
    if precision is None:
        return plan, [power_of_two(n, 2)]
    first = max(_FIRST_N, 1 << len(factors).bit_length())
    limit = min(whole_number("max_n", _USUAL_MAX_N if max_n is None else max_n, first), 2**30)
    return plan, [1 << power for power in range(first.bit_length() - 1, limit.bit_length())]


def read_plan(
    factors: tuple[str, ...], second_order: object, bootstrap: object, replicates: object, confidence: object, seed: int
) -> SobolPlan:
    if not isinstance(second_order, bool | np.bool_):
        raise InputError(f"second_order must be True or False, not {second_order!r}")
    bootstrap, replicates = whole_number("bootstrap", bootstrap, 0), read_replicates(replicates)
    if bootstrap == 1 or bootstrap > MOST_RESAMPLES:
        raise InputError(f"bootstrap must be from 2 to {MOST_RESAMPLES:,}, or 0 for no intervals, not {bootstrap}")
    resamples = bootstrap if replicates == 1 else 0
    return SobolPlan(
        factors, bool(second_order), replicates, resamples, read_probability("confidence", confidence), seed
    )


def require_enough_rows(n: int, factors: int) -> None:
    if n <= factors:
        raise InputError(f"n is {n}, too few to tell {factors} parameters apart; raise n, to 1024 or so")


def widest_interval(result: xr.Dataset) -> float:
    """The width of the widest interval of any index."""
    widths = [np.zeros(1)]
    for name, variable in result.data_vars.items():
        if "statistic" in variable.dims:
            low, high = (variable.sel(statistic=[f"S1_{end}", f"ST_{end}"]).values for end in ("low", "high"))
            estimate = variable.sel(statistic=["S1", "ST"]).values
            # An index without an interval rests on a single scramble.
            widths.append(np.where(np.isnan(estimate), 0, np.nan_to_num(high - low, nan=np.inf)))
        elif str(name).endswith(".S2"):
            widths.append(np.nan_to_num(result[f"{name}_high"].values - result[f"{name}_low"].values))
    return float(max(width.max() for width in widths))


def with_warnings(result: xr.Dataset, sums: SobolSums, source: Source) -> xr.Dataset:
    rows = result.attrs["n"] * result.attrs["replicates"]
    source.warn_of_failures(
        f"The {rows - result.attrs['rows_used']:,} of {rows:,} matched rows that hold one were dropped, "
        "so the indices describe only the rest of the space."
    )
    source.warn_of_unmoved()
    warn_of_heavy_tails(source.layout, sums.heavy_tailed)
    warn_if_unranked(result, result.attrs["rows_used"])
    return result
