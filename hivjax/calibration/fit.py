"""The result of `hj.calibrate`."""

import functools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.calibration.clock import Clock, read_date
from hivjax.calibration.levenberg_marquardt import Minima
from hivjax.calibration.objective import Objective
from hivjax.calibration.uncertainty import bands, posterior
from hivjax.calibration.uncertainty.fisher_information import FlatDirection, flat_directions
from hivjax.calibration.uncertainty.held_quantity import read_name
from hivjax.calibration.uncertainty.nuts import NutsSettings
from hivjax.calibration.uncertainty.profile_likelihood import Profile, trace_profile
from hivjax.calibration.unknowns import NOISE
from hivjax.display import card
from hivjax.engine.result_attributes import attributes
from hivjax.errors import InputError, read_probability, warn
from hivjax.model.values import real_array
from hivjax.precision import methods_in_float64

_ROWS_PER_UNKNOWN = 5  # with fewer, a fitted noise parameter comes out too small
_BINDING = 1e-6


@methods_in_float64
class Fit:
    """The best fit, how it was found, and what the data leave open.

    Attributes:
        best: the fitted value of each name in the space.
        loss: the loss there, summed over the series. For a likelihood it is the negative log-likelihood.
        nuisance: the fitted "scale.<series>" and "noise.<series>".
        parameters: `best` with the fixed parameters and the start time, ready for `hj.simulate`.
        reached, failed: how many starts came to the best loss, and how many could not be run.
        on_bound: "lower" or "upper" for each estimate that sits on a bound.
        model: the model that was fitted.
        origin: the date at time 0, or None.
        attrs: the version, seed and solver settings.
    """

    def __init__(self, objective: Objective, clock: Clock | None, starts: np.ndarray, found: Minima, seed: int) -> None:
        self._objective, self._clock, self._starts, self._found = objective, clock, starts, found
        unknowns, winner = objective.unknowns, int(np.argmin(found.loss))
        self._point, self._converged = found.points[winner], bool(found.converged[winner])
        self._values = unknowns.values(self._point)
        self._measure = objective.measure(self._values[None])
        self.model, self.origin = unknowns.model, clock.origin if clock else None
        self._is_likelihood = objective.is_likelihood
        self._losses = {target.name: target.loss_name for target in objective.targets}
        self._units = {target.name: target.unit(self.model) for target in objective.targets}
        self.loss = float(found.loss[winner])
        estimates = dict(zip(unknowns.names, self._values.tolist(), strict=True))
        self.best = {key: estimates.pop(key) for key in unknowns.keys}
        self.nuisance = estimates | {
            NOISE + target.name: noise.item()
            for target, noise in zip(objective.targets, self._measure.noise, strict=True)
            if NOISE + target.name in objective.noise_ranges
        }
        self.parameters = {key: value if np.ndim(value) else float(value) for key, value in objective.fixed.items()}
        self.parameters |= self.best
        self.reached = int(np.sum(found.loss <= self.loss + objective.resolution(self.loss)))
        self.failed = int(np.sum(~np.isfinite(found.loss)))
        self.on_bound = unknowns.bounds_reached(self._point) | {
            name: ("lower", "upper")[limits.index(self.nuisance[name])]
            for name, limits in objective.noise_ranges.items()
            if self.nuisance[name] in limits
        }
        self.attrs = dict(model=self.model.name, **attributes(objective.options, self._measure.runs, seed))
        self._profiles: dict[tuple[str, float], Profile] = {}
        for note in [*self._impossible_rows(), *sorted(self._measure.runs.cautions)]:
            warn(note)

    @property
    def estimates(self) -> pd.DataFrame:
        """Every estimate, with the bounds and the scale of its search."""
        unknowns = self._objective.unknowns
        limits = dict(zip(unknowns.names, zip(unknowns.low, unknowns.high, unknowns.is_log, strict=True), strict=True))
        limits |= {name: (*pair, True) for name, pair in self._objective.noise_ranges.items()}
        rows = [
            (name, value, unknowns.units.get(name, ""), *limits[name], self.on_bound.get(name, ""))
            for name, value in (self.best | self.nuisance).items()
        ]
        columns = ["parameter", "estimate", "unit", "lower_bound", "upper_bound", "log_scale", "on_bound"]
        return pd.DataFrame(rows, columns=columns).set_index("parameter")

    @property
    def starts(self) -> xr.Dataset:
        """Where each start began and ended, and its loss (NaN if it failed), best first."""
        unknowns, found = self._objective.unknowns, self._found
        order, axes = np.argsort(found.loss, kind="stable"), ("start", "parameter")
        variables = dict(
            loss=("start", np.where(np.isfinite(found.loss), found.loss, np.nan)),
            converged=("start", found.converged),
            began=(axes, self._starts),
            ended=(axes, unknowns.values(found.points)),
        )
        coordinates = dict(start=np.arange(order.size), parameter=list(unknowns.names))
        return xr.Dataset(variables, coordinates, self.attrs).isel(start=order)

    @functools.cached_property
    def flat_directions(self) -> list[FlatDirection]:
        """The combinations of unknowns that the Fisher information at the best fit does not pin down."""
        return flat_directions(self._objective, self._values, self._measure)

    @functools.cached_property
    def warnings(self) -> list[str]:
        """Reasons to doubt the best fit or its intervals."""
        objective, notes = self._objective, [*self._impossible_rows(), *sorted(self._measure.runs.cautions)]
        if not self._converged:
            notes.append("The best start was still improving when the search stopped.")
        if self.reached == 1 < len(self._starts):
            notes.append("Only one start reached the best loss, so a better fit may exist; use more starts.")
        if objective.noise_ranges and objective.row_count < _ROWS_PER_UNKNOWN * self._values.size:
            notes.append(
                f"With {objective.row_count} rows of data for {self._values.size} unknowns the noise is "
                "underestimated, so profile intervals are too narrow."
            )
        return notes

    @functools.cached_property
    def notes(self) -> list[str]:
        """Plain sentences on the bounds and constraints that the fit meets, and on its flat directions."""
        objective, notes = self._objective, []
        if self.on_bound:
            listed = ", ".join(f"{name} ({side})" for name, side in self.on_bound.items())
            notes.append(f"Estimates on a bound, which the bound sets and not the data: {listed}.")
        margins, slopes = (part[0] for part in objective.margins(self._point[None]))
        if (binding := margins < _BINDING * np.linalg.norm(slopes, axis=1)).any():
            labels = dict.fromkeys(np.array(objective.unknowns.margin_labels())[binding].tolist())
            notes.append(f"The fit lies on the edge of a constraint: {', '.join(labels)}.")
        notes += [f"Not determined by the data: {direction}." for direction in self.flat_directions]
        return notes

    def times(self, dates: Any) -> np.ndarray | float:
        """The model's time at a date, or an array of them for several."""
        listed = pd.DatetimeIndex([read_date(date, "each of dates") for date in (dates if np.ndim(dates) else [dates])])
        times = self._require_clock().times(listed)
        return times if np.ndim(dates) else times.item()

    def dates(self, times: object) -> pd.DatetimeIndex | pd.Timestamp:
        """The date at a time of the model, or an index of them for several."""
        clock, array = self._require_clock(), real_array(times, "times")
        try:
            dates = clock.dates(array.ravel())
        except (OverflowError, ValueError):
            raise InputError(f"times reach beyond the calendar; they count from {self.origin:%Y-%m-%d}") from None
        return dates if array.ndim else dates[0]

    def compare(self, posterior: object = None, *, confidence: float = 0.95, seed: int = 0) -> pd.DataFrame:
        """One row for each row of data: `series`, `time`, `observed`, `fitted` and `residual`.

        Under a likelihood `low` and `high` bound where new data would fall, at the best fit or over `posterior`.
        With `posterior`, `fitted_low` and `fitted_high` are the credible band of the prediction itself.
        """
        return bands.compare(self._objective, self._measure, self._clock, posterior, confidence, seed)

    def profile(self, name: str, *, confidence: float = 0.95) -> Profile:
        """The least loss at each value of a fitted parameter, a scale factor, "R0" or "endemic.<name>"."""
        key = (read_name(self._objective, name), read_probability("confidence", confidence))
        if key not in self._profiles:
            self._profiles[key] = trace_profile(self._objective, self._found, *key)
        return self._profiles[key]

    def posterior(
        self, *, draws: int = 150, warmup: int = 100, chains: int = 16, target_accept: float = 0.9, seed: int = 0
    ) -> Any:
        """Sample with NumPyro's NUTS, with the space as the prior. `draws` and `warmup` are for each chain.

        Returns ArviZ data. Its group `diagnostics` holds `r_hat`, `ess_bulk`, `ess_tail` and `divergences`.
        """
        settings = NutsSettings(draws, warmup, chains, target_accept, seed)
        return posterior.sample(self._objective, self._found, settings, self.attrs)

    def draws(self, posterior: object, n: int | None = None) -> xr.Dataset:
        """`n` evenly spaced draws, by default all, with the fixed parameters: the `parameters` of a forecast."""
        return bands.as_parameters(self._objective, posterior, n)

    def __repr__(self) -> str:
        estimates = (f"  {name} = {value:.6g}" for name, value in (self.best | self.nuisance).items())
        return "\n".join([self._headline(), *estimates, *self.warnings, *self.notes])

    def _repr_html_(self) -> str:
        table = self.estimates.drop(columns="log_scale").reset_index()
        columns = [name.replace("_", " ") for name in table.columns]
        return card(self._headline(), [*self.warnings, *self.notes], columns, table.itertuples(index=False))

    def _headline(self) -> str:
        losses = ", ".join(dict.fromkeys(self._losses.values()))
        skipped = f", {self.failed} failed" if self.failed else ""
        return (
            f"Fit of {self.model.name}: loss {self.loss:.6g} ({losses}); "
            f"{self.reached} of {len(self._starts)} starts reached it{skipped}"
        )

    def _impossible_rows(self) -> list[str]:
        notes = []
        for target, (predicted,) in zip(self._objective.targets, self._measure.predictions, strict=True):
            if (rows := np.flatnonzero(target.loss.rules_out(predicted))).size:
                notes.append(
                    f"In the data for {target.name!r}, {target.describe(rows)}, which is impossible under "
                    f"{target.loss_name!r} where the best fit predicts {predicted[rows[0]]:.3g}. The loss, the noise "
                    "and the intervals cannot be trusted; start the run earlier ('initial.time' or origin=), fit the "
                    "starting value, or drop the row."
                )
        return notes

    def _require_clock(self) -> Clock:
        if self._clock is None:
            raise InputError("this fit has no calendar; give hj.calibrate data with dates, or origin=")
        return self._clock
