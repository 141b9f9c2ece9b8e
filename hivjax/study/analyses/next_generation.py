"""[next_generation]: the next-generation matrix, and each group's own reproduction number."""

import pandas as pd

from hivjax.errors import listing
from hivjax.reproduction import reproduction_number
from hivjax.reproduction.next_generation import next_generation
from hivjax.reproduction.time_dependence import autonomous
from hivjax.study.analyses._reproduction import r0_section
from hivjax.study.report.section import Section
from hivjax.study.schema import SolverKeys
from hivjax.study.study import Study, solver_options
from hivjax.study.wording import number

_MAX_SHOWN_COLUMNS = 8


class Schema(SolverKeys):
    pass


def check(study: Study, table: Schema) -> None:
    reproduction_number.r0(autonomous(study.model, solver_options(table)), study.parameters_for(table))


def run(study: Study, table: Schema) -> Section:
    from hivjax.plots import reproduction as plots

    result = next_generation(study.model, **study.arguments(table))
    section = r0_section("The next-generation matrix", result)
    groups = result["group_R0"].to_series()
    section.results = dict(R0=float(result["R0"]), groups=groups.to_dict(), next_generation=result)
    section.findings.append(f"At the stated parameter values R0 is {number(result['R0'], 4)}.")
    if len(groups) > 1:
        ranked = groups.sort_values(ascending=False)
        section.findings.append(
            f"Infection does not pass both ways between its {len(groups)} groups, so each has its own reproduction "
            f"number: {listing((f'{number(value, 4)} for {name}' for name, value in ranked.items()), 4)}."
        )
        section.add_table("groups", groups.rename("group_R0").to_frame(), "Each group's own number.")
    caption = "The new infections that one new infection causes, by the state that each enters."
    if result.sizes["infectee"] > 1:
        section.add_figure("matrix", plots.next_generation(result), caption)
    rate = f"rate per {study.model.time_unit}" if study.model.time_unit else "rate"
    captions = dict(
        matrix=f"{caption} Each column is an infector.",
        transmission=f"F: the {rate} of new infections into each row, per unit of each column.",
        transition=f"V: the net {rate} of all other flows out of each row, per unit of each column.",
    )
    for name, text in captions.items():
        rows, columns = (result[dim] for dim in result[name].dims)
        index = pd.Index(rows.values, name=f"{rows.name} / {columns.name}")  # unlike the name of any state
        frame = pd.DataFrame(result[name].values, index, columns.values)
        section.add_table(name, frame, text, shown=frame.shape[1] <= _MAX_SHOWN_COLUMNS)
    return section
