"""[sobol]: each parameter's share of the variance."""

import contextlib
from typing import Annotated

import pandas as pd
import xarray as xr
from pydantic import Field

from hivjax import plots
from hivjax.errors import InputError
from hivjax.sensitivity.experiments.designs import MOST_SOBOL_POINTS
from hivjax.sensitivity.intervals import MOST_REPLICATES
from hivjax.sensitivity.ranking import clear_interactions, ranking
from hivjax.sensitivity.sobol import MOST_RESAMPLES, checked_plan, sobol, with_groups
from hivjax.study.analyses._sensitivity import GlobalTable, arguments, columns, experiment, level, report
from hivjax.study.report.section import Section
from hivjax.study.schema import Count, Names, Probability, Whole, key
from hivjax.study.study import Keywords, Study, collect_warnings
from hivjax.study.wording import number

_SALTELLI = (
    "Saltelli A, Annoni P, Azzini I, Campolongo F, Ratto M, Tarantola S (2010). Variance based sensitivity analysis "
    "of model output. Design and estimator for the total sensitivity index. Computer Physics Communications "
    "181:259–270."
)
_LAMBONI = (
    "Lamboni M, Monod H, Makowski D (2011). Multivariate sensitivity analysis to measure global contribution of "
    "input factors in dynamic models. Reliability Engineering and System Safety 96:450–459."
)
_USUAL_N, _LEAST_CONVERGENCE_N = 4096, 32


class Schema(GlobalTable):
    n: Annotated[Count, Field(le=MOST_SOBOL_POINTS)] | None = None
    second_order: bool = False
    groups: dict[str, Names] | None = None
    bootstrap: Annotated[Whole, Field(le=MOST_RESAMPLES)] = 200
    replicates: Annotated[Count, Field(le=MOST_REPLICATES)] | None = None
    precision: Probability | None = None
    max_n: Count | None = None
    convergence: bool = True


def check(study: Study, table: Schema) -> None:
    with key("groups") if table.groups else contextlib.nullcontext():
        space = with_groups(study.require_space(), table.groups)
    checked = experiment(study, table, space, 6 + 3 * len(space.groups) * table.second_order)
    settings = (table.second_order, table.bootstrap, table.replicates, table.precision, table.max_n, table.confidence)
    checked_plan(checked, _size(table), *settings)


def run(study: Study, table: Schema) -> Section:
    given: Keywords = arguments(study, table, "convergence") | dict(n=_size(table), client=study.client)
    result = sobol(study.model, study.require_space(), **given)
    smaller = _smaller_designs(study, given, result) if table.convergence else []
    overall: dict[str, pd.DataFrame] = {}

    def more(section: Section, name: str, own: xr.Dataset, subject: str) -> None:
        if table.second_order and own.sizes["parameter"] > 1:
            _add_interactions(section, name, own, subject)
        if smaller and name in result:
            caption = f"How the largest total indices of {subject} settle as n grows."
            section.add_figure(f"convergence {name}", plots.indices_against_n([*smaller, result], name), caption)
        if f"{name}.overall" in own:
            overall[name] = ranking(own, f"{name}.overall")

    caption = (
        "The share of the variance of {} that is due to each parameter alone (first-order) and with its interactions "
        f"(total){f', with {level(result)} intervals' * (result.attrs['intervals'] != 'none')}."
    )
    section = report(study, "Sobol indices", result, caption, more)
    for name, frame in overall.items():
        caption = f"The indices of {name} over all times, weighted by its variance. {columns(result)}"
        section.add_table(f"overall {name}", frame, caption)
    section.methods, section.citations = _methods(result), [_SALTELLI]
    if overall:
        section.methods += " Indices over all times are weighted by variance (Lamboni et al. 2011)."
        section.citations.append(_LAMBONI)
    return section


def _add_interactions(section: Section, name: str, result: xr.Dataset, subject: str) -> None:
    if clear_interactions(result, name, ranking(result, name).attrs["time"]).isnull().all():
        section.notes.append(f"For {subject}, no pair of parameters has an interaction that can be told from 0.")
        return
    caption = (
        f"The share of the variance of {subject} that is due to each pair's interaction. "
        "A pair is grey if its share cannot be told from 0."
    )
    section.add_figure(f"interactions {name}", plots.interactions(result, name), caption)


def _size(table: Schema) -> int | None:
    return _USUAL_N if table.n is None and table.precision is None else table.n


def _smaller_designs(study: Study, given: Keywords, result: xr.Dataset) -> list[xr.Dataset]:
    """The same analysis at n/4, n/16 and n/64, for a third more runs. Its warnings would only mislead."""
    settings = dict(precision=None, max_n=None, second_order=False, replicates=result.attrs["replicates"])
    results = []
    for n in (result.attrs["n"] // 4**power for power in (3, 2, 1)):
        if n >= _LEAST_CONVERGENCE_N:
            with collect_warnings([]), contextlib.suppress(InputError):  # too few rows, or too many of them failed
                results.append(sobol(study.model, study.require_space(), **given | settings | dict(n=n)))
    return results


def _methods(result: xr.Dataset) -> str:
    attributes = result.attrs
    intervals = dict(
        bootstrap=f", with {level(result)} intervals from {attributes['bootstrap']:,} bootstrap resamples",
        replicates=f", with {level(result)} intervals from {attributes['replicates']} independent scrambles",
        none="",
    )
    text = (
        f"We estimated Sobol indices (Saltelli et al. 2010) from {attributes['n']:,} scrambled Sobol points "
        f"({attributes['runs']:,} runs){intervals[attributes['intervals']]}."
    )
    if "precision" in attributes:
        text += (
            f" The design was doubled to bring every interval within a width of {attributes['precision']:g}; "
            f"the widest is {number(attributes['widest_interval'], 2)}."
        )
    return text
