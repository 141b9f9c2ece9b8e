"""Runs a JAX function on arrays of names, by interpreting its jaxpr."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from hivjax.compiler.graph.arithmetic import elementwise_rule
from hivjax.compiler.graph.arrays import ARRAY_RULES, COMBINATIONS, MOVES, filled
from hivjax.compiler.graph.nodes import Level, Unsupported, product
from hivjax.compiler.graph.unroll import (
    CALLS,
    MAX_LOOP_LENGTH,
    apply_to_nodes,
    options_of,
    require_exact,
    run_symbolically,
)
from hivjax.compiler.loops.blocks import MAX_TERMS, ZERO, Blocks, Names, blocks_in, packed
from hivjax.compiler.switches.inlining import ancestors, bind, interpret
from hivjax.model.jaxprs import carry_of, inner_jaxprs

# An operation with no rule for whole arrays, such as a lookup by time, is unrolled if its operands are this small.
_MOST_UNROLLED = 2048


class _Named(NamedTuple):
    """Tells names from a jaxpr's own constants."""

    names: Names


def trace(blocks: Blocks, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, where each array in the arguments and in the result holds names."""
    return run_symbolically(functools.partial(_interpret, blocks), function, arguments)


def _interpret(blocks: Blocks, traced: ClosedJaxpr, arguments: Sequence[Names]) -> list[Names]:
    if any(isinstance(value, jax.core.Tracer) for value in traced.consts):
        raise Unsupported("it closes over a traced value")
    needed = set(map(id, ancestors(traced, traced.jaxpr.outvars)))

    def named(values: list) -> list[Names]:
        return [item.names if isinstance(item, _Named) else blocks.constants(item) for item in values]

    def rule(equation: JaxprEqn, operands: list) -> list:
        if id(equation) not in needed and not equation.effects:
            return [None] * len(equation.outvars)
        return [_Named(np.asarray(result)) for result in _apply(blocks, equation, named(operands))]

    return named(interpret(traced, list(map(_Named, arguments)), rule))


def _apply(blocks: Blocks, equation: JaxprEqn, operands: list[Names]) -> Sequence[Names]:
    name, options, inner = equation.primitive.name, options_of(equation), inner_jaxprs(equation)
    avals: list[Any] = [atom.aval for atom in equation.invars]
    if name in CALLS:
        return _interpret(blocks, inner[0], operands)
    if name.startswith("call_hi_primitive"):
        expand = functools.partial(equation.primitive.to_lojax, **equation.params)
        return _interpret(blocks, jax.make_jaxpr(expand)(*avals), operands)
    if name == "scan":
        return _scan(blocks, equation, inner[0], operands)
    if name == "cond":
        branches = zip(*(_interpret(blocks, branch, operands[1:]) for branch in inner), strict=True)
        choose: Any = elementwise_rule("select_n", [], np.dtype(int), np.dtype(float))
        return [blocks.apply(choose, [operands[0], *cases]) for cases in branches]
    try:
        require_exact(equation, MAX_TERMS)
        if (results := _on_arrays(blocks, equation, operands, options)) is not None:
            return results if equation.primitive.multiple_results else [results]
    except TypeError as error:
        raise Unsupported(f"it uses the JAX operation '{name}' with an option that is not compiled") from error
    known = list(map(blocks.values, operands))
    if not equation.effects and all(values is not None for values in known):
        values = [np.asarray(value, aval.dtype) for value, aval in zip(known, avals, strict=True)]
        return list(map(blocks.constants, bind(equation, values)))  # type: ignore[arg-type]
    return _unrolled(blocks, equation, operands)


def _on_arrays(blocks: Blocks, equation: JaxprEqn, operands: list[Names], options: dict[str, Any]) -> Any:
    """None if there is no rule for whole arrays."""
    name, graph = equation.primitive.name, blocks.graph
    avals: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars[:1])]
    truths, result = [aval.dtype == bool for aval in avals[:-1]], avals[-1]
    if name in MOVES:
        return ARRAY_RULES[name](graph, *operands, **options)
    if name == "iota":
        return blocks.constants(np.indices(result.shape)[options["dimension"]])
    if name == "dot_general" and not any(truths):
        return _dot(blocks, operands[0], operands[1], options["dimension_numbers"]).reshape(result.shape)
    if name.startswith("reduce_") and name[7:] in COMBINATIONS and truths[0] == (name[7:] in ("and", "or")):
        rows = np.moveaxis(operands[0], options["axes"], range(-len(options["axes"]), 0))
        rows = rows.reshape(result.size, rows.size // max(result.size, 1))
        return blocks.reduce(COMBINATIONS[name[7:]][0], rows, COMBINATIONS[name[7:]][1], truths[0]).reshape(
            result.shape
        )
    if name.startswith("cum") and name[3:] in COMBINATIONS:
        return _running(blocks, COMBINATIONS[name[3:]][0], operands[0], **options)
    if name in ("gather", "dynamic_slice", "dynamic_update_slice") or name.startswith("scatter"):
        return _indexed(blocks, equation, operands)
    if name == "mul" and not all(map(np.any, operands)):  # 0·x stays when x may not be finite, to hide no failure
        x = np.broadcast_to(np.maximum(*operands), result.shape)
        is_finite = all(blocks.all[number].finite for number in blocks_in(x))
        return np.zeros_like(x) if is_finite else blocks.apply(lambda x: x - x, [x])
    if (
        name in ("mul", "div")
        and result.dtype.kind == "f"
        and (guarded := _guarded(blocks, name, operands)) is not None
    ):
        return guarded
    unknown = [filled((1,), [blocks.argument(0)])]
    if operands and equation.outvars and (rule := elementwise_rule(name, unknown, avals[0].dtype, result.dtype)):
        return blocks.apply(functools.partial(rule, **options), operands, truths)
    return None


def _guarded(blocks: Blocks, name: str, operands: list[Names]) -> Names | None:
    """In a pull-back a weight of 0 stays 0, so that a branch that `where` discards, such as 0/0, cannot spoil it."""
    weighs = [blocks.levels(it).max(initial=0) == Level.ADJOINT for it in operands]
    if weighs[0] == weighs[1]:
        return None
    weight, other = operands if weighs[0] else operands[::-1]
    if name == "div" and blocks.values(other) is None:
        return blocks.apply(lambda w, x: blocks.graph.where(blocks.graph.equal(w, 0.0), 0.0, w / x), [weight, other])
    if name == "mul" and not all(blocks.all[number].finite for number in blocks_in(other)):
        return blocks.apply(lambda w, x: blocks.graph.where(blocks.graph.equal(w, 0.0), 0.0, w * x), [weight, other])
    return None


def _dot(blocks: Blocks, a: Names, b: Names, dimension_numbers: Any) -> Names:
    grouped = []
    for x, summed, batch in zip((a, b), *dimension_numbers, strict=True):
        free = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        grouped.append(x.transpose(*batch, *free, *summed).reshape(sizes))
    shape = (*grouped[0].shape[:2], *grouped[1].shape[1:])
    if math.prod(shape) > MAX_TERMS:
        raise Unsupported(f"it multiplies matrices with over {MAX_TERMS:,} terms")
    rows = math.prod(shape[:-1])
    left, right = (
        np.broadcast_to(x, shape).reshape(rows, shape[-1]) for x in (grouped[0][:, :, None], grouped[1][:, None])
    )
    terms = blocks.apply(product, packed((left != ZERO) & (right != ZERO), [left, right], ZERO))
    return blocks.reduce(operator.add, terms, 0.0)


def _running(blocks: Blocks, combine: Callable, x: Names, *, axis: int, reverse: bool) -> Names:
    """By doubling, so that the number of loops is only the logarithm of the length."""
    x, reach = np.moveaxis(x, axis, 0)[:: -1 if reverse else 1], 1
    while reach < len(x):
        x, reach = np.concatenate([x[:reach], blocks.apply(combine, [x[:-reach], x[reach:]])]), 2 * reach
    return np.moveaxis(x[:: -1 if reverse else 1], 0, axis)


def _indexed(blocks: Blocks, equation: JaxprEqn, operands: list[Names]) -> Names | None:
    """Reads and writes at known indices. JAX itself says which elements those are."""
    name, options, x = equation.primitive.name, equation.params, operands[0]
    where = (
        operands[2:] if name == "dynamic_update_slice" else operands[1:] if name == "dynamic_slice" else operands[1:2]
    )
    indices: list[Any] = list(map(blocks.values, where))
    if unknown := [axis for axis, index in enumerate(indices) if index is None]:
        is_large_table = name.startswith("dynamic") and len(unknown) == 1 and x.size > _MOST_UNROLLED // 4
        return _row_of_table(blocks, equation, operands, unknown[0], where[unknown[0]]) if is_large_table else None
    if name.startswith("dynamic"):
        sizes = options.get("slice_sizes") or operands[1].shape
        starts = [int(np.clip(at, 0, whole - size)) for at, whole, size in zip(indices, x.shape, sizes, strict=True)]
        window = tuple(slice(start, start + size) for start, size in zip(starts, sizes, strict=True))
        if name == "dynamic_slice":
            return x[window]
        (x := x.copy())[window] = operands[1]
        return x
    numbers, sizes = options["dimension_numbers"], options.get("slice_sizes", ())
    if name != "gather":
        windows, dropped = (
            iter(numbers.update_window_dims),
            (*numbers.inserted_window_dims, *numbers.operand_batching_dims),
        )
        numbers = lax.GatherDimensionNumbers(*numbers)
        sizes = [1 if axis in dropped else operands[2].shape[next(windows)] for axis in range(x.ndim)]
    mode = (
        "clip"
        if options["mode"] == lax.GatherScatterMode.CLIP or (name == "gather" and "FILL" not in str(options["mode"]))
        else "fill"
    )
    places = np.arange(x.size).reshape(x.shape)
    places = np.asarray(lax.gather(places, indices[0].astype(int), numbers, sizes, mode=mode, fill_value=-1))
    if name == "gather":
        missing = math.nan if options["fill_value"] is None else options["fill_value"]
        return np.where(places < 0, blocks.constants(missing), x.ravel()[places])
    return _scattered(blocks, name, x, places[places >= 0], operands[2][places >= 0])


def _row_of_table(blocks: Blocks, equation: JaxprEqn, operands: list[Names], axis: int, index: Names) -> Names | None:
    """Reads or writes a whole row at a computed index, such as this year's coverage of every group."""
    table, graph, writes = operands[0], blocks.graph, equation.primitive.name == "dynamic_update_slice"
    window = operands[1].shape if writes else equation.params["slice_sizes"]
    if tuple(window) != (*table.shape[:axis], 1, *table.shape[axis + 1 :]):
        return None
    last = table.shape[axis] - 1
    index = blocks.apply(lambda index: graph.minimum(graph.maximum(index, 0.0), float(last)), [index])
    rows = blocks.constants(np.arange(last + 1).reshape(-1, *[1] * (table.ndim - axis - 1)))
    chosen = blocks.apply(
        lambda index, row, new, old: graph.where(graph.equal(index, row), new, old),
        [index, rows, operands[1], table] if writes else [index, rows, table, np.array(ZERO)],
    )
    if writes:
        return chosen
    terms = np.moveaxis(chosen, axis, -1)
    return np.expand_dims(blocks.reduce(operator.add, terms.reshape(-1, last + 1), 0.0).reshape(terms.shape[:-1]), axis)


def _scattered(blocks: Blocks, name: str, x: Names, places: np.ndarray, updates: Names) -> Names | None:
    result = x.ravel().copy()
    if name == "scatter":
        result[places] = updates
        return result.reshape(x.shape)
    kind = {"add": "sum", "sub": "sum", "mul": "prod"}.get(name[8:], name[8:])
    targets, row, counts = np.unique(places, return_inverse=True, return_counts=True)
    if kind not in COMBINATIONS or len(targets) * counts.max(initial=0) > MAX_TERMS:
        return None
    (combine, neutral), order = COMBINATIONS[kind], np.argsort(row, kind="stable")
    rows = np.full((len(targets), counts.max(initial=1)), blocks.constants(neutral))
    rows[row[order], np.arange(len(order)) - np.searchsorted(row[order], row[order])] = updates[order]
    totals = blocks.reduce(combine, rows, neutral)
    result[targets] = blocks.apply(operator.sub if name == "scatter-sub" else combine, [result[targets], totals])
    return blocks.gathered(result.reshape(x.shape)) if counts.max(initial=0) > 2 else result.reshape(x.shape)


def _scan(blocks: Blocks, equation: JaxprEqn, body: ClosedJaxpr, operands: list[Names]) -> list[Names]:
    if not 0 < (length := equation.params["length"]) <= MAX_LOOP_LENGTH:
        raise Unsupported(f"it has a loop of {length:,} turns")
    first, last = carry_of(equation, body)
    carry, turns = operands[first:last], {}
    for turn in range(length)[:: -1 if equation.params["reverse"] else 1]:
        results = _interpret(blocks, body, [*operands[:first], *carry, *(x[turn, ...] for x in operands[last:])])
        carry, turns[turn] = results[: last - first], results[last - first :]
    return [*carry, *map(np.stack, zip(*(turns[turn] for turn in range(length)), strict=True))]


def _unrolled(blocks: Blocks, equation: JaxprEqn, operands: list[Names]) -> list[Names]:
    if sum(operand.size for operand in operands) > _MOST_UNROLLED:
        raise Unsupported(f"it uses the JAX operation '{equation.primitive.name}' on large arrays")
    scalars = list(np.concatenate([np.zeros(0, np.int64), *(operand.ravel() for operand in operands)])[:, None])
    dtypes = [getattr(atom.aval, "dtype", None) for atom in equation.invars]
    truths = [dtype == np.bool_ for dtype, operand in zip(dtypes, operands, strict=True) for _ in range(operand.size)]
    nodes = iter(blocks.stand_ins(scalars, truths))
    results = apply_to_nodes(blocks.graph, equation, [filled(operand.shape, nodes) for operand in operands])
    return [
        np.array([blocks.computed(it, scalars) for it in part.flat], np.int64).reshape(part.shape) for part in results
    ]
