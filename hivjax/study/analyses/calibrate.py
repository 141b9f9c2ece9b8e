"""The [calibrate] table: a fit to data files, with profiles and, if asked for, the posterior."""

import datetime
import math
from typing import Annotated, Any, Literal

import pandas as pd
from pydantic import BeforeValidator, Field

import hivjax as hj
from hivjax.calibration.calibrate import prepare
from hivjax.calibration.fit import Fit
from hivjax.calibration.uncertainty.held_quantity import read_name
from hivjax.calibration.uncertainty.nuts import NutsSettings
from hivjax.calibration.uncertainty.posterior import require_sampler
from hivjax.calibration.uncertainty.profile_likelihood import Profile
from hivjax.calibration.unknowns import MAX_STARTS
from hivjax.dynamics import timeless_outputs
from hivjax.errors import InputError, listing
from hivjax.model.inputs import override
from hivjax.model.model import is_calendar_year
from hivjax.model.values import START_TIME
from hivjax.study.report.citations import LATIN_HYPERCUBE
from hivjax.study.report.section import Section
from hivjax.study.schema import Count, Keys, Names, Pair, Probability, Seeded, SolverKeys, key
from hivjax.study.study import Keywords, Study, solver_options
from hivjax.study.wording import exact, moment, number

_PROFILED_BY_DEFAULT = 12
_SWITCH = BeforeValidator(lambda value: {} if value is True else None if value is False else value)
_LOSS_NAMES = dict(
    sse="sum of squared errors",
    mape="mean absolute percentage error",
    lognormal="log-normal",
    poisson="Poisson",
    negative_binomial="negative binomial",
)
_PROFILE_CITATION = (
    "Raue A, Kreutz C, Maiwald T, Bachmann J, Schilling M, Klingmüller U, Timmer J (2009). Structural and practical "
    "identifiability analysis of partially observed dynamical models by exploiting the profile likelihood. "
    "Bioinformatics 25:1923–1929."
)
_NUTS_CITATION = (
    "Hoffman MD, Gelman A (2014). The No-U-Turn sampler: adaptively setting path lengths in Hamiltonian Monte Carlo. "
    "Journal of Machine Learning Research 15:1593–1623."
)


class _Reading(Keys):
    """The arguments of `hj.read_series`."""

    file: str
    time: str | None = None
    value: str | None = None
    where: dict[str, str | int | float] | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    censored: str | None = None


class _Series(_Reading):
    """Those of `hj.Observed` too. `trials` may name a column of the same file."""

    loss: str | None = None
    scale: float | Pair | None = None
    noise: float | Pair | None = None
    trials: Count | str | None = None
    interval: Literal["starting", "ending"] | None = None
    width: float | str | None = None
    cumulative: bool | None = None
    output: str | None = None


class _Sampling(Keys):
    draws: Count = 150
    warmup: Count = 100
    chains: Count = 16
    target_accept: Probability = 0.9


class Schema(SolverKeys, Seeded):
    data: Annotated[dict[str, _Series], Field(min_length=1)]
    space: dict[str, object] | None = None
    loss: str | None = None
    starts: Annotated[Count, Field(le=MAX_STARTS)] = 64
    origin: datetime.date | str | None = None
    profiles: Names | list[str] | None = None
    confidence: Probability = 0.95
    posterior: Annotated[_Sampling | None, _SWITCH] = None


def check(study: Study, table: Schema) -> None:
    data, space, solver = _data(study, table), _space(study, table), vars(solver_options(table))
    parameters = _parameters(study, table, data, space)
    objective, _ = prepare(study.model, data, space, table.loss, parameters, table.origin, solver)
    with key("profiles"):
        for name in table.profiles or ():
            read_name(objective, name)
    if table.posterior:
        with key("posterior"):
            NutsSettings(**dict(table.posterior), seed=0)
            require_sampler(objective)


