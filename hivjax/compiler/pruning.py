"""Shortens a function's jaxpr before JAX differentiates it, which takes a millisecond for each operation."""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jax.interpreters.partial_eval import dce_jaxpr

from hivjax.compiler.switches.inlining import bind, interpret
from hivjax.model.jaxprs import inner_jaxprs

T = TypeVar("T")

_NEUTRAL = {"add": 0.0, "add_any": 0.0, "mul": 1.0}
_ARITHMETIC: dict[str, np.ufunc] = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative}


def pruned(function: Callable[..., T]) -> Callable[..., T]:
    """`function` without the operations that it repeats, does not use, or does on constants."""

    def call(*arguments: object) -> T:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        used = ClosedJaxpr(dce_jaxpr(traced.jaxpr, True, instantiate=True)[0], traced.consts)
        return jax.tree.unflatten(jax.tree.structure(shapes), interpret(used, jax.tree.leaves(arguments), _Memory()))

    return call


class _Memory:
    """A rule for `interpret` that gives the same operation on the same operands its first results."""

    def __init__(self) -> None:
        self.known: dict[Hashable, tuple[list[jax.Array], list[jax.Array]]] = {}  # operands stay alive, for their ids

    def __call__(self, equation: JaxprEqn, operands: list[jax.Array]) -> Sequence[jax.Array]:
        name, inner = equation.primitive.name, inner_jaxprs(equation)
        if name == "jit":
            return interpret(inner[0], operands, self)
        if inner or equation.effects:
            return bind(equation, operands)
        numbers = list(map(_number, operands))
        if name in _ARITHMETIC and None not in numbers:
            with np.errstate(all="ignore"):
                return [_ARITHMETIC[name](*numbers)]
        if name in _NEUTRAL and _NEUTRAL[name] in numbers:
            return [operands[1 - numbers.index(_NEUTRAL[name])]]
        names = [id(it) if number is None else repr(number) for it, number in zip(operands, numbers, strict=True)]
        if (key := (equation.primitive, *names, *equation.params.items())) not in self.known:
            self.known[key] = operands, bind(equation, operands)
        return self.known[key][1]


def _number(operand: object) -> float | None:
    """Its value, if it is one float64 that is known now."""
    if isinstance(operand, jax.core.Tracer) or (aval := jax.typeof(operand)).shape or aval.dtype != np.float64:
        return None
    return float(operand)  # type: ignore[arg-type]
