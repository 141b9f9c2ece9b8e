"""[simulate]: one run."""

import math

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.errors import listing
from hivjax.model.inputs import check_constraints
from hivjax.runs.result_elements import elements
from hivjax.runs.simulate import simulate
from hivjax.study.report.section import Section, require_reportable
from hivjax.study.schema import Outputs
from hivjax.study.study import Study
from hivjax.study.wording import moment, number

_FINDINGS = 3


Schema = Outputs


def check(study: Study, table: Schema) -> None:
    runner = study.runner(table, _default_outputs(study, table))
    check_constraints(runner.inputs)
    require_reportable(runner.numbers_per_run, per_run=True)


def run(study: Study, table: Schema) -> Section:
    from hivjax.plots import runs as plots

    result = simulate(
        study.model, outputs=table.outputs or _default_outputs(study, table), **study.arguments(table, "outputs")
    )
    section = Section("One run", result=result, results=dict(run=result))
    section.methods = "We ran the model once at the stated parameter values."
    asked = [str(name) for name in result.data_vars if name != "status"]
    names = [name for name in asked if np.isfinite(result[name].values).all()]
    if not names:
        section.findings.append("The run failed, so it gives no result.")
        return section

    timed = [name for name in names if "time" in result[name].dims]
    series = {label: item for name in timed for label, item in elements(result[name], "time")}
    scalars = {label: item for name in names if name not in timed for label, item in elements(result[name])}
    headline = [name for name in study.model.outputs if name in series] or list(series)
    section.findings += [_describe_series(name, series[name], study.model.time_unit) for name in headline[:_FINDINGS]]
    if scalars:
        values = listing(f"{name} is {number(item)}" for name, item in scalars.items())
        section.findings.append(f"In this run {values}.")
        frame = pd.DataFrame(dict(output=list(scalars), value=[item.item() for item in scalars.values()]))
        section.add_table("values", frame, "The outputs that do not depend on time.", shown=len(frame) > 1)
    if lost := [name for name in asked if name not in names]:
        section.findings.append(f"The run failed to give {listing(lost)}.")
    if timed:
        more = f" The first {plots.MAX_PANELS} of {len(timed)} outputs are drawn." * (len(timed) > plots.MAX_PANELS)
        section.add_figure("run", plots.trajectories(result, timed), f"The run at the stated parameter values.{more}")
        frame = pd.DataFrame(dict(time=result["time"].values) | {name: item.values for name, item in series.items()})
        section.add_table("run", frame, "Every output at every time.", shown=False)
    return section


def with_unit(name: str, values: xr.DataArray) -> str:
    return f"{name} ({values.attrs['units']})" if values.attrs.get("units") else name


def _default_outputs(study: Study, table: Schema) -> list[str]:
    timed = [*study.model.states, *study.model.outputs]
    return timed + [name for name in study.headline_outputs(table) if name not in timed]


def _describe_series(name: str, series: xr.DataArray, unit: str | None) -> str:
    times, values = series["time"].values, series.values
    name, top = with_unit(name, series), int(np.argmax(values))

    def at(index: int) -> str:
        return f"{number(values[index])} at {moment(times[index], unit)}"

    if len(times) == 1:
        return f"The run's {name} is {at(0)}."
    ends = max(values[0], values[-1])
    peak = "" if math.isclose(values[top], ends, rel_tol=0.01) else f", and its highest reported value is {at(top)}"
    return f"The run's {name} goes from {at(0)} to {at(-1)}{peak}."
