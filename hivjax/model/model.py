"""A compartmental model: its states, parameters, rates and outputs."""

import dataclasses
import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, TypeVar

import jax
import numpy as np
import numpy.typing as npt

from hivjax.display import card
from hivjax.errors import InputError, unknown_name
from hivjax.model.axes import Dims, Label, read_axes
from hivjax.model.checks import Returned, as_dict, check_names, check_per_state, trace
from hivjax.model.defaults import Alignment, read_definitions, without_labels
from hivjax.model.defaults import Parameter as Parameter
from hivjax.model.events import MAX_EVENT_TIMES, Event, as_times, event_times
from hivjax.model.functions import Change, Functions
from hivjax.model.hidden_inputs import Watch
from hivjax.model.labelled import Labelled, match_axes, read_labelled
from hivjax.model.time_varying import ScheduledParameter, scheduled
from hivjax.model.types import ByState, Constraint, Number, Output, Rates, Shape, StatesAt, TimesAt
from hivjax.model.values import INITIAL, START_TIME, Values, states
from hivjax.precision import methods_in_float64

T = TypeVar("T")

_MERGED_BY_REPLACE = ("outputs", "constraints", "units", "dims", "coords", "events")


@methods_in_float64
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
        jumps: a function of `p` that lists further times for the solver to stop at. It finds most by itself.
        events: `Event`s by name, which reset states at given times or when a condition is met.
        constraints: functions of `p` by label. Each gives a margin that must be ≥ 0, or a truth value.
        time_unit: such as "year" or "day".
        dims: names for the axes of array states, parameters and outputs, such as `dict(S="age")`;
            or just the names, such as `"age"`, for every state that has that many axes and every output of their shape.
        coords: labels for those axes, such as `dict(age=["young", "old"])`.
        units: the units of states and outputs, by name.
        name, description, source: what reports say about the model.

    A model cannot be changed; `replace` derives a new one. Its functions are checked here.
    """

    schedules: tuple[ScheduledParameter, ...] = ()  # `derive` gives a model its own before `__init__` runs

    def __init__(
        self,
        rates: Rates,
        *,
        initial: ByState | StatesAt,
        parameters: Mapping[str, npt.ArrayLike | Parameter] | None = None,
        infected: Sequence[str] | None = None,
        new_infections: Rates | None = None,
        outputs: Mapping[str, Output] | None = None,
        disease_free: ByState | StatesAt | None = None,
        jumps: TimesAt | None = None,
        events: Mapping[str, Event] | None = None,
        constraints: Mapping[str, Constraint] | None = None,
        time_unit: str | None = None,
        dims: Dims = None,
        coords: Mapping[str, Sequence[Label]] | None = None,
        units: Mapping[str, str] | None = None,
        name: str | None = None,
        description: str = "",
        source: str = "",
    ) -> None:
        outputs, constraints = as_dict("outputs", outputs), as_dict("constraints", constraints)
        self._declared = Functions(rates, new_infections, outputs, jumps, constraints, _events(events))
        self._functions = scheduled(self._declared, self.schedules)
        self.rates, self.new_infections, self.outputs, self.jumps, self.constraints, self.events = self._functions
        self._alignment = alignment = Alignment(dims, coords)
        self._initial = alignment.states("initial", initial)
        self.definitions = MappingProxyType(
            {key: alignment.parameter(key, item) for key, item in read_definitions(parameters, {}).items()}
        )
        self._disease_free = None if disease_free is None else alignment.states("disease_free", disease_free)
        self.initial = without_labels(self._initial)
        self.disease_free = None if self._disease_free is None else without_labels(self._disease_free)
        self.parameters = MappingProxyType({key: item.value for key, item in self.definitions.items()})
        self.infected = (infected,) if isinstance(infected, str) else tuple(infected or ())
        self.time_unit = time_unit
        self.units = as_dict("units", units)
        self.name = name or getattr(rates, "__name__", "model").replace("<lambda>", "model")
        self.description = description
        self.source = source

        of_p = [initial, disease_free, jumps, *constraints.values(), *(event.at for event in self.events.values())]
        self._watch = Watch([*of_p, *self._declared.by_label().values()])
        check_names(dict(parameter=self.parameters))
        state_shapes = self._state_shapes()
        self.states = tuple(state_shapes)
        check_names({"state": self.states, "parameter": self.parameters, "output": self.outputs})
        parameter_shapes = {key: np.shape(value) for key, value in self.parameters.items()}
        self.shapes = MappingProxyType(state_shapes | parameter_shapes | self._check_functions(state_shapes))
        axes, labels = read_axes(dims, coords, self.shapes, self.states, self.outputs)
        self.dims, self.coords = MappingProxyType(axes), MappingProxyType(labels)
        for key in self.units:
            if key not in self.shapes:
                raise InputError(f"in units: {unknown_name('state or output', key, self.shapes)}")
        self._watch.forget_changed()
        self._watch.warn_of_float32()
        self._compiled: dict[Hashable, Any] = {}

    def replace(self, **changes: Any) -> "Model":
        """A new model with these arguments of `Model` changed.

        `parameters`, `outputs`, `constraints`, `units`, `dims`, `coords`, `events` and a dict of `initial` values
        add to its own.
        A number given for a parameter changes its default and keeps its symbol, unit and range.
        """
        for key in {"rates", "jumps"} & set(changes) if self.schedules else ():
            raise InputError(f"new {key} would lose this model's schedule; replace them first, then hj.schedule")
        return derive(self, self.schedules, **changes)

    def __setattr__(self, name: str, value: object) -> None:
        if "_compiled" in self.__dict__:
            raise AttributeError(f"a Model cannot be changed; use model.replace({name}=...)")
        super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Callable[..., "Model"], tuple]:
        return _rebuild, (self._arguments(), self.schedules)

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
        """The arguments as they were declared: before any schedule."""
        arguments = {key: getattr(self, key) for key in inspect.signature(Model).parameters}
        arguments |= self._declared._asdict() | dict(parameters=self.definitions)
        arguments |= dict(initial=self._initial, disease_free=self._disease_free)
        return {key: dict(value) if isinstance(value, Mapping) else value for key, value in arguments.items()}

    def _state_shapes(self) -> dict[str, Shape]:
        initial = self.initial
        shapes = trace("initial(p)", lambda p: at_parameters(initial, Values(p)), defaults(self))
        if not isinstance(shapes, dict) or not shapes or any(0 in shape for shape in shapes.values()):
            raise InputError("initial must give each state a starting value, such as dict(S=999.0, I=1.0)")
        return shapes

    def _check_functions(self, shapes: dict[str, Shape]) -> dict[str, Shape]:
        """Trace every function once, and return the outputs' shapes."""
        y = {key: np.zeros(shape) for key, shape in shapes.items()}
        p = defaults(self) | {INITIAL + key: value for key, value in y.items()}

        def of_state(label: str, function: Callable) -> Returned:
            return trace(f"{label}(t, y, p)", lambda t, y, p: function(t, states(y), Values(p)), 0.0, y, p)

        def of_parameters(label: str, function: Callable) -> Returned:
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
        for key, event in self.events.items():
            check_per_state(f"the event {key!r}", of_state(f"the event {key}", event.reset), shapes)
            if event.when and (shape := of_state(f"the condition of {key}", event.when)) != ():
                raise InputError(f"the condition of the event {key!r} must return one number, not {shape}")
            (count,) = of_parameters(f"the times of {key}", lambda p, event=event: event_times([event], p))
            if int(count) > MAX_EVENT_TIMES:
                raise InputError(f"the event {key!r} has {count:,} times; the limit is {MAX_EVENT_TIMES:,}")
        for label, constraint in self.constraints.items():
            if isinstance(of_parameters(f"the constraint {label!r}", constraint), dict):
                raise InputError(f"the constraint {label!r} must return a margin or a truth value, not a dict")
        output_shapes = {}
        for key, output in self.outputs.items():
            if isinstance(shape := of_state(f"the output {key}", output), dict):
                raise InputError(f"the output {key!r} must return a number or an array, not a dict")
            output_shapes[key] = shape
        return output_shapes


