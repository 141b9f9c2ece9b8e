"""A problem's functions as scalar graphs."""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from hivjax.compiler.graph.arithmetic import as_number
from hivjax.compiler.graph.arrays import filled
from hivjax.compiler.graph.derivative import jacobian
from hivjax.compiler.graph.nodes import Graph, Level, Node, Unsupported, walk
from hivjax.compiler.graph.unroll import unroll
from hivjax.engine.problem import Arrays, Problem
from hivjax.model.state_vector import StateVector
from hivjax.model.values import START_TIME

T = TypeVar("T")


class Equations:
    """They have a graph of their own, to which one kernel adds.

    Leaves are named `input` and `shared` (see `input_nodes`), `t`, `resume` (the time past a jump) and `y`.
    """

    def __init__(self, problem: Problem) -> None:
        graph = self.graph = Graph()
        inputs = input_nodes(graph, problem.defaults, problem.shared)
        layout, self.start_time = problem.states, inputs[START_TIME].item()
        self.start = flatten(unroll(graph, problem.start, inputs), layout)
        self.t, self.resume = graph.leaf("t", 0, Level.TIME), graph.leaf("resume", 0, Level.TIME)
        self.y = [graph.leaf("y", index) for index in range(layout.size)]
        y, t, resume = layout.split(filled((layout.size,), self.y)), filled((), [self.t]), filled((), [self.resume])
        self.rates = flatten(unroll(graph, problem.rates, t, y, inputs), layout)
        observed = unroll(graph, problem.observe, t, y, inputs)
        self.observed, self.outputs = flatten(observed), layout_of(observed)
        self.jumps = flatten(unroll(graph, problem.jumps, inputs)) if problem.jumps else []
        self.crossed = flatten(unroll(graph, problem.cross, t, resume, y, inputs), layout) if problem.cross else self.y
        used = set(walk(self.observed))
        self.needed = [index for index, state in enumerate(self.y) if state in used]

    @functools.cached_property
    def pattern(self) -> list[tuple[int, int]]:
        """The entries of the Jacobian that can be other than zero."""
        return list(jacobian(self.rates, self.y))


def remembered(cache: dict[Hashable, Any], key: Hashable, build: Callable[[], T]) -> T:
    """What `build` returns or the Unsupported that it raises, worked out once."""
    if key not in cache:
        try:
            cache[key] = build()
        except Unsupported as error:
            cache[key] = Unsupported(str(error))
    if isinstance(cache[key], Unsupported):
        raise Unsupported(str(cache[key]))
    return cache[key]


def input_nodes(graph: Graph, defaults: Arrays, shared: frozenset[str]) -> dict[str, np.ndarray]:
    """A leaf for each element of each input, numbered in the order of the sorted names."""

    def leaves(memory: str) -> Iterator[Node]:
        return (graph.leaf(memory, index, Level.SAMPLE) for index in itertools.count())

    source = {True: leaves("shared"), False: leaves("input")}
    return {name: filled(np.shape(defaults[name]), source[name in shared]) for name in sorted(defaults)}


def layout_of(arrays: Arrays) -> StateVector:
    return StateVector({name: arrays[name].shape for name in sorted(arrays)})


def flatten(tree: object, layout: StateVector | None = None) -> list[Node]:
    """The nodes of any arrays, as numbers, in JAX's order or the layout's."""
    parts = [tree[name] for name in layout.shapes] if layout and isinstance(tree, dict) else tree
    return [as_number(node) for part in jax.tree.leaves(parts) for node in part.flat]
