"""Finds mistakes in a model's names and functions, and reports them in the modeller's terms."""

import traceback
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

import jax
import jax.numpy as jnp

from hivjax.errors import InputError, unknown_name
from hivjax.model.types import Shape

RESERVED = frozenset(
    {"R0", "time", "sample", "status", "parameter", "parameter_2", "statistic", "equilibrium", "stable"}
    | {"growth_rate", "initial", "endemic", "quantile", "scenario"}
)


def as_dict(label: str, given: object) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{label} must be a dict with names as keys, not {type(given).__name__}")
    return MappingProxyType(dict(given or {}))


def check_names(groups: Mapping[str, Iterable[Any]]) -> None:
    """Every name, whatever its kind, must be usable as a variable of a result."""
    seen: dict[str, str] = {}
    for kind, names in groups.items():
        for name in names:
            if not isinstance(name, str) or not name.strip() or not name.isprintable():
                raise InputError(f"each {kind} needs a name of printable text, not {name!r}")
            if name in RESERVED:
                raise InputError(f"results use the name {name!r}; give this {kind} another name")
            if name.startswith("__") or any(character in name for character in "./[]"):
                raise InputError(f"the {kind} name {name!r} may not hold . / [ ] or start with __; rename it")
            if name in seen:
                raise InputError(f"{name!r} is the name of both {seen[name]} and {kind}; rename one of them")
            seen[name] = kind


def trace(label: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """The shapes that `function` returns under JAX, with a failure put in the modeller's terms.

    `function` takes dicts of arrays, and calls the modeller's own function named by `label`.
    """
    order: list[Any] = []

    def as_arrays(*traced: Any) -> Any:
        result = function(*traced)
        if not isinstance(result, Mapping):
            return _numbers(result, "it")
        order.extend(result)
        return [_numbers(result[name], repr(name)) for name in order]

    try:
        shapes = jax.eval_shape(as_arrays, *arguments)
    except Exception as error:
        raise InputError(f"in {label}{_place(error)}: {_explain(error)}") from error
    if isinstance(shapes, list):
        return {name: item.shape for name, item in zip(order, shapes, strict=True)}
    return shapes.shape


def check_per_state(label: str, returned: Any, states: Mapping[str, Shape], required: Iterable[str] = ()) -> None:
    """`returned` must map states, the `required` ones among them, to arrays of their own shapes."""
    if not isinstance(returned, dict):
        first = next(iter(states))
        raise InputError(f"{label} must return a dict with state names as keys, such as dict({first}=...)")
    for name, shape in returned.items():
        if name not in states:
            message = unknown_name("state", name, states)
            raise InputError(f"{label} returns {name!r}, but there is {message} (`initial` lists the states)")
        if shape != states[name]:
            raise InputError(f"{label} returns shape {shape} for {name!r}, but that state has shape {states[name]}")
    if missing := [name for name in required if name not in returned]:
        raise InputError(f"{label} returns nothing for {', '.join(map(repr, missing))}; give every state a value")


def _numbers(value: Any, label: str) -> jax.Array:
    if value is None:
        raise InputError(f"{label} is None; is a `return` missing?")
    array = jnp.asarray(value)
    if jnp.iscomplexobj(array):
        raise InputError(f"{label} is complex; values must be real")
    return array


def _explain(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            "a Python `if`, `and`, `or`, `min` or `max` looks at a state, a parameter or the time; "
            "use jnp.where(condition, a, b), &, |, jnp.minimum or jnp.maximum"
        )
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return "NumPy is applied to a state, a parameter or the time; use jax.numpy (jnp.exp for np.exp, and so on)"
    if isinstance(error, jax.errors.ConcretizationTypeError | jax.errors.TracerIntegerConversionError):
        return (
            "a state, a parameter or the time is used as a plain Python number (by `math`, `float`, `range` or "
            "a list index); use jax.numpy, and keep sizes out of the parameters"
        )
    return f"{type(error).__name__}: {str(error).splitlines()[0] if str(error) else ''}"


def _place(error: Exception) -> str:
    """The last line of the modeller's own code that ran."""
    ours = str(Path(__file__).parents[1])
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if not frame.filename.startswith((ours, "<frozen")) and "-packages" not in frame.filename:
            return f", line {frame.lineno}" + (f" (`{frame.line}`)" if frame.line else "")
    return ""
