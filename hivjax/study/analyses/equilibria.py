"""[equilibria]: the disease-free state and the endemic ones, with their stability."""

from typing import Annotated

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field

from hivjax import plots
from hivjax.dynamics.equilibria import MAX_STARTS, equilibria, read_single
from hivjax.errors import listing
from hivjax.study.analyses._stability import as_frame
from hivjax.study.report.section import Section
from hivjax.study.schema import Count, Seeded, SolverKeys
from hivjax.study.study import Study, solver_options
from hivjax.study.wording import number


class Schema(SolverKeys, Seeded):
    starts: Annotated[Count, Field(le=MAX_STARTS)] = 512


def check(study: Study, table: Schema) -> None:
    read_single(study.model, study.parameters_for(table), "this analysis", solver_options(table))


def run(study: Study, table: Schema) -> Section:
    result = equilibria(study.model, **study.arguments(table))
    which, position = np.nonzero(~np.isnan(values := result["eigenvalues"].values))
    values = values[which, position]
    eigenvalues = pd.DataFrame(dict(equilibrium=which, real=values.real, imaginary=values.imag))
    results = dict(equilibria=result.drop_vars("eigenvalues"), eigenvalues=eigenvalues)
    section = Section("Equilibria", _findings(result), result=result, results=results)
    section.notes.append("A numerical search can miss an equilibrium, and it does not look for cycles.")
    section.methods = (
        f"We sought non-negative equilibria by Newton's method from {table.starts:,} random starts, and judged local "
        "stability from the eigenvalues of the full Jacobian, with any conserved totals held fixed."
    )
    caption = "The equilibria and their eigenvalues. Filled markers are stable."
    section.add_figure("eigenvalues", plots.equilibria(result), caption)
    caption = (
        "The equilibria. The growth rate is the largest real part of an eigenvalue; "
        "one that is not isolated lies on a line or surface of equilibria."
    )
    section.add_table("equilibria", as_frame(result, "equilibrium").rename_axis("equilibrium"), caption)
    section.add_table("eigenvalues", eigenvalues, "The eigenvalues at each equilibrium.", shown=False)
    return section


def _findings(result: xr.Dataset) -> list[str]:
    stable, healthy, name = result["stable"].values, result["disease_free"].values, result.attrs["headline"]
    count, amounts = int(np.sum(~healthy)), result[name].values.reshape(len(stable), -1).sum(axis=1)[stable & ~healthy]
    noun = "endemic " * bool(healthy.any()) + ("equilibrium" if count < 2 else "equilibria")
    sentence = f"The search found {count or 'no'} {noun}"
    if amounts.size:
        name = f"total {name}" if result[name].ndim > 1 else name
        which = "which is" if count == 1 else f"of which {amounts.size} {'is' if amounts.size == 1 else 'are'}"
        sentence += f", {which} stable, with {name} {listing(map(number, amounts))}"
    elif count:
        sentence += ", which is not stable" if count == 1 else ", none of them stable"
    if healthy.any():
        sentence = f"The disease-free state is {'stable' if stable[healthy][0] else 'not stable'}. {sentence}"
    findings = [f"{sentence}."]
    if stable.sum() > 1:
        findings.append("More than one equilibrium is stable, so the outcome depends on the start.")
    return findings
