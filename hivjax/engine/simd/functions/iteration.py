"""Iterations that are written once on arrays, and run either under NumPy or as one SIMD loop per vector of samples.

Such arrays have the samples as their last axis. For SIMD code that axis has length 1, and the elements are nodes.
"""

import operator
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from hivjax.compiler.graph.nodes import Graph, Node, substitute
from hivjax.compiler.llvm.machine import (
    aligned,
    column_table,
    compile_module,
    shared_vector,
    vector_width,
    write_gather,
)
from hivjax.compiler.llvm.vector_math import expand
from hivjax.compiler.llvm.writer import Memory, Module
from hivjax.engine.simd.equations import flatten
from hivjax.engine.simd.functions.mapping import padded_rows, require_short
from hivjax.model.state_vector import StateVector

_VECTORS_PER_CALL = 512  # so that Ctrl-C is heard


def _compared(operation: Any) -> Any:
    return lambda self, other: np.frompyfunc(operation, 2, 1)(self, other)


class Nodes(np.ndarray):
    """An array of nodes whose comparisons are nodes too."""

    __lt__, __le__, __gt__, __ge__ = map(_compared, (operator.lt, operator.le, operator.gt, operator.ge))


def as_lanes(nodes: Any) -> Nodes:
    return np.asarray(nodes, object)[..., None].view(Nodes)


def where(condition: np.ndarray, chosen: Any, otherwise: Any) -> Any:
    if condition.dtype != object:
        return np.where(condition, chosen, otherwise)
    return np.frompyfunc(condition.flat[0].graph.where, 3, 1)(condition, chosen, otherwise).view(Nodes)


def least(first: np.ndarray, second: Any) -> Any:
    """`second` if either is NaN."""
    return where(first < second, first, second)


def every(truths: np.ndarray) -> Any:
    """Over the first axis."""
    return np.bitwise_and.reduce(truths, axis=0)


class Loop:
    """Sets `state` to `first`, then to `following` while `going` holds. A lane that has stopped keeps its state.

    `inputs` come from `input_nodes`, and `state` from `Loop.state`. Only the `kept` parts are returned.
    """

    def __init__(
        self,
        inputs: Mapping[str, Any],
        shared: frozenset[str],
        state: Any,
        first: Any,
        following: Any,
        going: Node,
        kept: Collection[str] | None = None,
    ) -> None:
        graph, module, width, leaves = going.graph, Module(), vector_width(), flatten(state)
        held = [graph.where(going, new, old) for new, old in zip(flatten(following), leaves, strict=True)]
        first, held = substitute(flatten(first), {}, expand), substitute(held, {}, expand)
        require_short([*first, *held])
        self.outputs = StateVector({name: state[name].shape[:-1] for name in sorted(kept or state)})
        results = flatten(state, self.outputs)
        self.shared, self.width, self.rows, self.leaves = shared, width, len(results), len(leaves)
        pointers = "ptr noalias %input, ptr noalias %shared, ptr noalias %state"
        memory = dict(
            input=Memory("%input", width, invariant=True),
            shared=Memory("%shared", 1, uniform=True, invariant=True),
            state=Memory("%state", width),
        )
        for name, values in (("first", first), ("following", held)):
            with module.function(name, pointers, width) as writer:
                writer.memory |= memory
                writer.assign(zip(leaves, values, strict=True))
                writer.result = writer.lanes_where(going)
        columns = sum(nodes.size for name, nodes in inputs.items() if name not in shared)
        pointers = pointers.replace(" noalias", "")
        arguments = f"{pointers}, ptr %out, ptr %columns, i64 %pitch, i64 %start, i64 %stop"
        with module.function("run", arguments, width) as writer, writer.loop("%stop", "%start", width) as sample:
            write_gather(writer, "%columns", columns, sample, "%stop", "%input")
            with writer.when(writer.integer("icmp ne", writer.call("first", pointers), 0)), writer.repeat() as label:
                writer.leave_if(writer.integer("icmp eq", writer.call("following", pointers), 0), label)
            writer.memory |= dict(state=memory["state"], out=Memory(writer.offset("%out", sample), "%pitch"))
            writer.assign((graph.leaf("out", row), leaf) for row, leaf in enumerate(results))
        self.code = compile_module(str(module))

    @staticmethod
    def state(graph: Graph, **shapes: tuple[int, ...]) -> dict[str, Nodes]:
        state, first = {}, 0
        for name in sorted(shapes):
            count = int(np.prod(shapes[name]))
            state[name] = as_lanes(np.reshape([graph.leaf("state", first + i) for i in range(count)], shapes[name]))
            first += count
        return state

    def run(self, inputs: Mapping[str, np.ndarray], size: int) -> dict[str, np.ndarray]:
        """The last state of each sample. Here, as in `inputs`, the samples are the leading axis."""
        columns, out = column_table(inputs, self.shared), padded_rows(self.rows, size, self.width)
        work = aligned(len(columns), self.width), shared_vector(inputs, self.shared), aligned(self.leaves, self.width)
        for start in range(0, size, block := _VECTORS_PER_CALL * self.width):
            self.code.call("run", *work, out, columns, out.shape[1], start, min(start + block, size))
        return self.outputs.split(out[:, :size].T)
