"""The [vary] table: what varies, and how."""

import re
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from hivjax.errors import InputError, unknown_name
from hivjax.model.inputs import canonical_key, current_values, range_of, read_inputs, shape_of
from hivjax.model.model import Model
from hivjax.sampling.distributions import distribution
from hivjax.sampling.domain import Domain
from hivjax.sampling.space import Space
from hivjax.study.files import Files, is_reference
from hivjax.study.inequality import read_inequality
from hivjax.study.schema import Keys, Names, join_dotted, key, validate

MAX_CONSTRAINTS = 50

_PERCENTAGE = re.compile(r"\s*(?:±|\+-|\+/-)?\s*(\d+(?:\.\d+)?)\s*%\s*")
_PYTHON_TRUNCATION = re.compile(r"hj\.distribution\(\.\.\., truncate=\((\S+), (\S+?)\)\)")
_FORMS = 'give [low, high], a percentage such as "25%", or a table such as { distribution = "beta", a = 2, b = 5 }'


def _correlation(item: Any) -> Any:
    if not isinstance(item, list) or len(item) != 3:
        raise InputError('expected two names and a rank correlation, as in correlations = [["a", "b", 0.5]]')
    return tuple(item)


class _Settings(Keys):
    """The keys of [vary] that are not parameters."""

    all: Any = None
    but: Names = Field(default_factory=list, alias="except")
    file: str | None = None
    correlations: list[Annotated[tuple[str, str, float], BeforeValidator(_correlation)]] = Field(default_factory=list)
    constraints: Annotated[Names, Field(max_length=MAX_CONSTRAINTS)] = Field(default_factory=list)
    groups: dict[str, Names] = Field(default_factory=dict)


_SETTINGS = [field.alias or name for name, field in _Settings.model_fields.items()]


def read_space(table: Any, model: Model, parameters: dict[str, Any], files: Files) -> Space:
    """The space of a table like [vary], checked against the model. A name's own line overrides `file` and `all`."""
    if not isinstance(table, dict):
        raise InputError('expected a table of keys and values, such as all = "25%"')
    table = join_dotted(table)
    own = {name: value for name, value in table.items() if not _is_setting(name, value, model)}
    settings = validate(_Settings, {name: value for name, value in table.items() if name not in own})
    ranges: dict[str, Any] = {}
    groups = {}
    if settings.all is not None:
        with key("all"):
            centres = {name: value for name, value in parameters.items() if name in model.parameters}
            ranges |= Space.around(model.replace(parameters=centres) if centres else model, _share(settings.all))
    if settings.file is not None:
        with key("file"):
            listed = Space.from_salib(files.find(settings.file))
            ranges |= {canonical_key(model, name): item for name, item in listed.items()}
            groups = {label: list(names) for label, names in listed.groups.items() if names != (label,)}
    with key("except"):
        left_out = {canonical_key(model, name) for name in settings.but}
    ranges = {name: item for name, item in ranges.items() if name not in left_out}
    groups = {label: kept for label, names in groups.items() if (kept := [name for name in names if name in ranges])}
    ranges |= _own_lines(own, model, parameters)
    if not ranges:
        raise InputError('nothing varies; add a line such as name = [low, high], or all = "25%"')
    space = Space(
        ranges,
        correlations=_correlations(settings, model),
        constraints={text: _constraint(text, model, files) for text in settings.constraints},
        groups=groups | settings.groups,
    )
    try:
        return Domain(space, model, parameters).space
    except InputError as error:
        raise InputError(_PYTHON_TRUNCATION.sub(_toml_truncation, str(error))) from error.__cause__


def _toml_truncation(advice: re.Match[str]) -> str:
    return f"truncate = [{advice[1].replace('None', '-inf')}, {advice[2].replace('None', 'inf')}]"


def _is_setting(name: str, value: Any, model: Model) -> bool:
    """A model may have a parameter called `groups` or `file`; a range or a distribution then means the parameter."""
    if name not in model.parameters:
        return name in _SETTINGS
    is_range = isinstance(value, list) and all(isinstance(item, int | float) for item in value)
    return name in _SETTINGS and not (is_range or (isinstance(value, dict) and "distribution" in value))


def _own_lines(lines: dict[str, Any], model: Model, parameters: dict[str, Any]) -> dict[str, Any]:
    ranges = {}
    for given, value in lines.items():
        if given not in model.shapes and "." not in given and "[" not in given:
            raise InputError(unknown_name("parameter", given, [*model.parameters, *_SETTINGS], model.name))
        if (name := canonical_key(model, given)) in ranges:
            raise InputError(f"{name!r} is given twice")
        with key(given):
            ranges[name] = _distribution(name, value, model, parameters)
    return ranges


def _distribution(name: str, value: Any, model: Model, parameters: dict[str, Any]) -> Any:
    if isinstance(value, dict) and "distribution" in value:
        arguments = dict(value)
        return distribution(arguments.pop("distribution"), **arguments)
    if isinstance(value, list) and len(value) == 2 and all(type(item) in (int, float) for item in value):
        return distribution("uniform", low=value[0], high=value[1])
    if not isinstance(value, str):
        fixed = " (to fix a value, put it in [model] under set)" if isinstance(value, int | float) else ""
        raise InputError(f"{_FORMS}, not {repr(value)[:60]}{fixed}")
    if shape_of(model, name):
        raise InputError(f'it is an array; vary its elements, as in "{name}[0]"')
    centre = float(current_values(read_inputs(model, parameters, constrained=False), [name])[0, 0])
    if centre == 0:
        raise InputError("its value is 0, so a percentage of it is no range; give [low, high]")
    spread, (least, most) = abs(centre) * _share(value), range_of(model, name)
    return max(centre - spread, least), min(centre + spread, most)


def _share(text: Any) -> float:
    found = _PERCENTAGE.fullmatch(text) if isinstance(text, str) else None
    if not found or not 0 < float(found[1]) <= 100:
        raise InputError(f'expected a percentage up to 100 in quotes, such as "25%", not {repr(text)[:60]}')
    return float(found[1]) / 100


def _correlations(settings: _Settings, model: Model) -> dict[tuple[str, str], float]:
    pairs: dict[tuple[str, str], float] = {}
    with key("correlations"):
        for *names, value in settings.correlations:
            first, second = (canonical_key(model, name) for name in names)
            if (first, second) in pairs or (second, first) in pairs:
                raise InputError(f"{first!r} and {second!r} are paired twice; keep one")
            pairs[first, second] = value
    return pairs


def _constraint(text: str, model: Model, files: Files) -> Any:
    with key(f"constraints: {text[:80]!r}"):
        return files.load(text) if is_reference(text) else read_inequality(text, model)
