"""`hj.read_series`: one series from a spreadsheet."""

import datetime
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from hivjax.data import dates, numerals
from hivjax.data.sheet import Sheet, read_sheet
from hivjax.data.tables import Entry, select, text_of
from hivjax.errors import InputError, require_known

Cells = Sequence[tuple[str, object]]  # each after its place

_PERCENT = re.compile(r"(?<![\d ])\s*%|\D %|^%|\bper ?cent|\bpct\b", re.IGNORECASE)  # but not "95% interval"
_SERIAL_DAYS = (20_000, 80_000)  # a spreadsheet's day numbers from 1954 to 2119
_SERIAL_ORIGIN = datetime.datetime(1899, 12, 30)
_SAMPLED_ROWS = 300


def read_series(
    path: str | os.PathLike[str],
    *,
    time: str | None = None,
    value: str | None = None,
    where: Mapping[str, object] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    censored: str | None = None,
) -> pd.Series:
    """Read one series from a CSV, TSV or xlsx file, long or wide. Only an ambiguous file needs a keyword.

    Args:
        time, value: the names of the two columns. In a wide table, `value` is the label of a row.
        where: picks rows by the contents of columns, as in `{"Country Name": "Ukraine"}`.
        sheet: the name of a workbook's sheet.
        encoding: of a text file, such as "cp1251".
        decimal: the decimal mark, "." or ",".
        date_order: "dmy", "mdy" or "ymd".
        censored: what to do with a value such as "<500": "drop" it, or read it as its "limit".

    Returns the values as the file shows them (19.2 % is 19.2), without the gaps, sorted by number or date.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the path of a file, not {repr(path)[:80]}")
    if where is not None and not isinstance(where, Mapping):
        raise InputError(f"where must map columns to contents, such as {{'Country': 'Ukraine'}}, not {where!r}")
    for name, given, known in (
        ("decimal", decimal, (".", ",")),
        ("date_order", date_order, dates.ORDERS),
        ("censored", censored, ("drop", "limit")),
    ):
        if given is not None:
            require_known(f"{name} option", given, known)
    file = Path(path).expanduser()
    try:
        table = read_sheet(file, sheet, encoding)
        chosen = select(table.rows, time, value, where or {})
        entries = _uncensored([entry for entry in chosen.entries if not numerals.is_missing(entry.value)], censored)
        if not entries:
            raise InputError(f"{chosen.value_name!r} holds no values")
        values = _numbers([(entry.place, entry.value) for entry in entries], decimal, table)
        index = _times(entries, chosen.time_name, date_order, lambda cells: _numbers(cells, decimal, table))
        if index.has_duplicates:
            first, second = (entries[i] for i in np.flatnonzero(index == index[index.duplicated()][0])[:2])
            raise InputError(
                f"{first.place} and {second.place} have the same time, {text_of(second.time)}; "
                "remove or merge one of them"
            )
        percent = _all_percent(entries) or any(_PERCENT.search(label) for label in chosen.labels)
    except InputError as error:
        raise InputError(str(error) if str(file) in str(error) else f"{file}: {error}") from None
    series = pd.Series(values, index.rename(chosen.time_name), name=chosen.value_name)
    # With each place goes its value, so that a series that was rescaled since is not taken for percentages.
    places = {
        str(when): (entry.place, float(number)) for when, entry, number in zip(index, entries, values, strict=True)
    }
    series.attrs = dict(file=file.name, percent=percent, places=places)
    return series.sort_index()


def _uncensored(entries: list[Entry], censored: str | None) -> list[Entry]:
    limits = [numerals.censoring_limit(entry.value) for entry in entries]
    if censored is None and any(limits):
        first = next(entry for entry, limit in zip(entries, limits, strict=True) if limit)
        raise InputError(
            f"{first.place} has the censored value {first.value!r} ({sum(map(bool, limits))} in all); "
            "leave such values out with censored='drop', or read them as their limit with censored='limit'"
        )
    return [
        entry._replace(value=limit) if limit else entry
        for entry, limit in zip(entries, limits, strict=True)
        if not (limit and censored == "drop")
    ]


def _all_percent(entries: list[Entry]) -> bool:
    """Whether the cells carry percent signs. Beside them, a bare fraction could be on either scale."""
    bare = [entry for entry in entries if "%" not in text_of(entry.value)]
    if len(bare) == len(entries):
        return False
    for entry in bare:
        if 0 < min(numerals.readings(entry.value).values()) <= 1:
            raise InputError(f"{entry.place} has {text_of(entry.value)!r} among percentages; write all in one way")
    return True


def _numbers(cells: Cells, decimal: str | None, table: Sheet) -> np.ndarray:
    found = [numerals.readings(cell) for _, cell in cells]
    marks = _agreed(cells, found, [decimal] if decimal else [".", ","], "number", "decimal")
    doubtful = [i for i, options in enumerate(found) if len({options[mark] for mark in marks}) > 1]
    if doubtful:
        elsewhere = numerals.proven_marks(cell for row in table.rows[:_SAMPLED_ROWS] for cell in row.cells[:100])
        # Programs separate with commas where the decimal mark is a point.
        marks = list(elsewhere) if len(elsewhere) == 1 else ["."] if table.separator == "," else marks
        if len(marks) > 1:
            (place, cell), options = cells[doubtful[0]], found[doubtful[0]]
            raise InputError(
                f"{place} has {cell!r}, which is {options['.']:g} with decimal='.' and {options[',']:g} with "
                "decimal=','; give one of them"
            )
    return np.array([options[marks[0]] for options in found])


def _times(entries: list[Entry], name: str, order: str | None, numbers: Callable[[Cells], np.ndarray]) -> pd.Index:
    cells = [(entry.place, entry.time) for entry in entries]
    if all(years := [dates.year_of(cell) for _, cell in cells]):
        return pd.Index(years)
    found = [dates.readings(cell) for _, cell in cells]
    if all(found) or not all(numerals.readings(cell) for _, cell in cells):
        return _dates(cells, found, order)
    values = numbers(cells)
    is_serial = _SERIAL_DAYS[0] < values.min() <= values.max() < _SERIAL_DAYS[1]
    if is_serial and re.search(r"date|ending", name, re.IGNORECASE):
        return pd.DatetimeIndex([_SERIAL_ORIGIN + datetime.timedelta(days) for days in values])
    whole = (values == values.round()).all() and np.abs(values).max() < 2**53
    if whole and all(re.fullmatch(r"(19|20)\d\d[0-5]\d", f"{number:.0f}") for number in values):
        raise InputError(
            f"{cells[0][0]} has the time {values[0]:.0f}, which seems to join a year and a month or week; "
            "write such times as 2015-03 or 2015-W03"
        )
    return pd.Index(values.astype(int) if whole else values)


def _dates(cells: Cells, found: list[dict[str, datetime.datetime]], order: str | None) -> pd.Index:
    spans = [re.fullmatch(r"\d\d(\d\d)[-/](\d\d)", text_of(cell)) for _, cell in cells]
    if all(span and (int(span[1]) + 1) % 100 == int(span[2]) for span in spans):
        raise InputError(f"{cells[0][0]} has {cells[0][1]!r}, which seems to span two years; give one year or a date")
    orders = _agreed(cells, found, [order] if order else dates.ORDERS, "date", "date_order")
    candidates = dates.likeliest({order: [options[order] for options in found] for order in orders})
    for (place, cell), *options in zip(cells, *candidates.values(), strict=True):
        if len(set(options)) > 1:
            choices = " and ".join(
                f"{date:%d %B %Y} with date_order={order!r}" for order, date in zip(candidates, options, strict=True)
            )
            raise InputError(f"{place} has the date {cell!r}, which is {choices}; give one of them")
    return pd.DatetimeIndex(next(iter(candidates.values())))


def _agreed(
    cells: Cells,
    found: Sequence[Mapping[str, object]],
    ways: Sequence[str],
    kind: str,
    argument: str,
) -> list[str]:
    """Those of `ways` to read a cell that explain every cell."""
    left, reason = list(ways), f"{argument}={ways[0]!r}"
    for (place, cell), options in zip(cells, found, strict=True):
        if not options:
            fix = "open and save the workbook to calculate it" if text_of(cell).startswith("=") else "mend or empty it"
            raise InputError(f"{place} has {text_of(cell)[:80]!r}, which is not a {kind}; {fix}")
        if not (fitting := [way for way in left if way in options]):
            raise InputError(
                f"{place} has the {kind} {cell!r}, which does not agree with {reason}; write all in one way"
            )
        if len(fitting) < len(left):
            left, reason = fitting, f"{cell!r} in {place}"
    return left
