"""A compartmental model: its states, parameters, rates and outputs."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.display import card
from hivjax.errors import InputError, unknown_name
from hivjax.model.checks import check_names, check_per_state, trace
from hivjax.model.values import INITIAL, START_TIME, Shape, Values, real_array, states

T = TypeVar("T")
OfState = Callable[[Any, Values, Values], Any]
OfParameters = Callable[[Values], Any]

_MERGED_BY_REPLACE = ("outputs", "constraints", "units", "dims")


@dataclasses.dataclass(frozen=True, eq=False)
class Parameter:
    """A default value (a number or an array) with its symbol, unit, allowed range and meaning."""

    value: Any
    symbol: str = ""
    unit: str = ""
    range: tuple[float, float] = (-math.inf, math.inf)
    description: str = ""

    def __post_init__(self) -> None:
        value, limits = np.array(real_array(self.value, "a default")), real_array(self.range, "a range")
        if limits.shape != (2,) or not limits[0] <= limits[1]:
            raise InputError(f"a range must be (low, high) with low ≤ high, not {self.range!r}")
        if not np.isfinite(value).all() or value.size == 0:
            raise InputError(f"a default must be finite and not empty, not {self.value!r}")
        if value.min() < limits[0] or value.max() > limits[1]:
            raise InputError(f"the default {self.value!r} is outside its range [{limits[0]:g}, {limits[1]:g}]")
        value.flags.writeable = False
        object.__setattr__(self, "value", value if value.ndim else float(value))
        object.__setattr__(self, "range", tuple(limits.tolist()))


class Model:
    """A system of ordinary differential equations, written as pure JAX functions.

    Args:
        rates: `rates(t, y, p)` returns a dict with the derivative of every state.
        initial: starting values by state, or a function of `p` that returns them.
        parameters: defaults by name: numbers, arrays or `Parameter`s.
        infected: the states that carry infection. Only R0 and what builds on it need them.
        new_infections: a function of `(t, y, p)`: the rate of new infections into each infected state.
        outputs: functions of `(t, y, p)` by name.
        disease_free: the infection-free state, or a function of `p`; found by the package if left out.
        jumps: a function of `p` that lists the times at which rates jump.
        constraints: functions of `p` by label. Each gives a margin that must be ≥ 0, or a truth value.
        time_unit: such as "year" or "day".
        dims: names for the axes of array states, parameters and outputs, such as `dict(S="age")`;
            or just the names, such as `"age"`, for every state that has that many axes and every output of their shape.
        units: the units of states and outputs, by name.
        name, description, source: what reports say about the model.

    A model cannot be changed; `replace` derives a new one. Its functions are checked here.
    """

    def __init__(
        self,
        rates: OfState,
        *,
        initial: Mapping[str, Any] | OfParameters,
        parameters: Mapping[str, Any] | None = None,
        infected: Sequence[str] | None = None,
        new_infections: OfState | None = None,
        outputs: Mapping[str, OfState] | None = None,
        disease_free: Mapping[str, Any] | OfParameters | None = None,
        jumps: OfParameters | None = None,
        constraints: Mapping[str, OfParameters] | None = None,
        time_unit: str | None = None,
        dims: Mapping[str, str | Sequence[str]] | str | Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        name: str | None = None,
        description: str = "",
        source: str = "",
    ) -> None:
        self.rates = rates
        self.initial = initial if callable(initial) else _constants("initial", initial)
        self.definitions = MappingProxyType(
            {key: _definition(key, value) for key, value in _mapping("parameters", parameters).items()}
        )
        self.parameters = MappingProxyType({key: item.value for key, item in self.definitions.items()})
        self.infected = (infected,) if isinstance(infected, str) else tuple(infected or ())
        self.new_infections = new_infections
        self.outputs = _mapping("outputs", outputs)
        self.disease_free = (
            disease_free if disease_free is None or callable(disease_free) else _constants("disease_free", disease_free)
        )
        self.jumps = jumps
        self.constraints = _mapping("constraints", constraints)
        self.time_unit = time_unit
        self.units = _mapping("units", units)
        self.name = name or getattr(rates, "__name__", "model").replace("<lambda>", "model")
        self.description = description
        self.source = source

        check_names(dict(parameter=self.parameters))
        state_shapes = self._state_shapes()
        self.states = tuple(state_shapes)
        check_names({"state": self.states, "parameter": self.parameters, "output": self.outputs})
        parameter_shapes = {key: np.shape(value) for key, value in self.parameters.items()}
        self.shapes = MappingProxyType(state_shapes | parameter_shapes | self._check_functions(state_shapes))
        self.dims = MappingProxyType(self._named_axes(dims))
        for key in self.units:
            if key not in self.shapes:
                raise InputError(f"in units: {unknown_name('state or output', key, self.shapes)}")
        self._compiled: dict[Hashable, Any] = {}

    def replace(self, **changes: Any) -> "Model":
        """A new model with these arguments of `Model` changed.

        `parameters`, `outputs`, `constraints`, `units`, `dims` and a dict of `initial` values add to the model's own.
        A number given for a parameter changes its default and keeps its symbol, unit and range.
        """
        # A schedule wraps the model's functions, so it has a say in those that join or replace them.
        adapt = getattr(self.rates, "adapt_changes", None)
        return derive(self, **(adapt(changes) if adapt else changes))

    def __setattr__(self, name: str, value: Any) -> None:
        if "_compiled" in self.__dict__:
            raise AttributeError(f"a Model cannot be changed; use model.replace({name}=...)")
        super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self._arguments(),)

    def __repr__(self) -> str:
        return f"<Model {self.name}: states {', '.join(self.states)}; parameters {', '.join(self.parameters)}>"

    def _repr_html_(self) -> str:
        columns = ("parameter", "symbol", "default", "unit", "range", "meaning")
        rows = [
            (key, item.symbol, f"array {np.shape(item.value)}" if np.ndim(item.value) else item.value, item.unit,
             "[{:g}, {:g}]".format(*item.range), item.description)
            for key, item in self.definitions.items()
        ]  # fmt: skip
        lines = [self.description, f"States: {', '.join(self.states)}", f"Outputs: {', '.join(self.outputs) or 'none'}"]
        return card(self.name, lines, columns, rows)

    def _arguments(self) -> dict[str, Any]:
        names = ("rates", "initial", "infected", "new_infections", "disease_free", "jumps", "time_unit")
        arguments = {key: getattr(self, key) for key in (*names, *_MERGED_BY_REPLACE, "name", "description", "source")}
        arguments["parameters"] = self.definitions
        return {key: dict(value) if isinstance(value, Mapping) else value for key, value in arguments.items()}

    def _state_shapes(self) -> dict[str, Shape]:
        p = {**self.parameters, START_TIME: 0.0}
        shapes = trace("initial(p)", lambda p: at_parameters(self.initial, Values(p)), p)
        if not isinstance(shapes, dict) or not shapes or any(0 in shape for shape in shapes.values()):
            raise InputError("initial must give each state a starting value, such as dict(S=999.0, I=1.0)")
        return shapes

    def _check_functions(self, shapes: dict[str, Shape]) -> dict[str, Shape]:
        """Trace every function once, and return the outputs' shapes."""
        y = {key: np.zeros(shape) for key, shape in shapes.items()}
        p = {**self.parameters, START_TIME: 0.0} | {INITIAL + key: value for key, value in y.items()}

        def of_state(label: str, function: Any) -> Any:
            return trace(f"{label}(t, y, p)", lambda t, y, p: function(t, states(y), Values(p)), 0.0, y, p)

        def of_parameters(label: str, function: Any) -> Any:
            return trace(f"{label}(p)", lambda p: function(Values(p)), p)

        check_per_state("rates", of_state("rates", self.rates), shapes, required=shapes)
        for key in self.infected:
            if key not in shapes:
                raise InputError(f"in infected: {unknown_name('state', key, shapes)}")
        if len(set(self.infected)) < len(self.infected):
            raise InputError(f"infected names a state twice: {list(self.infected)}")
        if self.new_infections is not None:
            receiving = of_state("new_infections", self.new_infections)
            check_per_state("new_infections", receiving, shapes)
            if strays := [key for key in receiving if self.infected and key not in self.infected]:
                raise InputError(f"new_infections returns {strays[0]!r}, which `infected` does not list; add it there")
        if (given := self.disease_free) is not None:
            check_per_state("disease_free", of_parameters("disease_free", lambda p: at_parameters(given, p)), shapes)
        if self.jumps is not None:
            of_parameters("jumps", lambda p: jump_times(self, p))
        for label, constraint in self.constraints.items():
            if isinstance(of_parameters(f"the constraint {label!r}", constraint), dict):
                raise InputError(f"the constraint {label!r} must return a margin or a truth value, not a dict")
        output_shapes = {key: of_state(f"the output {key}", output) for key, output in self.outputs.items()}
        for key, shape in output_shapes.items():
            if isinstance(shape, dict):
                raise InputError(f"the output {key!r} must return a number or an array, not a dict")
        return output_shapes

    def _named_axes(self, given: Any) -> dict[str, tuple[str, ...]]:
        if isinstance(given, str | list | tuple):
            count = 1 if isinstance(given, str) else len(given)
            named = [key for key in self.states if len(self.shapes[key]) == count] or list(self.states)
            named += [key for key in self.outputs if self.shapes[key] == self.shapes[named[0]]]
            given = dict.fromkeys(named, given)
        dims, sizes = {}, dict[str, int]()
        for key, value in _mapping("dims", given).items():
            if key not in self.shapes:
                raise InputError(f"in dims: {unknown_name('state, parameter or output', key, self.shapes)}")
            dims[key] = axes = (value,) if isinstance(value, str) else tuple(value)
            if len(set(axes)) != len(axes) or len(axes) != len(self.shapes[key]):
                raise InputError(f"{key!r} has shape {self.shapes[key]}; give it one distinct name per axis in dims")
            for axis, size in zip(axes, self.shapes[key], strict=True):
                if sizes.setdefault(axis, size) != size:
                    raise InputError(f"the axis {axis!r} has length {sizes[axis]}, but {size} in {key!r}; rename one")
        check_names({"state, parameter or output": self.shapes, "axis": sizes})
        return dims


