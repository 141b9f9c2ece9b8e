"""`hj.sweep`: a model over a Latin hypercube, kept in memory or in a store."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Unpack

import numpy as np
import xarray as xr

from hivjax.engine.options import SolverKeywords, read_options
from hivjax.engine.problem import provenance
from hivjax.model.inputs import Inputs
from hivjax.model.model import Model
from hivjax.model.types import GivenParameters, GivenTimes
from hivjax.runs.datasets import as_dataset, warn_of_failures
from hivjax.runs.runner import warn_of_cautions
from hivjax.sampling.space import Ranges
from hivjax.sweeps.chunks import ChunkedSweep
from hivjax.sweeps.cluster import check_client
from hivjax.sweeps.store.writing import sweep_into


def sweep(
    model: Model,
    space: Ranges,
    *,
    n: int,
    times: GivenTimes = None,
    parameters: GivenParameters = None,
    outputs: Sequence[str] | None = None,
    seed: int = 0,
    store: str | os.PathLike[str] | None = None,
    client: object = None,
    **solver: Unpack[SolverKeywords],
) -> xr.Dataset:
    """`simulate` over `n` samples of a Latin hypercube on `space`, a chunk at a time.

    Args:
        parameters: fixed changes to the defaults; the space overrides them.
        store: a folder to write the runs to, as Zarr. The same call again does only what is missing.
        client: a `dask.distributed.Client` whose workers do the runs.

    Returns a Dataset with dims (`sample`, `time`), a `status` per run and the samples as coordinates. With a store,
    it is read lazily.
    """
    check_client(client)
    chunks = ChunkedSweep(model, space, n, times, parameters, outputs, seed, read_options(solver))
    return _in_memory(chunks, client) if store is None else sweep_into(store, chunks, client)


def _in_memory(chunks: ChunkedSweep, client: object) -> xr.Dataset:
    runner, n = chunks.runner, chunks.n
    runner.require_memory(n, len(chunks.domain.names))
    varied, values = {name: np.empty(n) for name in chunks.domain.names}, dict[str, np.ndarray]()
    status, parts = np.empty(n, np.int8), []
    for chunk in chunks.each(lambda chunk: chunk, client):
        rows = chunks.rows(chunk.index)
        for name, part in chunk.runs.values.items():
            if name not in values:
                values[name] = np.empty((n, *part.shape[1:]), part.dtype)
            values[name][rows] = part
        for name, part in chunk.inputs.items():
            varied[name][rows] = part
        status[rows] = chunk.runs.status
        parts.append(dataclasses.replace(chunk.runs, values={}, status=status))
    runs = provenance(parts, values, status)
    warn_of_failures(status, varied)
    warn_of_cautions(runs.cautions)
    dataset = as_dataset(runner, Inputs(runner.model, chunks.domain.fixed, varied), runs)
    return dataset.assign_attrs(chunks.attributes(runs))