def derive(model: Model, schedules: tuple[ScheduledParameter, ...], /, **changes: Any) -> Model:
    """`model.replace`, with these schedules in place of the model's."""
    arguments = model._arguments()

    def in_order(name: str, value: npt.ArrayLike) -> npt.ArrayLike:
        """New values keep to the order that the model's functions were written for, unless its axes change too."""
        is_kept = name in model.shapes and not {"dims", "coords"} & set(changes)
        return (is_kept and in_model_order(model, name, value)) or value

    for key, value in changes.items():
        if key not in arguments:
            raise InputError(unknown_name("argument", key, arguments, "Model"))
        if key == "parameters":
            added = read_definitions(value, model.definitions)
            for name, item in added.items():
                if item._labelled:
                    added[name] = dataclasses.replace(item, value=in_order(name, item._labelled))
            value = arguments[key] | added
        elif key in _MERGED_BY_REPLACE and isinstance(value, Mapping):
            value = arguments[key] | dict(value)
        elif key == "initial" and not callable(value):
            orders = {**model._alignment.orders, **as_dict("coords", changes.get("coords"))}
            starts = {name: in_order(name, start) for name, start in as_dict(key, value).items()}
            value = Alignment(changes.get("dims", model.dims), orders).with_starts(arguments[key], starts)
        arguments[key] = value
    return _rebuild(arguments, schedules)


