"""What the sensitivity tables share: their findings, figures and tables, and the comparison that closes a study."""

import itertools
from collections.abc import Callable

import pandas as pd
import xarray as xr

from hivjax.errors import listing
from hivjax.sampling.space import Space
from hivjax.sensitivity.dgsm import fails_to_bound
from hivjax.sensitivity.experiments.experiment import Experiment
from hivjax.sensitivity.ranking import METHODS, compare_rankings, method_of, ranking, scalar_outputs, shared_times
from hivjax.study.report.section import Section, require_reportable
from hivjax.study.schema import Outputs, Probability, Sampled
from hivjax.study.study import Keywords, Study
from hivjax.study.wording import moment, number, percent

_FINDINGS, _DRAWN, _DESCRIBED, _LEADERS = 3, 6, 200, 3
_SHARES = "S1 is a parameter's share of the variance alone, and ST its share with its interactions"
_COLUMNS = dict(
    elasticities="An elasticity is the per cent change in the output for a 1% rise in the parameter",
    prcc="The partial rank correlation is prcc, and p_value is its two-sided test against 0",
    sobol=_SHARES,
    efast=_SHARES,
    morris="The elementary effects have the mean mu, the mean size mu_star and the standard deviation sigma",
    dgsm="The mean squared derivative is nu, and ST_bound is the most that the total Sobol index can be",
)
_NAMED = 3
_DRIVING = 0.2  # of the leader's index
_NEGLIGIBLE_SHARE = 0.01  # of the variance
_NEGLIGIBLE_EFFECT = 0.05  # of the largest μ*

_REASONS = dict(
    sobol=f"a total index under {_NEGLIGIBLE_SHARE}",
    dgsm=f"a bound under {_NEGLIGIBLE_SHARE}",
    efast=f"a total index within {_NEGLIGIBLE_SHARE} of the dummy's",
    morris=f"a μ* under {percent(_NEGLIGIBLE_EFFECT)} of the largest",
)

Draw = Callable[[Section, str, xr.Dataset, str], None]  # adds figures, given an output, its result and "R0 at year 9"


class GlobalTable(Outputs, Sampled):
    confidence: Probability = 0.95


def arguments(study: Study, table: Outputs, *without: str) -> Keywords:
    return dict(outputs=study.headline_outputs(table)) | study.arguments(table, *without)


def experiment(study: Study, table: GlobalTable, space: Space | None = None, statistics: int = 6) -> Experiment:
    """Check what every global method takes. Nothing runs."""
    runner = study.runner(table, study.headline_outputs(table))
    space, given = study.require_space() if space is None else space, study.arguments(table)
    require_reportable(runner.numbers_per_run * len(space) * statistics)
    return Experiment(study.model, space, given.get("times"), given["parameters"], runner.outputs, given["seed"], {})


def report(study: Study, title: str, result: xr.Dataset, bars: str, more: Draw | None = None) -> Section:
    """A section with a sentence, figures and a table for each output. `bars` is a caption with a place for it."""
    from hivjax.plots import sensitivity as plots

    section = Section(title, result=result, results=dict(indices=result, could_be_fixed={}))
    method, frames, sentences = method_of(result), {}, []
    outputs = list(itertools.islice(scalar_outputs(result), _DESCRIBED + 1))
    for name, own in outputs[:_DESCRIBED]:
        frame = ranking(own, name)
        if frame[method.statistic].isna().all():
            state = "zero, or its run failed" if method.statistic == "elasticity" else "the same in every run"
            section.notes.append(f"{name} is {state}, so no parameter is ranked for it.")
            continue
        frames[name], subject = frame, _subject(study, name, frame.attrs["time"])
        sentences.append(describe_drivers(own, frame, subject))
        section.results["could_be_fixed"][name] = negligible(own, name)
        if len(frames) > _DRAWN:
            continue
        cut = f" The {plots.MOST_BARS} largest of {len(frame)} are drawn." * (len(frame) > plots.MOST_BARS)
        section.add_figure(f"bars {name}", plots.index_bars(own, name), bars.format(subject) + cut)
        if own[name].sizes.get("time", 0) > 1:
            section.add_figure(f"over time {name}", plots.indices_over_time(own, name), _over_time_caption(own, name))
        if more:
            more(section, name, own, subject)
    if result.attrs["method"] in ("elasticities", "prcc"):
        del section.results["could_be_fixed"]
    section.findings += sentences[:_FINDINGS] or section.notes[:1]
    section.notes += sentences[_FINDINGS:]
    if len(frames) > _DRAWN:
        section.notes.append(f"The first {_DRAWN} outputs are drawn.")
    if len(outputs) > _DESCRIBED:
        section.notes.append(f"The first {_DESCRIBED} outputs are described; results.json holds them all.")
    _add_tables(section, study, columns(result), frames, dict(outputs[:_DESCRIBED]))
    return section


