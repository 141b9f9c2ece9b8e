"""Labels runs as Datasets, and reports the ones that failed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.engine.problem import STATUS_TEXT, Runs, Status
from hivjax.engine.result_attributes import attributes, unit_attributes, with_labels
from hivjax.errors import warn
from hivjax.model.inputs import Inputs, axes_of_key
from hivjax.runs.runner import Runner

_ADVICE = {
    Status.STEP_LIMIT: "raise max_steps or loosen rtol",
    Status.NOT_FINITE: "look for a division by zero, a root or logarithm of a negative, or an R0 that is undefined",
    Status.VANISHING_STEP: "the solution may blow up",
    Status.CHATTER: "a switch or an event keeps firing at one instant; smooth the switch, or reset further",
}


def time_coordinate(runner: Runner) -> dict[str, Any]:
    unit = runner.model.time_unit
    return dict(time=_variable(("time",), runner.times, dict(units=unit) if unit else {})) if runner.timed else {}


def output_coordinates(runner: Runner) -> dict[str, Any]:
    """The times, and the labels of the outputs' axes."""
    axes = {axis for name in runner.outputs for axis in runner.dims(name)}
    return time_coordinate(runner) | {axis: list(it) for axis, it in runner.model.coords.items() if axis in axes}


def as_dataset(runner: Runner, inputs: Inputs, runs: Runs) -> xr.Dataset:
    """One variable per output and `status`, with the varied parameters as coordinates."""
    model = runner.model
    sample, rows = (("sample",), slice(None)) if inputs.size else ((), 0)
    variables = {
        name: _variable((*sample, *runner.dims(name)), runs.values[name][rows], unit_attributes(model, name))
        for name in runner.outputs
    }
    variables["status"] = _variable(sample, runs.status[rows], {})
    attrs = dict(model=model.name, **attributes(runner.options, runs))
    return with_labels(xr.Dataset(variables, _coordinates(runner, inputs), attrs), model)


def _coordinates(runner: Runner, inputs: Inputs) -> xr.Coordinates:
    """With the index of times made here, since xarray's own way to make it is slow and imports Dask."""
    varied = varied_coordinates(inputs)
    if not runner.timed:
        return xr.Coordinates(varied, {})
    index = xr.indexes.PandasIndex(pd.Index(runner.times), "time")
    return xr.Coordinates({**index.create_variables(time_coordinate(runner)), **varied}, dict(time=index))


def varied_coordinates(inputs: Inputs) -> dict[str, xr.Variable]:
    model = inputs.model
    return {
        key: _variable(("sample", *axes_of_key(model, key)), value, unit_attributes(model, key))
        for key, value in inputs.varied.items()
    }


def _variable(dims: tuple[str, ...], values: Any, attrs: dict[str, str]) -> xr.Variable:
    # xarray's own conversion imports dask.array if it is installed, which takes longer than a first sweep.
    return xr.Variable(dims, np.asarray(values), attrs, fastpath=True)


def count_failures(counts: Mapping[int, int]) -> str:
    """How many runs failed and why, from the number of runs by status. Empty if none did."""
    failed = {Status(code): count for code, count in sorted(counts.items()) if code and count}
    reasons = "; ".join(
        f"{count:,} with status {code}, {STATUS_TEXT[code]}" + (f" ({_ADVICE[code]})" if code in _ADVICE else "")
        for code, count in failed.items()
    )
    return (
        f"{sum(failed.values()):,} of {sum(counts.values()):,} runs failed and hold NaN: {reasons}." if failed else ""
    )


def locate_failures(key: str, failed_range: Sequence[float], whole_range: Sequence[float]) -> str:
    (low, high), (least, most) = failed_range, whole_range
    return f" They have {key} from {low:.4g} to {high:.4g} (all runs: {least:.4g} to {most:.4g})."


def describe_failures(status: np.ndarray, varied: Mapping[str, Any]) -> str:
    """How many runs failed, why, and where in parameter space. Empty if none did."""
    if not np.any(status):
        return ""
    codes, counts = np.unique(status, return_counts=True)
    return count_failures(dict(zip(codes, counts, strict=True))) + _where_failures_lie(np.asarray(status) != 0, varied)


def warn_of_failures(status: np.ndarray, varied: Mapping[str, Any]) -> None:
    if message := describe_failures(status, varied):
        warn(message)


def _where_failures_lie(failed: np.ndarray, varied: Mapping[str, Any]) -> str:
    """The range that the failed runs have in the parameter that best tells them from the rest."""
    scalars = {key: np.asarray(value) for key, value in varied.items() if np.ndim(value) == 1}
    if failed.all() or not scalars:
        return ""

    def separation(key: str) -> float:
        return abs(
            np.mean(scalars[key][failed] > np.median(scalars[key])) - np.mean(scalars[key] > np.median(scalars[key]))
        )

    key = max(scalars, key=separation)
    inside, values = scalars[key][failed], scalars[key]
    return locate_failures(key, (inside.min(), inside.max()), (values.min(), values.max()))
