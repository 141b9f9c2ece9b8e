"""[phase_portrait]: runs from many starts in the plane of two states or outputs."""

from typing import Annotated

from pydantic import Field

from hivjax.dynamics.phase_portrait import MAX_RUNS, portrait
from hivjax.errors import InputError
from hivjax.model.elements import locate_output
from hivjax.model.model import duration
from hivjax.study.analyses._stability import Bounds, check_region, end_of, region_arguments
from hivjax.study.report.section import Section
from hivjax.study.schema import Count, Seeded, SolverKeys, key
from hivjax.study.study import Study


class Schema(SolverKeys, Seeded):
    x: str
    y: str
    end: Annotated[float, Field(gt=0)] | None = None
    region: Bounds | None = None
    where: str | None = None
    n: Annotated[Count, Field(le=MAX_RUNS)] = 24


def check(study: Study, table: Schema) -> None:
    for axis in ("x", "y"):
        with key(axis):
            locate_output(study.model, getattr(table, axis))
    if table.where and table.region is None:
        raise InputError("where: it cuts a region; add region too")
    check_region(study, table)


def run(study: Study, table: Schema) -> Section:
    from hivjax.plots import stability as plots

    end = end_of(study, table, spans=10)
    found = portrait(study.model, end=end, **region_arguments(study, table, "end"))
    section = Section("Phase portrait", result=found, results=dict(end=end))
    section.methods = f"The phase portrait shows runs from {table.n:,} random starts."
    caption = f"Runs of {duration(study.model, end)} in the plane of {table.x} and {table.y}, with the equilibria."
    if len(study.model.states) > 2:
        caption += " The model has more states than these, so paths can cross."
    section.add_figure(f"{table.x} {table.y}", plots.draw_portrait(study.model, table.x, table.y, found), caption)
    return section
