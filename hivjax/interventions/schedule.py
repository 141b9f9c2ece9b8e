"""`hj.schedule`: a model whose parameters step, ramp or follow a table over time."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Container, Mapping, Sequence

import jax.numpy as jnp
import numpy as np

from hivjax.errors import InputError
from hivjax.model.elements import locate
from hivjax.model.inputs import canonical_key, range_of, read_inputs, require_model, shape_of
from hivjax.model.model import Model, Parameter, cached, derive, in_model_order
from hivjax.model.schedules import Ramp, Schedule, Step, Table
from hivjax.model.time_varying import OfSchedule, ScheduledParameter, Throughout
from hivjax.model.types import Constraint, Number
from hivjax.model.values import Values, split_element

__all__ = ["Ramp", "Step", "Table", "schedule"]

_MEANINGS = dict(
    start="When {} starts to change",
    end="When the change in {} ends",
    times="Dates of the table of {}",
    to="Scheduled value of {}",
    factor="Scheduled multiplier of {}",
)


def schedule(model: Model, schedules: Mapping[str, Schedule | Sequence[Schedule]]) -> Model:
    """A model in which some parameters change over time.

    Args:
        schedules: for each parameter, or element of one, a `Step`, a `Ramp` or a `Table`. Those in a list
            act in turn, each on the result of those before it, as do those of a later call.

    The result is an ordinary model. Each date and level is a new parameter, `<name>_<keyword>`, such as
    `cleaning_start` and `cleaning_to`, which can be set, varied, fitted and differentiated. The parameter
    itself keeps its usual value, which is also the one that starting values follow.
    """
    require_model(model)
    result = _attach(model, read_schedules(model, schedules))
    read_inputs(result)
    return result


def schedule_as_parameters(model: Model, schedules: object) -> tuple[Model, dict[str, Number]]:
    """Like `schedule`, with dates and levels apart, so that schedules of one form share a model and its code."""
    if not (added := read_schedules(model, schedules)):
        return model, {}
    for scheduled in added:
        _definitions(model, scheduled)
    shared = cached(
        model,
        ("scheduled", *map(form, added)),
        lambda: _attach(model, tuple(neutral(model, scheduled) for scheduled in added)),
    )
    return shared, {name: value for scheduled in added for name, value in scheduled.parameters.items()}


def _attach(model: Model, added: tuple[ScheduledParameter, ...]) -> Model:
    if not added:
        return model
    every = model.schedules + added
    return derive(
        model,
        every,
        parameters={name: item for scheduled in added for name, item in _definitions(model, scheduled).items()},
        constraints={
            label: item for scheduled in added for label, item in _own_constraints(model, scheduled, every).items()
        },
    )


def read_schedules(model: Model, schedules: object) -> tuple[ScheduledParameter, ...]:
    """A mapping of parameters to schedules, or to lists of them, with names that the model has free."""
    if not isinstance(schedules, Mapping):
        raise InputError(
            f"schedules must map parameters to schedules, such as dict(name=hj.Step(5, to=1.0)), not {schedules!r:.80}"
        )
    added: list[ScheduledParameter] = []
    taken = {*model.shapes, *itertools.chain(*model.dims.values())}
    for given, listed in schedules.items():
        key = _schedulable(model, given)
        for change in listed if isinstance(listed, list | tuple) and listed else [listed]:
            if not isinstance(change, Schedule):
                raise InputError(f"the schedule of {key!r} must be an hj.Step, hj.Ramp or hj.Table, not {change!r:.80}")
            if change._level_shape and (levels := in_model_order(model, key, change._labelled)):
                change = dataclasses.replace(change, **{change._level: levels.values})  # type: ignore[type-var]
            if change._level_shape not in ((), shape_of(model, key)):
                raise InputError(
                    f"{key!r} has shape {shape_of(model, key)}, but a level of its schedule has shape "
                    f"{change._level_shape}; to run several levels, vary the scheduled model's parameters"
                )
            added.append(_named(model, key, change, taken))
            taken.update(added[-1].names.values())
    return tuple(added)


def neutral(model: Model, scheduled: ScheduledParameter) -> ScheduledParameter:
    """A schedule of the same form whose numbers owe nothing to this one's, and which changes nothing if it can."""
    change, settings = scheduled.schedule, scheduled.schedule._settings
    usual = scheduled.value(model.parameters) if change._level == "to" else 1.0
    level = np.broadcast_to(usual if change._level_shape else np.mean(usual), np.shape(settings[change._level]))
    dates = dict(start=0.0, end=1.0, times=np.arange(np.size(settings.get("times", ()))))
    changes = {name: dates.get(name, level) for name in settings}
    return dataclasses.replace(scheduled, schedule=dataclasses.replace(change, **changes))  # type: ignore[type-var]


