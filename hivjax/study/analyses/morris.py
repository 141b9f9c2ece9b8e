"""[morris]: screening by elementary effects."""

import xarray as xr

from hivjax.sensitivity.morris import checked_size, morris
from hivjax.study.analyses._sensitivity import GlobalTable, arguments, experiment, level, report
from hivjax.study.report.section import Section
from hivjax.study.schema import Count
from hivjax.study.study import Study

_CITATIONS = (
    "Morris MD (1991). Factorial sampling plans for preliminary computational experiments. Technometrics 33:161–174.",
    "Campolongo F, Cariboni J, Saltelli A (2007). An effective screening design for sensitivity analysis of large "
    "models. Environmental Modelling & Software 22:1509–1518.",
)


class Schema(GlobalTable):
    n: Count = 200
    levels: Count = 4


def check(study: Study, table: Schema) -> None:
    checked_size(experiment(study, table), table.n, table.levels)


def run(study: Study, table: Schema) -> Section:
    result = morris(study.model, study.require_space(), **arguments(study, table))
    caption = f"The mean size μ* of each parameter's elementary effects on {{}}, and its {level(result)} interval."
    section = report(study, "Morris screening", result, caption, _add_plane)
    section.methods = (
        f"We screened the parameters by elementary effects (Morris 1991; Campolongo et al. 2007) along {table.n:,} "
        f"trajectories on {table.levels} levels ({result.attrs['runs']:,} runs). Levels were evenly spaced quantiles, "
        "without the outer 2.5% of any thin tail."
    )
    section.citations += _CITATIONS
    return section


def _add_plane(section: Section, name: str, result: xr.Dataset, subject: str) -> None:
    from hivjax.plots import sensitivity as plots

    if result[name].sel(statistic="sigma").notnull().any():
        caption = f"Elementary effects on {subject}. A parameter high up acts non-linearly or through interactions."
        section.add_figure(f"plane {name}", plots.morris_plane(result, name), caption)