def derive(model: Model, /, **changes: Any) -> Model:
    """`model.replace`, for callers that take care of any schedule themselves."""
    arguments = model._arguments()
    for key, value in changes.items():
        if key not in arguments:
            raise InputError(unknown_name("argument", key, arguments, "Model"))
        if key == "parameters":
            added = _mapping(key, value)
            value = arguments[key] | {k: _definition(k, v, model.definitions.get(k)) for k, v in added.items()}
        elif key in _MERGED_BY_REPLACE and isinstance(value, Mapping):
            value = arguments[key] | dict(value)
        elif key == "initial" and not callable(value):
            value = _with_starting_values(arguments[key], dict(_constants(key, value)))
        arguments[key] = value
    return Model(**arguments)


def at_parameters(given: Mapping[str, Any] | OfParameters, p: Values) -> Any:
    """An argument that is either a dict or a function of `p`, at `p`."""
    return given(p) if callable(given) else given


def jump_times(model: Model, p: Values) -> jax.Array:
    """The model's jump times as one vector, in no particular order."""
    listed = jax.tree.leaves(model.jumps(p)) if model.jumps is not None else []
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(jnp.asarray(time, float)) for time in listed)])


def is_calendar_year(model: Model, time: float) -> bool:
    """Whether this time of the model is more likely a year such as 2010 than a count from 0."""
    return str(model.time_unit or "year").casefold().removesuffix("s") == "year" and 1900 <= time <= 2200


