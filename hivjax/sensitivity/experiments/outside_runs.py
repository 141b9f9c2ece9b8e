"""Reads a design and its outputs as a user gives them. Whatever labels they have decide which row is which run."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from hivjax.engine.problem import Runs, Status
from hivjax.errors import InputError, unknown_name
from hivjax.model.types import GivenTimes
from hivjax.model.values import real_array
from hivjax.runs.request import read_times
from hivjax.sensitivity.experiments.output_columns import OutputLayout
from hivjax.sensitivity.experiments.run_source import Source
from hivjax.sweeps import sweep_reader

Table: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | pd.DataFrame | xr.Dataset  # a row per run


class OutsideRuns(Source):
    def __init__(self, design: Table, values: Table, names: Sequence[str] | None, times: GivenTimes) -> None:
        names, self.points, rows = _read_design(design, names)
        if isinstance(values, xr.DataArray) and "sample" in values.dims:
            values = values.to_dataset(name=values.name or "y")
        if isinstance(values, xr.Dataset):
            layout, self.table, status = _read_dataset(
                values, times, rows, dict(zip(names, self.points.T, strict=True))
            )
        else:
            layout, self.table, status = _read_outputs(values, times, rows)
        super().__init__(names, layout, sweep_reader.recorded(values) if isinstance(values, xr.Dataset) else {})
        self.succeeded = self.note(self.points, Runs({}, status), self.table)


class _Rows:
    """The labels of the runs, in the design's order. Without any of its own, it takes the first that it meets."""

    def __init__(self, length: int, labels: pd.Index | None = None) -> None:
        self.length, self.labels, self.owner = length, labels, "the design"

    def order(self, subject: str, shape: tuple[int, ...], labels: pd.Index | None) -> np.ndarray | slice:
        """Where each run is among the rows of `subject`."""
        if shape[:1] != (self.length,):
            fix = "give one row per run in the design's order, with NaN if it failed"
            raise InputError(
                f"the design has {self.length} rows, but {subject} has {shape[0] if shape else 'no'} rows; "
                + ("transpose it" if self.length in shape else fix)
            )
        if labels is None or (self.labels is not None and labels.equals(self.labels)):
            return slice(None)
        fix = "give both the same index, or if the rows are in the same order already, give plain arrays"
        if self.labels is None:
            if labels.is_unique and pd.api.types.is_numeric_dtype(labels) and not labels.is_monotonic_increasing:
                raise InputError(f"the rows of {subject} are numbered out of order, and the design's not at all; {fix}")
            self.labels, self.owner = labels, subject
            return slice(None)
        # 0, 1, 2, ... is also what pandas gives to rows that have no labels, so it cannot justify moving them.
        if labels.is_unique and self.labels.is_unique and not labels.equals(pd.RangeIndex(self.length)):
            order = labels.get_indexer(self.labels)
            if (order >= 0).all():
                return order
        raise InputError(f"the rows of {subject} are not labelled as those of {self.owner} are; {fix}")

    def read(self, subject: str, given: object) -> np.ndarray:
        array = real_array(given, subject)
        return array[self.order(subject, array.shape, _labels(given, 0))]


def _labels(given: object, axis: int) -> pd.Index | None:
    if isinstance(given, xr.DataArray) and axis < given.ndim:
        return given.indexes.get(given.dims[axis])
    return given.axes[axis] if isinstance(given, pd.Series | pd.DataFrame) and axis < given.ndim else None


def _runs_first(given: object) -> object:
    if not isinstance(given, xr.DataArray) or given.ndim < 2:
        return given
    runs = "sample" if "sample" in given.dims else next(dim for dim in given.dims if dim not in ("time", "parameter"))
    return given.transpose(runs, *{"time"} & set(given.dims), ...)