def form(scheduled: ScheduledParameter) -> tuple:
    """All that tells the compiled code of one schedule from another's."""
    shapes = tuple((name, np.shape(value)) for name, value in scheduled.parameters.items())
    return scheduled.key, type(scheduled.schedule), getattr(scheduled.schedule, "between", ""), shapes


def _schedulable(model: Model, given: str) -> str:
    key = canonical_key(model, given)
    name = split_element(key)[0]
    if name not in model.parameters:
        raise InputError(f"{key!r} holds only when a run starts, so it cannot follow a schedule; set it in parameters")
    if any(name in scheduled.names.values() for scheduled in model.schedules):
        raise InputError(f"{key!r} is a date or a level of a schedule, so it cannot follow one; set it in parameters")
    return key


def _named(model: Model, key: str, change: Schedule, taken: Container[str]) -> ScheduledParameter:
    name, index = locate(model, key)
    stem = "_".join([name, *split_element(key)[1]]).replace(".", "_").replace("/", "_")
    prefixes = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
    every = ("start", "end", "times", "to", "factor")  # so that two schedules never share a prefix
    prefix = next(it for it in prefixes if not any(f"{it}_{word}" in taken for word in every))
    return ScheduledParameter(key, name, index, change, prefix)


def _definitions(model: Model, scheduled: ScheduledParameter) -> dict[str, Parameter]:
    own = model.definitions[scheduled.name]
    definitions = {}
    for setting, name in scheduled.names.items():
        value, meaning = scheduled.schedule._settings[setting], _MEANINGS[setting].format(scheduled.key)
        if setting == "to":
            if np.size(outside := np.extract((value < own.range[0]) | (value > own.range[1]), value)):
                raise InputError(
                    f"the schedule takes {scheduled.key!r} to {outside[0]:g}; its allowed range is {_span(own.range)}"
                )
            definitions[name] = Parameter(value, "", own.unit, own.range, meaning)
        else:
            unit = "" if setting == "factor" else model.time_unit or ""
            definitions[name] = Parameter(value, unit=unit, description=meaning)
    return definitions


def _own_constraints(
    model: Model, scheduled: ScheduledParameter, every: tuple[ScheduledParameter, ...]
) -> dict[str, Constraint]:
    """What a parameter's range cannot say: that dates stay in order, and that a factor keeps to the range."""
    constraints: dict[str, Constraint] = {}
    names, limits = scheduled.names, range_of(model, scheduled.key)
    if "end" in names or np.size(scheduled.schedule._settings.get("times", ())) > 1:
        label = f"{names['start']} ≤ {names['end']}" if "end" in names else f"{names['times']} in increasing order"
        constraints[label] = OfSchedule(lambda p: jnp.diff(scheduled.dates(p)))
    if "factor" in names and any(map(math.isfinite, limits)):
        stack = tuple(other for other in every[: every.index(scheduled) + 1] if other.name == scheduled.name)

        def at_levels(p: Values) -> Number:
            return _inside(scheduled.schedule._targets(scheduled.value(p), scheduled.settings(p)), limits)

        at_all_times = Throughout(lambda p: _inside(scheduled.value(p), limits), stack)
        label = f"{scheduled.key} × {names['factor']} within {_span(limits)}"
        constraints[label] = OfSchedule(at_all_times if stack[1:] else at_levels)
    return constraints


def _inside(value: Number, limits: tuple[float, float]) -> Number:
    """The margin to the nearer finite limit."""
    margins = [sign * (value - limit) for sign, limit in zip((1, -1), limits, strict=True) if math.isfinite(limit)]
    return functools.reduce(jnp.minimum, margins)


def _span(limits: tuple[float, float]) -> str:
    return f"[{limits[0]:g}, {limits[1]:g}]"