def duration(model: Model, length: float) -> str:
    """A length of time in words, such as `30 years`."""
    unit = (model.time_unit or "time unit").removesuffix("s") or "second"
    return f"{length:,.8g} {unit}{'' if length == 1 else 's'}"


def axes_of(model: Model, name: str) -> tuple[str, ...]:
    """The names of the array axes of a state, a parameter or an output."""
    return model.dims.get(name) or tuple(f"{name}_dim_{axis}" for axis in range(len(model.shapes[name])))


def cached(model: Model, key: Hashable, build: Callable[[], T]) -> T:
    """What `build` returns, made once per model and key, so that compiled code lives as long as its model."""
    if key not in model._compiled:
        model._compiled.setdefault(key, build())  # if two threads race, both keep the first
    return model._compiled[key]


def _rebuild(arguments: dict[str, Any]) -> Model:
    return Model(**arguments)


def _mapping(label: str, given: Any) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{label} must be a dict with names as keys, not {type(given).__name__}")
    return MappingProxyType(dict(given or {}))


def _constants(label: str, given: Any) -> Mapping[str, Any]:
    values = {key: np.array(real_array(value, f"{label}[{key!r}]")) for key, value in _mapping(label, given).items()}
    for key, value in values.items():
        if not np.isfinite(value).all():
            raise InputError(f"{label}[{key!r}] must be finite, not {value}")
        value.flags.writeable = False
    return MappingProxyType({key: value if value.ndim else float(value) for key, value in values.items()})


def _definition(name: str, given: Any, earlier: Parameter | None = None) -> Parameter:
    if isinstance(given, Parameter):
        return given
    try:
        return dataclasses.replace(earlier, value=given) if earlier else Parameter(given)
    except InputError as error:
        raise InputError(f"parameter {name!r}: {error}") from None


def _with_starting_values(initial: Any, changes: dict[str, Any]) -> Any:
    return (lambda p: {**initial(p), **changes}) if callable(initial) else initial | changes
