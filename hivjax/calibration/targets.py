"""Checks the `data` of a calibration, row by row, and puts it on the model's time axis."""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.calibration.clock import Clock, days_in, other_edges, read_date, read_index, require_days
from hivjax.calibration.losses import LOSSES, Loss
from hivjax.calibration.observed import Observed
from hivjax.errors import InputError, require_known, warn
from hivjax.model.elements import locate_output
from hivjax.model.model import Model, is_calendar_year
from hivjax.model.values import real_array

Source = tuple[str, tuple[int, ...]]  # an output, and one of its elements
MAX_ROWS = 100_000
_SHARE = re.compile(r"(share|fraction|proportion|probability)\b(?!.*( per |/))", re.IGNORECASE)
_NOISY_SHARE = 1.5  # noise can carry a share past 1, but hardly past this


@dataclass(frozen=True, eq=False)
class Target:
    """One series, sorted and without its gaps. A level has the same time as both of its edges."""

    name: str
    observed: Observed
    source: Source
    loss_name: str
    loss: Loss
    labels: pd.Index  # the times as given
    places: list[str]  # where each row came from
    opens: pd.Index | np.ndarray
    closes: pd.Index | np.ndarray

    @property
    def is_integrated(self) -> bool:
        return self.observed.interval is not None and not self.observed.cumulative

    @property
    def times(self) -> np.ndarray:
        """The model's time at each row's label."""
        return self.opens if self.observed.interval == "starting" else self.closes

    @property
    def values(self) -> np.ndarray:
        """The data on the scale of the predictions."""
        return self.loss.values / self.loss.trials

    def unit(self, model: Model) -> str:
        if self.observed.interval is not None:
            return "per interval"
        return model.units.get(self.source[0], "") if self.observed.scale is None else ""

    def describe(self, rows: np.ndarray) -> str:
        more = f" (and {rows.size - 1:,} more)" if rows.size > 1 else ""
        return f"{self.places[rows[0]]} has {self.loss.values[rows[0]]:.10g}{more}"

    def refuse(self, bad: np.ndarray, problem: str) -> None:
        if (rows := np.flatnonzero(bad)).size:
            raise InputError(f"in the data for {self.name!r}, {self.describe(rows)}: {problem}")


def read_targets(model: Model, data: object, loss: str | None, origin: object) -> tuple[list[Target], Clock | None]:
    if not isinstance(data, Mapping | pd.DataFrame) or not len(data.keys()):
        raise InputError("data must map output names to series, such as dict(prevalence=hj.read_series(path))")
    if loss is not None:
        require_known("loss", loss, LOSSES)
    targets = []
    for name, given in data.items():
        try:
            target = _read_target(model, str(name), given if isinstance(given, Observed) else Observed(given), loss)
        except InputError as error:
            raise InputError(f"in the data for {name!r}: {error}") from None
        _check_values(target)
        targets.append(target)
    dated = [target for target in targets if isinstance(target.labels, pd.DatetimeIndex)]
    if origin is None and not dated:
        return [_timed(target, None) for target in targets], None
    for target in targets:
        if not isinstance(target.labels, pd.DatetimeIndex) and is_calendar_year(model, target.closes.min()):
            raise InputError(
                f"the times of {target.name!r} look like calendar years, but beside dates or origin= a number counts "
                "from the date at time 0; give every series dates, or give them all in years, with no origin and "
                "with the start as 'initial.time'"
            )
    if origin is None and len(dated) < len(targets):
        raise InputError(f"{dated[0].name!r} has dates and other series have numbers; give origin=, the date at time 0")
    first = min(target.opens.min() for target in dated) if origin is None else read_date(origin, "origin")
    clock = Clock(first, require_days(model.time_unit))
    return [_timed(target, clock) for target in targets], clock


def check_start(targets: list[Target], latest: float, clock: Clock | None) -> None:
    when = f"{latest:g}" + (f" ({clock.dates([latest])[0]:%Y-%m-%d})" if clock else "")
    for target in targets:
        subject = "its interval begins" if target.observed.interval else "it lies"
        target.refuse(
            target.opens < latest - 1e-9 * abs(latest),
            f"{subject} before the start, which can be as late as {when}; "
            "make 'initial.time' or origin= earlier, or drop that row",
        )


def could_be_share(model: Model, target: Target) -> bool:
    """Whether these are unscaled levels of an output whose unit, if it has one, is that of a share."""
    is_level = target.observed.scale is None and target.loss_name != "binomial" and not target.observed.interval
    return is_level and bool(_SHARE.match(model.units.get(target.source[0]) or "share"))


def check_shares(model: Model, target: Target, predicted: np.ndarray) -> None:
    """Refuse percentages or counts for an output that stayed a share in all these runs."""
    if np.nanmax(np.abs(predicted)) > 1 + 1e-6:
        return
    output, series = target.source[0], target.observed.values
    fix = f"{output!r} is a share, between 0 and 1; for percentages give scale=100 (see hj.Observed)"
    as_read = {value for _, value in series.attrs.get("places", {}).values()}
    if series.attrs.get("percent") and set(series.dropna()) <= as_read:
        target.refuse(target.values > 0, f"the file gives percentages, but {fix}")
    is_declared = output in model.units or output == "prevalence"
    target.refuse(target.values > (1 if is_declared else _NOISY_SHARE), f"{fix}, or the population as scale for counts")


