"""Compiles an iteration together with a model's rates and Jacobian, so that neither passes through memory."""

from collections.abc import Callable

import numpy as np

from hivjax.compiler.graph.derivative import jacobian
from hivjax.compiler.graph.nodes import Graph, Unsupported
from hivjax.compiler.graph.unroll import unroll
from hivjax.compiler.llvm.machine import COMPILING, vector_width
from hivjax.dynamics.roots.vector_field import VectorField, vector_rates
from hivjax.engine.simd.equations import flatten, input_nodes, remembered
from hivjax.engine.simd.functions.iteration import Loop, Nodes, as_lanes
from hivjax.model.inputs import bind
from hivjax.model.model import cached
from hivjax.model.types import Batch


class FieldGraph:
    """A graph whose `inputs` are a model's own and some that are `given`, with names that start with a slash."""

    def __init__(self, field: VectorField, given: Batch) -> None:
        examples = {name: value if name in field.shared else value[0] for name, value in (field.arrays | given).items()}
        self.graph, self.model, self.shared, self.infected = Graph(), field.model, field.shared, field.infected
        self.inputs = input_nodes(self.graph, examples, field.shared)
        self.given = {name: as_lanes(self.inputs[name]) for name in given}

    def linearised(self, y: Nodes) -> tuple[Nodes, Nodes]:
        """The rates and their Jacobian."""
        states = np.asarray(y)[:, 0]
        own = {name: nodes for name, nodes in self.inputs.items() if name not in self.given}
        rates = flatten(
            unroll(self.graph, lambda y, own: vector_rates(self.model, y, bind(self.model, own)), states, own)
        )
        slopes = np.full((len(rates), len(rates)), self.graph.constant(0))
        for place, entry in jacobian(rates, list(states)).items():
            slopes[place] = entry
        return as_lanes(rates), as_lanes(slopes)


def run_loop(build: Callable[[FieldGraph], Loop], field: VectorField, given: Batch) -> Batch | None:
    """Each sample's last state in the loop that `build` makes, or None if the model does not run as SIMD code."""
    if not field.unrolls():
        return None
    key = (build, frozenset(field.arrays), field.shared, frozenset(given), vector_width())
    try:
        with COMPILING:
            loop = remembered(cached(field.model, "loops", dict), key, lambda: build(FieldGraph(field, given)))
    except Unsupported:
        return None
    return loop.run(field.arrays | given, len(field))
