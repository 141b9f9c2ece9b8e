"""[prcc]: partial rank correlations over a Latin hypercube."""

import xarray as xr

from hivjax import plots
from hivjax.errors import listing
from hivjax.runs.datasets import as_dataset
from hivjax.sampling.hypercube import Hypercube
from hivjax.sensitivity.prcc import checked_size, prcc
from hivjax.sensitivity.ranking import ranking
from hivjax.study.analyses._sensitivity import GlobalTable, arguments, experiment, level, report
from hivjax.study.report.citations import LATIN_HYPERCUBE
from hivjax.study.report.section import Section
from hivjax.study.schema import Count
from hivjax.study.study import Study

MARINO = (
    "Marino S, Hogue IB, Ray CJ, Kirschner DE (2008). A methodology for performing global uncertainty and "
    "sensitivity analysis in systems biology. Journal of Theoretical Biology 254:178–196."
)
_BONETT = (
    "Bonett DG, Wright TA (2000). Sample size requirements for estimating Pearson, Kendall and Spearman correlations. "
    "Psychometrika 65:23–28."
)
_SCATTERED_RUNS, _SCATTERED_PARAMETERS = 1000, 4


class Schema(GlobalTable):
    n: Count = 10_000
    scatter: bool = True


def check(study: Study, table: Schema) -> None:
    checked = experiment(study, table, statistics=4)
    Hypercube(checked.domain, checked_size(checked, table.n), checked.seed)


def run(study: Study, table: Schema) -> Section:
    result = prcc(study.model, study.space, client=study.client, **arguments(study, table, "scatter"))
    runs = xr.Dataset()
    if table.scatter:
        checked, runner = experiment(study, table, statistics=4), study.runner(table, study.headline_outputs(table))
        first = runner.varying(Hypercube(checked.domain, table.n, checked.seed).rows(0, min(table.n, _SCATTERED_RUNS)))
        runs = as_dataset(runner, first, runner.run(first))

    def scatter(section: Section, name: str, own: xr.Dataset, subject: str) -> None:
        frame = ranking(own, name)
        turning = [key for key in frame.index if key in own[name].attrs.get("non_monotone", "").split(", ")]
        names = list(dict.fromkeys([*turning[:2], *frame.index]))[:_SCATTERED_PARAMETERS]
        if name in runs and runs[name].notnull().any():
            figure = plots.scatter(runs, name, time=frame.attrs["time"], names=names)
            caption = (
                f"{runs.sizes['sample']:,} runs of {subject} against {listing(names)}, with the running median. "
                "PRCC suits a parameter only if that line does not both rise and fall."
            )
            section.add_figure(f"scatter {name}", figure, caption)

    caption = f"The partial rank correlation of {{}} with each parameter, and its {level(result)} interval."
    section = report(study, "Partial rank correlations", result, caption, scatter)
    section.methods = (
        f"We computed partial rank correlation coefficients (Marino et al. 2008) on a Latin hypercube of {table.n:,} "
        f"runs (McKay et al. 1979), with {level(result)} intervals from Fisher's transformation "
        "(Bonett and Wright 2000)."
    )
    section.citations += [MARINO, LATIN_HYPERCUBE, _BONETT]
    return section