def run(study: Study, table: Schema) -> Section:
    data, space = _data(study, table), _space(study, table)
    arguments = study.arguments(table, "data", "space", "profiles", "confidence", "posterior")
    arguments["parameters"] = _parameters(study, table, data, space)
    fit = hj.calibrate(study.model, data, space, **arguments)
    posterior = fit.posterior(**dict(table.posterior), seed=arguments["seed"]) if table.posterior else None
    section = Section("Calibration", result=fit, notes=list(fit.notes), citations=[LATIN_HYPERCUBE])
    losses = listing(_LOSS_NAMES.get(name, name) for name in dict.fromkeys(fit._losses.values()))
    measure = "negative log-likelihood" if fit._is_likelihood else "loss"
    unit = "%" * (set(fit._losses.values()) == {"mape"})
    estimates = listing(f"{name} = {_estimate(fit, name)}" for name in fit.best)
    section.findings.append(
        f"The best fit to {listing(fit._losses)} has {estimates}. Its {measure} is {number(fit.loss, 4)}{unit} "
        f"({losses}), which {fit.reached:,} of {table.starts:,} starts reached."
    )
    section.methods = (
        f"We fitted {listing([*fit.best, *fit.nuisance], 30)} by minimising the {measure} ({losses}) with a bounded "
        f"Levenberg–Marquardt search on exact sensitivities, from {table.starts:,} points of a Latin hypercube "
        "(McKay et al. 1979)."
    )
    if START_TIME not in fit.best:
        section.methods += f" Fitted runs started at {moment(fit.parameters[START_TIME], study.model.time_unit)}."
    section.results = dict(best=fit.best, nuisance=fit.nuisance, loss=fit.loss, reached=fit.reached, failed=fit.failed)
    section.results |= dict(on_bound=fit.on_bound, flat_directions=[item.changes for item in fit.flat_directions])
    if fit.origin is not None:
        section.results["origin"] = f"{fit.origin:%Y-%m-%d}"
        section.notes.append(f"Time 0 is {fit.origin:%Y-%m-%d}.")

    band = ", with the band in which new data would fall" if fit._is_likelihood else ""
    band += ", given the best estimates" if band and posterior is None else ""
    section.add_figure("fit", hj.plots.fitted(fit, posterior, confidence=table.confidence), f"Data and best fit{band}.")
    section.add_figure("residuals", hj.plots.residuals(fit), "Residuals. A long stretch of one sign is a misfit.")
    if fit.reached + fit.failed < table.starts:
        section.add_figure("starts", hj.plots.starts(fit), "The final loss of each start. A flat step is one optimum.")
    section.add_table("estimates", fit.estimates, "The best fit, and the bounds of the search.")
    section.add_table("fit", fit.compare(posterior, confidence=table.confidence), "Data and fit.", shown=False)
    if profiles := [fit.profile(name, confidence=table.confidence) for name in _profiled(fit, table, section)]:
        _add_profiles(section, fit, profiles)
        caption = "The least loss at each value. Values under the dashed line fit about as well as the best."
        if any(item.limited_by and any(item.open) for item in profiles):
            caption += " Where a curve rises at an open end, another parameter has met its bound."
        section.add_figure("profiles", hj.plots.profiles(profiles), caption)
    section.warnings += fit.warnings  # after that of R0
    if posterior is not None:
        _add_posterior(section, posterior, table.confidence)
        section.add_figure("pairs", hj.plots.pairs(posterior), "Draws from the posterior, pair by pair.")
    return section


def _estimate(fit: Fit, name: str) -> str:
    """With more digits where the bounds are close, as those of a calendar year are."""
    value, unit, low, high = fit.estimates.loc[name, ["estimate", "unit", "lower_bound", "upper_bound"]]
    more = int(math.log10(max(abs(value) / (high - low), 1.0)))
    return f"{exact(value, 4 + more) if more else number(value)} {unit}".rstrip()


def _space(study: Study, table: Schema) -> Any:
    if table.space is None and study.space is None:
        raise InputError("nothing says what to fit; add a [calibrate.space] table with lines like name = [low, high]")
    with key("space"):
        return study.space if table.space is None else study.read_space(table.space)


def _parameters(study: Study, table: Schema, data: dict[str, hj.Observed], space: Any) -> dict[str, Any]:
    """A fit's runs start where the study's other runs do, unless the table sets or fits its own start."""
    parameters, start = study.parameters_for(table), study.start
    if start is None or study.times is None or START_TIME in (*override({}, table.parameters), *space):
        return parameters
    own_start = f"or give this table its own start, as in parameters = {{ {START_TIME} = ... }}"
    for name, observed in data.items():
        first = observed.values.index.min()
        if isinstance(first, datetime.date):
            if is_calendar_year(study.model, start):
                raise InputError(
                    f"data.{name}: its dates count from time 0 at `origin`, but runs start at {start:g}; "
                    f"write its times as decimal years, such as 2004.5, {own_start}"
                )
        elif first > study.times[-1]:
            raise InputError(
                f"data.{name}: it begins at {first:g}, after [time] has run from {start:g} to {study.times[-1]:g}; "
                f"put [time] on the data's scale, {own_start}"
            )
    return parameters


