"""A parameter that follows a schedule, and a model's functions with such parameters in force."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from types import MappingProxyType

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.model.functions import Functions
from hivjax.model.schedules import Schedule, Step
from hivjax.model.types import ByState, Changes, Constraint, Number, TimesAt
from hivjax.model.values import CONSTRAINT_SLACK, Values

# Where two schedules of one parameter overlap, its path is curved. It is checked at this many points between dates.
_POINTS_BETWEEN_DATES = 16


@dataclasses.dataclass(frozen=True, eq=False)
class ScheduledParameter:
    """`key` follows `schedule`, whose settings are the model's parameters `<prefix>_<setting>`."""

    key: str
    name: str
    index: tuple[int, ...]
    schedule: Schedule
    prefix: str

    @property
    def names(self) -> dict[str, str]:
        return {setting: f"{self.prefix}_{setting}" for setting in self.schedule._settings}

    @property
    def parameters(self) -> dict[str, Number]:
        return {name: self.schedule._settings[setting] for setting, name in self.names.items()}

    def settings(self, p: Changes) -> dict[str, Number]:
        return {setting: p[name] for setting, name in self.names.items()}

    @property
    def date_names(self) -> list[str]:
        """The parameters that are dates. A per cent of one would depend on where the calendar starts."""
        return [name for setting, name in self.names.items() if setting in self.schedule._DATES]

    def value(self, p: Changes) -> Number:
        return jnp.asarray(p[self.name])[self.index] if self.index else p[self.name]

    def dates(self, p: Changes) -> jax.Array:
        return self.schedule._dates(self.settings(p))


@dataclasses.dataclass(frozen=True, eq=False)
class Scheduled:
    """A function of `(t, y, p)` that sees each scheduled parameter at its value for the time."""

    function: Callable
    schedules: tuple[ScheduledParameter, ...]

    def __call__(self, t: Number, y: Values, p: Values) -> ByState | Number:
        return self.function(t, y, in_force(self.schedules, t, p))


@dataclasses.dataclass(frozen=True, eq=False)
class Throughout:
    """A constraint on parameters that must hold on both sides of every date, and between dates."""

    constraint: Constraint
    schedules: tuple[ScheduledParameter, ...]

    def __call__(self, p: Values) -> jax.Array:
        def margin(t: Number) -> jax.Array:
            found = jnp.asarray(self.constraint(in_force(self.schedules, t, p)))
            return jnp.all(found) if found.dtype == bool else jnp.min(found)

        times = jnp.concatenate([_checkpoints(parameter, parameter.dates(p)) for parameter in self.schedules])
        return jax.lax.map(margin, times, batch_size=64)  # a long table would need its length squared at once


@dataclasses.dataclass(frozen=True, eq=False)
class OfSchedule:
    """A constraint on a schedule's own dates and levels, which no schedule acts on."""

    constraint: Constraint
    refuses = True  # a space that breaks it is an error, and is not quietly cut down by redraws

    def __call__(self, p: Values) -> Number:
        return self.constraint(p)


def scheduled(declared: Functions, schedules: tuple[ScheduledParameter, ...]) -> Functions:
    """The functions as runs see them."""
    if not schedules:
        return declared
    constraints = {
        label: item if isinstance(item, OfSchedule) else Throughout(item, schedules)
        for label, item in declared.constraints.items()
    }
    jumps = functools.partial(_with_dates, declared.jumps, schedules)
    seeing = declared.map(functools.partial(_seeing, schedules))
    return seeing._replace(jumps=jumps, constraints=MappingProxyType(constraints))


def _seeing(schedules: tuple[ScheduledParameter, ...], function: Callable) -> Scheduled:
    """Later schedules act on top of earlier ones, which one wrapper around another would reverse."""
    earlier = function if isinstance(function, Scheduled) else Scheduled(function, ())
    return Scheduled(earlier.function, earlier.schedules + schedules)


def _with_dates(listed: TimesAt | None, schedules: tuple[ScheduledParameter, ...], p: Values) -> list:
    """The corners of a ramp count too: the solver's order holds only where the rates are smooth."""
    return [listed(p) if listed else [], *(parameter.dates(p) for parameter in schedules)]


def in_force(schedules: Sequence[ScheduledParameter], t: Number, p: Values) -> Values:
    """`p` as it stands at time `t`."""
    values = dict(vars(p))
    for parameter in schedules:
        if (mark := f"in force/{parameter.prefix}") in values:  # one scheduled function may call another
            continue
        values[mark] = True
        value = parameter.schedule._value(t, parameter.value(values), parameter.settings(values))
        values[parameter.name] = (
            jnp.asarray(values[parameter.name]).at[parameter.index].set(value) if parameter.index else value
        )
    return Values(values)


def _checkpoints(parameter: ScheduledParameter, dates: jax.Array) -> jax.Array:
    just_before = dates - CONSTRAINT_SLACK * jnp.maximum(jnp.abs(dates), 1.0)
    count = 0 if isinstance(parameter.schedule, Step) else max(_POINTS_BETWEEN_DATES // len(dates), 1) * 2 - 1
    between = dates[:-1, None] + jnp.diff(dates)[:, None] * (np.arange(1, count + 1) / (count + 1))
    return jnp.concatenate([just_before, dates, between.ravel()])
