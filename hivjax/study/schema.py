"""The building blocks of a study file's schema, and the errors that they give."""

import contextlib
import typing
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, TypeVar

import pydantic
from pydantic import BeforeValidator, Field

from hivjax.errors import InputError, unknown_name
from hivjax.model.values import INITIAL

MAX_SAMPLES = 10**10

T = TypeVar("T")
K = TypeVar("K", bound="Keys")


def join_dotted(table: Any) -> Any:
    """TOML reads an unquoted `initial.I = 1` as a nested table; put the name back together."""
    prefix = INITIAL.removesuffix(".")
    if not (isinstance(table, dict) and isinstance(table.get(prefix), dict)):
        return table
    pairs = []
    for key, value in table.items():
        pairs += [(INITIAL + name, item) for name, item in value.items()] if key == prefix else [(key, value)]
    if len(dict(pairs)) < len(pairs):
        raise InputError(f"a starting value is given twice, with and without quotes around {INITIAL}<state>")
    return dict(pairs)


_WHOLE = BeforeValidator(lambda value: int(value) if isinstance(value, float) and value.is_integer() else value)
_LISTED = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)
Whole = Annotated[int, _WHOLE, Field(ge=0, lt=2**63)]  # 1e6 passes, though TOML calls it a float
Count = Annotated[int, _WHOLE, Field(ge=1, le=MAX_SAMPLES)]
Probability = Annotated[float, Field(gt=0, lt=1)]
Names = Annotated[list[str], _LISTED, Field(min_length=1)]  # one name, or a list
Pair = Annotated[tuple[float, float], BeforeValidator(lambda value: tuple(value) if isinstance(value, list) else value)]
ByParameter = Annotated[dict[str, T], BeforeValidator(join_dotted)]


class Keys(pydantic.BaseModel):
    """Any table. It refuses unknown keys, NaN, and text or truth values where numbers belong."""

    model_config = pydantic.ConfigDict(
        extra="forbid", strict=True, frozen=True, allow_inf_nan=False, defer_build=True, protected_namespaces=()
    )


class Analysis(Keys):
    """The table of an analysis. Its `parameters` go on top of those that [model] sets."""

    parameters: ByParameter[Any] = Field(default_factory=dict)


class SolverKeys(Analysis):
    """The solver keywords."""

    rtol: float | None = None
    atol: float | None = None
    max_steps: Count | None = None
    solver: str | None = None
    threads: Count | None = None
    backend: str | None = None
    dtype: str | None = None
    at: float | None = None
    period: float | None = None


class Outputs(SolverKeys):
    """What to keep and when. Without `times`, those of [time] hold."""

    outputs: Names | None = None
    times: list[float] | None = None


class Seeded(Analysis):
    """Without a `seed`, the study's holds."""

    seed: Whole | None = None


class Sampled(Seeded):
    """A table that draws from [vary]. The draws go on top of its `parameters`."""


def validate(schema: type[K], table: object) -> K:
    """`table` as an instance of `schema`, or an InputError about its first wrong key."""
    try:
        return schema.model_validate(table)
    except pydantic.ValidationError as error:
        problems = error.errors(include_url=False)
    # A misspelt key also leaves its right spelling missing, and the misspelling is the cause.
    problem = next((item for item in problems if item["type"] == "extra_forbidden"), problems[0])
    *parents, last = problem["loc"] or ("",)
    if problem["type"] == "extra_forbidden":
        place, text = _path(table, parents), unknown_name("key", last, _keys_at(schema, parents))
    elif problem["type"] == "missing" and isinstance(last, str):
        place, text = _path(table, parents), f"the key {last!r} is missing; add it"
    else:
        place = _path(table, problem["loc"])
        # Each member of a union complains about the same value.
        text = _complaint([item for item in problems if _path(table, item["loc"]) == place])
    raise InputError(f"{place}: {text}" if place else text)


def _complaint(problems: list[Any]) -> str:
    if problems[0]["type"] == "value_error":
        return str(problems[0]["ctx"]["error"])
    expected = " or ".join(dict.fromkeys(map(_expectation, problems)))
    given = problems[0]["input"]
    shown = str(given).lower() if isinstance(given, bool) else repr(given)[:60]
    return f"expected {expected}, not {shown}"


def _expectation(problem: Any) -> str:
    kind, context = problem["type"], problem.get("ctx", {})
    if context.get("field_type") == "Tuple" or kind in ("missing", "tuple_type"):
        return "a pair such as [0.1, 0.9]"
    if kind in ("too_short", "too_long"):
        side, count = ("least", context["min_length"]) if kind == "too_short" else ("most", context["max_length"])
        return f"at {side} {count:,} item{'s' * (count != 1)}"
    if kind in ("less_than_equal", "greater_than_equal"):
        return f"at most {context['le']:,}" if "le" in context else f"at least {context['ge']:,}"
    table = "a table of keys and values"
    plain = dict(int="a whole number", float="a number", string="text in quotes", bool="true or false")
    plain |= dict(list="a list in square brackets", dict=table, model=table)
    if kind.removesuffix("_type") in plain:
        return plain[kind.removesuffix("_type")]
    return problem["msg"].removeprefix("Input should be ").removeprefix("String should have ")


def _path(table: object, location: Sequence[int | str]) -> str:
    """The keys that lead to a value, without the labels that pydantic adds for the members of a union."""
    path = ""
    for part in location:
        if isinstance(table, dict) and part in (table := join_dotted(table) if part not in table else table):
            path, table = f"{path}.{part}" if path else str(part), table[part]
        elif isinstance(table, list) and isinstance(part, int) and part < len(table):
            path, table = f"{path}[{part}]", table[part]
    return path


def _keys_at(schema: type[Keys], location: Sequence[int | str]) -> list[str]:
    for part in location:
        if field := schema.model_fields.get(str(part)):
            schema = next(_schemas_in(field.annotation), schema)
    return [field.alias or name for name, field in schema.model_fields.items()]


def _schemas_in(annotation: object) -> Iterator[type[Keys]]:
    if typing.get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, Keys):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _schemas_in(argument)


@contextlib.contextmanager
def key(name: str) -> Iterator[None]:
    """Put the name of a key before any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from error.__cause__
