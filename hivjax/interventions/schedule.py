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
        schedules: for each parameter, or element of one, a `Step`, a `Ramp` or a `Table`. The courses in a list
            act in turn, each on the result of those before it, as do those of a later call.

    The result is an ordinary model. Each date and level is a new parameter, `<name>_<keyword>`, such as
    `cleaning_start` and `cleaning_to`, which can be set, varied, fitted and differentiated. The parameter
    itself keeps its usual value, which is also the one that starting values follow.
    """
    require_model(model)
    scheduled = _attach(model, read_plans(model, schedules))
    read_inputs(scheduled)
    return scheduled


def schedule_as_parameters(model: Model, schedules: object) -> tuple[Model, dict[str, Number]]:
    """Like `schedule`, with dates and levels apart, so that schedules of one form share a model and its code."""
    if not (plans := read_plans(model, schedules)):
        return model, {}
    for plan in plans:
        _definitions(model, plan)
    shared = cached(
        model, ("scheduled", *map(form, plans)), lambda: _attach(model, tuple(neutral(model, plan) for plan in plans))
    )
    return shared, {name: value for plan in plans for name, value in plan.parameters.items()}


def _attach(model: Model, plans: tuple[ScheduledParameter, ...]) -> Model:
    if not plans:
        return model
    every = model.schedules + plans
    return derive(
        model,
        every,
        parameters={name: item for plan in plans for name, item in _definitions(model, plan).items()},
        constraints={label: item for plan in plans for label, item in _own_constraints(model, plan, every).items()},
    )


def read_plans(model: Model, schedules: object) -> tuple[ScheduledParameter, ...]:
    """A mapping of parameters to courses, or to lists of them, as plans with names that the model has free."""
    if not isinstance(schedules, Mapping):
        raise InputError(
            f"schedules must map parameters to courses, such as dict(name=hj.Step(5, to=1.0)), not {schedules!r:.80}"
        )
    plans: list[ScheduledParameter] = []
    taken = {*model.shapes, *itertools.chain(*model.dims.values())}
    for given, courses in schedules.items():
        key = _schedulable(model, given)
        for course in courses if isinstance(courses, list | tuple) and courses else [courses]:
            if not isinstance(course, Schedule):
                raise InputError(f"the schedule of {key!r} must be an hj.Step, hj.Ramp or hj.Table, not {course!r:.80}")
            if course._level_shape and (levels := in_model_order(model, key, course._labelled)):
                course = dataclasses.replace(course, **{course._level: levels.values})  # type: ignore[type-var]
            if course._level_shape not in ((), shape_of(model, key)):
                raise InputError(
                    f"{key!r} has shape {shape_of(model, key)}, but a level of its schedule has shape "
                    f"{course._level_shape}; to run several levels, vary the scheduled model's parameters"
                )
            plans.append(_named(model, key, course, taken))
            taken.update(plans[-1].names.values())
    return tuple(plans)


def neutral(model: Model, plan: ScheduledParameter) -> ScheduledParameter:
    """A plan of the same form whose numbers owe nothing to this one's, and which changes nothing if it can."""
    course, settings = plan.schedule, plan.schedule._settings
    usual = plan.value(model.parameters) if course._level == "to" else 1.0
    level = np.broadcast_to(usual if course._level_shape else np.mean(usual), np.shape(settings[course._level]))
    dates = dict(start=0.0, end=1.0, times=np.arange(np.size(settings.get("times", ()))))
    changes = {name: dates.get(name, level) for name in settings}
    return dataclasses.replace(plan, schedule=dataclasses.replace(course, **changes))  # type: ignore[type-var]


def form(plan: ScheduledParameter) -> tuple:
    """All that tells the compiled code of one plan from another's."""
    shapes = tuple((name, np.shape(value)) for name, value in plan.parameters.items())
    return plan.key, type(plan.schedule), getattr(plan.schedule, "between", ""), shapes


def _schedulable(model: Model, given: str) -> str:
    key = canonical_key(model, given)
    name = split_element(key)[0]
    if name not in model.parameters:
        raise InputError(f"{key!r} holds only when a run starts, so it cannot follow a schedule; set it in parameters")
    if any(name in plan.names.values() for plan in model.schedules):
        raise InputError(f"{key!r} is a date or a level of a schedule, so it cannot follow one; set it in parameters")
    return key


def _named(model: Model, key: str, course: Schedule, taken: Container[str]) -> ScheduledParameter:
    name, index = locate(model, key)
    stem = "_".join([name, *split_element(key)[1]]).replace(".", "_").replace("/", "_")
    prefixes = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
    every = ("start", "end", "times", "to", "factor")  # so that two plans never share a prefix
    prefix = next(it for it in prefixes if not any(f"{it}_{word}" in taken for word in every))
    return ScheduledParameter(key, name, index, course, prefix)


def _definitions(model: Model, plan: ScheduledParameter) -> dict[str, Parameter]:
    own = model.definitions[plan.name]
    definitions = {}
    for setting, name in plan.names.items():
        value, meaning = plan.schedule._settings[setting], _MEANINGS[setting].format(plan.key)
        if setting == "to":
            if np.size(outside := np.extract((value < own.range[0]) | (value > own.range[1]), value)):
                raise InputError(
                    f"the schedule takes {plan.key!r} to {outside[0]:g}; its allowed range is {_span(own.range)}"
                )
            definitions[name] = Parameter(value, "", own.unit, own.range, meaning)
        else:
            unit = "" if setting == "factor" else model.time_unit or ""
            definitions[name] = Parameter(value, unit=unit, description=meaning)
    return definitions


def _own_constraints(
    model: Model, plan: ScheduledParameter, every: tuple[ScheduledParameter, ...]
) -> dict[str, Constraint]:
    """What a parameter's range cannot say: that dates stay in order, and that a factor keeps to the range."""
    constraints: dict[str, Constraint] = {}
    names, limits = plan.names, range_of(model, plan.key)
    if "end" in names or np.size(plan.schedule._settings.get("times", ())) > 1:
        label = f"{names['start']} ≤ {names['end']}" if "end" in names else f"{names['times']} in increasing order"
        constraints[label] = OfSchedule(lambda p: jnp.diff(plan.dates(p)))
    if "factor" in names and any(map(math.isfinite, limits)):
        stack = tuple(other for other in every[: every.index(plan) + 1] if other.name == plan.name)

        def at_levels(p: Values) -> Number:
            return _inside(plan.schedule._targets(plan.value(p), plan.settings(p)), limits)

        at_all_times = Throughout(lambda p: _inside(plan.value(p), limits), stack)
        label = f"{plan.key} × {names['factor']} within {_span(limits)}"
        constraints[label] = OfSchedule(at_all_times if stack[1:] else at_levels)
    return constraints


def _inside(value: Number, limits: tuple[float, float]) -> Number:
    """The margin to the nearer finite limit."""
    margins = [sign * (value - limit) for sign, limit in zip((1, -1), limits, strict=True) if math.isfinite(limit)]
    return functools.reduce(jnp.minimum, margins)


def _span(limits: tuple[float, float]) -> str:
    return f"[{limits[0]:g}, {limits[1]:g}]"
