"""`hj.schedule`: a model whose parameters step, ramp or follow a table over time."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from hivjax.errors import InputError
from hivjax.model.inputs import range_of, read_inputs, value_of
from hivjax.model.model import Model, OfParameters, Parameter, cached, derive
from hivjax.model.schedules import Course, Ramp, Step, Table
from hivjax.model.time_varying import Plan, Throughout, form, neutral, plans_of, read_plans, with_plans
from hivjax.model.values import Values, split_element

__all__ = ["Ramp", "Step", "Table", "schedule"]

_MEANINGS = dict(
    start="When {} starts to change",
    end="When the change in {} ends",
    times="Dates of the table of {}",
    to="Scheduled value of {}",
    factor="Scheduled multiplier of {}",
)


def schedule(model: Model, schedules: Mapping[str, Course | Sequence[Course]]) -> Model:
    """A model in which some parameters change over time.

    Args:
        schedules: for each parameter, or element of one, a `Step`, a `Ramp` or a `Table`. The courses in a list
            act in turn, each on the result of those before it, as do those of a later call.

    The result is an ordinary model. Each date and level is a new parameter, `<name>_<keyword>`, such as
    `cleaning_start` and `cleaning_to`, which can be set, varied, fitted and differentiated. The parameter
    itself keeps its usual value, which is also the one that starting values follow.
    """
    read_inputs(model, constrained=False)
    scheduled = _attach(model, read_plans(model, schedules))
    read_inputs(scheduled)
    return scheduled


def schedule_as_parameters(model: Model, schedules: Any) -> tuple[Model, dict[str, Any]]:
    """Like `schedule`, with dates and levels apart, so that schedules of one form share a model and its code."""
    if not (plans := read_plans(model, schedules)):
        return model, {}
    for plan in plans:
        _definitions(model, plan)
    shared = cached(
        model, ("scheduled", *map(form, plans)), lambda: _attach(model, tuple(neutral(model, plan) for plan in plans))
    )
    return shared, {name: value for plan in plans for name, value in plan.parameters.items()}


def _attach(model: Model, plans: tuple[Plan, ...]) -> Model:
    if not plans:
        return model
    every = plans_of(model) + plans
    constraints: dict[str, OfParameters] = {
        label: Throughout(constraint.constraint if isinstance(constraint, Throughout) else constraint, every)
        for label, constraint in model.constraints.items()
        if not isinstance(constraint, _OfSchedule)
    }
    for plan in plans:
        constraints |= _own_constraints(model, plan, every)
    return derive(
        model,
        rates=with_plans(model.rates, plans),
        new_infections=model.new_infections and with_plans(model.new_infections, plans),
        outputs={name: with_plans(output, plans) for name, output in model.outputs.items()},
        parameters={name: item for plan in plans for name, item in _definitions(model, plan).items()},
        jumps=functools.partial(_jumps, model.jumps, plans),
        constraints=constraints,
    )


def _jumps(earlier: OfParameters | None, plans: tuple[Plan, ...], p: Values) -> list[Any]:
    """The corners of a ramp count too: the solver's order holds only where the rates are smooth."""
    return [earlier(p) if earlier else [], *(plan.dates(p) for plan in plans)]


def _definitions(model: Model, plan: Plan) -> dict[str, Parameter]:
    own = model.definitions[split_element(plan.key)[0]]
    definitions = {}
    for setting, name in plan.names.items():
        value, meaning = plan.course._settings[setting], _MEANINGS[setting].format(plan.key)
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


def _own_constraints(model: Model, plan: Plan, every: tuple[Plan, ...]) -> dict[str, OfParameters]:
    """What a parameter's range cannot say: that dates stay in order, and that a factor keeps to the range."""
    constraints: dict[str, OfParameters] = {}
    names, limits = plan.names, range_of(model, plan.key)
    if "end" in names or np.size(plan.course._settings.get("times", ())) > 1:
        label = f"{names['start']} ≤ {names['end']}" if "end" in names else f"{names['times']} in increasing order"
        constraints[label] = _OfSchedule(lambda p: jnp.diff(plan.dates(p)))
    if "factor" in names and any(map(math.isfinite, limits)):
        name = split_element(plan.key)[0]
        stack = tuple(other for other in every[: every.index(plan) + 1] if split_element(other.key)[0] == name)

        def at_levels(p: Values) -> Any:
            return _inside(plan.course._targets(value_of(p, plan.key), plan.settings(p)), limits)

        at_all_times = Throughout(lambda p: _inside(value_of(p, plan.key), limits), stack)
        label = f"{plan.key} × {names['factor']} within {_span(limits)}"
        constraints[label] = _OfSchedule(at_all_times if stack[1:] else at_levels)
    return constraints


def _inside(value: Any, limits: tuple[float, float]) -> Any:
    """The margin to the nearer finite limit."""
    margins = [sign * (value - limit) for sign, limit in zip((1, -1), limits, strict=True) if math.isfinite(limit)]
    return functools.reduce(jnp.minimum, margins)


def _span(limits: tuple[float, float]) -> str:
    return f"[{limits[0]:g}, {limits[1]:g}]"


@dataclasses.dataclass(frozen=True, eq=False)
class _OfSchedule:
    """A constraint on a schedule's own dates and levels, which a later schedule leaves as it is."""

    constraint: Callable[[Values], Any]
    refuses = True  # a space that breaks it is an error, and is not quietly cut down by redraws

    def __call__(self, p: Values) -> Any:
        return self.constraint(p)
