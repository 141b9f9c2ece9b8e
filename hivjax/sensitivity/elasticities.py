"""`hj.elasticities`: local sensitivity, by automatic differentiation."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from hivjax.engine.options import Options, read_options
from hivjax.engine.problem import Arrays, Runs
from hivjax.engine.result_attributes import attributes
from hivjax.errors import InputError, listing, unknown_name, warn
from hivjax.model.elements import element_names
from hivjax.model.inputs import (
    as_mapping,
    canonical_key,
    check_constraints,
    check_lengths,
    check_range,
    current_values,
)
from hivjax.model.model import Model
from hivjax.model.types import GivenOutputs, GivenParameters, GivenTimes
from hivjax.model.values import Values, real_array
from hivjax.reproduction.reproduction_number import warn_of_kinks
from hivjax.runs.datasets import varied_coordinates, warn_of_failures
from hivjax.runs.runner import Runner
from hivjax.sampling.space import schedule_dates
from hivjax.sensitivity.experiments.output_columns import OutputLayout
from hivjax.sensitivity.experiments.response import (
    Analysed,
    Function,
    FunctionResponse,
    layout_of,
    tighter,
    with_non_finite_failed,
)

_NEAR_ATOL = 1000  # an output under this many times atol may be mostly solver error
_AGREEMENT = 0.01


def elasticities(
    model: Analysed,
    parameters: GivenParameters = None,
    *,
    outputs: GivenOutputs = None,
    times: GivenTimes = None,
    names: Sequence[str] | None = None,
    **solver: object,
) -> xr.Dataset:
    """The per cent by which each output q changes for one per cent in each parameter p: (∂q/∂p)(p/q).

    Args:
        model: a Model, or a JAX function of `p` that returns a dict of outputs.
        parameters: changes to the defaults, or a batch of them. For a function, the value of every parameter.
        outputs: by default "R0", or all of a function's outputs.
        names: the parameters, elements or starting values to differentiate by. By default every parameter
            but the dates of a schedule.

    Returns a Dataset with dims (`sample`, `time`, `parameter`) and a `status` per run. An elasticity is 0
    where the parameter is 0, and NaN where the output is.
    """
    options = read_options(solver)
    if callable(model) and not isinstance(model, Model):
        return _of_function(model, parameters, outputs, times, names, options)
    runner = Runner.read(model, times, parameters, ["R0"] if outputs is None else outputs, options)
    inputs, keys = runner.inputs, scalar_keys(model, names)
    check_constraints(inputs)
    runs, slopes = runner.derivatives(inputs, keys, relative=True)
    if "R0" in runner.timeless:
        warn_of_kinks(inputs, keys, runs.values["R0"], slopes["R0"], options)
    points, timed = current_values(inputs, keys), [runs.values[name] for name in runner.timed]
    result = _scaled(layout_of(runner), keys, points, runs, slopes, inputs.varied)
    if any((np.abs(value[value != 0]) < _NEAR_ATOL * options.atol).any() for value in timed):
        exact = tighter(runner, runs.solver).derivatives(inputs, keys, quiet=True, relative=True)
        _blank_unresolved(result, runner, points, *exact)
    return result.assign_coords(varied_coordinates(inputs)).assign_attrs(model=model.name, **attributes(options, runs))


def _of_function(
    function: Function,
    parameters: GivenParameters,
    outputs: GivenOutputs,
    times: GivenTimes,
    names: Sequence[str] | None,
    options: Options,
) -> xr.Dataset:
    given = {key: real_array(value, repr(key)) for key, value in as_mapping(parameters).items()}
    if not given:
        raise InputError("a function has no defaults; give the value of each of its parameters in parameters=")
    for key, value in given.items():
        if value.ndim > 1 or not value.size:
            raise InputError(f"{key!r} has shape {value.shape}; give a number, or a list of them for a batch")
        check_range(key, value)
    varied, keys = {key: value for key, value in given.items() if value.ndim}, _listed(names, list(given))
    check_lengths(varied)
    for key in keys:
        if key not in given:
            raise InputError(unknown_name("parameter", key, given))
    points = np.column_stack(np.broadcast_arrays(*given.values()))
    response = FunctionResponse(function, dict(zip(given, points[0], strict=True)), Values, times, outputs, options)
    runs, slopes = response.derivatives(points)
    runs.status = with_non_finite_failed(runs.status, *runs.values.values())
    chosen = [list(given).index(key) for key in keys]
    slopes = {name: slope[..., chosen] for name, slope in slopes.items()}
    result = _scaled(response.layout, keys, points[:, chosen], runs, slopes, varied)
    coordinates = {key: ("sample", value) for key, value in varied.items()}
    return result.assign_coords(coordinates).assign_attrs(model=response.label, **attributes(options, runs))


def _scaled(
    layout: OutputLayout, keys: Sequence[str], points: np.ndarray, runs: Runs, slopes: Arrays, varied: Arrays
) -> xr.Dataset:
    warn_of_failures(runs.status, varied)
    sample, rows = (("sample",), slice(None)) if varied else ((), 0)
    variables, undefined = {}, []
    for name, dims in layout.dims.items():
        defined = (runs.values[name][..., None] != 0) & (runs.status == 0).reshape(-1, *[1] * (len(dims) + 1))
        scaled = np.where(defined, _ratio(runs.values[name], slopes[name], points), np.nan)
        broken = (defined & ~np.isfinite(scaled)).reshape(-1, len(keys)).any(axis=0)
        undefined += [f"{name!r} by {keys[j]!r}" for j in np.flatnonzero(broken).tolist()]
        variables[name] = xr.Variable((*sample, *dims, "parameter"), scaled[rows] + 0.0)  # + 0.0 turns −0 into 0
    if undefined:
        warn(f"the derivative of {listing(undefined)} is not finite; move the parameters off the kink or the root of 0")
    variables["status"] = xr.Variable(sample, runs.status[rows])
    return xr.Dataset(variables, dict(layout.coordinates, parameter=list(keys)), dict(method="elasticities"))


def _ratio(value: np.ndarray, slope: np.ndarray, points: np.ndarray) -> np.ndarray:
    point = points.reshape(len(points), *[1] * (value.ndim - 1), -1)
    with np.errstate(all="ignore"):
        return np.where(point == 0, 0.0, slope * point / value[..., None])


def _blank_unresolved(result: xr.Dataset, runner: Runner, points: np.ndarray, exact: Runs, slopes: Arrays) -> None:
    """Dividing by an output near atol magnifies the solver's error, so keep only what a tighter tolerance confirms."""
    blanked = []
    for name in runner.timed:
        found = result[name].values
        expected = _ratio(exact.values[name], slopes[name], points).reshape(found.shape)
        if (moved := (np.abs(found - expected) > _AGREEMENT * (1 + np.abs(expected))).any(axis=-1)).any():
            found[moved] = np.nan
            blanked.append(repr(name))
    if blanked:
        warn(f"elasticities of {listing(blanked)} are NaN where the output is too small for the solver; lower atol")


def scalar_keys(model: Model, names: Sequence[str] | None) -> list[str]:
    """Canonical keys, with each array spelled out as its elements."""
    usual = [name for name in model.parameters if name not in schedule_dates(model)]
    keys = [canonical_key(model, name) for name in _listed(names, usual)]
    return list(dict.fromkeys(element for key in keys for element in element_names(model, key)))


def _listed(names: Sequence[str] | None, default: list[str]) -> list[str]:
    listed = default if names is None else list(names) if np.iterable(names) and not isinstance(names, str) else [names]
    if not listed or not all(isinstance(name, str) for name in listed):
        raise InputError(f"names must list at least one parameter or starting value, not {listed!r}")
    return list(dict.fromkeys(listed))
