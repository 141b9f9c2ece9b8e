"""The Perron root and vector of a non-negative matrix K that is known by its products, by Arnoldi's method.

Let u be the part of the start vector b along the Ritz vector of the rightmost Ritz value θ, and r = K u − θ u. For the
left Perron vector v, (ρ − θ) vᵀu = vᵀr, and vᵀu is near vᵀb or larger. With b all ones, θ is then within max |r| of the
radius ρ, however K is scaled. Near a defective root u is huge, and so is r: such a lane is left to `components`.
"""

import functools
from typing import NamedTuple

import numpy as np

from hivjax.compiler.graph.nodes import Graph, Node
from hivjax.compiler.llvm.machine import COMPILING, MachineCode, compile_module
from hivjax.compiler.llvm.writer import Module
from hivjax.engine.control import EPSILON
from hivjax.engine.simd.array_functions import empty
from hivjax.engine.simd.krylov import Basis, Operator, dot, registers, slots

TOLERANCE = 1e-12

_MOST_STEPS = 160
_MOST_NEWTON_STEPS = 500
_TESTED_EACH_STEP = 8  # after these, every third
_LEAST_LINK, _LEAST_WEIGHT, _WEIGHT_LEFT = 1e-7, 1e-13, 1e-6


class Perron(NamedTuple):
    root: np.ndarray  # NaN where it was not found
    vector: np.ndarray


def perron(product: Operator, size: int, lanes: np.ndarray) -> Perron:
    width, most, going = len(lanes), min(size, _MOST_STEPS), lanes.copy()
    basis, weights, norm = Basis(np.ones((size, width)), most), np.zeros((most, width)), np.zeros(width)
    root, work, found = np.full(width, np.nan), empty(2, most, width), empty(3, width)
    while going.any():
        column, count = basis.extend(product(basis.last)), basis.count
        norm = np.maximum(norm, np.abs(column).sum(axis=0))
        last = ~(column[count] > EPSILON * norm) | (count == most)
        is_due = count <= _TESTED_EACH_STEP or count % 3 == 0
        if not (due := going & (is_due | last | (column[count] < 1e-6 * norm))).any():
            continue
        found[0] = np.where(due, norm * (1 + 1e-9), np.nan)
        _code(width).call("ritz", basis.columns, most + 1, count, work[0], work[1], found)
        (value, step, slope), ritz = found, work[0, :count] / found[2]
        length = np.sqrt((ritz * ritz).sum(axis=0))
        allowed = TOLERANCE * value * np.minimum(length, 1)
        converged = due & (column[count] <= allowed * slope) & (np.abs(step) <= 100 * allowed) & (slope > 0)
        if converged.any():
            accurate = converged & (EPSILON * norm * length <= 100 * allowed)
            root[accurate], weights[:count, accurate] = (value - step)[accurate], ritz[:, accurate]
        going &= ~(converged | last)
    vector = basis.combine(weights[: basis.count])
    return Perron(np.where(vector.min(axis=0) >= -1e-8 * vector.max(axis=0), root, np.nan), vector)


def is_simple(product: Operator, right: Perron, left: Perron, lanes: np.ndarray) -> np.ndarray:
    """Whether no other root ties: infection from one state reaches all that matter to both vectors."""
    weights = np.maximum(right.vector, 0) * np.maximum(left.vector, 0)
    weights /= weights.sum(axis=0)
    reached, simple = np.zeros(weights.shape, bool), np.zeros(len(lanes), bool)
    reached[weights.argmax(axis=0), np.arange(len(lanes))] = True
    least = np.where(weights > _LEAST_WEIGHT, _LEAST_LINK * right.root * right.vector, np.inf)
    going, covered = lanes.copy(), np.zeros(len(lanes))
    while going.any():
        reached |= product(right.vector * reached) > least
        before, covered = covered, dot(weights, reached.astype(float))
        simple |= going & (covered >= 1 - _WEIGHT_LEFT)
        going &= ~simple & (covered > before)
    return simple


@functools.cache
def _code(width: int) -> MachineCode:
    """Newton's method from above on the Hessenberg matrix's determinant, which Hyman's recurrence gives.

    `found` holds the first guess, and then the root, the last step and the determinant's slope. `vector` over that
    slope is the part of the first unit vector along the root's eigenvector.
    """
    graph, module = Graph(), Module()
    arguments = "ptr %columns, i64 %pitch, i64 %count, ptr %vector, ptr %slopes, ptr %found"
    with module.function("ritz", arguments, width) as writer:
        (root, step, slope), (value,) = slots(graph, writer, "%found", 0, 3), registers(graph, writer, 1)
        last, turns = writer.integer("sub", "%count", 1), writer.variable(start=0)

        def at(pointer: str, index: str) -> Node:
            return slots(graph, writer, pointer, index)[0]

        def entry(row: str, column: str) -> Node:
            return at("%columns", writer.integer("add", writer.integer("mul", column, "%pitch"), row))

        writer.assign([(at("%vector", last), graph.constant(1.0)), (at("%slopes", last), graph.constant(0.0))])
        with writer.repeat() as newton:
            with writer.loop("%count") as done:
                own = at("%vector", row := writer.integer("sub", last, done))
                writer.assign([(value, root * own), (slope, own + root * at("%slopes", row))])
                with writer.loop("%count", row) as column:
                    factor = entry(row, column)
                    terms = (value, at("%vector", column)), (slope, at("%slopes", column))
                    writer.assign((total, total - factor * term) for total, term in terms)
                with writer.when(writer.integer("icmp sgt", row, 0)):
                    inverse = 1.0 / entry(row, above := writer.integer("sub", row, 1))
                    writer.assign([(at("%vector", above), value * inverse), (at("%slopes", above), slope * inverse)])
            writer.assign([(step, value / slope)])
            falling = (step > root * (2 * EPSILON)) & (root > 0.0)
            writer.store(turn := writer.integer("add", writer.load(turns), 1), turns)
            writer.leave_if(writer.integer("icmp eq", turn, _MOST_NEWTON_STEPS), newton)
            writer.leave_if(writer.integer("icmp eq", writer.lanes_where(falling), 0), newton)
            writer.assign([(root, graph.where(falling, root - step, root))])
    with COMPILING:
        return compile_module(str(module))
