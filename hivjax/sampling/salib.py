"""Spaces from and to SALib's problems and parameter files (Herman and Usher 2017)."""

import csv
import math
import os
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence

from hivjax.errors import InputError, unknown_name
from hivjax.model.values import real_array
from hivjax.sampling.distributions import check_count, distribution, read_pair
from hivjax.sampling.from_scipy import name_and_arguments
from hivjax.sampling.labels import by_label, in_order
from hivjax.sampling.marginal import Distribution
from hivjax.text import read_text

RangesAndGroups = tuple[dict[str, Distribution], dict[str, list[str]]]

MAX_FILE_BYTES = 2_000_000

# SALib's name for a distribution, with our family and the meaning of its "bounds".
_SHARED = {
    "unif": ("uniform", ("low", "high")),
    "logunif": ("log-uniform", ("low", "high")),
    "norm": ("normal", ("mean", "sd")),
    "lognorm": ("log-normal", ("mu", "sigma")),
    "truncnorm": ("normal", ("low", "high", "mean", "sd")),
}
_LENGTHS = {name: (len(meaning),) for name, (_, meaning) in _SHARED.items()} | dict(triang=(2, 3), weibull=(2, 3))
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_NOT_DATA = re.compile(r'\s*"*(#|sep=.?"?\s*$)')  # a comment, or Excel's note of the delimiter
_LAYOUT = "name, low, high, and then optionally a group and a distribution"


def read_problem(problem: Mapping[str, object]) -> RangesAndGroups:
    columns: dict[str, Sequence[object]] = {}
    for key in ("names", "bounds", "dists", "groups"):
        if (value := problem.get(key)) is None and key in ("dists", "groups"):
            continue
        if isinstance(value, str) or not isinstance(value, Collection):
            raise InputError(f"a SALib problem needs {key!r} as a list with an entry for each parameter")
        if key != "names" and (labelled := by_label(value)):
            columns[key] = in_order(labelled, columns["names"], f"the SALib problem's {key!r}")
        elif len(value) or key in ("names", "bounds"):
            columns[key] = list(value)
    check_count(len(names := columns["names"]))
    for key, length in {**{k: len(v) for k, v in columns.items()}, "num_vars": problem.get("num_vars")}.items():
        if length is not None and length != len(names):
            raise InputError(f"the SALib problem has {len(names)} names, but its {key!r} is for {length}")
    ranges, groups = {}, dict[str, list[str]]()
    kinds, labels = columns.get("dists", ["unif"] * len(names)), columns.get("groups", names)
    for name, bounds, kind, label in zip(names, columns["bounds"], kinds, labels, strict=True):
        if not isinstance(name, str) or name in ranges:
            raise InputError(f"the SALib problem's names must be distinct text, but one is {name!r}; rename it")
        try:
            ranges[name] = _from_bounds(kind, bounds)
        except InputError as error:
            raise InputError(f"the range of {name!r}: {error}") from None
        groups.setdefault(str(label), []).append(name)
    return ranges, groups if "groups" in columns else {}


def write_problem(ranges: Mapping[str, Distribution], groups: Mapping[str, Sequence[str]]) -> dict[str, object]:
    kinds, bounds = zip(*(_to_bounds(name, item) for name, item in ranges.items()), strict=True)
    problem = dict(num_vars=len(ranges), names=list(ranges), bounds=list(bounds))
    if set(kinds) != {"unif"}:
        problem["dists"] = list(kinds)
    if list(groups) != list(ranges):
        group_of = {name: label for label, names in groups.items() for name in names}
        problem["groups"] = [group_of[name] for name in ranges]
    return problem


