"""Rewrites a jaxpr without calls, so that every comparison and rounding is an equation of its own."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from hivjax.compiler.switches.kinds import is_real, is_switch
from hivjax.model.jaxprs import carry_of, equations, inner_jaxprs

Rule = Callable[[JaxprEqn, list[jax.Array]], Sequence[jax.Array]]  # (equation, operands) -> results

_CALLS = frozenset({"jit", "closed_call", "checkpoint", "remat2"})
_LONGEST_LOOP = 128
_LONGEST_SORT = 16


def inlined(traced: ClosedJaxpr) -> ClosedJaxpr:
    """Any `eq` that is left is the modeller's own."""
    return jax.make_jaxpr(lambda *arguments: interpret(traced, arguments, _expand))(*traced.in_avals)


def interpret(traced: ClosedJaxpr, arguments: Sequence, rule: Rule, only: Sequence[JaxprEqn] | None = None) -> list:
    """The results, with `rule` applied to each equation. With `only`, those equations run, and nothing is returned."""
    jaxpr = traced.jaxpr
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*traced.consts, *arguments), strict=True))

    def read(atoms: Sequence[Var | Literal]) -> list:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns if only is None else only:
        values.update(zip(equation.outvars, rule(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars) if only is None else []


def bind(equation: JaxprEqn, operands: list[jax.Array]) -> list[jax.Array]:
    """The equation, as JAX evaluates it."""
    with equation.ctx.manager:
        result = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
    return result if equation.primitive.multiple_results else [result]


def ancestors(traced: ClosedJaxpr, atoms: Sequence[Var | Literal]) -> list[JaxprEqn]:
    """The equations that `atoms` need, in order."""
    wanted, found = set(map(id, atoms)), []
    for equation in reversed(traced.jaxpr.eqns):
        if any(id(variable) in wanted for variable in equation.outvars):
            wanted.update(map(id, equation.invars))
            found.append(equation)
    return found[::-1]


def _inline(traced: ClosedJaxpr, arguments: Sequence) -> list:
    def rule(equation: JaxprEqn, operands: list[jax.Array]) -> Sequence[jax.Array]:
        return [~lax.ne(*operands)] if equation.primitive.name == "eq" else _expand(equation, operands)

    return interpret(traced, arguments, rule)


def _expand(equation: JaxprEqn, operands: list[jax.Array]) -> Sequence[jax.Array]:
    name, options, inner = equation.primitive.name, equation.params, inner_jaxprs(equation)
    if name in _CALLS:
        return _inline(inner[0], operands)
    if name.startswith("call_hi_primitive"):  # newer JAX wraps functions such as searchsorted in one
        return _inline(jax.make_jaxpr(functools.partial(equation.primitive.to_lojax, **options))(*operands), operands)
    if name in ("cond", "scan") and any(is_switch(item) for part in inner for item in equations(part)):
        if name == "cond":
            results = [_inline(branch, operands[1:]) for branch in inner]
            return [lax.select_n(operands[0], *cases) for cases in zip(*results, strict=True)]
        if 0 < options["length"] <= _LONGEST_LOOP:
            return _unrolled(equation, inner[0], operands)
    if name in ("sign", "argmax", "argmin") and jnp.issubdtype(jnp.result_type(x := operands[0]), jnp.floating):
        if name == "sign":
            return [jnp.where(x > 0, 1, jnp.where(x < 0, -1, x * 0))]
        if x.shape[axis := options["axes"][0]] <= _LONGEST_LOOP:
            return [_first_largest(jnp.moveaxis(x if name == "argmax" else -x, axis, 0)).astype(options["index_dtype"])]
    if (
        name == "sort"
        and options["num_keys"] == 1
        and is_real(equation.invars[0])
        and operands[0].size <= _LONGEST_SORT
    ):
        return _sorted(operands, options["dimension"])
    return bind(equation, operands)


def _sorted(arrays: list[jax.Array], axis: int) -> list[jax.Array]:
    """By the first array. An element's rank is the number of those that come before it."""
    arrays = [jnp.moveaxis(array, axis, -1) for array in arrays]
    own, other, places = arrays[0][..., :, None], arrays[0][..., None, :], np.arange(arrays[0].shape[-1])
    ranks = jnp.where(places < places[:, None], other <= own, other < own).sum(axis=-1)
    chosen = ranks[..., None, :] == places[:, None]
    return [jnp.moveaxis(jnp.where(chosen, it[..., None, :], 0).sum(-1).astype(it.dtype), -1, axis) for it in arrays]


def _first_largest(rows: jax.Array) -> jax.Array:
    largest, position = rows[0], jnp.zeros(rows.shape[1:], int)
    for index in range(1, len(rows)):
        larger = rows[index] > largest
        largest, position = jnp.where(larger, rows[index], largest), jnp.where(larger, index, position)
    return position


def _unrolled(equation: JaxprEqn, body: ClosedJaxpr, operands: list[jax.Array]) -> list[jax.Array]:
    first, last = carry_of(equation, body)
    carry, turns = operands[first:last], {}
    for turn in range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]:
        results = _inline(body, [*operands[:first], *carry, *(x[turn] for x in operands[last:])])
        carry, turns[turn] = results[: last - first], results[last - first :]
    return [*carry, *map(jnp.stack, zip(*(turns[turn] for turn in sorted(turns)), strict=True))]
