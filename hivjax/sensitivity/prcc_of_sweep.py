"""PRCC from a finished sweep. A stored one that is too large to load is read three times, in bounded memory."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from hivjax.engine.problem import Runs
from hivjax.errors import InputError
from hivjax.model.types import GivenOutputs, GivenTimes
from hivjax.progress import progress
from hivjax.runs.request import read_times
from hivjax.runs.result_elements import elements
from hivjax.sensitivity.experiments.constant_outputs import Centring
from hivjax.sensitivity.experiments.output_columns import OutputLayout
from hivjax.sensitivity.experiments.response import with_non_finite_failed
from hivjax.sensitivity.experiments.run_source import Source
from hivjax.sensitivity.rank_sums import RankSums, prcc_of_table
from hivjax.sweeps.sweep_reader import input_names, recorded, status_of

LOADED_WHOLE = 2**24  # numbers
NUMBERS_PER_BLOCK = 2**22
_MOST_KNOTS, _LEAST_KNOTS = 4096, 256


def prcc_of_sweep(runs: xr.Dataset, times: GivenTimes, outputs: GivenOutputs, confidence: float) -> xr.Dataset:
    sweep = _Sweep(runs if times is None else _at_times(runs, times), outputs)
    if sweep.dataset.chunks and sweep.size * sweep.width > LOADED_WHOLE:
        return _in_passes(sweep, confidence)
    points, status, table = sweep.read(slice(None))
    rows = succeeded if not (succeeded := sweep.note(points, Runs({}, status), table)).all() else slice(None)
    return prcc_of_table(sweep, points[rows], table[rows], confidence)


class _Sweep(Source):
    def __init__(self, dataset: xr.Dataset, outputs: GivenOutputs) -> None:
        layout = OutputLayout.of_runs(dataset, outputs)
        self._inputs = input_names(dataset)
        if not self._inputs:
            raise InputError("the Dataset has no varied parameters as coordinates; give the result of hj.sweep")
        names = [name for key in self._inputs for name, _ in elements(dataset[key], "sample")]
        super().__init__(names, layout, recorded(dataset))
        self.dataset = dataset[[*layout.dims, *(["status"] if "status" in dataset else [])]]
        self.size, self.width = dataset.sizes["sample"], len(names) + layout.width

    def read(self, rows: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points, status and outputs of some runs."""
        part = self.dataset.isel(sample=rows).compute()
        size = part.sizes["sample"]
        points = np.column_stack([part[key].values.reshape(size, -1) for key in self._inputs]).astype(float)
        return points, with_non_finite_failed(status_of(part), points), self.layout.table_of_runs(part)

    def blocks(self, label: str, noting: bool = False) -> Iterator[np.ndarray]:
        """The runs that succeeded as [column, run], with the parameters first."""
        size = max(NUMBERS_PER_BLOCK // self.width, 1)
        with progress(label, self.size) as advance:
            for first in range(0, self.size, size):
                points, status, table = self.read(slice(first, first + size))
                kept = (
                    self.note(points, Runs({}, status), table) if noting else with_non_finite_failed(status, table) == 0
                )
                if kept.any():
                    yield np.ascontiguousarray(np.concatenate([points, table], axis=1)[kept].T)
                advance(len(points))


def _in_passes(sweep: _Sweep, confidence: float) -> xr.Dataset:
    """Ranks are counted exactly at some thousands of knots in each column, and interpolated between them."""
    k, (knots, mean, deviation) = len(sweep.names), _survey(sweep)
    sums = RankSums(sweep, size := sweep.runs - sweep.failed)
    below, up_to = ([np.zeros(len(own)) for own in knots] for _ in range(2))
    for block in sweep.blocks("Ranking"):
        for j, ordered in enumerate(np.sort(block, axis=1)):
            below[j] += np.searchsorted(ordered, knots[j], "left")
            up_to[j] += np.searchsorted(ordered, knots[j], "right")
    at_knots = [(low + high) / (2 * size) - 0.5 for low, high in zip(below, up_to, strict=True)]
    for block in sweep.blocks("Correlating"):
        for j, column in enumerate(block):
            order = np.argsort(column)  # interp is many times quicker on sorted values
            column[order] = np.interp(column[order], knots[j], at_knots[j])
        sums.add(block[:k], block[k:])
    between = max(np.max(low[1:] - high[:-1], initial=0) for low, high in zip(below, up_to, strict=True))
    table = sweep.read(slice(_LEAST_KNOTS))[2]
    return sums.dataset(sweep.constant(mean[k:], deviation[k:]), table, confidence, rank_error=float(between / size))


def _survey(sweep: _Sweep) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Each column's knots, from runs spread evenly over the sweep, with its mean and standard deviation."""
    wanted = int(np.clip(NUMBERS_PER_BLOCK // (4 * sweep.width), _LEAST_KNOTS, _MOST_KNOTS))
    chosen, stride, seen, centring = np.zeros((sweep.width, 0)), 1, 0, None
    least, most, moments = np.full(sweep.width, np.inf), np.full(sweep.width, -np.inf), np.zeros((2, sweep.width))
    for block in sweep.blocks("Reading", noting=True):
        chosen = np.concatenate([chosen, block[:, -seen % stride :: stride]], axis=1)
        while chosen.shape[1] > 2 * wanted:
            chosen, stride = chosen[:, ::2].copy(), 2 * stride
        least, most = np.minimum(least, block.min(axis=1)), np.maximum(most, block.max(axis=1))
        centring = centring or Centring(block.T)
        centred = centring(block.T)
        moments += centred.sum(axis=0), np.einsum("ij,ij->j", centred, centred)
        seen += block.shape[1]
    if centring is None:
        raise sweep.too_many_failures("None is left to analyse")
    # A knot on either side of each value keeps a run of ties from leaking into its neighbours' ranks.
    values = np.column_stack([least, chosen, most])
    knots = [np.unique([np.nextafter(own, -np.inf), own, np.nextafter(own, np.inf)]) for own in values]
    mean, square = moments / seen
    return knots, *centring.restored(mean, square - mean**2)


def _at_times(dataset: xr.Dataset, times: GivenTimes) -> xr.Dataset:
    wanted = read_times(times)
    if "time" not in dataset.coords:
        return dataset
    if "time" not in dataset.dims:  # one time was chosen already, so that one alone can be asked for
        _at_times(dataset.coords.to_dataset().expand_dims("time"), times)
        return dataset
    stored = dataset["time"].values
    nearest = dataset.indexes["time"].get_indexer(wanted, method="nearest")
    if (missing := np.abs(stored[nearest] - wanted) > 1e-9 * np.ptp(stored)).any():
        first = np.argmax(missing)
        raise InputError(f"the sweep has no time {wanted[first]:g}; the nearest is {stored[nearest[first]]:g}")
    return dataset.isel(time=nearest)
