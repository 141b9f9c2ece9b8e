"""Reads a model's defaults and starting values, and puts labelled ones in the order of its axes."""

import dataclasses
import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import numpy.typing as npt

from hivjax.errors import InputError
from hivjax.model.axes import Dims, axis_names
from hivjax.model.checks import as_dict
from hivjax.model.labelled import AUTOMATIC, Labelled, match_axes, own_orders, read_labelled
from hivjax.model.types import ByState, StatesAt
from hivjax.model.values import real_array


@dataclasses.dataclass(frozen=True, eq=False)
class Parameter:
    """A default value (a number or an array) with its symbol, unit, allowed range and meaning."""

    value: Any  # any array-like, kept as a float or a float64 array
    symbol: str = ""
    unit: str = ""
    range: tuple[float, float] = (-math.inf, math.inf)
    description: str = ""
    _labelled = None  # the value with its labels, if it came with any

    def __post_init__(self) -> None:
        labelled = read_labelled("a default", self.value)
        value, limits = np.array(real_array(labelled or self.value, "a default")), real_array(self.range, "a range")
        if limits.shape != (2,) or not limits[0] <= limits[1]:
            raise InputError(f"a range must be (low, high) with low ≤ high, not {self.range!r}")
        if not np.isfinite(value).all() or value.size == 0:
            raise InputError(f"a default must be finite and not empty, not {self.value!r}")
        if value.min() < limits[0] or value.max() > limits[1]:
            raise InputError(f"the default {self.value!r} is outside its range [{limits[0]:g}, {limits[1]:g}]")
        value.flags.writeable = False
        object.__setattr__(self, "value", value if value.ndim else float(value))
        object.__setattr__(self, "range", tuple(limits.tolist()))
        if labelled:
            object.__setattr__(self, "_labelled", dataclasses.replace(labelled, values=value))


class Alignment:
    """The names and labels that labelled input is matched to.

    They are the model's `dims` and `coords`. Where it has none, they are those of the first default that has any.
    """

    def __init__(self, dims: Dims, coords: object) -> None:
        is_for_states = isinstance(dims, str | list | tuple)
        self._of_states = axis_names(dims) if is_for_states else ()  # type: ignore[arg-type]
        self.names = {} if is_for_states else {key: axis_names(it) for key, it in as_dict("dims", dims).items()}
        self.orders: dict[str, tuple[object, ...]] = dict.fromkeys(sum(self.names.values(), self._of_states), ())
        self.orders |= {axis: tuple(np.asarray(it, object).flat) for axis, it in as_dict("coords", coords).items()}

    def states(self, argument: str, given: ByState | StatesAt) -> ByState | StatesAt:
        """A checked copy, which keeps its labels for a model that is derived from this one."""
        return given if callable(given) else self._constants(argument, given)

    def with_starts(self, initial: ByState | StatesAt, changes: ByState) -> ByState | StatesAt:
        starts = self._constants("initial", changes)
        if not callable(initial):
            return {**initial, **starts}
        arrays = _read_only(starts)
        return lambda p: {**initial(p), **arrays}

    def parameter(self, name: str, given: Parameter) -> Parameter:
        if given._labelled is None:
            return given
        return dataclasses.replace(given, value=self._default(f"parameter {name!r}", name, given._labelled))

    def _constants(self, argument: str, given: ByState) -> ByState:
        values: dict[str, npt.ArrayLike] = {}
        for name, value in as_dict(argument, given).items():
            labelled = read_labelled(label := f"{argument}[{name!r}]", value)
            if not np.isfinite(array := np.array(real_array(labelled or value, label))).all():
                raise InputError(f"{label} must be finite, not {array}")
            if labelled and array.ndim == len(self._of_states):
                self.names[name] = self._of_states
            values[name] = (
                self._default(label, name, dataclasses.replace(labelled, values=array)) if labelled else array
            )
        return values

    def _default(self, label: str, name: str, given: Labelled) -> Labelled:
        unnamed = given.ordered or any(map(AUTOMATIC.fullmatch, given.dims))
        own = tuple(f"{name}_dim_{i}" for i in range(len(given.dims))) if unnamed else given.dims
        if len(axes := self.names.setdefault(name, own)) != len(own):
            return given  # the check of dims refuses it
        self.orders |= own_orders(label, given, axes, self.orders)
        return match_axes(label, given, dict.fromkeys(axes, 0), self.orders)


def without_labels(given: ByState | StatesAt) -> ByState | StatesAt:
    return given if callable(given) else _read_only(given)


def _read_only(given: ByState) -> ByState:
    arrays = {name: np.array(value) for name, value in given.items()}
    for array in arrays.values():
        array.flags.writeable = False
    return MappingProxyType({name: array if array.ndim else float(array) for name, array in arrays.items()})


def read_definitions(given: object, earlier: Mapping[str, Parameter]) -> dict[str, Parameter]:
    """A bare value keeps the symbol, unit and range that its name had `earlier`."""
    definitions = {}
    for name, value in as_dict("parameters", given).items():
        try:
            if not isinstance(value, Parameter):
                value = dataclasses.replace(earlier[name], value=value) if name in earlier else Parameter(value)
        except InputError as error:
            raise InputError(f"parameter {name!r}: {error}") from None
        definitions[name] = value
    return definitions
