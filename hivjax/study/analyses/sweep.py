"""[sweep]: the spread of outputs over a Latin hypercube."""

import math
from typing import Annotated

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import BeforeValidator, Field

from hivjax.errors import InputError, import_extra
from hivjax.runs.datasets import as_dataset
from hivjax.runs.result_elements import elements
from hivjax.runs.runner import Runner
from hivjax.sampling.domain import Domain
from hivjax.sampling.hypercube import Hypercube
from hivjax.study.analyses.simulate import with_unit
from hivjax.study.report.citations import LATIN_HYPERCUBE
from hivjax.study.report.section import Section, require_reportable
from hivjax.study.schema import Count, Outputs, Sampled, key
from hivjax.study.study import Keywords, Study
from hivjax.study.wording import exact, interval, moment, number, percent
from hivjax.sweeps.summaries import summarise
from hivjax.sweeps.sweep import sweep

_BANDS = (0.025, 0.25, 0.5, 0.75, 0.975)
_HISTOGRAM_LEVELS = np.round([0, 0.001, *np.arange(1, 400) / 400, 0.999, 1], 4)
_FIGURES, _FINDINGS = 12, 3
_RUNS_TO_LOCATE_FAILURES = 20_000

_Thresholds = Annotated[
    list[float], BeforeValidator(lambda value: value if isinstance(value, list) else [value]), Field(max_length=20)
]


class Schema(Outputs, Sampled):
    n: Annotated[Count, Field(ge=2)] = 10_000
    quantiles: Annotated[list[Annotated[float, Field(ge=0, le=1)]], Field(max_length=25)] = Field(default_factory=list)
    thresholds: dict[str, _Thresholds] = Field(default_factory=dict)
    store: str | None = None


def check(study: Study, table: Schema) -> None:
    runner = study.runner(table, study.headline_outputs(table))
    require_reportable(runner.numbers_per_run, per_run=True)
    _hypercube(study, table)
    for name in table.thresholds:
        if name not in runner.outputs:
            raise InputError(f"thresholds: {name!r} is not among the outputs; add it there")
    if table.store is not None:
        with key("store"):
            study.files.locate(table.store)
            import_extra("zarr", "store")


def run(study: Study, table: Schema) -> Section:
    runner = study.runner(table, study.headline_outputs(table))
    summary = _summarise(study, table, runner)
    levels = sorted({*_BANDS, *table.quantiles})
    kept = summary.sel(quantile=levels, method="nearest")
    runs, failed = int(summary.attrs["runs"]), int(summary.attrs["failed"])
    section = Section("Uncertainty in the outputs", result=summary, citations=[LATIN_HYPERCUBE])
    section.results = dict(runs=runs, failed=failed, summary=kept)
    section.methods = f"We propagated the uncertainty through {runs:,} runs on a Latin hypercube (McKay et al. 1979)."
    if error := summary.attrs["rank_error"]:
        section.methods += f" Their quantiles have a rank error of at most {number(100 * error, 2)}%."
    if not failed:
        section.notes.append(f"All {runs:,} runs succeeded.")
    if table.store is not None:
        section.notes.append(f"Every run is kept in the store {table.store}.")

    frames = {name: _frame(kept, name) for name in runner.outputs}
    usable = [name for name in runner.outputs if frames[name]["count"].any()]
    _add_findings(section, study, kept, frames, usable)
    _add_figures(section, summary, usable)
    _add_tables(section, study, frames)
    if failed:
        left_out = " An output's statistics leave out the runs that give it no value." * bool(usable)
        section.findings.append(f"{failed:,} of the {runs:,} runs failed.{left_out}")
        _locate_failures(section, study, table, runner)
    return section


def _hypercube(study: Study, table: Schema) -> Hypercube:
    domain = Domain(study.require_space(), study.model, study.parameters_for(table))
    return Hypercube(domain, table.n, study.arguments(table)["seed"])


def _summarise(study: Study, table: Schema, runner: Runner) -> xr.Dataset:
    fine = _HISTOGRAM_LEVELS if runner.timeless and runner.numbers_per_run <= 20_000 else ()
    thresholds = {name: sorted(set(values)) for name, values in table.thresholds.items() if values}
    if "R0" in runner.outputs:
        thresholds["R0"] = sorted({1.0, *thresholds.get("R0", ())})
    wanted: Keywords = dict(quantiles=sorted({*_BANDS, *table.quantiles, *fine}), thresholds=thresholds)
    arguments = study.arguments(table, "store", *wanted)
    arguments.update(outputs=runner.outputs, client=study.client)
    if table.store is None:
        return summarise(study.model, study.space, **arguments, **wanted)
    store = study.files.locate(table.store)
    sweep(study.model, study.require_space(), store=store, **arguments)
    return summarise(store, client=study.client, **wanted)


