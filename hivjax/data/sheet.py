"""A CSV, TSV or xlsx file as rows of cells."""

import csv
import datetime
import io
import itertools
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from hivjax.data import dates, numerals
from hivjax.errors import InputError, unknown_name
from hivjax.text import decode, read_bytes

MAX_BYTES = 20_000_000  # for xlsx, unpacked
MAX_CELLS = 5_000_000
_SEPARATORS = ("\t", ";", "|", ",")  # a comma comes last because it also occurs inside numbers
_SAMPLED_LINES = 200
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))
_UNCALCULATED = re.compile(rb"(?:</f>|<f [^>]*/>)(?:<v ?/>|<v></v>)?</c>")


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[object]  # trimmed text, floats and datetimes; the last is not empty

    def at(self, column: int) -> object:
        return self.cells[column] if column < len(self.cells) else ""


class Sheet(NamedTuple):
    rows: list[Row]  # without the empty ones
    separator: str  # empty for a workbook


def read_sheet(path: Path, sheet: str | None, encoding: str | None) -> Sheet:
    content = read_bytes(path, MAX_BYTES)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old (.xls) or password-protected workbook; save it as plain xlsx or CSV")
    if content.startswith(b"PK\x03\x04"):
        return Sheet(_workbook_rows(content, sheet), "")
    if sheet is not None:
        raise InputError("it is a text file, which has no sheets; leave out sheet=")
    return _text_sheet(decode(content, str(path), encoding))


def is_datum(cell: object) -> bool:
    return cell != "" and (numerals.is_numeric(cell) or bool(dates.readings(cell) or dates.year_of(cell)))


def tidy(text: str) -> str:
    return " ".join(text.translate(_INVISIBLE).split())


def _row(number: int, cells: list[object]) -> Row:
    while cells and cells[-1] == "":
        cells.pop()
    return Row(number, cells)


def _text_sheet(text: str) -> Sheet:
    lines = list(io.StringIO(text, newline=None))
    if lines and (declared := re.match(r'"?sep=(.)', lines[0], re.IGNORECASE)):
        return Sheet(_split(["\n", *lines[1:]], declared[1]), declared[1])
    sample = list(itertools.islice((line for line in lines if line.strip()), _SAMPLED_LINES))
    scores = {
        separator: sum(
            len(row.cells) > 1 and any(map(is_datum, row.cells[:100])) for row in _split(sample, separator, False)
        )
        for separator in _SEPARATORS
    }
    most = max(scores.values())
    separator = next(separator for separator, score in scores.items() if 2 * score >= most) if most else " "
    return Sheet(_split(lines, separator), separator)


def _split(lines: list[str], separator: str, checked: bool = True) -> list[Row]:
    ended = "\ue000"  # a last line of this private character is swallowed by a quotation that never closes
    reader = csv.reader([*lines, ended], delimiter=separator, skipinitialspace=True)
    rows: list[Row] = []
    number = 1
    try:
        for cells in reader:
            if cells == [ended]:
                return rows
            if checked and any(cell.count("\n") > 1 and re.search(rf"\n\d[^\n]*[{separator}]", cell) for cell in cells):
                break
            if (row := _row(number, [tidy(cell) if cell else "" for cell in cells])).cells:
                rows.append(row)
            number = reader.line_num + 1
    except csv.Error:
        pass
    if checked:
        raise InputError(f'row {number} has a quotation mark (") that is not closed, or a huge cell; mend that row')
    return rows


def _workbook_rows(content: bytes, name: str | None) -> list[Row]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings():
            if (size := sum(item.file_size for item in archive.infolist())) > MAX_BYTES:
                raise InputError(
                    f"it unpacks to {size / 1e6:,.1f} MB, over the limit of {MAX_BYTES / 1e6:g} MB; "
                    "save the table on its own"
                )
            warnings.simplefilter("ignore")  # openpyxl remarks on styles, which do not matter here
            sheets = [item for item in archive.namelist() if "worksheets/" in item]
            uncalculated = any(_UNCALCULATED.search(archive.read(item)) for item in sheets)
            return _chosen_sheet(content, name, uncalculated)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in zipfile, the XML parser or openpyxl, each in its own way
        raise InputError(f"it is not a readable xlsx workbook ({error}); save it again as xlsx or CSV") from None


def _chosen_sheet(content: bytes, name: str | None, uncalculated: bool) -> list[Row]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True) if uncalculated else None
    titles = [sheet.title for sheet in book.worksheets if name is not None or sheet.sheet_state == "visible"]
    if name is not None:
        titles = [title for title in titles if tidy(title).casefold() == tidy(str(name)).casefold()]
        if not titles:
            raise InputError(unknown_name("sheet", name, book.sheetnames))
    found = {title: _sheet_rows(book[title], formulas and formulas[title]) for title in titles}
    tables = [title for title, rows in found.items() if any(sum(map(is_datum, row.cells)) > 1 for row in rows)]
    if len(tables) > 1:
        raise InputError(f"several sheets hold data ({', '.join(map(repr, tables))}); choose one with sheet=")
    return found[(tables or titles)[0]]


def _sheet_rows(sheet: Any, formulas: Any) -> list[Row]:
    for item in filter(None, (sheet, formulas)):
        item.reset_dimensions()  # the recorded size is often wrong, and rows past it would be lost
    rows, count = [], 0
    for number, (cells, written) in enumerate(itertools.zip_longest(sheet.rows, formulas.rows if formulas else ()), 1):
        if (count := count + len(cells) + 1) > MAX_CELLS:
            raise InputError(f"a sheet spans more than the limit of {MAX_CELLS:,} cells; save the table on its own")
        # A formula that was never calculated is kept as text, so that it is not taken for a gap.
        shown = [
            written[i] if written and cell.value is None and cell.data_type != "str" else cell
            for i, cell in enumerate(cells)
        ]
        if (row := _row(number, [_shown(cell) for cell in shown])).cells:
            rows.append(row)
    return rows


def _shown(cell: Any) -> object:
    value = cell.value
    if value is None or isinstance(value, datetime.datetime):
        return value or ""
    if isinstance(value, datetime.date):
        return datetime.datetime(value.year, value.month, value.day)
    if isinstance(value, bool) or not isinstance(value, int | float):
        return tidy(str(value))
    if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""):
        return f"{100 * value:.14e}%"  # as the sheet shows it, in a form that no decimal mark can confuse
    return float(value)