def map_functions(model: Model, change: Change, /, **changes: Any) -> Model:
    """The model with `change` made to each function of (t, y, p), schedules included, and then `changes`."""
    return derive(model, (), **model._functions.map(change)._asdict() | changes)


def defaults(model: Model) -> dict[str, Number]:
    """The parameters and the start time of a call that sets none."""
    return {**model.parameters, START_TIME: 0.0}


def at_parameters(given: ByState | StatesAt, p: Values) -> ByState:
    """An argument that is either a dict or a function of `p`, at `p`."""
    return given(p) if callable(given) else given


def jump_times(model: Model, p: Values) -> jax.Array:
    """The model's jump times as one vector, in no particular order."""
    return as_times(model.jumps(p) if model.jumps is not None else [])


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


def in_model_order(model: Model, key: str, value: object, label: str = "") -> Labelled | None:
    """A value for a state, a parameter or an element, matched to its axes. None if it has no names or labels."""
    if (given := read_labelled(label := label or repr(key), value)) is None:
        return None
    name, alignment = key.removeprefix(INITIAL), model._alignment
    shape = model.shapes.get(name, ())
    axes = alignment.names.get(name) or axes_of(model, name) if shape else ()
    return match_axes(label, given, dict(zip(axes, shape, strict=True)), alignment.orders)


def cached(model: Model, key: Hashable, build: Callable[[], T]) -> T:
    """What `build` returns, made once per model and key, so that compiled code lives as long as its model."""
    if key not in model._compiled:
        model._compiled.setdefault(key, build())  # if two threads race, both keep the first
    return model._compiled[key]


def _rebuild(arguments: dict[str, Any], schedules: tuple[ScheduledParameter, ...]) -> Model:
    model = object.__new__(Model)
    model.schedules = schedules
    Model.__init__(model, **arguments)
    return model


def _events(given: object) -> Mapping[str, Event]:
    for name, event in (events := as_dict("events", given)).items():
        if not isinstance(event, Event):
            raise InputError(f"the event {name!r} must be an hj.Event(reset, at=...), not {event!r:.80}")
    return events
