"""Finds mistakes in a model's names and functions, and reports them in the modeller's terms."""

import linecache
import traceback
from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType
from typing import Any

import jax
import jax.numpy as jnp

from hivjax.errors import InputError, unknown_name, warn
from hivjax.model.hidden_inputs import Trace, is_random, random_states
from hivjax.model.index_bounds import index_past_the_end
from hivjax.model.jaxprs import is_modellers
from hivjax.model.labelled import read_labelled
from hivjax.model.types import Shape

Returned = Shape | dict[str, Shape]

RESERVED = frozenset(
    {"R0", "time", "sample", "status", "parameter", "parameter_2", "statistic", "equilibrium", "stable"}
    | {"growth_rate", "initial", "endemic", "quantile", "scenario"}
)


def as_dict(label: str, given: object) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{label} must be a dict with names as keys, not {type(given).__name__}")
    return MappingProxyType(dict(given or {}))


def check_names(groups: Mapping[str, Iterable[object]]) -> None:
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


def trace(label: str, function: Callable[..., object], *arguments: object) -> Returned:
    """The shapes that `function` returns under JAX, with a failure or a likely slip put in the modeller's terms.

    `function` takes dicts of arrays, and calls the modeller's own function named by `label`.
    """
    order: list[str] = []

    def as_arrays(*traced: object) -> jax.Array | list[jax.Array]:
        result = function(*traced)
        if not isinstance(result, Mapping):
            return _numbers(result, "it")
        order[:] = result
        return [_numbers(result[name], repr(name)) for name in order]

    def run() -> tuple[Trace, jax.ShapeDtypeStruct | list[jax.ShapeDtypeStruct]]:
        """Through a new function each time, or JAX would remember the last trace."""
        before = random_states(function)
        jaxpr, shapes = jax.make_jaxpr(lambda *values: as_arrays(*values), return_shape=True)(*arguments)
        return Trace(jaxpr, random_states(function) != before), shapes

    try:
        (first, shapes), (second, _) = run(), run()
    except Exception as error:
        raise InputError(f"in {label}{_place(error)}: {_explain(error)}") from error
    if is_random(first, second):
        warn(
            f"{label} draws random numbers, or changes from call to call, but it is compiled with one draw for all "
            "times and samples; make the draw a parameter, and give a batch of its values or a space"
        )
    if found := index_past_the_end(first.jaxpr):
        call, fault = found
        warn(
            f"in {label}{_line(call.code.co_filename, call.line)}: {fault}; indices start at 0. "
            "If that is meant, say so with x.at[i].get(mode='clip') or x.at[i].add(value, mode='drop')"
        )
    if isinstance(shapes, list):
        return {name: item.shape for name, item in zip(order, shapes, strict=True)}
    return shapes.shape


def check_per_state(label: str, returned: Returned, states: Mapping[str, Shape], required: Iterable[str] = ()) -> None:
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


def _numbers(value: object, label: str) -> jax.Array:
    if value is None:
        raise InputError(f"{label} is None; is a `return` missing?")
    if (given := read_labelled(label, value)) and any(map(given.has_labels, range(len(given.dims)))):
        raise InputError(f"{label} has labels, which JAX would drop; make it a parameter, to have them matched")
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
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if is_modellers(frame.filename):
            return _line(frame.filename, frame.lineno)
    return ""


def _line(filename: str, number: int | None) -> str:
    text = linecache.getline(filename, number or 0).strip()
    return f", line {number}" + (f" (`{text}`)" if text else "")
