"""Reads runs that are already made, from a store or from a Dataset that a user may have cut, masked or added to."""

import json
import os

import numpy as np
import xarray as xr

from hivjax.engine.problem import Status
from hivjax.errors import InputError, require_known
from hivjax.model.types import GivenOutputs
from hivjax.runs.request import read_names
from hivjax.sweeps.store.reading import open_sweep

_NUMERIC = "biuf"  # kinds of dtype
_OF_THE_STORE = ("format_version", "model_fingerprint", "request", "finished")


def read_runs(given: object) -> xr.Dataset:
    """The runs in a Dataset, a DataArray or the store at a path, with their inputs as coordinates."""
    if isinstance(given, str | os.PathLike):
        return open_sweep(given)
    if isinstance(given, xr.DataArray):
        given = given.to_dataset(name=given.name or "y")
    if not isinstance(given, xr.Dataset):
        raise InputError(f"expected a Model, a sweep's Dataset or the path of a store, not {given!r:.80}")
    if not given.sizes.get("sample"):
        raise InputError("this Dataset holds no runs along the dimension 'sample'; give the result of hj.sweep")
    return _with_inputs_as_coordinates(given)


def refuse_settings(**settings: object) -> None:
    """Refuse those arguments of a call that say how to run a model, unless they are None."""
    for name, value in settings.items():
        if value is not None:
            raise InputError(f"these runs are already made, so leave out {name}=; or give a Model")


def output_names(runs: xr.Dataset, outputs: GivenOutputs = None) -> tuple[str, ...]:
    """`outputs` checked, or by default every variable that holds numbers for each run."""
    numeric = {name: item for name, item in runs.data_vars.items() if item.dtype.kind in _NUMERIC}
    known = [str(name) for name, item in numeric.items() if name != "status" and "sample" in item.dims]
    if not known:
        raise InputError("the Dataset has no output with the dimension 'sample'; give the result of a batch of runs")
    names = read_names(known if outputs is None else outputs)
    return tuple(require_known("output", name, known, "these runs") for name in names)


def input_names(runs: xr.Dataset | xr.DataArray) -> list[str]:
    """The coordinates that hold numbers for each run. Text is a label, and no input."""
    per_run = {name: item for name, item in runs.coords.items() if name != "sample" and item.dims[:1] == ("sample",)}
    return [str(name) for name, item in per_run.items() if item.dtype.kind in _NUMERIC]


def status_of(runs: xr.Dataset) -> np.ndarray:
    return known_status(runs["status"].values) if "status" in runs else np.zeros(runs.sizes["sample"], np.int8)


def known_status(status: np.ndarray) -> np.ndarray:
    """A code that is not one of this package's, such as the NaN that `where` leaves, still marks a failure."""
    return np.where(np.isin(status, list(Status)), status, Status.NOT_FINITE).astype(np.int8)


def recorded(runs: xr.Dataset) -> dict[str, object]:
    """The attributes that say how the runs were made."""
    return {name: value for name, value in runs.attrs.items() if name not in _OF_THE_STORE}


def _with_inputs_as_coordinates(runs: xr.Dataset) -> xr.Dataset:
    """Every input that the sweep records as varied, since a file may give one back as if it were an output.

    Zarr and netCDF do so with a name that holds a space. Without that input, PRCC would be wrong for all the others.
    """
    try:
        names = list(json.loads(runs.attrs["space"])["parameters"])
    except (KeyError, TypeError, ValueError):
        return runs
    inputs = {name: runs.variables[name] for name in names if name in runs.variables}
    return runs.drop_vars(inputs).assign_coords(inputs)  # in the space's order
