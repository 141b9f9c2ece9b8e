"""What [cheapest_mix] and [best_mix] share."""

from typing import Annotated, Any

import pandas as pd
from pydantic import Field

from hivjax.errors import listing
from hivjax.interventions.draws import read_draws, usual_values
from hivjax.interventions.levers import MAX_LEVERS, Arm, Levers, read_levers
from hivjax.interventions.mixes.costs import Cost
from hivjax.interventions.mixes.optimisation import MAX_STARTS
from hivjax.interventions.mixes.results import MAX_BUDGETS, Mix
from hivjax.model.inputs import Inputs, read_inputs
from hivjax.study.report.citations import LATIN_HYPERCUBE
from hivjax.study.report.section import Section
from hivjax.study.schema import ByParameter, Count, Pair, Probability, Sampled, SolverKeys, key
from hivjax.study.study import Study, solver_options
from hivjax.study.wording import number

Draws = Annotated[Count, Field(le=1_000_000)]

_SLSQP_CITATION = (
    "Kraft D (1988). A software package for sequential quadratic programming. Technical report DFVLR-FB 88-28, "
    "German Aerospace Center."
)


class MixTable(SolverKeys, Sampled):
    levers: Annotated[ByParameter[Pair], Field(max_length=MAX_LEVERS)]
    cost: str
    cost_unit: str = ""
    frontier: bool | Annotated[list[float], Field(min_length=1, max_length=MAX_BUDGETS)] = True
    times: list[float] | None = None
    n: Draws | None = None
    starts: Annotated[Count, Field(le=MAX_STARTS)] = 8
    confidence: Probability = 0.95


def check_draws(study: Study, table: Any) -> Inputs:
    """A few draws, which are enough to check names and ranges."""
    solver_options(table)
    space = study.space if table.n is None else study.require_space()
    return read_draws(read_inputs(study.model, study.parameters_for(table), constrained=False), space, 16, 0, 16)


def check_mix(study: Study, table: MixTable) -> Levers:
    draws = check_draws(study, table)
    with key("levers"):
        levers = read_levers(study.model, table.levers)
    with key("cost"):
        Cost(study.function(table.cost), Arm.of(draws, study.model, levers, levers.names, {}))
    return levers


def arguments(study: Study, table: MixTable) -> dict[str, Any]:
    given = study.arguments(table, "cost_unit", "frontier")
    return given | dict(cost=study.function(table.cost), space=study.space)


def quantity(value: float, unit: str) -> str:
    return f"{number(value)} {unit}".rstrip()


def settings(mix: Mix) -> str:
    pairs = zip(mix.best.items(), mix._search.levers.units, strict=True)
    return listing((f"{name} to {quantity(value, unit)}" for (name, value), unit in pairs), most=MAX_LEVERS)


def mix_section(title: str, study: Study, table: MixTable, mix: Mix, band: str) -> Section:
    """The mix, and cost against effect. `band` says what the first panel's band holds."""
    from hivjax.plots import interventions as plots

    section = Section(title, result=mix, results=dict(best=mix.best, cost=mix.cost, feasible=mix.feasible))
    levers = pd.DataFrame(mix.bounds, index=["lower_bound", "upper_bound"]).T.rename_axis("lever")
    stated = read_inputs(study.model, study.parameters_for(table), constrained=False)
    levers.insert(0, "stated_value", usual_values(stated, list(mix.best)))
    levers.insert(1, "best", list(mix.best.values()))
    levers.insert(2, "unit", mix._search.levers.units)
    section.add_table("mix", levers, "The mix, and the bounds within which it was sought.")
    if table.frontier:
        with key("frontier"):
            section.results["frontier"] = traced = mix.frontier(None if table.frontier is True else table.frontier)
        caption = "The most effective mix at each cost, and its levers. The dashed vertical line marks the answer."
        figure = plots.frontier(traced, chosen=mix.cost, cost_unit=table.cost_unit)
        section.add_figure("frontier", figure, f"{caption} {band}" if study.space else caption)
        frame = traced["mix"].to_pandas()
        frame.insert(0, "cost", traced["cost"].values, allow_duplicates=True)
        for name, values in traced.data_vars.items():
            for statistic in ("estimate", "low", "high") if "statistic" in values.dims else ():
                frame[f"{name}_{statistic}"] = values.sel(statistic=statistic).values
        section.add_table("frontier", frame, "Cost against effect.", shown=False)
    sought = "the best mix for the budget" if "budget" in mix.attrs else "the cheapest mix"
    section.methods = (
        f"We searched for {sought} by sequential quadratic programming (Kraft 1988) with exact gradients, from "
        f"{table.starts} scattered starts and from each lever alone."
    )
    section.citations.append(_SLSQP_CITATION)
    if mix.attrs["n"] > 1:
        section.methods += (
            f" The search for {sought} used {mix.attrs['n']:,} points of a Latin hypercube (McKay et al. 1979), "
            "and the effects reported come from a second, independent one."
        )
        section.citations.append(LATIN_HYPERCUBE)
    return section