def _read_target(model: Model, name: str, observed: Observed, default_loss: str | None) -> Target:
    output, element = locate_output(model, str(observed.output or name))
    loss_name = observed.loss or default_loss
    if loss_name is None:
        raise InputError(f"it has no loss; give loss=, one of {', '.join(map(repr, LOSSES))}")
    if (loss_name == "binomial") != (observed.trials is not None):
        raise InputError("the loss 'binomial' and trials= go together: give the positives, and the tested as trials")
    if observed.noise is not None and not LOSSES[loss_name].noise_meaning:
        raise InputError(f"the loss {loss_name!r} has no noise parameter; leave out noise=")
    if observed.interval and observed.cumulative is None and output in model.states:
        raise InputError(
            f"{output!r} is a state; give cumulative=True to count its rise over each interval, "
            "or cumulative=False to integrate it"
        )
    series = observed.values
    if len(series) > MAX_ROWS:
        raise InputError(f"it has {len(series):,} rows and the limit is {MAX_ROWS:,}; aggregate it")
    index, places = read_index(series.index), _places(series)
    values = pd.to_numeric(series, errors="coerce").to_numpy(float, na_value=np.nan)
    for bad, problem in (
        (index.isna() | index.isin([np.inf, -np.inf]), "has no finite time"),
        (index.duplicated(), "repeats the time of an earlier row; merge or remove duplicate times"),
        (~np.isfinite(values) & series.notna().to_numpy(), "is not a finite number; use NaN for a gap"),
    ):
        if bad.any():
            raise InputError(f"{places[np.argmax(bad)]} {problem}")
    order = index.argsort()
    kept = np.flatnonzero(~np.isnan(values[order]))
    if not kept.size:
        raise InputError("it holds no values")
    rows = order[kept]
    opens = closes = index[rows]
    if observed.interval:
        sign, width = 1 if observed.interval == "starting" else -1, observed.width
        if np.ndim(width):
            far = other_edges(index[rows], _per_row(width, series, "width")[rows], sign, model.time_unit)
        else:
            far = other_edges(index[order], width, sign, model.time_unit)[kept]
        opens, closes = (opens, far)[::sign]
    trials = None if observed.trials is None else _per_row(observed.trials, series, "trials")[rows]
    _warn_of_years(model, name, series)
    loss = LOSSES[loss_name](values[rows], trials)
    labels = series.index[rows] if index.dtype.kind == "f" else index[rows]
    return Target(name, observed, (output, element), loss_name, loss, labels, [places[i] for i in rows], opens, closes)


def _places(series: pd.Series) -> list[str]:
    """Each row's place in its file if it was read from one, and else in the series."""
    known, file = series.attrs.get("places", {}), series.attrs.get("file")
    return [
        (f"{known[label][0]} of {file}" if label in known else f"row {i + 1}")
        + f" (time {label.removesuffix(' 00:00:00')})"
        for i, label in enumerate(map(str, series.index))
    ]


def _per_row(given: object, series: pd.Series, name: str) -> np.ndarray:
    if isinstance(given, xr.DataArray) and given.ndim == 1 and given.indexes:
        given = given.to_series()
    if isinstance(given, pd.Series):
        if given.index.has_duplicates:
            raise InputError(f"{name} has the time {given.index[given.index.duplicated()][0]} twice; keep one")
        given = given.reindex(series.index)
    array = real_array(given, name)
    if array.shape not in ((), series.shape):
        raise InputError(f"{name} has shape {array.shape}; give one number, or one for each of the {len(series)} rows")
    return np.broadcast_to(array, series.shape)


def _warn_of_years(model: Model, name: str, series: pd.Series) -> None:
    is_yearly = str(series.index.name).casefold() == "year" and series.index.dtype.kind in "iuf"
    if is_yearly and series.index.min() > 1800 and days_in(model.time_unit) not in (None, days_in("year")):
        warn(
            f"the data for {name!r} are indexed by year, but their times are taken as the model's {model.time_unit}s; "
            "index them by date, with pd.to_datetime(series.index, format='%Y')"
        )


def _check_values(target: Target) -> None:
    values, trials, name = target.loss.values, target.loss.trials, repr(target.loss_name)
    if target.loss.is_for_counts:
        target.refuse(values < 0, f"a count under {name} cannot be negative; mend it, or use 'normal'")
        fractional = np.abs(values - values.round()) > 1e-9 * np.maximum(values, 1)
        target.refuse(fractional, f"a count under {name} must be whole; give counts, or use 'normal' or 'lognormal'")
    if target.loss_name == "binomial":
        target.refuse(~((trials >= 1) & (trials % 1 == 0)), "its trials must be a whole number of at least 1")
        target.refuse(values > trials, "that is more than its trials")
    if target.loss_name == "lognormal":
        target.refuse(values <= 0, f"{name} needs values above zero; use 'normal' or 'poisson', or drop the row")
    if target.loss_name == "mape":
        target.refuse(values == 0, f"{name} divides by each value, so none may be zero; use 'sse', or drop the row")


def _timed(target: Target, clock: Clock | None) -> Target:
    def times(edges: pd.Index) -> np.ndarray:
        return clock.times(edges) if clock and isinstance(edges, pd.DatetimeIndex) else edges.to_numpy(float)

    return dataclasses.replace(target, opens=times(target.opens), closes=times(target.closes))
