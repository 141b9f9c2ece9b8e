"""Runs a JAX function that is called only a few times, one operation after another, since XLA would take longer.

NumPy does plain arithmetic and moves elements. Every other operation is JAX's own. Nothing is shared with the scalar
graph, whose machine code is checked against this. Each value has a leading axis: the samples, or 1 if they share it.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from hivjax.compiler.graph.unroll import CALLS
from hivjax.compiler.numpy_rules import has_rule, under_numpy
from hivjax.compiler.switches.inlining import bind
from hivjax.interrupts import interruptible
from hivjax.model.jaxprs import carry_of, equations, inner_jaxprs

T = TypeVar("T")

IN_HASTE = {"xla_backend_optimization_level": 0}  # for XLA code that runs only a few times

# Past either, one XLA program is ready sooner.
_MOST_KINDS = 8  # of operation left to JAX, which compiles each
_MOST_OPERATIONS = 200_000
_USUAL_TURNS = 30
_NESTING = frozenset({*CALLS, "cond", "scan", "while"})


def in_haste(function: Callable[..., T], axes: tuple[object, ...] | None = None) -> Callable[..., T]:
    """Like `jax.jit`, or with `axes` (each 0 or None) like `jit` of `vmap`. It returns NumPy arrays."""
    once = jax.jit(function)  # so that it is not traced again for XLA
    compiled = jax.jit(jax.vmap(once, axes) if axes else lambda *it: once(*it), compiler_options=IN_HASTE)
    has_samples = jax.tree.map(lambda axis: axis == 0, axes, is_leaf=lambda axis: axis is None)
    traces: dict[Hashable, tuple[ClosedJaxpr, object] | None] = {}

    def call(*arguments: object) -> T:
        leaves, tree = jax.tree.flatten(arguments)
        mapped = jax.tree.leaves(jax.tree.broadcast(has_samples, arguments))
        values = [np.asarray(leaf) if own else np.asarray(leaf)[None] for leaf, own in zip(leaves, mapped, strict=True)]
        shapes = tuple(jax.ShapeDtypeStruct(value.shape[1:], value.dtype) for value in values)
        with jax.core.eval_context(), np.errstate(all="ignore"):
            if (tree, shapes) not in traces:
                traced, results = jax.make_jaxpr(once, return_shape=True)(*jax.tree.unflatten(tree, shapes))
                traces[tree, shapes] = (traced, results) if _suits(traced) else None
            if (found := traces[tree, shapes]) is None or not all(map(len, values)):
                return interruptible(lambda: jax.tree.map(np.asarray, compiled(*arguments)))()
            size, parts = max(map(len, values), default=1), _run(found[0], values)
        whole = [np.array(np.broadcast_to(part, (size, *part.shape[1:]))) for part in parts]
        return jax.tree.unflatten(jax.tree.structure(found[1]), whole if axes else [part[0, ...] for part in whole])

    return call


def _suits(traced: ClosedJaxpr) -> bool:
    kinds = set()
    for equation in equations(traced):
        name, avals = equation.primitive.name, [atom.aval for atom in (*equation.invars, *equation.outvars)]
        if (
            equation.effects
            or "callback" in name
            or not all(isinstance(getattr(it, "dtype", 0), np.dtype) for it in avals)
        ):
            return False
        if name not in _NESTING and not has_rule(equation):
            if inner_jaxprs(equation) and not name.startswith("scatter"):
                return False
            kinds.add((name, *avals))
    return len(kinds) <= _MOST_KINDS and _work(traced) <= _MOST_OPERATIONS


def _work(traced: ClosedJaxpr) -> float:
    def of(equation: JaxprEqn) -> float:
        if (name := equation.primitive.name) not in _NESTING:
            return 1
        turns = equation.params["length"] or math.inf if name == "scan" else _USUAL_TURNS if name == "while" else 1
        return turns * sum(map(_work, inner_jaxprs(equation)))

    return sum(map(of, traced.jaxpr.eqns))


def _run(traced: ClosedJaxpr, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    jaxpr = traced.jaxpr
    values = dict(zip(jaxpr.invars, arguments, strict=True))
    values.update((variable, np.asarray(it)[None]) for variable, it in zip(jaxpr.constvars, traced.consts, strict=True))

    def read(atoms: Sequence) -> list[np.ndarray]:
        return [np.asarray(it.val, it.aval.dtype)[None] if isinstance(it, Literal) else values[it] for it in atoms]  # type: ignore[attr-defined]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, _apply(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def _apply(equation: JaxprEqn, operands: list[np.ndarray]) -> Sequence[np.ndarray]:
    if has_rule(equation):
        return under_numpy(equation, operands)
    if (name := equation.primitive.name) in CALLS:
        return _run(inner_jaxprs(equation)[0], operands)
    if name in _NESTING:
        return {"cond": _cond, "scan": _scan, "while": _while}[name](equation, operands)
    rows = range(max(map(len, operands), default=1))
    results = [bind(equation, [part[row % len(part)] for part in operands]) for row in rows]
    return [np.stack(parts) for parts in zip(*results, strict=True)]


def _cond(equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
    which, branches = operands[0], inner_jaxprs(equation)
    first, *others = np.unique(which)
    results = _run(branches[first], operands[1:])
    for number in others:
        results = _where(which == number, _run(branches[number], operands[1:]), results)
    return results


def _scan(equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
    first, last = carry_of(equation, body := inner_jaxprs(equation)[0])
    carry, turns = operands[first:last], {}
    for turn in range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]:
        results = _run(body, [*operands[:first], *carry, *(x[:, turn] for x in operands[last:])])
        carry, turns[turn] = results[: last - first], results[last - first :]
    stacks = zip(*(turns[turn] for turn in sorted(turns)), strict=True)
    return [*carry, *(np.stack(np.broadcast_arrays(*parts), axis=1) for parts in stacks)]


def _while(equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
    options = equation.params
    first, last = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]
    test, carry = functools.partial(_run, options["cond_jaxpr"]), operands[last:]
    while (going := test([*operands[:first], *carry])[0]).any():
        carry = _where(going, _run(options["body_jaxpr"], [*operands[first:last], *carry]), carry)
    return carry


def _where(samples: np.ndarray, chosen: list[np.ndarray], others: list[np.ndarray]) -> list[np.ndarray]:
    return [np.where(samples.reshape(-1, *[1] * (a.ndim - 1)), a, b) for a, b in zip(chosen, others, strict=True)]
