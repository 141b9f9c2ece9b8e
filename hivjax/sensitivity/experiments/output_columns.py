"""Every estimator sees outputs as one table, [run, column]. A layout says which column is which output and time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from hivjax.errors import InputError, listing
from hivjax.model.checks import RESERVED
from hivjax.model.types import Array, GivenOutputs, GivenTimes, Shape
from hivjax.runs.request import read_times
from hivjax.sweeps.sweep_reader import output_names

Statistics = dict[str, np.ndarray]  # by statistic: [parameter, column]


@dataclass(frozen=True)
class OutputLayout:
    """The axes and shape that each output has in one run. `time` comes first where there is one."""

    dims: dict[str, tuple[str, ...]]
    shapes: dict[str, Shape]
    coordinates: Mapping[str, object]
    units: dict[str, str | None] = field(default_factory=dict)

    @classmethod
    def of_shapes(cls, shapes: Mapping[str, Shape], times: GivenTimes = None) -> "OutputLayout":
        """For outputs that have no named axes: the first axis of each is time."""
        if not shapes:
            raise InputError("there are no outputs to analyse; give at least one")
        for name, shape in shapes.items():
            if not isinstance(name, str) or name in RESERVED - {"R0"}:
                raise InputError(f"an output cannot be called {name!r}; give it another name, as text")
            if 0 in shape:
                raise InputError(f"the output {name!r} is empty; give it at least one value")
        lengths = {shape[0]: repr(name) for name, shape in shapes.items() if shape}
        coordinates = {}
        if lengths:
            coordinates["time"] = np.arange(next(iter(lengths))) if times is None else read_times(times)
            lengths.setdefault(len(coordinates["time"]), "times")
        if len(lengths) > 1:
            listed = " and ".join(f"{label} has {length}" for length, label in lengths.items())
            raise InputError(f"an output's first axis is time, but {listed} values; give them one length")
        dims = {
            name: tuple(f"{name}_dim_{axis - 1}" if axis else "time" for axis in range(len(shape)))
            for name, shape in shapes.items()
        }
        return cls(dims, dict(shapes), coordinates)

    @classmethod
    def of_runs(cls, runs: xr.Dataset, outputs: GivenOutputs = None) -> "OutputLayout":
        """For the outputs of a Dataset that has the dimension `sample`."""
        dims = {}
        for name in output_names(runs, outputs):
            axes = [str(axis) for axis in runs[name].dims if axis != "sample"]
            dims[name] = tuple(sorted(axes, key=lambda axis: axis != "time"))
        coordinates = {axis: runs[axis].variable.compute() for axes in dims.values() for axis in axes}
        shapes = {name: tuple(runs.sizes[axis] for axis in dims[name]) for name in dims}
        return cls(dims, shapes, coordinates, {name: runs[name].attrs.get("units") for name in dims})

    @property
    def width(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    @property
    def spans(self) -> dict[str, slice]:
        """The columns of each output."""
        ends = np.cumsum([0, *map(math.prod, self.shapes.values())]).tolist()
        return {name: slice(ends[i], ends[i + 1]) for i, name in enumerate(self.shapes)}

    def table(self, values: Mapping[str, Array | xr.Variable], *trailing: int) -> np.ndarray:
        """Outputs of shape [run, ..., *trailing] side by side, as [run, column, *trailing]."""
        parts = [np.asarray(values[name], float).reshape(len(values[name]), -1, *trailing) for name in self.shapes]
        return np.concatenate(parts, axis=1) if parts[1:] else parts[0]

    def table_of_runs(self, runs: xr.Dataset) -> np.ndarray:
        return self.table({name: runs.variables[name].transpose("sample", *dims) for name, dims in self.dims.items()})

    def part(self, name: str, array: np.ndarray) -> np.ndarray:
        """One output's share of an array whose last axis is the columns, with the output's own axes in their place."""
        return array[..., self.spans[name]].reshape((*array.shape[:-1], *self.shapes[name]))

    def dataset(self, statistics: Statistics, names: Sequence[str], attributes: Mapping[str, object]) -> xr.Dataset:
        """One variable per output, with dims (`statistic`, `time`, ..., `parameter`)."""
        stacked = np.stack(list(statistics.values()))
        variables = {
            name: (("statistic", *dims, "parameter"), np.moveaxis(self.part(name, stacked), 1, -1))
            for name, dims in self.dims.items()
        }
        coordinates = dict(statistic=list(statistics), **self.coordinates, parameter=list(names))
        return xr.Dataset(variables, coordinates, dict(attributes))

    def describe(self, flagged: np.ndarray) -> str:
        """The flagged columns in words, such as "'I' at 3 times from 2 to 4, 'R0'"."""
        places = []
        for name, dims in self.dims.items():
            if not (here := self.part(name, flagged)).any():
                continue
            if "time" not in dims:
                places.append(repr(name))
                continue
            times = self.times[here.reshape(len(here), -1).any(axis=1)]
            when = f"{len(times)} times from {times[0]:g} to {times[-1]:g}" if times[1:].size else f"time {times[0]:g}"
            places.append(f"{name!r} at {when}")
        return listing(places, most=4)

    @property
    def times(self) -> np.ndarray:
        given = self.coordinates["time"]
        return np.asarray(getattr(given, "values", given), float)
