"""Warnings of levers and scenarios that do not act as the modeller is likely to expect."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from hivjax.errors import warn
from hivjax.interventions.draws import select, with_changes
from hivjax.interventions.levers import Arm
from hivjax.model.elements import value_of
from hivjax.model.inputs import Inputs, bind, map_samples
from hivjax.model.model import Model, is_calendar_year
from hivjax.model.schedules import Step
from hivjax.model.time_varying import ScheduledParameter, in_force
from hivjax.model.types import Changes, Number
from hivjax.model.values import split_element

_DRAWS_TRIED = 64


def warn_of_ineffective_levers(
    arm: Arm, schedules: Sequence[ScheduledParameter], horizon: float, settings_too: bool
) -> None:
    """Levers that the scheduled values at the horizon do not follow; dates and levels only if `settings_too`."""
    levers = arm.levers
    for i, key in enumerate(levers.names):
        name = split_element(key)[0]
        owners = [scheduled for scheduled in schedules if settings_too and name in scheduled.names.values()]
        if not (levers.movable[i] and (owners or _acting_on(schedules, key))):
            continue
        # Another lever may be a date, and so decide whether this one acts.
        trials = (arm.at(np.full(len(levers.names), place)) for place in (0.0, 0.5, 1.0))
        if any(_matters(trial, schedules, horizon, key, (levers.low[i], levers.high[i])) for trial in trials):
            continue
        if owners:
            warn(
                f"The lever {key!r} does not change {owners[0].key!r} at the horizon, {horizon:g}, where R0 is taken; "
                "check times= against the schedule's dates."
            )
        else:
            warn(f"The lever {_replaced(schedules, key, horizon)}")


def warn_of_uncertain_levers(draws: Inputs, names: Sequence[str]) -> None:
    """The baseline keeps the drawn values of a lever, where a mix has one value for all draws."""
    if drawn := [name for name in names if name in draws.varied or split_element(name)[0] in draws.varied]:
        warn(
            f"The baseline takes {', '.join(map(repr, drawn))} from the draws, but a mix sets one value, so even a mix "
            "that costs nothing averts or adds infections. To compare with a stated value, do not vary a lever."
        )


def warn_of_replaced_values(
    where: str, arm: Inputs, schedules: Sequence[ScheduledParameter], keys: Iterable[str], horizon: float
) -> None:
    """A scenario's plain values, which do not hold for the whole run if a schedule sets the same parameter."""
    for key in keys:
        if _acting_on(schedules, key):
            value = arm.fixed[key]
            if not _matters(arm, schedules, horizon, key, (value, 2 * np.abs(value) + 1)):
                warn(f"In {where}, {_replaced(schedules, key, horizon)}")


def warn_of_missed_schedules(
    where: str, arm: Inputs, schedules: Sequence[ScheduledParameter], start: float, horizon: float
) -> None:
    """Schedules that lie wholly outside the run, as when one is in calendar years and the other is not."""
    for scheduled in schedules:
        dates = np.asarray(scheduled.dates(arm.fixed))
        is_pulse = isinstance(scheduled.schedule, Step) and dates.size == 2
        if dates[0] > horizon or (is_pulse and dates[-1] <= start):
            warn(
                f"In {where}, the change in {scheduled.key!r} at {dates[0]:g} lies outside the run, from {start:g} to "
                f"{horizon:g}, and has no effect; give its dates in the model's time, or change times=."
            )
        else:
            warn_of_other_clock(arm.model, f"In {where}, the change in {scheduled.key!r}", dates[-1], start)


def warn_of_other_clock(model: Model, subject: str, date: float, start: float) -> None:
    """A date that counts from 0 in a run that counts calendar years."""
    if is_calendar_year(model, start) and not is_calendar_year(model, date) and date < start:
        warn(
            f"{subject} at {date:g} comes long before the run starts, at {start:g}, and so holds throughout; "
            "give its date in the model's time."
        )


def warn_of_cancelled_schedules(
    draws: Inputs, schedules: Sequence[ScheduledParameter], unmoved: Mapping[str, float], start: float, horizon: float
) -> None:
    """A lever that steps in at `start` takes the place of a schedule, which the baseline keeps."""
    for key, value in unmoved.items():
        for date in (start, horizon) if _acting_on(schedules, key) else ():
            kept = _in_force(draws, schedules, date, [key])
            if not np.allclose(kept, value, rtol=1e-6, atol=0):
                warn(
                    f"From {start:g} on, the lever {key!r} replaces its schedule, which the baseline keeps: at "
                    f"{date:g} that gives {kept.mean():g}, but the cheapest mix has {value:g}. Start the lever's "
                    "bounds and its cost from the scheduled value, or make the schedule's level the lever."
                )
                break


def _acting_on(schedules: Sequence[ScheduledParameter], key: str) -> list[ScheduledParameter]:
    return [scheduled for scheduled in schedules if scheduled.key in (key, split_element(key)[0])]


def _matters(
    inputs: Inputs, schedules: Sequence[ScheduledParameter], date: float, key: str, pair: tuple[Number, Number]
) -> bool:
    """Whether two values of `key` give any scheduled parameter different values at `date`."""
    keys = [scheduled.key for scheduled in schedules]
    first, second = (_in_force(with_changes(inputs, inputs.model, {key: it}), schedules, date, keys) for it in pair)
    return bool((first != second).any())


def _in_force(inputs: Inputs, schedules: Sequence[ScheduledParameter], date: float, keys: Sequence[str]) -> np.ndarray:
    def values(changes: Changes) -> list[Number]:
        p = in_force(schedules, date, bind(inputs.model, changes))
        return [value_of(inputs.model, p, key) for key in keys]

    return np.concatenate([np.ravel(part) for part in map_samples(values, select(inputs, slice(_DRAWS_TRIED)))])


def _replaced(schedules: Sequence[ScheduledParameter], key: str, horizon: float) -> str:
    acting = _acting_on(schedules, key)
    scheduled = next((scheduled for scheduled in reversed(acting) if scheduled.schedule._level == "to"), acting[-1])
    return (
        f"{key!r} no longer acts at the horizon, {horizon:g}, since its schedule has replaced it; "
        f"to change the scheduled value, use {scheduled.names[scheduled.schedule._level]!r}."
    )
