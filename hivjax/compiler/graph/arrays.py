"""Rules for JAX primitives that move or reduce the elements of arrays of nodes."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hivjax.compiler.graph.arithmetic import as_number, largest, smallest
from hivjax.compiler.graph.nodes import MAX_NODES, Graph, Node, Unsupported, product

Combine = Callable[[Node, Node], Node]


def filled(shape: Sequence[int], nodes: Any) -> np.ndarray:
    return np.fromiter(nodes, object, math.prod(shape)).reshape(shape)


def constants(graph: Graph, values: Any) -> np.ndarray:
    values = np.asarray(values)
    if values.dtype.kind not in "biuf" or values.size > MAX_NODES:
        raise Unsupported(f"it holds a constant of {values.size:,} {values.dtype} values")
    return filled(values.shape, map(graph.constant, values.flat))


def _broadcast(graph: Graph, x: np.ndarray, *, shape: Any, broadcast_dimensions: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    ordered = x.transpose(np.argsort(broadcast_dimensions))
    return np.broadcast_to(ordered.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(graph: Graph, x: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    window: Any = (*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)
    return x[window]


def _pad(graph: Graph, x: np.ndarray, fill: np.ndarray, *, padding_config: Any) -> np.ndarray:
    for axis, (before, after, between) in enumerate(padding_config):
        size = x.shape[axis]
        position, remainder = np.divmod(np.arange(-before, size + max(size - 1, 0) * between + after), between + 1)
        extended = np.concatenate([x, np.broadcast_to(fill, (*x.shape[:axis], 1, *x.shape[axis + 1 :]))], axis)
        x = extended.take(np.where((remainder == 0) & (position >= 0) & (position < size), position, size), axis)
    return x


def _iota(graph: Graph, *, dtype: Any, shape: Any, dimension: int) -> np.ndarray:
    return constants(graph, np.indices(shape, dtype)[dimension])


def _reduction(combine: Combine, empty: Any) -> Callable[..., np.ndarray]:
    def rule(graph: Graph, x: np.ndarray, *, axes: Any) -> np.ndarray:
        moved = np.moveaxis(x, axes, range(-len(axes), 0))
        shape = moved.shape[: x.ndim - len(axes)]
        groups = (list(moved[(*index, ...)].flat) for index in np.ndindex(shape))
        return filled(shape, (functools.reduce(combine, group) if group else graph.constant(empty) for group in groups))

    return rule


def _position_of(beats: Combine) -> Callable[..., np.ndarray]:
    def first_best(line: list[Node]) -> Node:
        graph, best, position = line[0].graph, as_number(line[0]), line[0].graph.constant(0)
        for index, item in enumerate(map(as_number, line[1:]), 1):
            better = beats(item, best) | (graph.isnan(item) & ~graph.isnan(best))
            best, position = graph.where(better, item, best), graph.where(better, index, position)
        return position

    def rule(graph: Graph, x: np.ndarray, *, axes: Any, index_dtype: Any) -> np.ndarray:
        moved = np.moveaxis(x, axes[0], -1)
        return filled(moved.shape[:-1], (first_best(list(moved[index])) for index in np.ndindex(moved.shape[:-1])))

    return rule


def _running(combine: Combine) -> Callable[..., np.ndarray]:
    def rule(graph: Graph, x: np.ndarray, *, axis: int, reverse: bool) -> np.ndarray:
        result = np.frompyfunc(combine, 2, 1).accumulate(np.flip(x, axis) if reverse else x, axis)
        return np.flip(result, axis) if reverse else result

    return rule


def _dot(graph: Graph, a: np.ndarray, b: np.ndarray, *, dimension_numbers: Any, **_: Any) -> np.ndarray:
    if any(node.is_truth for node in (*a.flat[:1], *b.flat[:1])):
        raise Unsupported("it multiplies matrices of truth values")
    grouped, shapes = [], []
    for x, summed, batch in zip((a, b), *dimension_numbers, strict=True):
        free = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
        sizes = [[x.shape[axis] for axis in axes] for axes in (batch, free, summed)]
        grouped.append(x.transpose(*batch, *free, *summed).reshape([math.prod(size) for size in sizes]))
        shapes.append(sizes)
    pairs = (pair for left, right in zip(*grouped, strict=True) for pair in itertools.product(left, right))
    sums = (sum(map(product, row, column), graph.constant(0)) for row, column in pairs)
    return filled([*shapes[0][0], *shapes[0][1], *shapes[1][1]], sums)


COMBINATIONS: dict[str, tuple[Combine, float]] = {
    "sum": (operator.add, 0.0),
    "prod": (operator.mul, 1.0),
    "max": (largest, -math.inf),
    "min": (smallest, math.inf),
    "and": (smallest, True),
    "or": (largest, False),
}

# These only rearrange elements, and so serve arrays of anything.
MOVES: dict[str, Callable[..., Any]] = {
    **{name: lambda graph, x, **_: x for name in ("copy", "name", "stop_gradient")},
    "device_put": lambda graph, *arrays, **_: arrays,
    "broadcast_in_dim": _broadcast,
    "reshape": lambda graph, x, *, new_sizes, dimensions: x.transpose(dimensions or range(x.ndim)).reshape(new_sizes),
    "squeeze": lambda graph, x, *, dimensions: x.squeeze(tuple(dimensions)),
    "transpose": lambda graph, x, *, permutation: x.transpose(permutation),
    "rev": lambda graph, x, *, dimensions: np.flip(x, dimensions),
    "tile": lambda graph, x, *, reps: np.tile(x, reps),
    "concatenate": lambda graph, *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda graph, *parts, axis: np.stack(parts, axis),
    "unstack": lambda graph, x, *, axis: [x.take([i], axis).squeeze(axis) for i in range(x.shape[axis])],
    "split": lambda graph, x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "slice": _slice,
    "pad": _pad,
}
ARRAY_RULES: dict[str, Callable[..., Any]] = {
    **MOVES,
    **{f"reduce_{name}": _reduction(*rule) for name, rule in COMBINATIONS.items()},
    **{f"cum{name}": _running(rule[0]) for name, rule in COMBINATIONS.items()},
    "argmax": _position_of(operator.gt),
    "argmin": _position_of(operator.lt),
    "iota": _iota,
    "dot_general": _dot,
}
