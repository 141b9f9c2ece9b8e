"""Finds the table in a sheet, and the one series in the table."""

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hivjax.data import dates, numerals
from hivjax.data.sheet import Row, is_datum, tidy
from hivjax.errors import InputError, unknown_name

_TIME_WORD = re.compile(
    r"(?:calendar |epi |report |time )?(?:t|time|date|day|week|month|quarter|year|yr|period|tahun|jahr|année|año|ano"
    r"|datum|fecha)s?(?: ?\(.*\)| (?:ending|ended|starting|beginning|commencing|end|start|number|of .*))?"
)
_TOTAL = re.compile(r"(?:grand |sub-?)?(?:totals?|sum|mean|average|overall|all)\b\D*", re.IGNORECASE)
_LISTED = 6


class Entry(NamedTuple):
    place: str  # for messages: "row 7"
    time: object
    value: object


class Selection(NamedTuple):
    entries: list[Entry]
    time_name: str
    value_name: str
    labels: list[str]  # the text that describes the values, which may say that they are percentages


@dataclass(frozen=True)
class _SheetTable:
    header: list[Row]  # none, one, or several, as when a row of units follows the names
    rows: list[Row]

    @property
    def width(self) -> int:
        return max(len(row.cells) for row in self.header or self.rows)

    def names(self, column: int) -> list[str]:
        return [text_of(row.at(column)) for row in self.header if row.at(column) != ""]

    def name(self, column: int) -> str:
        return " ".join(self.names(column)) or f"column {column + 1}"

    def find(self, name: object) -> int:
        columns = range(self.width)
        found = [i for i in columns if _folded(name) in map(_folded, (*self.names(i), self.name(i), f"column {i + 1}"))]
        if not found:
            raise InputError(unknown_name("column", name, map(self.name, columns)))
        if len(found) > 1:
            raise InputError(f"several columns are called {name!r}; name one by place, as in 'column {found[0] + 1}'")
        return found[0]

    def only(self, columns: Sequence[int], argument: str) -> int:
        if len(columns) == 1:
            return columns[0]
        listed = _listed([self.name(i) for i in columns or range(self.width)])
        problem = "several columns could hold" if columns else "no column clearly holds"
        raise InputError(f"{problem} the {argument}s ({listed}); choose one with {argument}=")


def text_of(cell: object) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell).removesuffix(" 00:00:00")


def select(rows: list[Row], time: object, value: object, where: Mapping[str, object]) -> Selection:
    """The cells of one series, from a table with its times down a column (long) or along a row (wide)."""
    first = next((i for i, row in enumerate(rows) if sum(map(is_datum, row.cells)) > 1), None)
    if first is None:
        raise InputError("no row holds both a time and a number; the file needs a column (or a row) of each")
    header, body = _header_above(rows, first)
    spans_data = any(sum(cell != "" for cell in row.cells) >= len(rows[first].cells) - 1 for row in header)
    times = _times_along(rows[first], time)
    if times and rows[first + 1 :] and not (spans_data and _fits_under(header, rows[first], times)):
        return _wide(_SheetTable([rows[first]], rows[first + 1 :]), times, value, where)
    return _long(_SheetTable(header, rows[body:]), time, value, where)


def _header_above(rows: list[Row], first: int) -> tuple[list[Row], int]:
    """The rows of names above the first full row of data, and where the body begins."""

    def is_names(row: Row) -> bool:
        filled = [cell for cell in row.cells if cell != ""]
        return len(row.cells) > 1 and sum(map(is_datum, filled)) == 0 and not numerals.is_missing(filled[-1])

    last = next((i for i in reversed(range(first)) if is_names(rows[i])), None)
    if last is None:
        return [], next(i for i, row in enumerate(rows) if any(map(is_datum, row.cells)))
    top = last
    while top and last - top < 2 and is_names(rows[top - 1]) and rows[top - 1].number == rows[top].number - 1:
        top -= 1
    return rows[top : last + 1], last + 1


def _fits_under(header: list[Row], row: Row, times: list[int]) -> bool:
    """Whether a row of what look like years is data after all, because each of its columns has a name."""
    return all(any(names.at(i) != "" for names in header) for i in times) and row.number > header[-1].number


