"""Schedules as a study file writes them: `cleaning = { kind = "ramp", start = 5, end = 7, to = 0.85 }`."""

import numpy as np

from hivjax.errors import InputError, unknown_name, warn
from hivjax.interventions.schedule import schedule
from hivjax.model.model import Model
from hivjax.model.schedules import Ramp, Schedule, Step, Table
from hivjax.study.schema import Keys, join_dotted, key, validate
from hivjax.study.study import Study
from hivjax.study.wording import exact


class _LevelsKeys(Keys):
    kind: str
    to: float | list[object] | None = None
    factor: float | list[object] | None = None


class _StepKeys(_LevelsKeys):
    start: float
    end: float | None = None


class _RampKeys(_LevelsKeys):
    start: float
    end: float


class _TableKeys(_LevelsKeys):
    times: list[float]
    between: str = "linear"


_KINDS: dict[str, tuple[type[_LevelsKeys], type[Schedule]]] = dict(
    step=(_StepKeys, Step), ramp=(_RampKeys, Ramp), table=(_TableKeys, Table)
)


def scheduled_model(model: Model, table: dict[str, object]) -> Model:
    """The model with the schedules of [model.schedule]."""
    if not table:
        return model
    changes = read_changes(table)
    for name, change in changes.items():
        if change is join_dotted(table)[name]:
            raise InputError(f'{name}: expected a schedule, such as {{ kind = "step", start = 5, to = 0.8 }}')
    return schedule(model, changes)


def read_changes(table: dict[str, object]) -> dict:
    """A table of changes by parameter, with its inline tables read as schedules. Plain values stay as they are."""
    changes = {}
    for name, given in join_dotted(table).items():
        items = given if isinstance(given, list) else [given]
        with key(name):
            changes[name] = list(map(_schedule, items)) if any(isinstance(item, dict) for item in items) else given
    return changes


def describe_changes(table: dict[str, object]) -> str:
    """A table of changes in words, such as `cleaning changed to 0.8 at 5`."""
    phrases = []
    for name, given in join_dotted(table).items():
        items = given if isinstance(given, list) and any(isinstance(item, dict) for item in given) else [given]
        phrases.append(f"{name} {' and '.join(map(_described, items))}")
    return "; ".join(phrases) or "nothing changed"


def warn_of_dates_outside(study: Study, end: float) -> None:
    """As when the schedule is in calendar years and [time] is not, or the reverse."""
    values, start = {**study.model.parameters, **study.parameters}, study.start
    for item in study.model.schedules:
        dates = np.asarray(item.dates(values))
        if start is not None and (dates.min() > end or dates.max() < start):
            warn(
                f"[model] schedules {item.key} at {dates.min():g}, outside the run from {start:g} to {end:g}, so it "
                "does not change during the run. Give the schedule's dates in the times of [time]."
            )


def _described(change: object) -> str:
    if not isinstance(change, dict):
        return f"was {exact(change)} throughout"
    level = f"to {exact(change['to'])}" if "to" in change else f"by a factor of {exact(change['factor'])}"
    if "times" in change:
        manner = "steadily" if change.get("between", "linear") == "linear" else "in steps"
        return f"changed {manner} {level} at {exact(change['times'])}"
    start, end = exact(change["start"]), exact(change["end"]) if "end" in change else None
    if change["kind"].casefold() == "ramp":
        return f"changed steadily {level} between {start} and {end}"
    return f"changed {level} at {start}" + f" and back at {end}" * (end is not None)


def _schedule(table: object) -> Schedule:
    if not isinstance(table, dict) or "kind" not in table:
        raise InputError('a schedule needs a kind: add kind = "step", "ramp" or "table"')
    if (kind := str(table["kind"]).casefold()) not in _KINDS:
        raise InputError(unknown_name("kind of schedule", table["kind"], _KINDS))
    schema, build = _KINDS[kind]
    return build(**{name: value for name, value in validate(schema, table) if name != "kind"})
