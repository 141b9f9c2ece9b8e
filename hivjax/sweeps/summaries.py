"""`hj.summarise`: means, variances, quantiles and exceedance probabilities of a sweep, a chunk at a time."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Unpack

import numpy as np
import xarray as xr

from hivjax.engine.options import SolverKeywords, read_options
from hivjax.engine.problem import Runs
from hivjax.engine.result_attributes import unit_attributes
from hivjax.errors import InputError, require_memory, unknown_name, warn
from hivjax.model.model import Model
from hivjax.model.types import GivenOutputs, GivenParameters, GivenTimes
from hivjax.model.values import real_array
from hivjax.progress import progress
from hivjax.runs.datasets import output_coordinates
from hivjax.sampling.space import Ranges
from hivjax.sweeps import sweep_reader
from hivjax.sweeps.chunks import Chunk, ChunkedSweep, chunk_size
from hivjax.sweeps.cluster import check_client, map_tasks
from hivjax.sweeps.sketch import Summary
from hivjax.sweeps.tally import Tally

Part = tuple[dict[str, Summary], Tally]

MAX_LEVELS = 10_000  # quantiles, or thresholds of one output


@dataclasses.dataclass(frozen=True)
class _Output:
    dims: tuple[Hashable, ...]  # in one run
    shape: tuple[int, ...]
    attributes: dict[str, str]


class _Wanted:
    """What to summarise, checked."""

    def __init__(self, outputs: dict[str, _Output], n: int, quantiles: object, thresholds: object) -> None:
        self.outputs, self.probabilities = outputs, _read_levels("quantiles", quantiles)
        if not ((self.probabilities >= 0) & (self.probabilities <= 1)).all():
            raise InputError(f"quantiles must be from 0 to 1, such as 0.975, not {quantiles!r:.80}")
        if not isinstance(thresholds, Mapping | None):
            raise InputError(f"thresholds must map outputs to levels, such as dict(R0=1.0), not {thresholds!r:.80}")
        self.thresholds = {}
        for name, levels in (thresholds or {}).items():
            if name not in outputs:
                raise InputError(f"in thresholds: {unknown_name('output', name, outputs, 'this summary')}")
            self.thresholds[name] = _read_levels(f"the thresholds of {name!r}", levels)
        cells = sum(math.prod(output.shape) for output in outputs.values())
        self.capacity = 2048 if cells <= 2048 else 512  # items per cell and level: fewer in huge runs, to bound memory
        held = min(n, 2 * self.capacity * (2 + math.log2(1 + n / self.capacity))) + 3 * len(self.probabilities)
        require_memory(8.0 * cells * held, f"summarising {cells:,} numbers a run", "keep fewer outputs or times")

    def part(self, chunk: Chunk) -> Part:
        with np.errstate(over="ignore", invalid="ignore"):  # the variance of huge values is rightly infinite
            summaries = {
                name: Summary(values, list(self.thresholds.get(name, ())), self.capacity, chunk.index)
                for name, values in chunk.runs.values.items()
            }
        return summaries, Tally.of(chunk.runs, chunk.inputs)


def summarise(
    model: Model | xr.Dataset | str | os.PathLike[str],
    space: Ranges | None = None,
    *,
    n: int | None = None,
    times: GivenTimes = None,
    parameters: GivenParameters = None,
    outputs: Sequence[str] | None = None,
    quantiles: Sequence[float] = (0.025, 0.25, 0.5, 0.75, 0.975),
    thresholds: Mapping[str, float | Sequence[float]] | None = None,
    seed: int = 0,
    client: object = None,
    **solver: Unpack[SolverKeywords],
) -> xr.Dataset:
    """Summaries over the samples of a sweep, in memory that hardly grows with their number.

    Args:
        model: a Model, which is swept as by `hj.sweep` without keeping the runs; or a sweep's Dataset or store.
        thresholds: by output, a level or several, for the probability of being above it.

    Returns, for each output, `<output>` with the statistics count, mean, variance, sd, min and max;
    `<output>.quantile`, and certain bounds on the exact sample quantile in `<output>.quantile_low` and
    `<output>.quantile_high`; and `<output>.exceedance`. Values that are not finite are left out of all of them.
    """
    check_client(client)
    if isinstance(model, Model):
        if space is None or n is None:
            raise InputError("to summarise a model, give a space and n, as in hj.summarise(model, space, n=100_000)")
        sweep = ChunkedSweep(model, space, n, times, parameters, outputs, seed, read_options(solver))
        return _of_model(sweep, quantiles, thresholds, client)
    sweep_reader.refuse_settings(space=space, n=n, times=times, parameters=parameters, seed=seed or None, **solver)
    if client is not None and isinstance(model, xr.Dataset):
        raise InputError("a Dataset is summarised in this process; leave out client=, or give the path of a store")
    return _of_runs(sweep_reader.read_runs(model), outputs, quantiles, thresholds, client)


def _of_model(sweep: ChunkedSweep, quantiles: object, thresholds: object, client: object) -> xr.Dataset:
    runner = sweep.runner
    outputs = {
        name: _Output(runner.dims(name), runner.shape(name), unit_attributes(runner.model, name))
        for name in runner.outputs
    }
    wanted = _Wanted(outputs, sweep.n, quantiles, thresholds)
    summaries, tally = _merged(sweep.each(wanted.part, client))
    return _as_dataset(wanted, summaries, tally, output_coordinates(runner), sweep.attributes(tally.provenance))


def _of_runs(
    runs: xr.Dataset, outputs: GivenOutputs, quantiles: object, thresholds: object, client: object
) -> xr.Dataset:
    if "status" not in runs.variables or runs["status"].dims != ("sample",):
        raise InputError("these runs have no status, so failed ones could not be counted; keep the variable 'status'")
    names = sweep_reader.output_names(runs, outputs)
    inputs = [name for name in sweep_reader.input_names(runs) if runs[name].ndim == 1]
    variables = {name: runs.variables[name].transpose("sample", ...) for name in (*names, *inputs, "status")}
    found = {name: _Output(variables[name].dims[1:], variables[name].shape[1:], runs[name].attrs) for name in names}
    n = runs.sizes["sample"]
    wanted = _Wanted(found, n, quantiles, thresholds)
    stored = variables["status"].chunksizes.get("sample")
    size = stored[0] if stored else chunk_size(n, sum(item.size // n for item in variables.values()) - 1)
    # The inputs only say where failures lie, so without failures they are not read.
    inputs = inputs if _load(variables["status"].max()) > 0 else []
    work = functools.partial(_read_part, wanted, variables, inputs, size)
    summaries, tally = _merged(_with_progress(work, range(-(-n // size)), client))
    kept = {dim for output in found.values() for dim in output.dims}
    coordinates = {name: item.variable for name, item in runs.coords.items() if kept.issuperset(item.dims)}
    return _as_dataset(wanted, summaries, tally, coordinates, sweep_reader.recorded(runs))


def _read_part(wanted: _Wanted, variables: dict[str, xr.Variable], inputs: list[str], size: int, index: int) -> Part:
    def read(names: Iterable[str]) -> dict[str, np.ndarray]:
        return {name: _load(variables[name][index * size : (index + 1) * size]) for name in names}

    status = sweep_reader.known_status(read(["status"])["status"])
    return wanted.part(Chunk(index, read(inputs), Runs(read(wanted.outputs), status)))


def _load(variable: xr.Variable) -> np.ndarray:
    return variable.compute(scheduler="synchronous").values  # never on a cluster that happens to be Dask's default


def _with_progress(work: Callable[[int], Part], indices: range, client: object) -> Iterator[Part]:
    with progress("Summarising", len(indices)) as advance:
        for part in map_tasks(work, indices, client):
            advance(1)
            yield part


def _merged(parts: Iterator[Part]) -> Part:
    summaries, tally = next(parts)
    for more, other in parts:
        with np.errstate(over="ignore", invalid="ignore"):
            for name, summary in summaries.items():
                summary.merge(more[name])
        tally = tally.merge(other)
    return summaries, tally


def _as_dataset(
    wanted: _Wanted, summaries: dict[str, Summary], tally: Tally, coordinates: dict, attrs: dict[str, object]
) -> xr.Dataset:
    variables = {}
    for name, output in wanted.outputs.items():
        statistics = summaries[name].statistics()
        tables = {name: ("statistic", np.array(list(statistics.values())), output.attributes)}
        for suffix, table in zip(("", "_low", "_high"), summaries[name].quantiles(wanted.probabilities), strict=True):
            tables[f"{name}.quantile{suffix}"] = "quantile", table, output.attributes
        if len(levels := wanted.thresholds.get(name, ())):
            tables[f"{name}.exceedance"] = f"{name}.threshold", summaries[name].exceedance(), {}
            coordinates[f"{name}.threshold"] = levels
        for key, (dim, table, attributes) in tables.items():
            variables[key] = xr.Variable((dim, *output.dims), table.reshape(len(table), *output.shape), attributes)
    if failures := tally.describe():
        warn(f"{failures} The summaries leave out what is not finite.")
    counts = dict(runs=tally.count(), failed=tally.count(bool), failures=failures)
    rank_error = float(max(summary.rank_error() for summary in summaries.values()))
    coordinates |= dict(statistic=list(statistics), quantile=wanted.probabilities)
    return xr.Dataset(variables, coordinates, attrs | counts | dict(rank_error=rank_error))


def _read_levels(label: str, given: object) -> np.ndarray:
    levels = np.atleast_1d(real_array(given, label))
    if levels.ndim != 1 or len(levels) > MAX_LEVELS or not np.isfinite(levels).all():
        raise InputError(f"{label} must be a finite number or a list of at most {MAX_LEVELS:,}, not {given!r:.80}")
    return np.array(list(dict.fromkeys(levels.tolist())), float)
