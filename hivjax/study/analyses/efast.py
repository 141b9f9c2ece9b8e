"""[efast]: shares of the variance from Fourier analysis, with a dummy parameter as the noise floor."""

from typing import Annotated

from pydantic import Field

from hivjax.sensitivity.efast import checked_size, efast
from hivjax.sensitivity.intervals import MOST_REPLICATES
from hivjax.study.analyses._sensitivity import GlobalTable, arguments, experiment, report
from hivjax.study.analyses.prcc import MARINO
from hivjax.study.report.section import Section
from hivjax.study.schema import Count
from hivjax.study.study import Study

_SALTELLI = (
    "Saltelli A, Tarantola S, Chan KPS (1999). A quantitative model-independent method for global sensitivity "
    "analysis of model output. Technometrics 41:39–56."
)


class Schema(GlobalTable):
    n: Count = 2049
    harmonics: Count = 4
    replicates: Annotated[Count, Field(le=MOST_REPLICATES)] = 5


def check(study: Study, table: Schema) -> None:
    checked_size(experiment(study, table), table.n, table.harmonics, table.replicates)


def run(study: Study, table: Schema) -> Section:
    result = efast(study.model, study.require_space(), **arguments(study, table))
    caption = (
        "The share of the variance of {} that is due to each parameter alone (first-order) and with its interactions "
        "(total). The dashed line is the total index of a dummy that has no effect. Intervals show how the search "
        "curves differ, and allow for the bias that the spectrum shows."
    )
    section = report(study, "eFAST indices", result, caption)
    section.methods = (
        f"We applied the extended Fourier amplitude sensitivity test (Saltelli et al. 1999) with {table.harmonics} "
        f"harmonics, or more for a skewed output, on {table.replicates} search curve{'s' * (table.replicates > 1)} "
        f"of {table.n:,} points for each parameter and for a dummy (Marino et al. 2008): "
        f"{result.attrs['runs']:,} runs."
    )
    section.citations += [_SALTELLI, MARINO]
    return section