def _frame(summary: xr.Dataset, name: str) -> pd.DataFrame:
    """One row for each element and time."""
    columns = {str(item): summary[name].sel(statistic=item, drop=True) for item in ("count", "mean", "sd")}
    for level in summary["quantile"].values:
        title = "median" if level == 0.5 else f"{100 * level:.10g}%"
        columns[title] = summary[f"{name}.quantile"].sel(quantile=level, drop=True)
    if f"{name}.exceedance" in summary:
        for level in summary[axis := f"{name}.threshold"].values:
            columns[f"P(> {exact(level)})"] = summary[f"{name}.exceedance"].sel({axis: level}, drop=True)
    labels = [label for label, _ in elements(columns["count"], "time")]
    times = summary["time"].values if "time" in summary[name].dims else [np.nan]
    values = {
        title: item.transpose(..., "time", missing_dims="ignore").values.ravel() for title, item in columns.items()
    }
    frame = pd.DataFrame(dict(output=np.repeat(labels, len(times)), time=np.tile(times, len(labels)), **values))
    return frame.astype(dict(count=int))


def _add_findings(
    section: Section, study: Study, summary: xr.Dataset, frames: dict[str, pd.DataFrame], usable: list[str]
) -> None:
    scalars = [name for name in usable if frames[name]["output"].iloc[0] == name]
    for name in sorted(scalars, key=lambda name: name != "R0")[: _FINDINGS + ("R0" in usable)]:
        row = frames[name].iloc[-1]
        when = "" if pd.isna(row["time"]) else f" at {moment(row['time'], study.model.time_unit)}"
        text = (
            f"The median of {with_unit(name, summary[name])}{when} is {number(row['median'])}, and 95% of runs give "
            f"{interval(row['2.5%'], row['97.5%'])}."
        )
        if _is_constant(summary[name].isel(time=-1, missing_dims="ignore")):
            text = f"In every run {with_unit(name, summary[name])}{when} is {number(row['median'])}."
        for column in row.index[row.index.str.startswith("P(> ")]:
            level = column.removeprefix("P(> ").removesuffix(")")
            if (name, level) == ("R0", "1"):
                section.results["probability_R0_above_1"] = row[column]
            text += f" P({name} > {level}) is {percent(row[column])}."
        section.findings.append(text)
    if usable and not scalars:
        section.findings.append(
            f"The outputs are arrays, and are given element by element for {section.results['runs']:,} runs."
        )


def _is_constant(statistics: xr.DataArray) -> bool:
    return math.isclose(statistics.sel(statistic="min"), statistics.sel(statistic="max"), rel_tol=1e-9)


def _add_figures(section: Section, summary: xr.Dataset, usable: list[str]) -> None:
    from hivjax.plots import runs as plots

    for name in usable[:_FIGURES]:
        if "time" in summary[name].dims:
            caption = f"The median of {name} at each time, and the ranges that hold the central 50% and 95% of runs."
            if summary[name].size > plots.MAX_PANELS * summary.sizes["time"] * summary.sizes["statistic"]:
                caption += f" Its first {plots.MAX_PANELS} elements are drawn."
            section.add_figure(name, plots.bands(summary, name), caption)
        elif summary[name].ndim == 1 and summary.sizes["quantile"] >= len(_HISTOGRAM_LEVELS):
            if _is_constant(summary[name]):
                continue
            caption = f"The distribution of {name} over the runs, without the most extreme 0.1% on either side."
            section.add_figure(name, plots.histogram(summary, name), caption)
    if len(usable) > _FIGURES:
        section.notes.append(f"The first {_FIGURES} of the {len(usable)} outputs are drawn.")


def _add_tables(section: Section, study: Study, frames: dict[str, pd.DataFrame]) -> None:
    whole = pd.concat(frames.values(), ignore_index=True).rename(columns=dict(count="runs"))
    last = whole.drop_duplicates("output", keep="last").drop(columns="time")
    timed = whole.dropna(subset="time")
    timed = timed.drop(columns=[name for name in timed if name.startswith("P(> ") and timed[name].isna().all()])
    when = f" Outputs that change are given at {moment(whole['time'].max(), study.model.time_unit)}." * (len(timed) > 0)
    shares = " P(> x) is the share of runs above x." * bool(last.columns.str.startswith("P(> ").any())
    section.add_table("summary", last, f"Each output's mean, standard deviation and quantiles.{when}{shares}")
    if len(timed):
        section.add_table("over time", timed, "These statistics at every time.", shown=False)


def _locate_failures(section: Section, study: Study, table: Schema, runner: Runner) -> None:
    """A summary keeps no runs, so the first of them run again."""
    from hivjax.plots import runs as plots

    count = min(table.n, _RUNS_TO_LOCATE_FAILURES, 2**24 // runner.numbers_per_run)
    inputs = runner.varying(_hypercube(study, table).rows(0, count))
    runs = as_dataset(runner, inputs, runner.run(inputs))
    if not (failed := runs["status"].values != 0).any():
        return
    among = f" among the first {count:,}" * (count < table.n)
    caption = f"Where the failed runs{among} lie, in the parameters that best tell them from the rest."
    caption += f" At most {plots.MAX_POINTS:,} of each kind are drawn." * (count > plots.MAX_POINTS)
    section.add_figure("failures", plots.failures(runs), caption)
    frame = pd.DataFrame(dict(sample=np.arange(count), status=runs["status"].values) | inputs.varied)[failed]
    section.add_table("failures", frame, f"The status and parameters of each failed run{among}.", shown=False)
