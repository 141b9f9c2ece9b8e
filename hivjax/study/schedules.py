"""Schedules as a study file writes them: `cleaning = { kind = "ramp", start = 5, end = 7, to = 0.85 }`."""

from typing import Any

from hivjax.errors import InputError, unknown_name
from hivjax.interventions.courses import Course, Ramp, Step, Table
from hivjax.interventions.schedules import schedule
from hivjax.model import Model
from hivjax.study.schema import Keys, join_dotted, validate
from hivjax.study.study import key


class _Levels(Keys):
    kind: str
    to: float | list[Any] | None = None
    factor: float | list[Any] | None = None


class _Step(_Levels):
    start: float
    end: float | None = None


class _Ramp(_Levels):
    start: float
    end: float


class _Table(_Levels):
    times: list[float]
    between: str = "linear"


_KINDS: dict[str, tuple[type[_Levels], type[Course]]] = dict(
    step=(_Step, Step), ramp=(_Ramp, Ramp), table=(_Table, Table)
)


def scheduled_model(model: Model, table: dict[str, Any] | None) -> Model:
    """The model with the schedules of [model.schedule]."""
    if not table:
        return model
    changes = read_changes(table)
    for name, change in changes.items():
        if change is join_dotted(table)[name]:
            raise InputError(f'{name}: expected a schedule, such as {{ kind = "step", start = 5, to = 0.8 }}')
    return schedule(model, changes)


def read_changes(table: dict[str, Any]) -> dict[str, Any]:
    """A table of changes by parameter, with its inline tables read as courses. Plain values stay as they are."""
    changes = {}
    for name, given in join_dotted(table).items():
        items = given if isinstance(given, list) else [given]
        with key(name):
            changes[name] = list(map(_course, items)) if any(isinstance(item, dict) for item in items) else given
    return changes


def _course(table: Any) -> Course:
    if not isinstance(table, dict) or "kind" not in table:
        raise InputError('a schedule needs a kind: add kind = "step", "ramp" or "table"')
    if (kind := str(table["kind"]).casefold()) not in _KINDS:
        raise InputError(unknown_name("kind of schedule", table["kind"], _KINDS))
    schema, course = _KINDS[kind]
    return course(**{name: value for name, value in validate(schema, table) if name != "kind"})
