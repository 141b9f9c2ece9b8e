"""The kinds of switch. Each has a mode, a whole number, that holds while its operand stays between two bounds."""

import enum
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn


class Kind(enum.Enum):
    SIGN = enum.auto()  # the mode is 1 above zero and 0 under it
    FLOOR = enum.auto()
    CEIL = enum.auto()
    ROUND = enum.auto()
    TRUNCATE = enum.auto()


class Reading(NamedTuple):
    """A switch at one time and state."""

    operand: jax.Array
    size: jax.Array  # of the numbers that the operand is the difference of
    mode: jax.Array  # the one that JAX's own arithmetic gives


EVEN = frozenset({"square", "integer_pow", "abs", "cosh", "one_minus_square"})  # may turn where their operand is 0

_RISING, _FALLING = ("gt", "ge"), ("lt", "le", "lt_to", "le_to")
_KINDS = dict.fromkeys(_RISING + _FALLING, Kind.SIGN) | dict(floor=Kind.FLOOR, ceil=Kind.CEIL, round=Kind.ROUND)


def kind_of(equation: JaxprEqn) -> Kind | None:
    """None unless the equation's result can jump as its real operands move."""
    name = equation.primitive.name
    if name == "rem" or (name == "convert_element_type" and np.issubdtype(equation.params["new_dtype"], np.integer)):
        return Kind.TRUNCATE if is_real(equation.invars[0]) else None
    return _KINDS[name] if name in _KINDS and is_real(equation.invars[0]) else None


def is_switch(equation: JaxprEqn) -> bool:
    """Whether it is one, or may hide one."""
    name = equation.primitive.name
    return (
        kind_of(equation) is not None or name in EVEN or name.startswith(("sign", "argm", "sort", "call_hi_primitive"))
    )


def is_real(atom: object) -> bool:
    return jnp.issubdtype(getattr(getattr(atom, "aval", None), "dtype", bool), jnp.floating)


def read_switch(equation: JaxprEqn, operands: list[jax.Array], sizes: list[jax.Array], result: jax.Array) -> Reading:
    x, y = (jnp.asarray(operands[index], float) for index in (0, -1))
    if (name := equation.primitive.name) in _RISING + _FALLING:
        return Reading(x - y if name in _RISING else y - x, sizes[0] + sizes[1], jnp.asarray(result, float))
    if name in ("max", "min"):
        return Reading(x - y, sizes[0] + sizes[1], jnp.asarray(x > y, float))
    if name == "rem":
        return Reading(x / y, sizes[0] / abs(y), jnp.round((x - result) / y))
    return Reading(x, sizes[0], jnp.asarray(x > 0 if name in EVEN else result, float))


def result_in_mode(equation: JaxprEqn, operands: list[jax.Array], mode: jax.Array, usual: jax.Array) -> jax.Array:
    """The equation's result, continued smoothly past the mode's bounds."""
    if (name := equation.primitive.name) in ("max", "min"):
        return jnp.where((mode > 0) == (name == "max"), operands[0], operands[1])
    return usual if name in EVEN else (operands[0] - mode * operands[1] if name == "rem" else mode).astype(usual.dtype)


def bounds(kind: Kind, mode: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Past the upper one the mode is 1 more, and past the lower one 1 less."""
    if kind is Kind.SIGN:
        return jnp.where(mode > 0, 0.0, -math.inf), jnp.where(mode > 0, math.inf, 0.0)
    if kind is Kind.TRUNCATE:
        return mode - (mode <= 0), mode + (mode >= 0)
    low = mode - {Kind.FLOOR: 0.0, Kind.CEIL: 1.0, Kind.ROUND: 0.5}[kind]
    return low, low + 1


def margin(kind: Kind, mode: jax.Array, operand: jax.Array) -> jax.Array:
    """Smooth in the operand, and positive while the mode holds."""
    if kind is Kind.SIGN:
        return jnp.where(mode > 0, operand, -operand)
    low, high = bounds(kind, mode)
    return (operand - low) * (high - operand)
