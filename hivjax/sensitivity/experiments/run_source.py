"""Where an estimator's runs come from: the account of their failures, and the runs that were made elsewhere."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.engine.problem import Runs, Status
from hivjax.errors import InputError, unknown_name, warn
from hivjax.model.values import real_array
from hivjax.sensitivity.experiments.constant_outputs import is_constant_when_finished
from hivjax.sensitivity.experiments.output_columns import Layout
from hivjax.sensitivity.experiments.response import by_name, with_non_finite_failed
from hivjax.sweeps import sweep_reader
from hivjax.sweeps.tally import Tally
from hivjax.version import __version__


class Source:
    """The parameters and outputs of some runs, and an account of those that failed."""

    def __init__(self, names: Sequence[str], layout: Layout, recorded: Mapping[Any, Any]) -> None:
        self.names, self.layout, self.recorded = tuple(names), layout, dict(recorded)
        self.tally = Tally()

    @property
    def runs(self) -> int:
        return self.tally.count()

    @property
    def failed(self) -> int:
        return self.tally.count(lambda code: code != Status.SUCCESS)

    def note(self, points: np.ndarray, runs: Runs, *tables: np.ndarray) -> np.ndarray:
        """Count a batch of runs, and return which of them succeeded with finite values in every table."""
        runs = dataclasses.replace(runs, status=with_non_finite_failed(runs.status, *tables))
        self.tally = self.tally.merge(Tally.of(runs, by_name(self.names, points)))
        return runs.status == Status.SUCCESS

    def warn_of_failures(self, consequence: str) -> None:
        if self.failed:
            warn(f"{self.tally.describe()} {consequence}")

    def too_many_failures(self, reason: str) -> InputError:
        return InputError(
            f"{self.tally.describe()} {reason}. Narrow the space to where the model holds, or mend the model"
        )

    def constant(self, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        """Which columns are constant, given their means and standard deviations."""
        return is_constant_when_finished(mean, deviation, self.recorded, self.layout)

    def attributes(self, method: str, **more: Any) -> dict[str, Any]:
        return self.recorded | dict(version=__version__, method=method, runs=self.runs, failed=self.failed, **more)


class OutsideRuns(Source):
    """A design and its outputs as a user gives them."""

    def __init__(self, design: Any, values: Any, names: Sequence[str] | None, times: Any) -> None:
        names, self.points = _read_design(design, names)
        layout, self.table, status = _read_outputs(values, times, len(self.points))
        if isinstance(values, xr.Dataset | xr.DataArray):
            _require_same_points(names, self.points, values)
        super().__init__(names, layout, sweep_reader.recorded(values) if isinstance(values, xr.Dataset) else {})
        self.succeeded = self.note(self.points, Runs({}, status), self.table)


def _read_design(design: Any, names: Sequence[str] | None) -> tuple[list[str], np.ndarray]:
    if isinstance(design, Mapping | pd.DataFrame):
        given = {str(key): design[key] for key in design}
        names = list(given) if names is None else names
        for name in names:
            if name not in given:
                raise InputError(unknown_name("column", name, given, "the design"))
        columns = [real_array(given[name], f"the design's {name!r}") for name in names]
        if len({column.shape for column in columns}) != 1 or columns[0].ndim != 1:
            raise InputError("the design must give each parameter one value per run")
        design = np.column_stack(columns)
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
    return names, points


def _require_same_points(names: Sequence[str], points: np.ndarray, runs: xr.Dataset | xr.DataArray) -> None:
    """Runs that record their inputs must be those of the design. The slack allows for a design saved as text."""
    for name, column in zip(names, points.T, strict=True):
        if name in runs.coords and runs[name].dims == ("sample",):
            used = runs[name].values
            if (differs := np.abs(used - column) > 1e-3 * np.abs(column).max()).any():
                row = np.argmax(differs)
                raise InputError(
                    f"run {row} was made with {name} = {used[row]:.6g}, but the design has {column[row]:.6g}; "
                    "give the design that these runs came from, in the same order"
                )


def _read_outputs(values: Any, times: Any, length: int) -> tuple[Layout, np.ndarray, np.ndarray]:
    status = np.zeros(length, np.int8)
    if isinstance(values, xr.DataArray) and "sample" in values.dims:
        values = values.to_dataset(name=values.name or "y")
    if isinstance(values, xr.Dataset):
        if times is not None:
            raise InputError("a Dataset has its own times; leave out times=, or choose some with .sel(time=...)")
        layout = Layout.of_runs(values)
        _require_length("the Dataset", (values.sizes["sample"],), length)
        return layout, layout.table_of_runs(values), sweep_reader.status_of(values)
    named = {str(key): values[key] for key in values} if isinstance(values, Mapping | pd.DataFrame) else dict(y=values)
    arrays = {name: real_array(value, f"the output {name!r}") for name, value in named.items()}
    for name, array in arrays.items():
        _require_length(f"the output {name!r}", array.shape, length)
    if "status" in arrays and arrays["status"].ndim == 1:
        failed = arrays.pop("status") != 0
        status[failed] = Status.NOT_FINITE
    layout = Layout.of_shapes({name: array.shape[1:] for name, array in arrays.items()}, times)
    return layout, layout.table(arrays), status


def _require_length(label: str, shape: tuple[int, ...], length: int) -> None:
    if shape[:1] != (length,):
        fix = "transpose it" if length in shape else "give one row per run in the design's order, with NaN if it failed"
        raise InputError(f"the design has {length} rows, but {label} has {shape[0] if shape else 'no'} rows; {fix}")
