"""[bifurcation]: the branches of equilibria as one parameter moves, and the direction at R0 = 1."""

from typing import Annotated

import xarray as xr
from pydantic import Field

from hivjax import plots
from hivjax.dynamics.bifurcation import MAX_LEVELS, bifurcation, read_family
from hivjax.errors import InputError, listing, unknown_name
from hivjax.study.analyses._stability import as_frame
from hivjax.study.report.section import Section
from hivjax.study.schema import Count, Pair, Seeded, SolverKeys
from hivjax.study.study import Study, solver_options
from hivjax.study.wording import interval, number

_MEANING = dict(
    forward="the bifurcation is forward: the endemic state grows from zero as R0 passes 1",
    backward="the bifurcation is backward: infection can persist with R0 under 1",
    degenerate="the bifurcation is degenerate: its coefficients do not give a direction",
)


class Schema(SolverKeys, Seeded):
    name: str
    bounds: Pair
    levels: Annotated[Count, Field(ge=10, le=MAX_LEVELS)] = 100
    output: str | None = None


def check(study: Study, table: Schema) -> None:
    model = study.model
    read_family(model, table.name, table.bounds, study.parameters_for(table), solver_options(table))
    if table.output is not None and table.output not in (known := (*model.states, *model.outputs)):
        raise InputError(f"output: {unknown_name('state or output', table.output, known, model.name)}")


def run(study: Study, table: Schema) -> Section:
    result = bifurcation(study.model, **study.arguments(table, "output"))
    name, crossings, branches = result.attrs["parameter"], as_frame(result, "crossing"), as_frame(result, "point")
    results = dict(crossings=crossings, folds=branches[branches["fold"]])
    section = Section(f"Bifurcation diagram in {name}", _findings(result, table), result=result, results=results)
    section.methods = f"We followed the equilibria in {name} by pseudo-arclength continuation."
    section.add_figure(name, plots.bifurcation(result, table.output), f"The equilibria as {name} changes.")
    if len(crossings):
        section.methods += " The direction at R0 = 1 follows from the coefficients of Castillo-Chavez and Song (2004)."
        section.citations.append(
            "Castillo-Chavez C, Song B (2004). Dynamical models of tuberculosis and their applications. "
            "Mathematical Biosciences and Engineering 1:361–404."
        )
        caption = (
            "Each value at which R0 = 1. The bifurcation is backward if coefficient a is positive, "
            "and coefficient b is positive if the parameter raises R0."
        )
        section.add_table("crossings", crossings, caption)
    section.add_table("branches", branches, "The points of each branch.", shown=False)
    return section


def _findings(result: xr.Dataset, table: Schema) -> list[str]:
    name = result.attrs["parameter"]
    findings = [
        f"R0 is 1 when {name} is {number(value)}, and {_MEANING[str(direction)]}."
        for value, direction in zip(result["critical_value"].values, result["direction"].values, strict=True)
    ]
    if not findings and (rates := result["growth_rate"].values[result["disease_free"].values]).size:
        span = f"{name} from {interval(*table.bounds)}"
        findings.append(
            f"The disease-free state changes its stability for {span}, but no value was found at which R0 is 1."
            if (rates < 0).any() and (rates > 0).any()
            else f"R0 does not cross 1 for {span}."
        )
    if (folds := result[name].values[result["fold"].values]).size:
        findings.append(f"Two equilibria meet and vanish when {name} is {listing(map(number, folds))}.")
    return findings
