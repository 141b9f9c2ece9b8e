"""A problem's functions as scalar graphs."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from hivjax.compiler.graph.arithmetic import as_number
from hivjax.compiler.graph.arrays import filled
from hivjax.compiler.graph.derivative import jacobian
from hivjax.compiler.graph.nodes import Graph, Level, Node, Unsupported, walk
from hivjax.compiler.graph.unroll import unroll
from hivjax.engine.problem import Problem
from hivjax.model.values import START_TIME


class Equations:
    """Leaves are named `input` and `shared` (see `input_nodes`), `t`, `resume` (the time past a jump) and `y`."""

    def __init__(self, problem: Problem) -> None:
        graph = self.graph = Graph()
        inputs = input_nodes(graph, problem.defaults, problem.shared)
        start = unroll(graph, problem.start, inputs)
        self.start_time, self.start = inputs[START_TIME].item(), flatten(start)
        self.t, self.resume = graph.leaf("t", 0, Level.TIME), graph.leaf("resume", 0, Level.TIME)
        self.y = [graph.leaf("y", index) for index in range(len(self.start))]
        remaining = iter(self.y)
        y = jax.tree.map(lambda part: filled(part.shape, remaining), start)
        t, resume = filled((), [self.t]), filled((), [self.resume])
        self.rates = flatten(unroll(graph, problem.rates, t, y, inputs))
        observed = unroll(graph, problem.observe, t, y, inputs)
        self.observed, self.observed_shapes = flatten(observed), {name: part.shape for name, part in observed.items()}
        self.jumps = flatten(unroll(graph, problem.jumps, inputs)) if problem.jumps else []
        self.crossed = flatten(unroll(graph, problem.cross, t, resume, y, inputs)) if problem.cross else self.y
        used = set(walk(self.observed))
        self.needed = [index for index, state in enumerate(self.y) if state in used]

    @functools.cached_property
    def pattern(self) -> list[tuple[int, int]]:
        """The entries of the Jacobian that can be other than zero."""
        return list(jacobian(self.rates, self.y))


def equations_of(problem: Problem) -> Equations:
    """Raises Unsupported, at once the second time, if the problem does not unroll."""
    return remembered(problem.compiled, "equations", lambda: Equations(problem))


def remembered(cache: dict[Any, Any], key: Any, build: Any) -> Any:
    """What `build` returns or the Unsupported that it raises, worked out once."""
    if key not in cache:
        try:
            cache[key] = build()
        except Unsupported as error:
            cache[key] = Unsupported(str(error))
    if isinstance(cache[key], Unsupported):
        raise Unsupported(str(cache[key]))
    return cache[key]


def input_nodes(graph: Graph, defaults: Mapping[str, Any], shared: frozenset[str]) -> dict[str, np.ndarray]:
    """A leaf for each element of each input, numbered in the order of the sorted names."""

    def leaves(memory: str) -> Iterator[Node]:
        return (graph.leaf(memory, index, Level.SAMPLE) for index in itertools.count())

    source = {True: leaves("shared"), False: leaves("input")}
    return {name: filled(np.shape(defaults[name]), source[name in shared]) for name in sorted(defaults)}


def flatten(tree: Any) -> list[Node]:
    return [as_number(node) for part in jax.tree.leaves(tree) for node in part.flat]


def unflatten(rows: np.ndarray, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, np.ndarray]:
    """Views of `rows[element, ...]` by name, with each array's own axes last."""
    values, first = {}, 0
    for name, shape in shapes.items():
        part = rows[first : first + math.prod(shape)]
        values[name], first = np.moveaxis(part, 0, -1).reshape(*rows.shape[1:], *shape), first + len(part)
    return values
