"""`hj.prcc`: partial rank correlation coefficients (Marino et al. 2008)."""

import os
from typing import Any

import numpy as np
import xarray as xr

from hivjax.engine.problem import Runs
from hivjax.errors import InputError, read_probability, whole_number
from hivjax.model.types import GivenOutputs, GivenParameters, GivenTimes
from hivjax.progress import progress
from hivjax.sampling.hypercube import Hypercube
from hivjax.sampling.space import Ranges
from hivjax.sensitivity.experiments.experiment import Experiment
from hivjax.sensitivity.experiments.response import Analysed
from hivjax.sensitivity.prcc_of_sweep import prcc_of_sweep
from hivjax.sensitivity.rank_sums import prcc_of_table, require_enough_runs
from hivjax.sweeps.cluster import map_tasks
from hivjax.sweeps.sweep_reader import read_runs, refuse_settings

_RUNS_PER_TASK = 2**14


def prcc(
    model: Analysed | xr.Dataset | xr.DataArray | str | os.PathLike[str],
    space: Ranges | None = None,
    *,
    n: int | None = None,
    times: GivenTimes = None,
    parameters: GivenParameters = None,
    outputs: GivenOutputs = None,
    seed: int = 0,
    confidence: float = 0.95,
    client: Any = None,
    **solver: object,
) -> xr.Dataset:
    """How strongly each output rises or falls with each parameter, once the others are accounted for.

    It assumes that responses are monotone, and warns where they are not. Inputs may be correlated or constrained.

    Args:
        model: a Model or a JAX function of `p`, run on `hj.latin_hypercube(space, n, seed=seed)`. Or a finished
            sweep, as a Dataset or the path of a store: nothing then runs, and `outputs` and `times` choose from it.
        client: a Dask client that spreads the runs.

    Returns a Dataset with dims (`statistic`, `time`, `parameter`): `prcc`, `low`, `high` and `p_value`.
    An output holds NaN at the times when it is constant.
    """
    confidence = read_probability("confidence", confidence)
    if isinstance(model, xr.Dataset | xr.DataArray | str | os.PathLike):
        refuse_settings(space=space, n=n, parameters=parameters, seed=seed or None, client=client, **solver)
        return prcc_of_sweep(read_runs(model), times, outputs, confidence)
    if space is None or n is None:
        raise InputError("give a space and a number of runs, as in hj.prcc(model, space, n=1000)")
    experiment = Experiment(model, space, times, parameters, outputs, seed, solver)
    n = checked_size(experiment, n)
    cube, response = Hypercube(experiment.domain, n, seed), experiment.response

    def work(rows: slice) -> tuple[np.ndarray, Runs]:
        points = np.column_stack(list(cube.rows(rows.start, rows.stop).values()))
        return points, response.run(points)

    size = min(experiment.batch_size(), _RUNS_PER_TASK)
    batches = [slice(first, min(first + size, n)) for first in range(0, n, size)]
    inputs, table, done = np.empty((len(experiment.names), n)), np.empty((experiment.layout.width, n)), 0
    with progress("PRCC", n) as advance:
        for points, runs in map_tasks(work, batches, client):
            values, succeeded = experiment.record(points, runs)
            rows = slice(done, done := done + int(succeeded.sum()))
            inputs[:, rows], table[:, rows] = points[succeeded].T, values[succeeded].T
            advance(len(points))
    return prcc_of_table(experiment, inputs[:, :done].T, table[:, :done].T, confidence)


def checked_size(experiment: Experiment, n: object) -> int:
    n = whole_number("n", n)
    require_enough_runs(n, len(experiment.names))
    experiment.require_memory(n, 1.5, "lower n, or sweep into a store and give its path to hj.prcc")
    return n