def level(result: xr.Dataset) -> str:
    return percent(result.attrs["confidence"])


def columns(result: xr.Dataset) -> str:
    """What the columns of a method's tables mean."""
    ends = f"; low and high are the ends of {level(result)} intervals" if _has_intervals(result) else ""
    return f"{_COLUMNS[result.attrs['method']]}{ends}."


def compare_methods(study: Study, sections: dict[str, Section]) -> Section | None:
    """Compare the rankings, where two or more tables rank the parameters for the same output."""
    results = {
        METHODS[kind].title + name.removeprefix(kind).replace("_", " "): sections[name].result
        for name, (kind, _) in study.tables.items()
        if kind in METHODS
    }
    varied = {name for result in results.values() if "space" in result.attrs for name in result["parameter"].values}
    by_output: dict[str, dict[str, xr.Dataset]] = {}
    for label, result in results.items():
        if kept := [name for name in result["parameter"].values if name in varied]:
            for name, own in itertools.islice(scalar_outputs(result.sel(parameter=kept)), _DESCRIBED):
                if own[name].notnull().any():
                    by_output.setdefault(name, {})[label] = own
    section, frames = Section("The methods compared"), {}
    for name, compared in by_output.items():
        times = shared_times(compared.values(), name)
        if len(compared) < 2 or (times is not None and not times.size):
            continue
        subject = _subject(study, name, None if times is None else times[-1])
        frames[subject] = compare_rankings(compared, name)
        section.notes.append(_agreement(subject, frames[subject]))
    if not frames:
        return None
    table = pd.concat(frames, names=["output"])
    table = table[[label for label in results if label in table]]
    caption = "Each parameter's rank by each method, 1 being the most influential."
    if "Elasticity" in table:
        caption += " An elasticity is local and ignores how widely a parameter varies, so it may differ from the rest."
    section.add_table("rankings", table, caption)
    section.results = dict(rankings=table.reset_index())
    return section


def _has_intervals(result: xr.Dataset) -> bool:
    attributes = result.attrs
    return "confidence" in attributes and bool(attributes.get("bootstrap") or attributes.get("replicates") != 1)


def _over_time_caption(result: xr.Dataset, name: str) -> str:
    method, variable = method_of(result), result[name]
    caption = f"Each parameter's {method.label} for {name} over time"
    caption += f", with {level(result)} intervals." if _has_intervals(result) else "."
    if variable.isnull().all([dim for dim in variable.dims if dim != "time"]).any():
        gap = "zero" if method.statistic == "elasticity" else "the same in every run"
        caption += f" There is no value where {name} is {gap}."
    return caption


def _agreement(subject: str, ranks: pd.DataFrame) -> str:
    count = max(min(_LEADERS, len(ranks) - 1), 1)
    leading, trailing = (ranks <= count).fillna(False), (ranks > count).fillna(False)
    agreed, disputed = ranks.index[leading.all(axis=1)], ranks.index[leading.any(axis=1) & trailing.any(axis=1)]
    top = f"among the first {count}" if count > 1 else "first"
    if not len(agreed) and ranks.isna().any(axis=None):
        return f"For {subject}, the methods rank different sets of parameters or groups."
    if not len(agreed):
        return f"For {subject}, no parameter is {top} by every method."
    return f"For {subject}, every method puts {listing(agreed)} {top}" + (
        f"; they differ on {listing(disputed)}." if len(disputed) else "."
    )


def _subject(study: Study, name: str, time: float | None) -> str:
    return name if time is None else f"{name} at {moment(time, study.model.time_unit)}"


