"""Tables as the report shows them: rounded, cut short, and arranged to fit a sheet of paper."""

import numbers
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from hivjax.model.values import START_TIME
from hivjax.study.wording import exact, number

SHOWN_ROWS = 30
SHOWN_BLOCKS = 4
LONGEST_WORD = 30  # a longer cell may break anywhere

_PAGE_WIDTH = 94  # in characters of a table
_MOST_TURNED_ROWS = 6


class Column(NamedTuple):
    head: str
    cells: list[str]
    numeric: bool = False

    @property
    def width(self) -> int:
        """In characters, with its padding. A heading or a long cell wraps at its spaces."""
        words = [*self.head.split(), *(cell if len(cell) <= LONGEST_WORD else "." * 20 for cell in self.cells)]
        return 2 + min(max(map(len, words), default=0), LONGEST_WORD)


class Grid(NamedTuple):
    caption: str
    blocks: list[list[Column]]  # shown one under another
    path: str = ""
    glosses: Sequence[str] = ()  # a line under each row


def of_frame(frame: pd.DataFrame, caption: str, path: str) -> Grid:
    """A table that is too wide goes on its side if it has few rows, and continues in further blocks if need be."""
    shown = frame.head(SHOWN_ROWS)
    dates = [label == START_TIME for label in map(str, shown.iloc[:, 0])]
    columns = [_column(str(name), values, dates) for name, values in shown.items()]
    if len(frame) > SHOWN_ROWS:
        caption += f" The first {SHOWN_ROWS} of {len(frame):,} rows."
    if _width(columns) > _PAGE_WIDTH and 0 < len(frame) <= _MOST_TURNED_ROWS and len(columns) <= SHOWN_ROWS:
        columns = min(columns, _turned(columns), key=_width)
    blocks = _blocks(columns)
    if len(blocks) > SHOWN_BLOCKS:
        caption += " Further columns are in the CSV file."
    return Grid(caption, blocks[:SHOWN_BLOCKS], path)


def of_text(caption: str, head: Sequence[str], rows: Sequence[Sequence[str]], glosses: Sequence[str]) -> Grid:
    """A table without its empty columns."""
    columns = [Column(name, [row[index] for row in rows]) for index, name in enumerate(head)]
    return Grid(caption, [[column for column in columns if any(column.cells)]] if rows else [], glosses=glosses)


def _width(columns: Iterable[Column]) -> int:
    return sum(column.width for column in columns)


def _turned(columns: list[Column]) -> list[Column]:
    first, *rest = columns
    rows = [Column(label, [column.cells[index] for column in rest], True) for index, label in enumerate(first.cells)]
    return [Column(first.head, [column.head for column in rest]), *rows]


def _blocks(columns: list[Column]) -> list[list[Column]]:
    """Each block repeats the columns that name the rows."""
    labels = columns[:1] + [column for column in columns[1:2] if len(set(columns[0].cells)) < len(column.cells)]
    blocks = [list(labels)]
    for column in columns[len(labels) :]:
        if len(blocks[-1]) > len(labels) and _width(blocks[-1]) + column.width > _PAGE_WIDTH:
            blocks.append(list(labels))
        blocks[-1].append(column)
    return blocks


def _column(name: str, values: pd.Series, dates: list[bool]) -> Column:
    """`dates` marks the rows that give a start time."""
    cells = [_cell(value, name, is_date) for value, is_date in zip(values, dates, strict=True)]
    return Column(name, cells, values.dtype.kind in "iufc")


def _cell(value: object, column: str, is_date: bool) -> str:
    if is_date and isinstance(value, float) and 1000 <= value < 10_000:  # a start of 1985.37 must not read as 1,985
        return exact(value, 6)
    if not is_date and column == "time" and isinstance(value, numbers.Real) and not pd.isna(value):  # times are labels
        return exact(value)
    if not is_date and column == "p_value" and isinstance(value, float) and value < 1e-4:
        return "< 0.0001"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if pd.isna(value) is True:
        return "–"
    if isinstance(value, numbers.Real):
        return number(value)
    return str(value.date() if isinstance(value, pd.Timestamp) and value == value.normalize() else value)