def _times_along(row: Row, time: object) -> list[int]:
    """The columns that hold times, if this row looks like the header of a wide table."""
    data = [i for i, cell in enumerate(row.cells) if is_datum(cell)]
    label = row.at(data[0] - 1) if data[0] else ""
    if label and (_is_time_word(label) or (time is not None and _folded(label) == _folded(time))):
        return data
    years = [dates.year_of(row.cells[i]) for i in data]
    if all(years):
        steps = {later > earlier for earlier, later in itertools.pairwise(years)}  # type: ignore[operator]
        return data if len(steps) == 1 and (data[0] > 0 or len(data) > 2) else []
    is_dated = all(dates.readings(row.cells[i]) or year for i, year in zip(data, years, strict=True))
    return data if is_dated and (len(data) > 2 or (data[0] > 0 and len(row.cells) == data[-1] + 1)) else []


def _wide(table: _SheetTable, times: list[int], value: object, where: Mapping[str, object]) -> Selection:
    header = table.header[0]
    others = [i for i in range(table.width) if i not in times]
    for i in others:
        if i > times[0] and re.match(r"\d{4}", table.name(i)):
            raise InputError(f"row {header.number} has {table.name(i)!r} among its times; make it a plain year or date")
    rows = [row for row in _matching(table, where) if row.cells != header.cells]
    if value is not None:
        labels = [text_of(row.at(i)) for row in rows for i in others if row.at(i) != ""]
        rows = [row for row in rows if any(_folded(row.at(i)) == _folded(value) for i in others)]
        if not rows:
            raise InputError("the times are columns here, so value= names a row: " + unknown_name("row", value, labels))
    filled = [row for row in rows if any(numerals.is_numeric(row.at(i)) for i in times)]
    if not filled:
        raise InputError("the chosen rows hold no values" if where else "no row under the times holds a value")
    if len(filled) > 1:
        raise InputError(f"{len(filled):,} rows could be the series; {_how_to_pick(table, filled, others)}")
    row = filled[0]
    _check_width(table, row)
    labels = [text_of(row.at(i)) for i in others if row.at(i) != ""]
    entries = [Entry(f"row {row.number}, column {i + 1}", header.cells[i], row.at(i)) for i in times]
    label = table.name(times[0] - 1) if times[0] else ""
    unit = "year" if all(dates.year_of(header.cells[i]) for i in times) else "time"
    return Selection(entries, label if _is_time_word(label) else unit, labels[0] if labels else "value", labels)


def _long(table: _SheetTable, time: object, value: object, where: Mapping[str, object]) -> Selection:
    rows = _matching(table, where)
    taken = {table.find(name) for name in (*where, *([] if value is None else [value]))}
    sample = [row for row in rows if sum(map(is_datum, row.cells)) > 1][:1000] or rows
    filled = [i for i in range(table.width) if i not in taken and any(is_datum(row.at(i)) for row in sample)]
    filled = [i for i in filled if len(filled) + (value is not None) <= 2 or not _counts_rows(table, sample, i)]
    at_time = table.only(_time_columns(table, sample, filled), "time") if time is None else table.find(time)
    numeric = [i for i in filled if i != at_time and any(numerals.is_numeric(row.at(i)) for row in sample)]
    at_value = table.only(numeric, "value") if value is None else table.find(value)
    if at_value == at_time:
        raise InputError("time= and value= name the same column; name two different ones")

    kept: list[Row] = []
    for row, following in itertools.zip_longest(rows, rows[1:]):
        when, what = row.at(at_time), row.at(at_value)
        if is_datum(when):
            if len(row.cells) == 1 and isinstance(when, str) and re.search(r"[,;]", when) and not dates.readings(when):
                raise InputError(f"row {row.number} is not split into columns like the others; mend its separator")
            _check_width(table, row)
            kept.append(row)
        elif numerals.is_numeric(what):
            if not any(_TOTAL.fullmatch(text_of(cell)) for cell in row.cells):
                raise InputError(
                    f"row {row.number} has the value {text_of(what)!r} but {when!r} under {table.name(at_time)!r}, "
                    "which is no date or number; mend or remove that row"
                )
        elif re.match(r"\d.*[,;\t]\s*\d+$", str(when)):
            raise InputError(f"row {row.number} is not split into columns like the others; mend its separator")
        elif kept and when and not numerals.is_missing(what) and following and is_datum(following.at(at_time)):
            is_repeated_header = _folded(what) in map(_folded, table.names(at_value))
            if not is_repeated_header:
                raise InputError(f"a second table seems to begin at row {row.number}; save each table on its own")
    others = [i for i in range(table.width) if i not in (at_time, at_value)]
    _check_one_series(table, [row for row in kept if not numerals.is_missing(row.at(at_value))], at_time, others)
    shared = [text_of(kept[0].at(i)) for i in others if kept and len({row.at(i) for row in kept}) == 1]
    entries = [Entry(f"row {row.number}", row.at(at_time), row.at(at_value)) for row in kept]
    return Selection(entries, table.name(at_time), table.name(at_value), [table.name(at_value), *shared])