def _add_tables(
    section: Section, study: Study, legend: str, frames: dict[str, pd.DataFrame], outputs: dict[str, xr.Dataset]
) -> None:
    for i, (name, frame) in enumerate(frames.items()):
        caption = (
            f"The sensitivity of {_subject(study, name, frame.attrs['time'])}, the most influential parameter first."
        )
        section.add_table(name, frame, f"{caption} {legend}", shown=i < _DRAWN)
    if timed := {name: _long(own[name]) for name, own in outputs.items() if "time" in own[name].dims}:
        caption = f"The sensitivity of each output at every time. {legend}"
        section.add_table("over time", pd.concat(timed, names=["output"]), caption, shown=False)


def _long(variable: xr.DataArray) -> pd.DataFrame:
    wide = variable.to_dataset("statistic") if "statistic" in variable.dims else variable.to_dataset(name="elasticity")
    return wide.to_dataframe(["time", "parameter"])


def describe_drivers(result: xr.Dataset, frame: pd.DataFrame, subject: str) -> str:
    """`frame` is the ranking of one output, and `subject` names it with its time."""
    kind, method = result.attrs["method"], method_of(result)
    values = frame[method.statistic].drop(result.attrs.get("dummy", [])).dropna()
    if kind == "prcc":
        values = values[(frame["low"] > 0) | (frame["high"] < 0)]
    values = values[(values.abs() >= _DRIVING * values.abs().max()) & (values != 0)]
    if values.empty:
        return f"No parameter has a {'clear monotone' if kind == 'prcc' else 'detectable'} effect on {subject}."
    # Parameters that tie with the last one named are named too.
    leaders = values[values.abs() >= values.abs().iloc[:_NAMED].min() * (1 - 1e-6)]
    if kind == "elasticities":
        effects = [f"{'+' * (value > 0)}{number(value)}% for {name}" for name, value in leaders.items()]
        changes = "changes" if len(effects) > 1 else "change"
        return f"Per 1% rise in a parameter, the largest {changes} in {subject} {_be(effects)} {listing(effects)}."
    measure = method.label if kind == "prcc" else f"{method.title} {method.label}"
    named = [
        f"{name} ({f'{measure} ' * (i == 0)}{number(value, 2)})" for i, (name, value) in enumerate(leaders.items())
    ]
    if kind == "prcc":
        turning = "; the response is not always monotone, so read these with care" * (
            "non_monotone" in result[frame.attrs["output"]].attrs
        )
        return f"The strongest trend{'s' * (len(named) > 1)} in {subject} {_be(named)} with {listing(named)}{turning}."
    drivers = f"The main driver{'s' * (len(named) > 1)} of {subject} {_be(named)} {listing(named)}"
    if frame[f"{method.statistic}_high"].isna().all():
        return f"{drivers}; without intervals, no parameter can be shown to be safe to fix."
    if not (fixable := negligible(result, frame.attrs["output"])):
        return f"{drivers}; no parameter is shown to be safe to fix for this output."
    always = " at every time" * (frame.attrs["time"] is not None)
    reason = f"{'each ' * (len(fixable) > 1)}having {_REASONS[kind]}{always}"
    return f"{drivers}; {listing(fixable)} could be fixed for this output, {reason}."


def negligible(result: xr.Dataset, output: str) -> list[str]:
    """The parameters whose whole interval is negligible at every time when the output varies.

    PRCC and elasticities name none: they can be 0 for a parameter that matters.
    """
    if (kind := result.attrs["method"]) not in _REASONS:
        return []
    statistic = method_of(result).statistic
    values, high = (result[output].sel(statistic=name, drop=True) for name in (statistic, f"{statistic}_high"))
    if kind == "morris":
        small = high < _NEGLIGIBLE_EFFECT * values.max("parameter")
    else:
        small = high < _NEGLIGIBLE_SHARE + (values.sel(parameter=result.attrs["dummy"]) if kind == "efast" else 0)
    if kind == "dgsm":
        small &= ~fails_to_bound(high.sum("parameter"))
    always = (small | values.isnull().all("parameter")).all([dim for dim in small.dims if dim != "parameter"])
    return [str(name) for name in result["parameter"].values[always.values] if name != result.attrs.get("dummy")]


def _be(items: list[str]) -> str:
    return "are" if len(items) > 1 else "is"