def _read_design(design: object, names: Sequence[str] | None) -> tuple[list[str], np.ndarray, _Rows]:
    if isinstance(design := _runs_first(design), xr.DataArray):
        named = [dim for dim, index in design.indexes.items() if not pd.api.types.is_numeric_dtype(index)]
        design = design.to_dataset(named[-1]) if named and named != ["sample"] and design.ndim == 2 else design
    labels = _labels(design, 0)
    if isinstance(design, Mapping | pd.DataFrame):
        given = {str(key): design[key] for key in design}
        names = list(given) if names is None else names
        for name in names:
            if name not in given:
                raise InputError(unknown_name("column", name, given, "the design"))
        shapes = {real_array(given[name], f"the design's {name!r}").shape for name in names}
        if len(shapes) != 1 or len(shape := shapes.pop()) != 1:
            raise InputError("the design must give each parameter one value per run")
        labels = next((own for name in names if (own := _labels(given[name], 0)) is not None), None)
        design = np.column_stack(
            [_Rows(shape[0], labels).read(f"the design's {name!r}", given[name]) for name in names]
        )
    points = real_array(design, "the design")
    if points.ndim != 2 or not points.size:
        raise InputError(f"the design must have a row per run and a column per parameter, not shape {points.shape}")
    names = [f"x{j + 1}" for j in range(points.shape[1])] if names is None else list(names)
    if len(names) != points.shape[1]:
        raise InputError(f"the design has {points.shape[1]} columns, but there are {len(names)} parameters")
    if not np.isfinite(points).all():
        row, column = np.argwhere(~np.isfinite(points))[0]
        raise InputError(
            f"the design has {points[row, column]} for {names[column]!r} in row {row}; give finite numbers"
        )
    return names, points, _Rows(len(points), labels)


def _read_dataset(
    runs: xr.Dataset, times: GivenTimes, rows: _Rows, design: Mapping[str, np.ndarray]
) -> tuple[OutputLayout, np.ndarray, np.ndarray]:
    if times is not None:
        raise InputError("a Dataset has its own times; leave out times=, or choose some with .sel(time=...)")
    if "time" in runs.indexes and not runs.indexes["time"].is_monotonic_increasing:
        runs = runs.sortby("time")
    layout = OutputLayout.of_runs(runs)
    runs = runs.isel(sample=rows.order("the Dataset", (runs.sizes["sample"],), runs.indexes.get("sample")))
    # Runs that record their inputs must be those of the design. The slack allows for a design saved as text.
    for name, column in design.items():
        if name in runs.coords and runs[name].dims == ("sample",):
            used = runs[name].values
            if (differs := np.abs(used - column) > 1e-3 * np.abs(column).max()).any():
                row = np.argmax(differs)
                raise InputError(
                    f"run {row} was made with {name} = {used[row]:.6g}, but the design has {column[row]:.6g}; "
                    "give the design that these runs came from, in the same order"
                )
    return layout, layout.table_of_runs(runs), sweep_reader.status_of(runs)


def _read_outputs(values: object, times: GivenTimes, rows: _Rows) -> tuple[OutputLayout, np.ndarray, np.ndarray]:
    named = {str(key): values[key] for key in values} if isinstance(values, Mapping | pd.DataFrame) else dict(y=values)
    arrays, status = {}, np.zeros(rows.length, np.int8)
    for name, given in named.items():
        arrays[name] = rows.read(f"the output {name!r}", given := _runs_first(given))
        if (own := _times_of(given)) is not None:
            times = np.sort(own) if times is None else read_times(times)
            if own.shape != times.shape or not np.allclose(np.sort(own), times, rtol=1e-9, atol=0):
                raise InputError(f"the output {name!r} is labelled with other times than the rest; give them the same")
            arrays[name] = arrays[name][:, np.argsort(own)]
    if "status" in arrays and arrays["status"].ndim == 1:
        status[arrays.pop("status") != 0] = Status.NOT_FINITE
    layout = OutputLayout.of_shapes({name: array.shape[1:] for name, array in arrays.items()}, times)
    return layout, layout.table(arrays), status


def _times_of(output: object) -> np.ndarray | None:
    """The labels of an output's second axis, unless they only count its columns."""
    if (labels := _labels(output, 1)) is None or labels.equals(pd.RangeIndex(len(labels))):
        return None
    try:
        return np.array([float(label) for label in labels])
    except (TypeError, ValueError):
        raise InputError(
            f"an output's second axis is time, but one is labelled {labels[0]!r}; label it with numbers, "
            "or give a plain array with times="
        ) from None
