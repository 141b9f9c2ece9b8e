"""Maps calendar dates to a model's time, and finds the interval that each count covers."""

import datetime
import numbers
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hivjax.errors import InputError
from hivjax.model.values import real_array

DAYS_IN = dict(hour=1 / 24, day=1.0, week=7.0, month=365.25 / 12, quarter=365.25 / 4, year=365.25)
_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class Clock:
    origin: pd.Timestamp  # the date at time 0
    days: float  # in one unit of time

    def times(self, dates: pd.Index) -> np.ndarray:
        return np.asarray((dates - self.origin) / _DAY, float) / self.days

    def dates(self, times: np.ndarray | list[float]) -> pd.DatetimeIndex:
        return self.origin + pd.to_timedelta(np.round(np.asarray(times) * self.days * 86400), unit="s")


def days_in(time_unit: str | None) -> float | None:
    return DAYS_IN.get(str(time_unit).strip().casefold().removesuffix("s"))


def require_days(time_unit: str | None) -> float:
    if (days := days_in(time_unit)) is None:
        raise InputError(
            f"the data have dates, but the model's time_unit is {time_unit!r}; "
            f"use model.replace(time_unit=...) with one of {', '.join(map(repr, DAYS_IN))}"
        )
    return days


def read_date(given: object, label: str) -> pd.Timestamp:
    try:
        date = datetime.datetime.fromisoformat(given) if isinstance(given, str) else given
        if isinstance(date, datetime.date | np.datetime64) and not pd.isna(date):
            return pd.Timestamp(date).tz_localize(None)
    except ValueError:
        pass
    raise InputError(f"{label} must be a date, such as '2014-11-09', not {given!r:.80}")


def read_index(index: pd.Index) -> pd.Index:
    """An index as floats or as dates."""
    if isinstance(index, pd.PeriodIndex):
        raise InputError("its index holds periods; use series.to_timestamp(), with interval='starting' for counts")
    if index.inferred_type in ("datetime64", "datetime", "date"):
        return pd.DatetimeIndex(index).tz_localize(None)
    if index.inferred_type not in ("integer", "floating", "mixed-integer-float", "empty"):
        raise InputError(f"its index must hold numbers or dates, not {index[0]!r}; use pd.to_datetime or pd.to_numeric")
    return pd.Index(index.to_numpy(float, na_value=np.nan))


def other_edges(labels: pd.Index, width: object, sign: int, time_unit: str | None) -> pd.Index:
    """The far edge of each interval: after its label if `sign` is 1, before it if −1. `labels` are sorted."""
    is_dated = isinstance(labels, pd.DatetimeIndex)
    if width is None:
        return labels + sign * ((_calendar_spacing(labels) if is_dated else None) or _spacing(labels))
    if isinstance(width, str | datetime.timedelta | np.timedelta64):
        width = _duration(width) / _DAY / require_days(time_unit)
    widths = real_array(width, "width")
    if isinstance(width, bool) or not (np.isfinite(widths) & (widths > 0)).all():
        raise InputError(f"width must be positive, not {width if isinstance(width, numbers.Real) else widths.min()}")
    if is_dated:
        return labels + sign * pd.to_timedelta(np.round(widths * require_days(time_unit) * 86400), unit="s")
    return labels + sign * widths


def _duration(width: str | datetime.timedelta | np.timedelta64) -> pd.Timedelta:
    try:
        # To pandas "7" is seven nanoseconds, and "1m" a minute.
        if (duration := pd.Timedelta(width)) >= pd.Timedelta(hours=1):
            return duration
        problem = f"it reads as {duration}, under an hour"
    except ValueError as error:
        problem = str(error)
    raise InputError(f"cannot use width={width!r} ({problem}); give a number of time units, or '7D'")


def _calendar_spacing(dates: pd.DatetimeIndex) -> pd.DateOffset | None:
    """The spacing in calendar months, if the dates are on one day of the month or on its last."""
    months = np.diff(dates.year * 12 + dates.month)
    if not months.size or months.min() == 0 or (months % months.min()).any():
        return None
    if dates.is_month_end.all():
        return pd.offsets.MonthEnd(int(months.min()))
    return pd.DateOffset(months=int(months.min())) if dates.day.nunique() == 1 else None


def _spacing(labels: pd.Index) -> float | pd.Timedelta:
    """The least gap between labels. Wider gaps must be multiples of it, and then hold missing rows."""
    if len(labels) < 2:
        raise InputError("one row does not show how long its interval is; give width=")
    gaps = labels[1:] - labels[:-1]
    multiples = np.asarray(gaps / gaps.min(), float)
    if (uneven := np.flatnonzero(np.abs(multiples - multiples.round()) > 1e-6 * multiples)).size:
        raise InputError(
            f"its rows are unevenly spaced, as after {labels[uneven[0]]}, so the intervals are unclear; give width="
        )
    if 2 * np.sum(multiples < 1.5) < len(multiples):
        raise InputError("most of its rows have a gap between them, so the intervals are unclear; give width=")
    return gaps.min()
