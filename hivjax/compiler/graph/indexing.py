"""Rules for JAX primitives that read or write an array of nodes at an index, which may itself be computed."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from hivjax.compiler.graph.arithmetic import choose, largest, smallest
from hivjax.compiler.graph.arrays import Combine, filled
from hivjax.compiler.graph.nodes import Graph, Node, Unsupported

Start = tuple[int, Node, int]  # an axis, where a window starts on it, and the last start that fits


def _dynamic_slice(graph: Graph, x: np.ndarray, *starts: np.ndarray, slice_sizes: Any) -> np.ndarray:
    for axis, (start, size) in enumerate(zip(starts, slice_sizes, strict=True)):
        windows = np.lib.stride_tricks.sliding_window_view(np.moveaxis(x, axis, -1), x.shape[axis] - size + 1, -1)
        chosen = (choose(start.item(), list(windows[index])) for index in np.ndindex(windows.shape[:-1]))
        x = np.moveaxis(filled(windows.shape[:-1], chosen), -1, axis)
    return x


def _dynamic_update(graph: Graph, x: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    result, moves = x.copy(), [(axis, it.item(), x.shape[axis] - update.shape[axis]) for axis, it in enumerate(starts)]
    for place in np.ndindex(update.shape):
        _write(result, np.array(place, int), moves, graph.constant(True), lambda old, new: new, update.item(place))
    return result


def _windows(
    x: np.ndarray, indices: np.ndarray, shape: Sequence[int], numbers: Any
) -> Iterator[tuple[np.ndarray, list[Start]]]:
    """For each element that a gather or a scatter moves: its place in its window, and that window's starts."""
    window_axes, collapsed, index_map, batched, index_batched = numbers
    spanned = [axis for axis in range(x.ndim) if axis not in (*collapsed, *batched)]
    sizes = dict(zip(spanned, (shape[axis] for axis in window_axes), strict=True))
    for index in np.ndindex(*shape):
        batch = tuple(i for axis, i in enumerate(index) if axis not in window_axes)
        place = np.zeros(x.ndim, int)
        place[spanned] = [index[axis] for axis in window_axes]
        place[list(batched)] = [batch[axis] for axis in index_batched]
        starts = zip(index_map, indices[batch], strict=True)
        yield place, [(axis, start, x.shape[axis] - sizes.get(axis, 1)) for axis, start in starts]


def _read(x: np.ndarray, place: np.ndarray, starts: list[Start]) -> Node:
    """The element at `place` in a window whose starts are clamped to fit."""
    if not starts:
        return x[tuple(place)]
    (axis, start, last), rest = starts[0], starts[1:]
    candidates = [int(min(max(start.value, 0), last))] if start.op == "const" else range(last + 1)
    return choose(start, [_read(x, place + shift * (np.arange(x.ndim) == axis), rest) for shift in candidates])


def _write(x: np.ndarray, place: np.ndarray, starts: list[Start], hit: Node, combine: Combine, update: Node) -> None:
    """Where `hit` holds, change the element at `place` in a window whose starts are clamped to fit."""
    if not starts:
        x[tuple(place)] = hit.graph.where(hit, combine(x[tuple(place)], update), x[tuple(place)])
        return
    (axis, start, last), rest = starts[0], starts[1:]
    for shift in [int(min(max(start.value, 0), last))] if start.op == "const" else range(last + 1):
        here = hit & (start >= shift if shift else True) & (start <= shift if shift < last else True)
        _write(x, place + shift * (np.arange(x.ndim) == axis), rest, here, combine, update)


def _fits(graph: Graph, starts: list[Start], mode: GatherScatterMode) -> Node:
    if mode == GatherScatterMode.ONE_HOT:
        raise Unsupported("it indexes in one-hot mode")
    fits = graph.constant(True)
    for _, start, last in starts if mode == GatherScatterMode.FILL_OR_DROP else ():
        fits = fits & (start >= 0) & (start <= last)
    return fits


def _gather(
    graph: Graph,
    x: np.ndarray,
    indices: np.ndarray,
    *,
    dimension_numbers: Any,
    slice_sizes: Any,
    mode: Any,
    fill_value: Any,
    **_: Any,
) -> np.ndarray:
    window_axes, collapsed, _map, batched, _batched = dimension_numbers
    shape = list(indices.shape[:-1])
    spans = (size for axis, size in enumerate(slice_sizes) if axis not in (*collapsed, *batched))
    for axis, size in zip(window_axes, spans, strict=True):
        shape.insert(axis, size)
    fill, windows = math.nan if fill_value is None else fill_value, _windows(x, indices, shape, dimension_numbers)
    return filled(
        shape, (graph.where(_fits(graph, starts, mode), _read(x, place, starts), fill) for place, starts in windows)
    )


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
        result, mode = x.copy(), GatherScatterMode.FILL_OR_DROP if mode == GatherScatterMode.PROMISE_IN_BOUNDS else mode
        for (place, starts), update in zip(
            _windows(x, indices, updates.shape, dimension_numbers), updates.flat, strict=True
        ):
            _write(result, place, starts, _fits(graph, starts, mode), combine, update)
        return result

    return rule


INDEXING_RULES: dict[str, Callable[..., Any]] = {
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
