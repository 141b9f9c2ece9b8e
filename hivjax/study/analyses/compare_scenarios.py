"""[compare_scenarios]: named scenarios against a baseline, on the same draws."""

from typing import Annotated, Any

import pandas as pd
import xarray as xr
from pydantic import Field

from hivjax.interventions.scenarios import (
    BASELINE,
    MAX_SCENARIOS,
    USUAL_DRAWS,
    Comparison,
    compare_scenarios,
    read_arms,
)
from hivjax.study.analyses._mixes import Draws, check_draws
from hivjax.study.report.citations import LATIN_HYPERCUBE
from hivjax.study.report.section import Section
from hivjax.study.schedules import describe_changes, read_changes
from hivjax.study.schema import Outputs, Probability, Sampled, key
from hivjax.study.study import Study, solver_options
from hivjax.study.wording import interval, moment, number, percent

_FINDINGS, _DESCRIBED = 4, 8


class Schema(Outputs, Sampled):
    scenarios: Annotated[dict[str, dict[str, Any]], Field(max_length=MAX_SCENARIOS)]
    baseline: dict[str, Any] = Field(default_factory=dict)
    n: Draws | None = None
    confidence: Probability = 0.95


def check(study: Study, table: Schema) -> None:
    arms = read_arms(check_draws(study, table), **_changes(table))
    check_comparison(study, table, table.outputs).check(arms, table.n or USUAL_DRAWS)


def check_comparison(study: Study, table: Any, outputs: Any) -> Comparison:
    times = study.require_times() if table.times is None else table.times
    return Comparison.read(
        study.model, times, study.parameters_for(table), outputs, solver_options(table), table.confidence
    )


def run(study: Study, table: Schema) -> Section:
    from hivjax.plots import interventions as plots

    result = compare_scenarios(study.model, space=study.space, **study.arguments(table) | _changes(table))
    unit, draws = study.model.time_unit, result.attrs["n"]
    summaries = result.drop_dims("sample", errors="ignore")
    section = Section("Scenarios", result=result, results=dict(comparison=summaries))
    ranked = result["averted"].isel(time=-1, scenario=slice(1, None)).sel(statistic="estimate").to_series()
    for name in ranked.sort_values(ascending=False, kind="stable").index[:_FINDINGS]:
        section.findings.append(f"The scenario “{name}” {describe(result, name, unit)}")
    horizon, held = moment(result["time"][-1], unit), percent(table.confidence)
    spread = f" Medians, with the range that holds {held} of the draws." if draws > 1 else ""
    section.add_figure("averted", plots.averted(result), f"Infections averted by {horizon}.{spread}")
    compared = [
        str(name) for name in result.data_vars if f"{name}.difference" in result and "time" in result[name].dims
    ]
    for name in [*compared[:4], "infections"]:
        what = "Cumulative infections" if name == "infections" else f"The value of {name} over time"
        section.add_figure(name, plots.scenarios(result, name), f"{what} in each scenario.{spread}")
    note = spread
    if "probability" in result:
        note += " The probability is that of R0 < 1" + (", with its confidence interval." if draws > 1 else ".")
    frame = horizon_table(result)
    is_zero = frame["quantity"].isin(["averted", "averted_share"]) & (frame["scenario"] == BASELINE)
    brief = frame[~frame["quantity"].str.endswith(".difference") & ~is_zero].iloc[:, :5]
    section.add_table("horizon", brief, f"Each scenario at {horizon}.{note}")
    section.add_table("differences", frame, "The same, with means and differences from the baseline.", shown=False)
    arms = ({BASELINE: table.baseline} if table.baseline else {}) | table.scenarios
    described = [f"In “{name}”, {describe_changes(changes)}." for name, changes in list(arms.items())[:_DESCRIBED]]
    counted = f"We counted infections from {moment(result['time'][0], unit)} to {horizon} in each scenario."
    section.methods = " ".join([counted, *described])
    if len(arms) > _DESCRIBED:
        section.methods += " The study file defines the other scenarios."
    if "R0" in result and table.at is None:
        section.methods += " R0 was taken with the parameters frozen at the end of the run."
    if draws > 1:
        section.methods += (
            f" All scenarios ran on the same {draws:,} points of a Latin hypercube (McKay et al. 1979), and "
            "differences from the baseline were taken draw by draw."
        )
        section.citations.append(LATIN_HYPERCUBE)
    return section


def describe(result: xr.Dataset, scenario: str, time_unit: str | None) -> str:
    """The rest of a sentence whose subject is a scenario."""
    final, uncertain = result.sel(scenario=scenario).isel(time=-1), result.attrs["n"] > 1
    harmful = final["averted_share"].values[0] < 0
    share, *ends = final["averted_share"].values[:3] * (-1 if harmful else 1)
    text = f"adds {percent(share)} to the" if harmful else f"averts {percent(share)} of the"
    text += f" infections from {moment(result['time'][0], time_unit)} to {moment(final['time'], time_unit)}"
    if uncertain:
        text += f" ({percent(result.attrs['confidence'])} of draws: {' to '.join(map(percent, sorted(ends)))})"
    if "R0" not in final:
        return f"{text}."
    r0, low, high = final["R0"].values[:3]
    if not uncertain:
        return f"{text} and leaves R0 at {number(r0)}."
    chance = percent(final["probability"].values[0])
    return f"{text} and leaves R0 at {number(r0)} ({interval(low, high)}), under 1 in {chance} of draws."


def horizon_table(result: xr.Dataset) -> pd.DataFrame:
    """One row for each scenario and each quantity that is a single number at the horizon."""
    final = result.isel(time=-1)
    frames = {name: it.to_pandas() for name, it in final.data_vars.items() if it.dims == ("scenario", "statistic")}
    return pd.concat(frames, names=["quantity"]).rename_axis(columns=None).reset_index()


def _changes(table: Schema) -> dict[str, Any]:
    scenarios = {}
    for name, changes in table.scenarios.items():
        with key(f"scenarios.{name}"):
            scenarios[name] = read_changes(changes)
    with key("baseline"):
        return dict(scenarios=scenarios, baseline=read_changes(table.baseline))
