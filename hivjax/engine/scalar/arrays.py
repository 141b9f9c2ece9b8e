"""Rules for JAX primitives that move, index or reduce the elements of arrays of nodes."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from hivjax.engine.scalar.arithmetic import choose, largest, smallest
from hivjax.engine.scalar.graph import MAX_NODES, Graph, Node, Unsupported, product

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
    return x[(*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)]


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


def _dynamic_slice(graph: Graph, x: np.ndarray, *starts: np.ndarray, slice_sizes: Any) -> np.ndarray:
    for axis, (start, size) in enumerate(zip(starts, slice_sizes, strict=True)):
        windows = np.lib.stride_tricks.sliding_window_view(np.moveaxis(x, axis, -1), x.shape[axis] - size + 1, -1)
        chosen = (choose(start[()], list(windows[index])) for index in np.ndindex(windows.shape[:-1]))
        x = np.moveaxis(filled(windows.shape[:-1], chosen), -1, axis)
    return x


def _dynamic_update(graph: Graph, x: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    corner = np.clip([_known_indices(start) for start in starts], 0, np.subtract(x.shape, update.shape))
    x = x.copy()
    x[(*map(slice, corner, corner + update.shape), ...)] = update
    return x


def _gather(graph: Graph, x: np.ndarray, indices: np.ndarray, *, fill_value: Any, **options: Any) -> np.ndarray:
    """Has JAX gather the elements' positions, so that every option means what it means to JAX."""
    unknown = np.array([node.op != "const" for node in indices.flat]).reshape(indices.shape)
    if (unknown.sum(axis=-1) > 1).any():
        raise Unsupported("it indexes two axes at once by computed values")
    known = _known_indices(np.where(unknown, graph.constant(0), indices))
    candidates = np.arange(-1, max(x.shape) + 1) if unknown.any() else np.zeros(1, int)
    positions = np.arange(x.size).reshape(x.shape)

    def gather(candidate: jax.Array) -> jax.Array:
        return lax.gather_p.bind(positions, known + unknown * candidate, fill_value=x.size, **options)

    found = np.moveaxis(np.asarray(jax.jit(jax.vmap(gather))(candidates)), 0, -1)
    source = np.append(x.ravel(), constants(graph, fill_value if fill_value is not None else math.nan))
    if not unknown.any():
        return source[found][..., 0]
    computed = np.take_along_axis(indices, unknown.argmax(axis=-1)[..., None], -1)[..., 0]
    governing = np.broadcast_to(np.expand_dims(computed, options["dimension_numbers"].offset_dims), found.shape[:-1])
    chosen = (choose(governing[index], list(source[found[index]]), first=-1) for index in np.ndindex(governing.shape))
    return filled(governing.shape, chosen)


def _scatter(combine: Combine) -> Callable[..., np.ndarray]:
    def rule(
        graph: Graph,
        x: np.ndarray,
        indices: np.ndarray,
        updates: np.ndarray,
        *,
        dimension_numbers: Any,
        mode: Any,
        **_: Any,
    ) -> np.ndarray:
        def add(values: jax.Array) -> jax.Array:
            return lax.scatter_add(np.zeros(x.shape), _known_indices(indices), values, dimension_numbers, mode=mode)

        # Pulling positions back through the scatter shows where each update lands, or 0 if it is dropped.
        positions = np.arange(1.0, x.size + 1).reshape(x.shape)
        (targets,) = jax.jit(lambda ones: jax.vjp(add, ones)[1](positions))(np.ones(updates.shape))
        result = x.flatten()
        for target, update in zip(np.asarray(targets, int).flat, updates.flat, strict=True):
            if target:
                result[target - 1] = combine(result[target - 1], update)
        return result.reshape(x.shape)

    return rule


def _known_indices(indices: np.ndarray) -> np.ndarray:
    if any(node.op != "const" for node in indices.flat):
        raise Unsupported("it writes to an array at a computed index")
    return np.array([node.value for node in indices.flat], int).reshape(indices.shape)


_COMBINE: dict[str, tuple[Combine, float]] = {
    "sum": (operator.add, 0.0),
    "prod": (operator.mul, 1.0),
    "max": (largest, -math.inf),
    "min": (smallest, math.inf),
}

ARRAY_RULES: dict[str, Callable[..., Any]] = {
    **{name: lambda graph, x, **_: x for name in ("copy", "stop_gradient")},
    **{f"reduce_{name}": _reduction(*rule) for name, rule in _COMBINE.items()},
    **{f"cum{name}": _running(rule[0]) for name, rule in _COMBINE.items()},
    "reduce_and": _reduction(smallest, True),
    "reduce_or": _reduction(largest, False),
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
    "iota": _iota,
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": _scatter(lambda old, new: new),
    "scatter-add": _scatter(operator.add),
    "scatter-sub": _scatter(operator.sub),
    "scatter-mul": _scatter(operator.mul),
    "scatter-min": _scatter(smallest),
    "scatter-max": _scatter(largest),
}
