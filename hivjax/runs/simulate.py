"""`hj.simulate`: one run or a batch, as a Dataset."""

import dataclasses
from typing import Unpack

import xarray as xr

from hivjax.engine.options import SolverKeywords, read_options
from hivjax.model.inputs import check_constraints
from hivjax.model.model import Model
from hivjax.model.types import GivenOutputs, GivenParameters, GivenTimes
from hivjax.runs.datasets import as_dataset, warn_of_failures
from hivjax.runs.runner import Runner


def simulate(
    model: Model,
    times: GivenTimes = None,
    parameters: GivenParameters = None,
    *,
    outputs: GivenOutputs = None,
    **solver: Unpack[SolverKeywords],
) -> xr.Dataset:
    """Run a model once, or once for each sample in `parameters`.

    Args:
        times: the output times, increasing. A run starts at `parameters["initial.time"]`, by default `times[0]`.
        parameters: changes to the defaults. A value with one more leading axis than its default makes a batch.
        outputs: states, the model's outputs, "R0" or "endemic.<name>". By default all states and outputs.
        solver: `rtol`, `atol`, `max_steps`, `solver`, `threads`, `backend` and `dtype`.

    Returns a Dataset with dims (`sample`, `time`) and a `status` per run. A failed run holds NaN.
    """
    runner = Runner.read(model, times, parameters, outputs, read_options(solver))
    check_constraints(inputs := runner.inputs)
    runs = runner.run(inputs)
    warn_of_failures(runs.status, inputs.varied)
    # The result must not change if the caller goes on to reuse their arrays.
    kept = dataclasses.replace(inputs, varied={key: value.copy() for key, value in inputs.varied.items()})
    return as_dataset(runner, kept, runs)
