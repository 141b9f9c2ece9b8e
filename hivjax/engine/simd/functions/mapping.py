"""Compiles a function of each sample's inputs, with no time in it, to a loop over vectors."""

from collections.abc import Callable, Iterable, Mapping

import jax
import numpy as np

from hivjax.compiler.graph.nodes import Graph, Node, Unsupported, WhileLoop, count_operations, substitute
from hivjax.compiler.graph.unroll import unroll
from hivjax.compiler.interpreter import in_haste
from hivjax.compiler.llvm.machine import aligned, column_table, compile_module, shared_vector, write_gather
from hivjax.compiler.llvm.vector_math import expand
from hivjax.compiler.llvm.writer import Memory, Module
from hivjax.engine.problem import Arrays, count_samples
from hivjax.engine.simd.agreement import probe_inputs, require_agreement
from hivjax.engine.simd.equations import flatten, input_nodes, layout_of

_MAX_OPERATIONS = 20_000  # LLVM needs seconds for a longer function
_VECTORS_PER_CALL, _LOOPING_VECTORS_PER_CALL = 4096, 64  # so that Ctrl-C is heard


class MapKernel:
    """With `loops`, the function may hold a `while_loop`. That must be short, since nothing can interrupt it."""

    def __init__(
        self, function: Callable[[Arrays], Arrays], defaults: Arrays, shared: frozenset[str], width: int, loops: bool
    ) -> None:
        graph, module, function = Graph(), Module(), jax.jit(function)  # traced once, for the check too
        graph.loops = [] if loops else None
        results = unroll(graph, function, input_nodes(graph, defaults, shared))
        values, turns = substitute(flatten(results), {}, expand), list(map(_lane_by_lane, graph.loops or ()))
        require_short([*values, *(node for loop in turns for node in (*loop.first, *loop.following))])
        self.outputs = layout_of(results)
        self.shared, self.width, self.rows = shared, width, len(values)
        self.block = width * (_LOOPING_VECTORS_PER_CALL if turns else _VECTORS_PER_CALL)
        inputs = sum(np.size(value) for name, value in defaults.items() if name not in shared)
        with module.function(
            "vector", "ptr noalias %input, ptr noalias %shared, ptr noalias %out, i64 %pitch", width
        ) as writer:
            writer.memory["input"] = Memory("%input", width, invariant=True)
            writer.memory["shared"] = Memory("%shared", 1, uniform=True, invariant=True)
            writer.memory["out"] = Memory("%out", "%pitch")
            carried = width * sum(len(loop.carry) for loop in turns)
            writer.memory["carry"] = Memory(writer.variable(f"[{carried} x double]"), width)
            for loop in turns:
                writer.assign(zip(loop.carry, loop.first, strict=True))
                with writer.repeat() as label:
                    writer.leave_if(writer.integer("icmp eq", writer.lanes_where(loop.going), 0), label)
                    writer.assign(zip(loop.carry, loop.following, strict=True))
            writer.assign((graph.leaf("out", row), value) for row, value in enumerate(values))
        arguments = "ptr %input, ptr %shared, ptr %out, ptr %columns, i64 %pitch, i64 %start, i64 %stop"
        with module.function("run", arguments, width) as writer, writer.loop("%stop", "%start", width) as first:
            write_gather(writer, "%columns", inputs, first, "%stop", "%input")
            writer.call("vector", f"ptr %input, ptr %shared, ptr {writer.offset('%out', first)}, i64 %pitch")
        self.code = compile_module(str(module))

        probes = probe_inputs(defaults, shared)
        expected = in_haste(function, ({name: None if name in shared else 0 for name in defaults},))(probes)
        scale = np.concatenate([np.ravel(part) for part in (*probes.values(), *expected.values())])
        for name, found in self.run(probes).items():
            require_agreement(repr(name), found, expected[name].astype(float), scale)

    def run(self, inputs: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        size, columns, block = count_samples(inputs, self.shared), column_table(inputs, self.shared), self.block
        out = padded_rows(self.rows, size, self.width)
        memory = (aligned(len(columns), self.width), shared_vector(inputs, self.shared), out, columns)
        for start in range(0, size, block):
            self.code.call("run", *memory, out.shape[1], start, min(start + block, size))
        return self.outputs.split(out[:, :size].T)


def _lane_by_lane(loop: WhileLoop) -> WhileLoop:
    """A lane that has stopped keeps its values while the others go on."""
    held = [loop.going.graph.where(loop.going, new, old) for new, old in zip(loop.following, loop.carry, strict=True)]
    going, *following = substitute([loop.going, *held], {}, expand)
    return WhileLoop(loop.carry, substitute(loop.first, {}, expand), following, going)


def require_short(nodes: Iterable[Node]) -> None:
    if count_operations(nodes) > _MAX_OPERATIONS:
        raise Unsupported(f"it unrolls to more than {_MAX_OPERATIONS:,} operations")


def padded_rows(rows: int, size: int, width: int) -> np.ndarray:
    """Room for whole vectors. A spare one keeps rows from lying a power of two apart, where they share cache sets."""
    return np.empty((rows, size + -size % width + width))
