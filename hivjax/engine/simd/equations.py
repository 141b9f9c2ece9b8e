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
from hivjax.compiler.graph.nodes import Graph, Level, Node, Unsupported, is_steep, walk
from hivjax.compiler.graph.unroll import unroll
from hivjax.engine.problem import GAP, MODES, Arrays, Problem
from hivjax.model.state_vector import StateVector
from hivjax.model.values import START_TIME

T = TypeVar("T")


class Equations:
    """They have a graph of their own, to which one kernel adds.

    Leaves are named `input` and `shared` (see `input_nodes`), `t`, `y`, `mode`, `gap`, `slope` and `horizon`.
    """

    def __init__(self, problem: Problem) -> None:
        graph = self.graph = Graph()
        inputs = input_nodes(graph, problem.defaults, problem.shared)
        layout, switching, self.problem = problem.states, problem.switching, problem
        self.start_time, self.start = inputs[START_TIME].item(), flatten(unroll(graph, problem.start, inputs), layout)
        self.t, self.gap, self.horizon = (graph.leaf(name, 0, Level.TIME) for name in ("t", "gap", "horizon"))
        self.y, self.slope = ([graph.leaf(name, index) for index in range(layout.size)] for name in ("y", "slope"))
        self.modes = [
            graph.leaf("mode", index, Level.TIME) for index in range(switching.mode_count if switching else 0)
        ]
        y, slope = (layout.split(filled((layout.size,), nodes)) for nodes in (self.y, self.slope))
        t, observed = filled((), [self.t]), unroll(graph, problem.observe, filled((), [self.t]), y, inputs)
        self.observed, self.outputs = flatten(observed), layout_of(observed)
        used = set(walk(self.observed))
        self.needed = [index for index, state in enumerate(self.y) if state in used]
        is_plain = problem.watch.observe is problem.observe
        self.bent = _bent(self.observed if is_plain else flatten(unroll(graph, problem.watch.observe, t, y, inputs)))
        self.first_modes, self.next_stop, self.margins, self.crossed = (list[Node]() for _ in range(4))
        if switching:
            inputs |= {GAP: filled((), [self.gap]), MODES: filled((len(self.modes),), self.modes)}
            self.first_modes = flatten(unroll(graph, switching.first_modes, t, y, inputs))
            self.next_stop = flatten(unroll(graph, switching.next_stop, t, y, inputs))
            self.margins = flatten(unroll(graph, switching.margins, t, y, inputs)) if switching.locates else []
            crossing = unroll(graph, switching.cross, t, filled((), [self.horizon]), y, slope, inputs)
            self.crossed = flatten(crossing._replace(y=[crossing.y[name] for name in layout.shapes]))
        self.rates = flatten(unroll(graph, problem.rates, t, y, inputs), layout)

    @functools.cached_property
    def pattern(self) -> list[tuple[int, int]]:
        """The entries of the Jacobian that can be other than zero."""
        return list(jacobian(self.rates, self.y))


def _bent(outputs: list[Node]) -> list[Node]:
    """The outputs that take a logarithm or a root of the states, or divide by them."""
    bent: set[Node] = set()
    for node in walk(outputs):
        if is_steep(node, lambda part: part.level == Level.STATE) or any(arg in bent for arg in node.args):
            bent.add(node)
    return [node for node in dict.fromkeys(outputs) if node in bent]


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


def input_layouts(defaults: Arrays, shared: frozenset[str]) -> tuple[StateVector, StateVector]:
    """Of the inputs that each sample has to itself, and of those that all share."""
    own = {name: np.asarray(value) for name, value in defaults.items() if name not in shared}
    return layout_of(own), layout_of({name: np.asarray(defaults[name]) for name in defaults.keys() & shared})


def layout_of(arrays: Arrays) -> StateVector:
    return StateVector({name: arrays[name].shape for name in sorted(arrays)})


def flatten(tree: object, layout: StateVector | None = None) -> list[Node]:
    """The nodes of any arrays, as numbers, in JAX's order or the layout's."""
    parts = [tree[name] for name in layout.shapes] if layout and isinstance(tree, dict) else tree
    return [as_number(node) for part in jax.tree.leaves(parts) for node in part.flat]
