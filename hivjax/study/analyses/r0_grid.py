"""[r0_grid]: R0 over two parameters, with the contour R0 = 1."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from hivjax.reproduction import reproduction_number
from hivjax.reproduction.thresholds import r0_grid, read_plane
from hivjax.sampling.grids import full_grid
from hivjax.study.analyses._reproduction import r0_section
from hivjax.study.report.section import Section
from hivjax.study.schema import Count, SolverKeys, key
from hivjax.study.study import Study, solver_options
from hivjax.study.wording import interval, percent


class Schema(SolverKeys):
    space: dict[str, Any]
    levels: Annotated[Count, Field(ge=2, le=1000)] = 101


def check(study: Study, table: Schema) -> None:
    with key("space"):
        space = read_plane(study.read_space(table.space))
        full_grid(space, table.levels, model=study.model, parameters=study.parameters_for(table))
    reproduction_number.check(study.model, solver_options(table))


def run(study: Study, table: Schema) -> Section:
    from hivjax.plots import reproduction as plots

    result = r0_grid(study.model, study.read_space(table.space), **study.arguments(table, "space"))
    first, second = result["R0"].dims
    section = r0_section(f"R0 over {first} and {second}", result)
    known = result["R0"].values[np.isfinite(result["R0"].values)]
    section.results = dict(grid=result)
    if known.size:
        section.results["share_below_1"] = below = float(np.mean(known < 1))
        section.findings.append(
            f"Over the grid of {first} and {second}, R0 runs from {interval(known.min(), known.max())}, "
            f"and is below 1 at {percent(below)} of the points."
        )
    caption = f"R0 over {first} and {second}: blue below 1 and red above it."
    if known.size < result["R0"].size:
        caption += " Grey points break a constraint or have no R0."
    if min(result["R0"].shape) > 1:
        section.add_figure("contour", plots.r0_grid(result), caption)
    section.add_table("r0_grid", result.to_dataframe([first, second]), "R0 at every point of the grid.", shown=False)
    return section
