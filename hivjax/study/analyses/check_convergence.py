"""[check_convergence]: numerical evidence on convergence and persistence, from many starts."""

from typing import Annotated, Literal

from pydantic import Field

from hivjax import plots
from hivjax.dynamics.global_stability import check_convergence
from hivjax.study.analyses._stability import InRegion, as_frame, check_region, end_of, region_arguments, worst_point
from hivjax.study.report.section import Section
from hivjax.study.schema import Count, SolverKeys
from hivjax.study.study import Study


class Schema(SolverKeys, InRegion):
    end: Annotated[float, Field(gt=0)] | None = None
    equilibrium: Literal["disease_free"] | dict[str, float | list[float]] | None = None
    tolerance: Annotated[float, Field(gt=0)] = 1e-3
    n: Annotated[Count, Field(le=100_000)] = 256


check = check_region


def run(study: Study, table: Schema) -> Section:
    result = check_convergence(study.model, end=end_of(study, table, spans=30), **region_arguments(study, table, "end"))
    results = dict(evidence=result.drop_dims(["sample", "time"]))
    section = Section(
        "Evidence on convergence and persistence", [result.attrs["verdict"]], result=result, results=results
    )
    section.methods = (
        f"We ran the model from {table.n:,} random starts to check convergence and persistence, "
        "which is numerical evidence and not proof."
    )
    section.add_figure("distance", plots.convergence(result), "Each run's distance from the equilibrium.")
    section.add_table("worst start", worst_point(study, result), "The start that ends furthest from the equilibrium.")
    section.add_table("runs", as_frame(result, "sample"), "The start and end of each run.", shown=False)
    return section
