"""Numbers as people write them: either decimal mark, thousands separators, percent signs and footnote marks."""

import math
import re
from collections.abc import Iterable

MISSING = frozenset(
    {"", "-", "--", "–", "—", ".", "..", "...", "…", ":", "?", "na", "n/a", "n.a.", "n.a", "#n/a", "nan", "null"}
    | {"none", "nd", "n.d.", "no data", "missing", "not available", "unknown"}
)

_FOOTNOTE = re.compile(r"(?:\s?(?:[*†‡§¹²³⁰⁴-⁹ᵃ-ᶻ]+|\[\w{1,2}\]|\([a-zA-Z]\))){1,3}$")
_UNCERTAINTY = re.compile(r"(?<=[\d%])\s*[\[(][^\[\]()]*\d\s*%?\s*(?:[-–—]|to)\s*<?\s*\d[^\[\]()]*[\])]$")
_CENSORED = re.compile(r"(?:[<>]=?|[≤≥]|less than|fewer than|more than|under|over)\s*(.+)|(.*\d)\s*\+", re.IGNORECASE)
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+|[1-9]\d?(?:{other_escaped}\d\d)+{other_escaped}\d{{3}})"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d{{1,3}})?"
    )
    for mark, other, other_escaped in ((".", ",", ","), (",", ".", r"\."))
}
_PLAIN = str.maketrans({"−": "-", "–": "-", "’": "'", "％": "%"})
LONGEST_CELL = 64  # no number or date is longer, and patterns need not be tried on a paragraph


def without_footnote(text: str) -> str:
    return _FOOTNOTE.sub("", text) if not re.search(r"10[⁻⁰¹²³⁴-⁹]", text) else text  # a power of ten is no footnote


def is_missing(cell: object) -> bool:
    return isinstance(cell, str) and cell.casefold() in MISSING


def readings(cell: object) -> dict[str, float]:
    """A cell's value under each decimal mark that can explain it. Empty if it is no number."""
    if not isinstance(cell, str):
        return dict.fromkeys(_SPELLINGS, cell) if isinstance(cell, float) and math.isfinite(cell) else {}
    if len(cell) > LONGEST_CELL:
        return {}
    text = _UNCERTAINTY.sub("", without_footnote(cell)).translate(_PLAIN).removeprefix("'").removesuffix("%").strip()
    found = {
        mark: float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
        for mark, spelling in _SPELLINGS.items()
        if spelling.fullmatch(text)
    }
    return {mark: value for mark, value in found.items() if math.isfinite(value)}


def censoring_limit(cell: object) -> str | None:
    """The "500" of "<500", or None if the cell is not censored."""
    match = _CENSORED.match(cell) if isinstance(cell, str) and len(cell) <= LONGEST_CELL else None
    limit = match and (match[1] or match[2])
    return limit if limit and readings(limit) else None


def is_numeric(cell: object) -> bool:
    return bool(readings(cell) or censoring_limit(cell))


def proven_marks(cells: Iterable[object]) -> set[str]:
    """The decimal marks of the cells that can be read in one way only."""
    return {mark for cell in cells if len(found := readings(cell)) == 1 for mark in found}
