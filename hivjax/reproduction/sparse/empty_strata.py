"""Strata with nobody in them, whose shares are 0/0 behind a guard such as `where(N > 0, I / N, 0)`.

The least amount in such a stratum is all of its people, so its states must stay at exactly zero.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from hivjax.compiler.graph.unroll import CALLS
from hivjax.compiler.switches import inlining
from hivjax.model.jaxprs import inner_jaxprs
from hivjax.reproduction.dependence import JUST_POSITIVE

OfState = Callable[[jax.Array], jax.Array]
T = TypeVar("T")

NEXT_TO_NOTHING = JUST_POSITIVE**0.5


def in_empty_strata(rates: OfState, y: jax.Array, peopled: jax.Array) -> jax.Array:
    """Ones for the states in a divisor that vanishes at `y` but not at `peopled`, where no uninfected state is zero.

    A divisor that counts only the infected vanishes at both, and its ratios keep their meaning as infection fades.
    """
    traced = jax.make_jaxpr(rates)(y)

    def divisors(y: jax.Array) -> list[jax.Array]:
        found = list[jax.Array]()

        def rule(equation: JaxprEqn, operands: list[jax.Array]) -> Sequence[jax.Array]:
            if (name := equation.primitive.name) in CALLS:
                return inlining.interpret(inner_jaxprs(equation)[0], operands, rule)
            if name == "div":
                found.append(operands[1])
            elif name == "pow" or (name == "integer_pow" and equation.params["y"] < 0):
                found.append(operands[0])
            return inlining.bind(equation, operands)

        inlining.interpret(traced, [y + JUST_POSITIVE], rule)
        return [jnp.asarray(it, float) for it in found]

    sizes, pull_back = jax.vjp(divisors, y)
    vanishing = [
        jnp.where((jnp.abs(size) < NEXT_TO_NOTHING) & (jnp.abs(usual) >= NEXT_TO_NOTHING), 1.0, 0.0)
        for size, usual in zip(sizes, divisors(peopled), strict=True)
    ]
    return jnp.where((jnp.abs(pull_back(vanishing)[0]) > 0) & (y == 0), 1.0, 0.0)


def reversible(function: Callable[..., T]) -> Callable[..., T]:
    """The same values, with no slope for 0/0. A guard discards that NaN, but reverse mode would spread it."""

    def rule(equation: JaxprEqn, operands: list[jax.Array]) -> Sequence[jax.Array]:
        if (name := equation.primitive.name) == "jit":
            return inlining.interpret(inner_jaxprs(equation)[0], operands, rule)
        if name != "div" or not jnp.issubdtype(jnp.result_type(operands[0]), jnp.floating):
            return inlining.bind(equation, operands)
        part, whole = operands
        undefined = (part == 0) & (whole == 0)
        return [jnp.where(undefined, jnp.nan, part / jnp.where(undefined, 1.0, whole))]

    def rewritten(*arguments: object) -> T:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = inlining.interpret(traced, jax.tree.leaves(arguments), rule)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return rewritten
