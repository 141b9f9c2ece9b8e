"""A real eigenvalue of each lane's Hessenberg matrix, with its vector. LAPACK would find them all, lane by lane.

Hyman's recurrence gives the determinant and its slope, on which Newton's method falls from above to the nearest root.
"""

import functools
from typing import NamedTuple

import numpy as np

from hivjax.compiler.graph.nodes import Graph, Node
from hivjax.compiler.llvm.machine import COMPILING, MachineCode, compile_module, empty
from hivjax.compiler.llvm.writer import Module
from hivjax.engine.control import EPSILON
from hivjax.engine.simd.functions.krylov import Basis, registers, slots

_MOST_STEPS = 2000


class Ritz(NamedTuple):
    value: np.ndarray
    vector: np.ndarray  # the part of the basis's first vector along the eigenvector, in that basis
    length: np.ndarray  # of `vector`
    converged: np.ndarray  # whether its residual is within the tolerance, both as it stands and for its length


def ritz_pair(basis: Basis, above: np.ndarray, tolerance: float) -> Ritz:
    """A lane with NaN for `above` is left out."""
    count, width = basis.count, len(above)
    work, found = empty(count, 2, width), empty(3, width)
    found[0] = above
    _code(width).call("ritz", basis.columns, basis.columns.shape[1], count, work, found)
    (value, step, slope), vector = found, work[:, 0] / found[2]
    length = np.sqrt((vector * vector).sum(axis=0))
    allowed = tolerance * value * np.minimum(length, 1)
    converged = (basis.columns[count - 1, count] <= allowed * slope) & (np.abs(step) <= 100 * allowed) & (slope > 0)
    return Ritz(value - step, vector, length, converged)


@functools.cache
def _code(width: int) -> MachineCode:
    """`found` holds the guess, and then the root, the last step and the determinant's slope.

    A row of `work` gathers its sum over the later columns, and then holds the vector's element, each with its slope.
    """
    graph, module = Graph(), Module()
    zero = graph.constant(0.0)
    with module.function("ritz", "ptr %columns, i64 %pitch, i64 %count, ptr %work, ptr %found", width) as writer:
        (root, step, slope), turns = slots(graph, writer, "%found", 0, 3), writer.variable(start=0)
        carried = registers(graph, writer, 2)

        def pair(row: str) -> list[Node]:
            return slots(graph, writer, "%work", writer.integer("mul", row, 2), 2)

        def entry(row: str, column: str) -> Node:
            return slots(
                graph, writer, "%columns", writer.integer("add", writer.integer("mul", column, "%pitch"), row)
            )[0]

        with writer.repeat() as newton:
            with writer.loop("%count") as row:
                writer.assign((total, zero) for total in pair(row))
            writer.assign(zip(carried, (graph.constant(1.0), zero), strict=True))
            with writer.loop("%count") as done:
                column = writer.integer("sub", writer.integer("sub", "%count", 1), done)
                y, dy = carried
                with writer.loop(column) as row:
                    factor = entry(row, column)
                    writer.assign((total, total + factor * it) for total, it in zip(pair(row), carried, strict=True))
                own, gap = pair(column), root - entry(column, column)
                left = gap * y - own[0], gap * dy + y - own[1]
                writer.assign([*zip(own, carried, strict=True), *zip(carried, left, strict=True)])
                with writer.when(writer.integer("icmp sgt", column, 0)):
                    inverse = 1.0 / entry(column, writer.integer("sub", column, 1))
                    writer.assign((it, it * inverse) for it in carried)
            writer.assign([(step, carried[0] / carried[1]), (slope, carried[1])])
            falling = (step > root * (2 * EPSILON)) & (root > 0.0)
            writer.store(turn := writer.integer("add", writer.load(turns), 1), turns)
            writer.leave_if(writer.integer("icmp eq", turn, _MOST_STEPS), newton)
            writer.leave_if(writer.integer("icmp eq", writer.lanes_where(falling), 0), newton)
            writer.assign([(root, graph.where(falling, root - step, root))])
    with COMPILING:
        return compile_module(str(module))