def read_file(path: str | os.PathLike[str]) -> RangesAndGroups:
    """A line for each parameter, its fields split by commas, semicolons, tabs or spaces. `#` starts a comment."""
    numbered = enumerate(read_text(path, MAX_FILE_BYTES).split("\n"), 1)
    lines = {number: line for number, line in numbered if line.strip().strip(',;" \t') and not _NOT_DATA.match(line)}
    if not lines:
        raise InputError(f"{os.fspath(path)} lists no parameter; write a line for each: {_LAYOUT}")
    check_count(len(lines))
    ranges, groups, spellings = dict[str, Distribution](), dict[str, list[str]](), dict[str, str]()
    for number, line in lines.items():
        try:
            name, low, high, group, kind = _fields(line)
            if name in ranges:
                raise InputError(f"{name!r} is listed twice; remove one")
            ranges[name] = _from_bounds(kind or "unif", (float(low), float(high)))
            folded = unicodedata.normalize("NFKC", group).casefold().rstrip(".")
            if group not in ("", "NA") and (first := spellings.setdefault(folded, group)) != group:
                raise InputError(f"the group {group!r} looks like the earlier {first!r}; spell them alike or apart")
        except InputError as error:
            raise InputError(f"{os.fspath(path)}, line {number}: {error}") from None
        groups.setdefault(name if group in ("", "NA") else group, []).append(name)
    return ranges, groups


def _fields(line: str) -> list[str]:
    """Five fields, by the first delimiter that leaves numbers in the second and the third."""
    line = re.sub(r"\s#.*", "", line).replace("\N{MINUS SIGN}", "-").strip()
    for delimiter in ";\t, ":
        text = re.sub(r"\s", " ", line) if delimiter == " " else line
        try:
            fields = [field.strip() for field in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))]
        except csv.Error:
            continue
        while fields and not fields[-1]:
            fields.pop()
        if 3 <= len(fields) <= 5 and fields[0] and all(_NUMBER.fullmatch(field) for field in fields[1:3]):
            # A number there may be the rest of a decimal comma, or a third bound.
            if fields[3:] and _NUMBER.fullmatch(fields[3]) and (delimiter == "," or not fields[3].isdigit()):
                raise InputError(f"{fields[3]!r} stands where a group's name belongs; write {_LAYOUT}")
            return [*fields, "", ""][:5]
    raise InputError(
        f"expected {_LAYOUT}, not {line[:80]!r}; write decimals with a point, and start a heading or a note with #"
    )


def _from_bounds(kind: object, bounds: object) -> Distribution:
    if not isinstance(kind, str) or kind not in _LENGTHS:
        raise InputError(unknown_name("SALib distribution", kind, _LENGTHS))
    if (labelled := by_label(bounds)) is not None:
        if kind not in _SHARED:
            raise InputError(f"SALib's {kind} has no names for its bounds; give them as a plain list")
        meaning = _SHARED[kind][1]
        bounds = read_pair(labelled) if meaning == ("low", "high") else in_order(labelled, meaning, "its bounds")
    array = real_array(bounds, "its bounds")
    if array.ndim != 1 or len(array) not in _LENGTHS[kind]:
        raise InputError(f"SALib's {kind} takes {_LENGTHS[kind][-1]} numbers as its bounds, not {bounds!r:.80}")
    numbers = array.tolist()
    if kind == "triang":
        low, high, peak = [0.0, *numbers][-3:]  # the peak is a fraction of the width
        if not 0 <= peak <= 1:
            raise InputError(f"SALib's triang ends with the peak as a fraction of the width, from 0 to 1, not {peak:g}")
        return distribution("triangular", low=low, mode=min(low + peak * (high - low), high), high=high)
    if kind == "weibull":
        from scipy.stats import weibull_min

        return distribution(weibull_min(numbers[0], scale=numbers[1], loc=[*numbers, 0.0][2]))
    family, meaning = _SHARED[kind]
    return distribution(family, **dict(zip(meaning, numbers, strict=True)))


def _to_bounds(name: str, item: Distribution) -> tuple[str, list[float]]:
    (low, high), given = item.support(), item._arguments
    if item.family == "normal" and item._truncated:
        return "truncnorm", [low, high, given["mean"], given["sd"]]
    if not item._truncated:
        for kind, (family, meaning) in _SHARED.items():
            if family == item.family:
                return kind, [given[key] for key in meaning]
        if item.family == "triangular" and high >= 0:  # SALib refuses a negative end, and a peak of exactly 1
            return "triang", [low, high, min((given["mode"] - low) / (high - low), math.nextafter(1, 0))]
        kind, given = name_and_arguments(item._source)
        if kind == "weibull_min":
            return "weibull", [given["c"], given.get("scale", 1.0), low]
    raise InputError(
        f"SALib has no distribution like {item} for {name!r}; sample it on (0, 1) there, and map the samples with "
        f"space[{name!r}].ppf"
    )
