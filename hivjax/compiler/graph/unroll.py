"""Runs a JAX function on arrays of nodes, by interpreting its jaxpr."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from hivjax.compiler.graph.arithmetic import choose, elementwise_rule
from hivjax.compiler.graph.arrays import ARRAY_RULES, constants, filled
from hivjax.compiler.graph.indexing import INDEXING_RULES
from hivjax.compiler.graph.nodes import MAX_NODES, Graph, Unsupported, WhileLoop
from hivjax.model.jaxprs import carry_of

_ARRAY_RULES = ARRAY_RULES | INDEXING_RULES
CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
}
_PLACEMENT_OPTIONS = ("sharding", "out_sharding")
_EXACT_AS_FLOAT64 = frozenset(map(np.dtype, ("bool", "int32", "int64", "uint32", "float64")))
MAX_LOOP_LENGTH = 4096


def unroll(graph: Graph, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, where each array in the arguments and in the result is a NumPy array of nodes."""
    return run_symbolically(lambda traced, leaves: _interpret(graph, traced, leaves), function, arguments)


def run_symbolically(
    interpret: Callable[[ClosedJaxpr, list[np.ndarray]], list[np.ndarray]],
    function: Callable[..., Any],
    arguments: tuple,
) -> Any:
    """Traces `function` on floats of the arguments' shapes, and has `interpret` run its jaxpr on the arguments."""
    examples = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, float), arguments)
    traced, shapes = jax.make_jaxpr(lambda *values: function(*values), return_shape=True)(*examples)
    # Constants are computed now, even under a caller's trace, and as silently as JAX computes them.
    with jax.core.eval_context(), np.errstate(all="ignore"):
        results = interpret(traced, jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _interpret(graph: Graph, traced: Any, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    jaxpr, consts = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
    if any(isinstance(value, jax.core.Tracer) for value in consts):
        raise Unsupported("it closes over a traced value")
    values = dict(zip(jaxpr.invars, arguments, strict=True))
    values.update(zip(jaxpr.constvars, (constants(graph, value) for value in consts), strict=True))

    def read(variable: Any) -> np.ndarray:
        return constants(graph, variable.val) if isinstance(variable, Literal) else values[variable]

    for equation in _needed(jaxpr):
        results = apply_to_nodes(graph, equation, [read(variable) for variable in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _needed(jaxpr: Any) -> list[Any]:
    wanted, equations = {id(variable) for variable in jaxpr.outvars}, []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or any(id(variable) in wanted for variable in equation.outvars):
            wanted.update(map(id, equation.invars))
            equations.append(equation)
    return equations[::-1]


def apply_to_nodes(graph: Graph, equation: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
    name, options = equation.primitive.name, equation.params
    if name in CALLS:
        return _interpret(graph, options[CALLS[name]], operands)
    if name == "cond":
        branches = [_interpret(graph, branch, operands[1:]) for branch in options["branches"]]
        pick: Any = np.frompyfunc(lambda *cases: choose(operands[0].item(), list(cases)), len(branches), 1)
        return [np.asarray(pick(*cases), object) for cases in zip(*branches, strict=True)]
    if name == "scan":
        return _scan(graph, equation, operands)
    if name == "while" and graph.loops is not None and all(it.aval.dtype == float for it in equation.outvars):
        return _while(graph, graph.loops, equation, operands)
    if name.startswith("call_hi_primitive"):  # newer JAX wraps functions such as searchsorted in one
        expand = functools.partial(equation.primitive.to_lojax, **options)
        return _interpret(graph, jax.make_jaxpr(expand)(*(variable.aval for variable in equation.invars)), operands)
    try:
        return _by_rule(graph, equation, operands)
    except Unsupported:
        if equation.effects or any(node.op != "const" for operand in operands for node in operand.flat):
            raise
        return _by_jax(graph, equation, operands)


def options_of(equation: JaxprEqn) -> dict[str, Any]:
    return {key: value for key, value in equation.params.items() if key not in _PLACEMENT_OPTIONS}


def require_exact(equation: Any, most: int) -> None:
    """Its results must be numbers that float64 holds, and at most this many."""
    for output in (variable.aval for variable in equation.outvars):
        if output.dtype not in _EXACT_AS_FLOAT64:
            raise Unsupported(f"it computes with {output.dtype} values")
        if math.prod(output.shape) > most:
            raise Unsupported(f"it makes an array of shape {output.shape}")


def _by_rule(graph: Graph, equation: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
    name, outputs = equation.primitive.name, [variable.aval for variable in equation.outvars]
    options = options_of(equation)
    require_exact(equation, MAX_NODES)
    try:
        if name in _ARRAY_RULES and not (name in ("reduce_and", "reduce_or") and outputs[0].dtype != bool):
            results = _ARRAY_RULES[name](graph, *operands, **options)
        elif (
            operands
            and outputs
            and (rule := elementwise_rule(name, operands, equation.invars[0].aval.dtype, outputs[0].dtype))
        ):
            results = np.frompyfunc(functools.partial(rule, **options), len(operands), 1)(*operands)
        else:
            raise Unsupported(f"it uses the JAX operation '{name}'")
    except TypeError as error:
        raise Unsupported(f"it uses the JAX operation '{name}' with an option that is not compiled") from error
    return [np.asarray(result, object) for result in (results if equation.primitive.multiple_results else [results])]


def _by_jax(graph: Graph, equation: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
    """Any primitive at all, when its operands are constants."""
    try:
        values = [
            np.array([node.value for node in operand.flat], variable.aval.dtype).reshape(operand.shape)
            for operand, variable in zip(operands, equation.invars, strict=True)
        ]
        results = equation.primitive.bind(*values, **equation.params)
        return [constants(graph, result) for result in (results if equation.primitive.multiple_results else [results])]
    except (TypeError, ValueError) as error:
        raise Unsupported(f"it uses the JAX operation '{equation.primitive.name}'") from error


def _scan(graph: Graph, equation: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
    body, length = equation.params["jaxpr"], equation.params["length"]
    if not 0 < length <= MAX_LOOP_LENGTH:
        raise Unsupported(f"it has a loop of {length:,} turns")
    first, last = carry_of(equation, body)
    carried = last - first
    carry, turns = operands[first:last], {}
    for turn in range(length)[:: -1 if equation.params["reverse"] else 1]:
        results = _interpret(graph, body, [*operands[:first], *carry, *(x[turn, ...] for x in operands[last:])])
        carry, turns[turn] = results[:carried], results[carried:]
    return [*carry, *map(np.stack, zip(*(turns[turn] for turn in range(length)), strict=True))]


def _while(graph: Graph, loops: list[WhileLoop], equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
    options = equation.params
    first, last = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]
    leaves = (graph.leaf("carry", index) for index in itertools.count(sum(len(loop.carry) for loop in loops)))
    carry, graph.loops = [filled(part.shape, leaves) for part in operands[last:]], None  # no loop inside a loop
    going = _interpret(graph, options["cond_jaxpr"], [*operands[:first], *carry])[0].item()
    following, graph.loops = _interpret(graph, options["body_jaxpr"], [*operands[first:last], *carry]), loops
    now, start, then = ([node for part in parts for node in part.flat] for parts in (carry, operands[last:], following))
    loops.append(WhileLoop(now, start, then, going))
    return carry
