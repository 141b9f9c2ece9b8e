"""[dgsm]: upper bounds on the total indices, from derivatives."""

from typing import Annotated

from pydantic import Field

from hivjax.sensitivity.dgsm import checked_size, dgsm
from hivjax.sensitivity.experiments.designs import MOST_SOBOL_POINTS
from hivjax.study.analyses._sensitivity import GlobalTable, arguments, experiment, level, report
from hivjax.study.report.section import Section
from hivjax.study.schema import Count
from hivjax.study.study import Study

_SOBOL_KUCHERENKO = (
    "Sobol IM, Kucherenko S (2009). Derivative based global sensitivity measures and their link with global "
    "sensitivity indices. Mathematics and Computers in Simulation 79:3009–3017."
)


class Schema(GlobalTable):
    n: Annotated[Count, Field(le=MOST_SOBOL_POINTS)] = 1024


def check(study: Study, table: Schema) -> None:
    checked_size(experiment(study, table), table.n)


def run(study: Study, table: Schema) -> Section:
    result = dgsm(study.model, study.require_space(), **arguments(study, table))
    caption = (
        f"The most that each parameter's total index for {{}} can be, and the {level(result)} interval of that bound."
    )
    section = report(study, "Derivative-based measures", result, caption)
    section.methods = (
        "We bounded the total Sobol indices by derivative-based measures (Sobol and Kucherenko 2009), from automatic "
        f"differentiation at {result.attrs['n']:,} scrambled Sobol points."
    )
    section.citations.append(_SOBOL_KUCHERENKO)
    return section
