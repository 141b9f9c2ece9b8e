"""Dates and years as people write them."""

import datetime
import itertools
import re
import unicodedata
from collections.abc import Sequence

from hivjax.data.numerals import LONGEST_CELL, without_footnote

ORDERS = ("dmy", "mdy", "ymd")
EARLIEST_YEAR, LATEST_YEAR = 1800, 2200

# English, French, Spanish, Portuguese, German and Indonesian, without accents. object unambiguous abbreviation serves.
_MONTHS = (
    "january janvier enero janeiro januar januari",
    "february fevrier febrero fevereiro februar februari",
    "march mars marzo marco marz mrz maret",
    "april avril abril",
    "may mai mayo maio mei",
    "june juin junio junho juni",
    "july juillet julio julho juli",
    "august aout agosto agustus",
    "september septembre septiembre setembro",
    "october octobre octubre outubro oktober",
    "november novembre noviembre novembro",
    "december decembre diciembre dezembro dezember desember",
)
_YEAR = re.compile(r"(?:[xy]|yr|year ?)?(\d{4})(?:\.0+| \[yr\d{4}\])?", re.IGNORECASE)
_CLOCK = re.compile(r"[t ,]+(\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?([ap]m)? ?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$")
_FILLER = re.compile(
    r"^(?:mon|tues?|wed(?:nes)?|thur?s?|fri|sat(?:ur)?|sun)(?:day)?\b|(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|de)\b"
)
_PERIOD = re.compile(r"(?P<year>\d{4})[- ]?(?P<kind>[qwm])(?P<number>\d\d?)|(?P<kind2>[qw])(\d\d?)[- /](\d{4})")


def year_of(cell: object) -> int | None:
    """The year that a cell such as 1990, "X1990" or "1990 [YR1990]" names."""
    if isinstance(cell, str) and len(cell) <= LONGEST_CELL and (match := _YEAR.fullmatch(without_footnote(cell))):
        cell = float(match[1])
    return int(cell) if isinstance(cell, float) and cell.is_integer() and EARLIEST_YEAR <= cell <= LATEST_YEAR else None


def readings(cell: object) -> dict[str, datetime.datetime]:
    """A cell's date under each order of day, month and year that can explain it. Empty if it is no date."""
    if isinstance(cell, datetime.datetime):
        return dict.fromkeys(ORDERS, cell)
    if isinstance(cell, float) and cell.is_integer():
        cell = f"{cell:.0f}"
    if not isinstance(cell, str) or not 5 <= len(cell) <= LONGEST_CELL:
        return {}
    text = unicodedata.normalize("NFKD", without_footnote(cell).casefold())
    text = "".join(character for character in text if not unicodedata.combining(character)).removeprefix("'")
    clock = datetime.timedelta()
    if match := _CLOCK.search(text):
        hour = int(match[1]) % 12 + 12 * (match[4] == "pm") if match[4] else int(match[1])
        clock = datetime.timedelta(hours=hour, minutes=int(match[2]), seconds=int(match[3] or 0))
        text = text[: match.start()]
    return {order: date + clock for order, date in _days(_FILLER.sub(" ", text).strip()).items()}


def likeliest(candidates: dict[str, list[datetime.datetime]]) -> dict[str, list[datetime.datetime]]:
    """`candidates` by order, less a two-digit year put first or last where that alone gives a jumble or the future."""

    def plausible(dates: Sequence[datetime.datetime]) -> bool:
        steps = {later > earlier for earlier, later in itertools.pairwise(dates)}
        return len(steps) <= 1 and max(dates) <= datetime.datetime.now()

    year_last = {order: dates for order, dates in candidates.items() if order != "ymd"}
    if year_last and "ymd" in candidates:
        if not plausible(candidates["ymd"]):
            return year_last
        if not any(map(plausible, year_last.values())):
            return {"ymd": candidates["ymd"]}
    return candidates


def _days(text: str) -> dict[str, datetime.datetime]:
    if match := _PERIOD.fullmatch(text):
        year, kind, number = match.group(1, 2, 3) if match["year"] else match.group(6, 4, 5)
        return _in_every_order(_start_of_period(int(year), kind, int(number)))
    if re.fullmatch(r"\d{8}", text):
        return _in_every_order(_date(text[:4], text[4:6], text[6:]))
    if re.search(r"[^a-z\d\s,./\-–年月日]", text):
        return {}
    numbers, words = re.findall(r"\d+", text), re.findall(r"[a-z]+", text)
    if words:
        return _with_month_name(numbers, _month(words[0]), text) if len(words) == 1 else {}
    if len(numbers) == 2 and re.fullmatch(r"\d{4}[-/]\d\d?|\d\d?[-/]\d{4}", text):
        month, year = sorted(numbers, key=len)
        return _in_every_order(_date(year, month, "1"))
    if len(numbers) != 3 or re.fullmatch(r"[\d ,]+|\d+(?:\.\d{3})+(?:,\d+)?|\d+(?:,\d{3})+\.\d+", text):
        return {}
    if len(numbers[0]) == 4:
        return _in_every_order(_date(*numbers))
    dates = {order: _date(*(numbers[order.index(part)] for part in "ymd")) for order in ORDERS}
    return {order: date for order, date in dates.items() if date}


def _with_month_name(numbers: list[str], month: str, text: str) -> dict[str, datetime.datetime]:
    if len(numbers) == 1:  # a spreadsheet shows March 2015 as "Mar-15", and a day with no year as "15-Mar"
        has_year = len(numbers[0]) == 4 or re.fullmatch(r"[a-z]+\.?-\d\d", text)
        return _in_every_order(_date(numbers[0], month, "1") if has_year else None)
    if len(numbers) != 2:
        return {}
    day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    return _in_every_order(_date(year, month, day))


def _month(word: str) -> str:
    found = [i + 1 for i, names in enumerate(_MONTHS) if any(name.startswith(word) for name in names.split())]
    return str(found[0]) if len(word) >= 3 and len(found) == 1 else "0"


def _date(year: str, month: str, day: str) -> datetime.datetime | None:
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    full = int(year) if len(year) == 4 else int(year) + (1900 if int(year) >= 69 else 2000)
    try:
        return datetime.datetime(full, int(month), int(day)) if EARLIEST_YEAR <= full <= LATEST_YEAR else None
    except ValueError:
        return None


def _start_of_period(year: int, kind: str, number: int) -> datetime.datetime | None:
    if kind != "w":
        return _date(str(year), str(3 * number - 2 if kind == "q" else number), "1")
    try:
        return datetime.datetime.fromisocalendar(year, number, 1) if EARLIEST_YEAR <= year <= LATEST_YEAR else None
    except ValueError:
        return None


def _in_every_order(date: datetime.datetime | None) -> dict[str, datetime.datetime]:
    return dict.fromkeys(ORDERS, date) if date else {}
