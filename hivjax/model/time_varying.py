"""A course attached to one parameter of a model, and a model's functions with such plans applied."""

import dataclasses
import itertools
from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.errors import InputError
from hivjax.model.inputs import CONSTRAINT_SLACK, canonical_key, shape_of, value_of
from hivjax.model.model import Model
from hivjax.model.schedules import Course, Step
from hivjax.model.values import Values, split_element

# Where two courses of one parameter overlap, its path is curved. It is checked at this many points between dates.
_POINTS_BETWEEN_DATES = 16


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """`key` follows `course`, whose settings are the model's parameters `<prefix>_<setting>`."""

    key: str
    course: Course
    prefix: str

    @property
    def names(self) -> dict[str, str]:
        return {setting: f"{self.prefix}_{setting}" for setting in self.course._settings}

    @property
    def parameters(self) -> dict[str, Any]:
        return {name: self.course._settings[setting] for setting, name in self.names.items()}

    def settings(self, p: Any) -> dict[str, Any]:
        return {setting: p[name] for setting, name in self.names.items()}

    def dates(self, p: Any) -> Any:
        return self.course._dates(self.settings(p))


@dataclasses.dataclass(frozen=True, eq=False)
class Scheduled:
    """A function of `(t, y, p)` that sees each scheduled parameter at its value for the time."""

    function: Callable[..., Any]
    plans: tuple[Plan, ...]

    def __call__(self, t: Any, y: Values, p: Values) -> Any:
        return self.function(t, y, in_force(self.plans, t, p))

    @property
    def date_names(self) -> tuple[str, ...]:
        """The parameters that are dates, of which a percentage means nothing."""
        return tuple(name for plan in self.plans for key, name in plan.names.items() if key in plan.course._DATES)

    def adapt_changes(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments of `Model.replace`, for the model that has these rates: new functions see the schedule."""
        for key in ("rates", "jumps"):
            if key in changes:
                raise InputError(f"new {key} would lose this model's schedule; replace them first, then hj.schedule")

        def adapted(wrapper: Any, function: Any) -> Any:
            return wrapper(function, self.plans) if callable(function) else function

        changes = dict(changes)
        if "new_infections" in changes:
            changes["new_infections"] = adapted(Scheduled, changes["new_infections"])
        for key, wrapper in dict(outputs=Scheduled, constraints=Throughout).items():
            if isinstance(changes.get(key), Mapping):
                changes[key] = {name: adapted(wrapper, function) for name, function in changes[key].items()}
        return changes


@dataclasses.dataclass(frozen=True, eq=False)
class Throughout:
    """A constraint on parameters that must hold on both sides of every date, and between dates."""

    constraint: Callable[[Values], Any]
    plans: tuple[Plan, ...]

    def __call__(self, p: Values) -> Any:
        def margin(t: Any) -> Any:
            found = jnp.asarray(self.constraint(in_force(self.plans, t, p)))
            return jnp.all(found) if found.dtype == bool else jnp.min(found)

        times = jnp.concatenate([_checkpoints(plan, plan.dates(p)) for plan in self.plans])
        return jax.lax.map(margin, times, batch_size=64)  # a long table would need its length squared at once


def with_plans(function: Callable[..., Any], plans: tuple[Plan, ...]) -> Scheduled:
    """Later plans act on top of earlier ones, which one wrapper around another would reverse."""
    if isinstance(function, Scheduled):
        return Scheduled(function.function, function.plans + plans)
    return Scheduled(function, plans)


def plans_of(model: Model) -> tuple[Plan, ...]:
    return model.rates.plans if isinstance(model.rates, Scheduled) else ()


def in_force(plans: Sequence[Plan], t: Any, p: Values) -> Values:
    """`p` as it stands at time `t`."""
    values = dict(vars(p))
    for plan in plans:
        if (mark := f"in force/{plan.prefix}") in values:  # one scheduled function may call another
            continue
        values[mark] = True
        name, index = split_element(plan.key)
        value = plan.course._value(t, value_of(values, plan.key), plan.settings(values))
        values[name] = jnp.asarray(values[name]).at[index].set(value) if index else value
    return Values(values)


def read_plans(model: Model, schedules: Any) -> tuple[Plan, ...]:
    """A mapping of parameters to courses, or to lists of them, as plans with names that the model has free."""
    if not isinstance(schedules, Mapping):
        raise InputError(
            f"schedules must map parameters to courses, such as dict(name=hj.Step(5, to=1.0)), not {schedules!r:.80}"
        )
    plans: list[Plan] = []
    taken = {*model.shapes, *itertools.chain(*model.dims.values())}
    for given, courses in schedules.items():
        key = _schedulable(model, given)
        for course in courses if isinstance(courses, list | tuple) and courses else [courses]:
            if not isinstance(course, Course):
                raise InputError(f"the schedule of {key!r} must be an hj.Step, hj.Ramp or hj.Table, not {course!r:.80}")
            if course._level_shape not in ((), shape_of(model, key)):
                raise InputError(
                    f"{key!r} has shape {shape_of(model, key)}, but a level of its schedule has shape "
                    f"{course._level_shape}; to run several levels, vary the scheduled model's parameters"
                )
            plans.append(_named(key, course, taken))
            taken.update(plans[-1].names.values())
    return tuple(plans)


def neutral(model: Model, plan: Plan) -> Plan:
    """A plan of the same form whose numbers owe nothing to this one's, and which changes nothing if it can."""
    course, settings = plan.course, plan.course._settings
    usual = value_of(model.parameters, plan.key) if course._level == "to" else 1.0
    level = np.broadcast_to(usual if course._level_shape else np.mean(usual), np.shape(settings[course._level]))
    dates = dict(start=0.0, end=1.0, times=np.arange(np.size(settings.get("times", ()))))
    changes = {name: dates.get(name, level) for name in settings}
    return dataclasses.replace(plan, course=dataclasses.replace(course, **changes))  # type: ignore[type-var]


def form(plan: Plan) -> tuple[Any, ...]:
    """All that tells the compiled code of one plan from another's."""
    shapes = tuple((name, np.shape(value)) for name, value in plan.parameters.items())
    return plan.key, type(plan.course), getattr(plan.course, "between", ""), shapes


def _checkpoints(plan: Plan, dates: Any) -> Any:
    just_before = dates - CONSTRAINT_SLACK * jnp.maximum(jnp.abs(dates), 1.0)
    count = 0 if isinstance(plan.course, Step) else max(_POINTS_BETWEEN_DATES // len(dates), 1) * 2 - 1
    between = dates[:-1, None] + jnp.diff(dates)[:, None] * (np.arange(1, count + 1) / (count + 1))
    return jnp.concatenate([just_before, dates, between.ravel()])


def _schedulable(model: Model, given: Any) -> str:
    key = canonical_key(model, given)
    name = split_element(key)[0]
    if name not in model.parameters:
        raise InputError(f"{key!r} holds only when a run starts, so it cannot follow a schedule; set it in parameters")
    if any(name in plan.names.values() for plan in plans_of(model)):
        raise InputError(f"{key!r} is a date or a level of a schedule, so it cannot follow one; set it in parameters")
    return key


def _named(key: str, course: Course, taken: Container[str]) -> Plan:
    name, index = split_element(key)
    stem = "_".join([name, *map(str, index)])
    prefixes = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
    every = ("start", "end", "times", "to", "factor")  # so that two plans never share a prefix
    return Plan(key, course, next(it for it in prefixes if not any(f"{it}_{word}" in taken for word in every)))