def _time_columns(table: _SheetTable, rows: list[Row], columns: list[int]) -> list[int]:
    def mostly(test: Callable[[object], object], i: int) -> bool:
        return 2 * sum(bool(test(row.at(i))) for row in rows) > len(rows)

    def is_ordered(i: int) -> bool:
        values = [next(iter(found.values())) for row in rows if (found := numerals.readings(row.at(i)))]
        return values in (sorted(values), sorted(values, reverse=True))

    named = [i for i in columns if any(map(_is_time_word, table.names(i)))]
    dated = [i for i in columns if mostly(lambda cell: dates.readings(cell) and not numerals.readings(cell), i)]
    years = [i for i in columns if mostly(dates.year_of, i)]
    return (
        sorted({*named, *dated}) or years or (columns[:1] if 0 < len(columns) <= 2 and is_ordered(columns[0]) else [])
    )


def _counts_rows(table: _SheetTable, rows: list[Row], column: int) -> bool:
    """Whether this is the unnamed column of row numbers that R and pandas write."""
    counted = [text_of(row.at(column)) for row in rows]
    is_unnamed = column == 0 and bool(table.header) and not table.names(column)
    return is_unnamed and any(counted == [str(i + start) for i in range(len(rows))] for start in (0, 1))


def _matching(table: _SheetTable, where: Mapping[str, object]) -> list[Row]:
    rows = table.rows
    for name, wanted in where.items():
        column, folded = table.find(name), _folded(wanted)
        for row, following in itertools.pairwise(rows):
            is_unlabelled = following.at(column) == "" and any(map(is_datum, following.cells[column:]))
            if is_unlabelled and _folded(row.at(column)) == folded and not _TOTAL.match(text_of(following.cells[0])):
                raise InputError(f"row {following.number} has no {name!r}; unmerge the cells and fill that column down")
        choices = dict.fromkeys(text_of(row.at(column)) for row in rows)
        if not (rows := [row for row in rows if _folded(row.at(column)) == folded]):
            raise InputError("in where=: " + unknown_name("row with", wanted, choices, f"the column {name!r}"))
    return rows


def _check_width(table: _SheetTable, row: Row) -> None:
    if table.header and any(map(numerals.is_numeric, row.cells[table.width :])):
        raise InputError(
            f"row {row.number} has more cells than the header; quote any number with a comma, or name the column"
        )


def _check_one_series(table: _SheetTable, rows: list[Row], at_time: int, others: list[int]) -> None:
    seen: dict[object, Row] = {}
    for row in rows:
        if (earlier := seen.setdefault(row.at(at_time), row)) is not row:
            raise InputError(
                f"rows {earlier.number} and {row.number} have the same time, {text_of(row.at(at_time))}; "
                + _how_to_pick(table, [earlier, row], others)
            )


def _how_to_pick(table: _SheetTable, rows: list[Row], columns: list[int]) -> str:
    for i in columns:
        if len(values := list(dict.fromkeys(text_of(row.at(i)) for row in rows))) > 1:
            return f"pick with where=, as in where={{{table.name(i)!r}: {values[0]!r}}} (it has {_listed(values)})"
    return "remove or merge the repeated rows"


def _is_time_word(name: object) -> bool:
    return bool(_TIME_WORD.fullmatch(_folded(name).replace("_", " ")))


def _folded(cell: object) -> str:
    return tidy(text_of(cell)).casefold()


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:_LISTED])) + (", ..." if len(names) > _LISTED else "")
