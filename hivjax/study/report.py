"""The report: one HTML page that needs no other file and runs no script."""

import base64
import datetime
import itertools
import numbers
import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from importlib import resources
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd

from hivjax.study import methods, record
from hivjax.study.section import Section
from hivjax.study.study import Study
from hivjax.study.wording import exact, listing, moment, number
from hivjax.values import split_element

SHOWN_ROWS = 30

_PAGE_WIDTH = 95  # in characters of a table
_MOST_TURNED_ROWS = 6


class Saved(NamedTuple):
    """The paths of a section's figures and tables."""

    figures: list[str]
    tables: list[str]


class _Grid(NamedTuple):
    """A table as the page shows it."""

    caption: str
    head: list[str]
    rows: list[list[str]]
    numeric: list[bool]
    path: str = ""
    total: int = 0
    glosses: Sequence[str] = ()  # a line under each row's first cell


def render(
    study: Study,
    sections: Mapping[str, Section],
    facts: Mapping[str, Any],
    saved: Mapping[str, Saved],
    files: Mapping[str, bytes],
) -> str:
    folder = resources.files("hivjax.study")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    today = datetime.date.today()
    return environment.from_string((folder / "report.html").read_text("utf-8")).render(
        css=(folder / "report.css").read_text("utf-8"),
        study=study,
        date=f"{today.day} {today:%B %Y}",
        introduction=[text for text in re.split(r"\n\s*\n", study.description) if text.strip()],
        sections=[_section(name, section, saved[name], files) for name, section in sections.items()],
        methods=methods.paragraphs(study, sections),
        references=methods.references(study, sections),
        setting=_setting(study),
        inputs=_inputs(study),
        command=shlex.join(["hivjax", "run", study.path.name, "--out", "results"]),
        engines=_engines(sections),
        facts=facts,
        figure_numbers=itertools.count(1).__next__,
        table_numbers=itertools.count(1).__next__,
    )


def _section(name: str, section: Section, saved: Saved, files: Mapping[str, bytes]) -> dict[str, Any]:
    tables = list(zip(section.tables, saved.tables, strict=True))
    return dict(
        name=name,
        content=section,
        # As images, the figures cannot clash over their ids or run anything.
        figures=[
            dict(caption=item.caption, path=path, data=base64.b64encode(files[path]).decode())
            for item, path in zip(section.figures, saved.figures, strict=True)
        ],
        tables=[_frame_grid(item.frame, item.caption, path) for item, path in tables if item.shown],
        unshown=[dict(caption=item.caption, path=path) for item, path in tables if not item.shown],
    )


def _frame_grid(frame: pd.DataFrame, caption: str, path: str) -> _Grid:
    numeric = [dtype.kind in "iufc" for dtype in frame.dtypes]
    writers = [dict(time=_time, p_value=_p_value).get(column, _cell) for column in frame.columns]
    rows = frame.head(SHOWN_ROWS).itertuples(index=False, name=None)
    cells = [[write(value) for write, value in zip(writers, row, strict=True)] for row in rows]
    return _fitted(_Grid(caption, list(map(str, frame.columns)), cells, numeric, path, len(frame)))


def _fitted(grid: _Grid) -> _Grid:
    """A table of a few long rows goes on its side, since paper cannot scroll."""
    columns = [list(column) for column in zip(grid.head, *grid.rows, strict=True)]
    width = sum(2 + max((len(word) for cell in column for word in cell.split()), default=0) for column in columns)
    if width <= _PAGE_WIDTH or not 0 < len(grid.rows) <= min(_MOST_TURNED_ROWS, len(columns) - 2):
        return grid
    return grid._replace(head=columns[0], rows=columns[1:], numeric=[False] + [True] * len(grid.rows), total=0)


def _p_value(value: Any) -> str:
    return "< 0.0001" if isinstance(value, float) and value < 1e-4 else _cell(value)


def _time(value: Any) -> str:
    """Times are labels: 2015.25 must not be rounded to 2,015."""
    return exact(value) if isinstance(value, float) and value == value else _cell(value)


def _cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if pd.isna(value) is True:
        return "–"
    if isinstance(value, numbers.Real):
        return number(value)
    return str(value.date() if isinstance(value, pd.Timestamp) and value == value.normalize() else value)


def _setting(study: Study) -> list[str]:
    """Sentences on the model, the times, and what the table of parameters cannot show of the space."""
    model, times, space = study.model, study.times, study.space
    sentences = [model.description, f"The model's states are {listing(model.states, 20)}."]
    if times is not None:
        first, last = (moment(time, model.time_unit) for time in (times[0], times[-1]))
        span = f"{len(times):,} times from {first} to {last}" if len(times) > 1 else first
        sentences.append(f"Unless an analysis has times of its own, outputs are reported at {span}.")
    if space is None:
        return sentences
    if pairs := [f"{exact(value)} between {a} and {b}" for (a, b), value in space.correlations.items()]:
        sentences.append(f"The rank correlation is {listing(pairs, 20)}.")
    if labels := [*space.constraints, *model.constraints]:
        sentences.append(f"Draws are kept within these constraints: {'; '.join(labels)}.")
    groups = [f"{label} ({', '.join(names)})" for label, names in space.groups.items() if names != (label,)]
    if groups:
        sentences.append(f"The parameters are grouped as {listing(groups, 20)}.")
    if fixed := [name for name in model.parameters if not any(split_element(key)[0] == name for key in space)]:
        sentences.append(f"These do not vary: {listing(fixed, 20)}.")
    return sentences


def _inputs(study: Study) -> _Grid:
    model, varied = study.model, {name: _distribution(item) for name, item in (study.space or {}).items()}
    values = dict(model.parameters) | study.parameters
    rows, meanings = [], []
    for name in values | varied:
        known = model.definitions.get(split_element(name)[0])
        value = exact(values[name]) + " (set)" * (name in study.parameters) if name in values else ""
        symbol, unit, meaning = (known.symbol, known.unit, known.description) if known else ("", "", "")
        rows.append([name, symbol, value, varied.get(name, ""), unit])
        meanings.append(meaning)
    head = ["parameter", "symbol", "value", "varied as", "unit"]
    return _text_grid(f"The parameters of {model.name}.", head, rows)._replace(glosses=meanings)


def _distribution(item: Any) -> str:
    return f"uniform, {' to '.join(exact(end, 6) for end in item.support())}" if item.family == "uniform" else str(item)


def _engines(sections: Mapping[str, Section]) -> _Grid:
    columns = dict(backend="back end", solver="solver", rtol="rtol", atol="atol", seed="seed", fallback="note")
    engines = [(section.title, record.engine(section)) for section in sections.values()]
    rows = [[title, *(str(engine.get(name, "")) for name in columns)] for title, engine in engines if engine]
    return _text_grid("How each analysis was run.", ["analysis", *columns.values()], rows)


def _text_grid(caption: str, head: Sequence[str], rows: Iterable[list[str]]) -> _Grid:
    """A table without its empty columns."""
    rows = list(rows)
    kept = [index for index in range(len(head)) if any(row[index] for row in rows)]
    return _Grid(caption, [head[i] for i in kept], [[row[i] for i in kept] for row in rows], [False] * len(kept))
