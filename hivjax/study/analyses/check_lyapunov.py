"""[check_lyapunov]: numerical evidence on a Lyapunov function or a Dulac multiplier."""

from typing import Annotated, Literal

from pydantic import Field

from hivjax import plots
from hivjax.dynamics.global_stability import check_lyapunov
from hivjax.study.analyses._stability import InRegion, check_region, region_arguments, worst_point
from hivjax.study.report.section import Section
from hivjax.study.schema import Count, key
from hivjax.study.study import Study


class Schema(InRegion):
    function: str
    criterion: Literal["lyapunov", "dulac"] = "lyapunov"
    equilibrium: Literal["disease_free"] | dict[str, float | list[float]] | None = None
    n: Annotated[Count, Field(le=10_000_000)] = 4096
    at: float | None = None


def check(study: Study, table: Schema) -> None:
    check_region(study, table, partial=False)
    with key("function"):
        study.function(table.function)


def run(study: Study, table: Schema) -> Section:
    result = check_lyapunov(study.model, study.function(table.function), **region_arguments(study, table, "function"))
    kind = "Dulac multiplier" if table.criterion == "dulac" else "Lyapunov function"
    finding = f"The function {table.function} was checked as a {kind}. {result.attrs['verdict']}"
    section = Section(
        f"Evidence on a {kind}", [finding], result=result, results=dict(evidence=result.drop_dims("sample"))
    )
    section.methods = (
        f"We checked a {kind} by automatic differentiation at {table.n:,} points of a region, "
        "which is numerical evidence and not proof."
    )
    caption = "The divergence at the points." if table.criterion == "dulac" else "The rate of change of V against V."
    section.add_figure("points", plots.lyapunov(result), caption)
    section.add_table("worst point", worst_point(study, result), "The point that is worst for the claim.")
    return section