def _data(study: Study, table: Schema) -> dict[str, hj.Observed]:
    data = {}
    for name, series in table.data.items():
        with key(f"data.{name}"):
            keywords = dict(series)
            reading = {field: keywords.pop(field) for field in _Reading.model_fields}
            path = study.files.find(reading.pop("file"))
            if isinstance(series.trials, str):
                tested: Keywords = reading | dict(value=series.trials)
                keywords["trials"] = hj.read_series(path, **tested)
            data[name] = hj.Observed(hj.read_series(path, **reading), **keywords)
    return data


def _profiled(fit: Fit, table: Schema, section: Section) -> list[str]:
    """R0 if the model has one, whatever else is asked for, since the report must say when it is not determined."""
    names = list(fit.best)[:_PROFILED_BY_DEFAULT] if table.profiles is None else table.profiles
    if fit.model.new_infections is not None:
        try:
            timeless_outputs.check(fit.model, ("R0",), solver_options(table))
            fit.profile("R0", confidence=table.confidence)
            names = ["R0", *names]
        except InputError as error:
            section.notes.append(f"R0 has no profile: {error}.")
    return list(dict.fromkeys(names))


def _add_profiles(section: Section, fit: Fit, profiles: list[Profile]) -> None:
    for profile in profiles:
        if profile.name == "R0":
            (section.findings if profile.determined else section.warnings).append(str(profile))
        elif profile.limited_by or profile.failed.any():
            section.notes.append(str(profile))
    if vague := [item.name for item in profiles if not item.determined and item.name != "R0"]:
        section.findings.append(f"The data do not determine {listing(vague)}.")
    summary = pd.DataFrame(
        [(item.name, item.estimate, *item.plausible, *item.open, item.determined) for item in profiles],
        columns=["quantity", "estimate", "low", "high", "open_below", "open_above", "determined"],
    ).set_index("quantity")
    section.results["profiles"] = summary
    if fit._is_likelihood:
        caption = f"{100 * profiles[0].confidence:g}% profile-likelihood intervals."
        section.methods += " Intervals are from the profile likelihood (Raue et al. 2009)."
    else:
        caption = "Ranges whose loss is within 10% of the best. They are not confidence intervals."
        section.methods += " We profiled the loss (Raue et al. 2009), which is no likelihood and gives no intervals."
    section.citations.append(_PROFILE_CITATION)
    section.add_table("profiles", summary, f"{caption} An open end is set by the search's bounds, not by the data.")
    curves = pd.concat({item.name: item.to_frame() for item in profiles}, names=["quantity", "point"])
    section.add_table("profile curves", curves, "The points of each profile.", shown=False)


def _add_posterior(section: Section, posterior: Any, confidence: float) -> None:
    draws = pd.DataFrame({name: item.values.ravel() for name, item in posterior.posterior.data_vars.items()})
    summary = draws.quantile([0.5, (1 - confidence) / 2, (1 + confidence) / 2]).T
    summary = summary.set_axis(["median", "low", "high"], axis=1).rename_axis("parameter")
    summary = summary.assign(**{name: posterior.diagnostics[name].values for name in ("r_hat", "ess_bulk", "ess_tail")})
    divergences = int(posterior.diagnostics["divergences"])
    section.results |= dict(posterior=summary, divergences=divergences)
    section.add_table(
        "posterior",
        summary,
        f"Posterior medians and {100 * confidence:g}% credible intervals from {len(draws):,} draws, with "
        f"{divergences:,} divergences and an R-hat of at most {number(summary.r_hat.max())}.",
    )
    section.add_table("draws", draws, "Draws from the posterior.", shown=False)
    section.methods += (
        " We sampled the posterior, with the fitted parameters' ranges or distributions as priors, by NumPyro's "
        "No-U-Turn sampler (Hoffman and Gelman 2014)."
    )
    section.citations.append(_NUTS_CITATION)
