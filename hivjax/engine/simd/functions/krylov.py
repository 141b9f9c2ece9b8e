"""Arnoldi's orthonormal basis and GMRES (Saad and Schultz 1986), on vectors [element, lane].

Each lane has its own matrix and stops by its own test, so its result does not depend on the other lanes.
"""

import contextlib
import functools
from collections.abc import Callable

import numpy as np

from hivjax.compiler.graph.nodes import Graph, Node
from hivjax.compiler.llvm.machine import COMPILING, MachineCode, compile_module, empty
from hivjax.compiler.llvm.writer import Integer, Memory, Module, Writer

Operator = Callable[[np.ndarray], np.ndarray]

_AT_ONCE = 4  # independent sums hide the latency of an addition


class Basis:
    """Of the Krylov space of `start`. `columns[j, i]` is the entry (i, j) of the Hessenberg matrix.

    With one of Gram and Schmidt's `passes` it stays orthogonal only until an eigenvector or a solution has converged.
    """

    def __init__(self, start: np.ndarray, most: int, passes: int = 2) -> None:
        self._passes = passes
        self._size, width = start.shape
        self._code, self._padded = _code(width), self._size + -self._size % _AT_ONCE
        self._vectors, self.columns = empty(most + 1, self._padded, width), empty(most, most + 1, width)
        self._address, self.length = self._vectors.ctypes.data, np.empty(width)
        self.restart(start)

    def restart(self, start: np.ndarray) -> None:
        """In the same memory."""
        self.count = 0
        self._append(start, 0, self.length)

    @property
    def last(self) -> np.ndarray:
        return self._vectors[self.count, : self._size]

    def extend(self, product: np.ndarray) -> np.ndarray:
        """By the matrix times `last`. Returns the new column of the Hessenberg matrix."""
        self.count += 1
        column = self.columns[self.count - 1]
        self._append(product, self.count, column)
        return column[: self.count + 1]

    def combine(self, weights: np.ndarray) -> np.ndarray:
        total, weights = np.zeros(self._vectors.shape[1:]), np.ascontiguousarray(weights)
        self._code.call("combine", self._address, self._padded, len(weights), weights, total)
        return total[: self._size]

    def _append(self, vector: np.ndarray, index: int, column: np.ndarray) -> None:
        self._vectors[index, : self._size], self._vectors[index, self._size :], column[...] = vector, 0.0, 0.0
        self._code.call("append", self._address, self._padded, index, self._passes, column)


def gmres(
    product: Operator, precondition: Operator, right: np.ndarray, tolerance: float | np.ndarray = 1e-13, most: int = 60
) -> tuple[np.ndarray, np.ndarray]:
    """The x with `product(x) = right`, and by lane whether the residual fell to `tolerance` of `right` in `most` steps.

    `precondition` is a linear map near the inverse. The residual is the recurrence's, which leaves out round-off.
    """
    width, most = right.shape[1], min(most, len(right))
    basis, weights, null = Basis(right, most), np.zeros((most, width)), np.ones((most + 1, width))
    solved, squares = basis.length == 0, np.ones(width)
    going = basis.length > 0
    with np.errstate(all="ignore"):
        while going.any():
            column, count = basis.extend(product(precondition(basis.last))), basis.count
            # The residual lies along the Hessenberg matrix's left null vector, and is 1 over that vector's length.
            null[count] = -(null[:count] * column[:count]).sum(axis=0) / column[count]
            squares += null[count] ** 2
            reached = squares * tolerance**2 >= 1
            if (lanes := np.flatnonzero(going & (reached | np.isnan(squares) | (count == most)))).size:
                target = -null[:count, lanes] / squares[lanes]
                target[0] += 1
                weights[:count, lanes] = _solve_each(basis.columns[:count, :count, lanes].T, target.T).T
                solved[lanes], going[lanes] = reached[lanes], False
        solution = precondition(basis.combine(weights[: basis.count] * basis.length))
    return solution, solved & np.isfinite(weights).all(axis=0)


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """By lane."""
    first, second, total = np.ascontiguousarray(first), np.ascontiguousarray(second), np.zeros(first.shape[1])
    _code(len(total)).call("dot", first, second, len(first), total)
    return total


def slots(graph: Graph, writer: Writer, pointer: str, index: Integer = 0, count: int = 1) -> list[Node]:
    """Leaves for `count` vectors that start `index` vectors past `pointer`."""
    name = f"pointer {len(writer.memory)}"
    writer.memory[name] = Memory(writer.offset(pointer, index, writer.width), writer.width)
    return [graph.leaf(name, offset) for offset in range(count)]


def registers(graph: Graph, writer: Writer, count: int) -> list[Node]:
    return [slots(graph, writer, writer.variable(writer.vector))[0] for _ in range(count)]


def _solve_each(matrices: np.ndarray, rights: np.ndarray) -> np.ndarray:
    """NaN for a singular matrix."""
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.linalg.solve(matrices, rights[..., None])[..., 0]
    if len(matrices) == 1:
        return rights * np.nan
    return np.concatenate([_solve_each(matrices[[lane]], rights[[lane]]) for lane in range(len(matrices))])


@functools.cache
def _code(width: int) -> MachineCode:
    graph, module = Graph(), Module()
    zero = graph.constant(0.0)

    def inner(writer: Writer, first: str, second: str) -> Node:
        sums = registers(graph, writer, _AT_ONCE)
        writer.assign((total, zero) for total in sums)
        with writer.loop("%size", step=_AT_ONCE) as row:
            terms = zip(sums, *(slots(graph, writer, it, row, _AT_ONCE) for it in (first, second)), strict=True)
            writer.assign((total, total + a * b) for total, a, b in terms)
        return functools.reduce(Node.__add__, sums)

    def update(writer: Writer, target: str, source: str, factor: Node, rule: Callable[..., Node]) -> None:
        writer.value(factor)
        with writer.loop("%size", step=_AT_ONCE) as row:
            pairs = zip(*(slots(graph, writer, it, row, _AT_ONCE) for it in (target, source)), strict=True)
            writer.assign((a, rule(a, b, factor)) for a, b in pairs)

    def vector(writer: Writer, index: str) -> str:
        return writer.offset("%basis", writer.integer("mul", index, "%size"), width)

    with module.function("append", "ptr %basis, i64 %size, i64 %count, i64 %passes, ptr %column", width) as writer:
        new = vector(writer, "%count")
        with writer.loop("%passes"), writer.loop("%count") as index:
            share, (entry,) = inner(writer, old := vector(writer, index), new), slots(graph, writer, "%column", index)
            update(writer, new, old, share, lambda a, b, factor: a - factor * b)
            writer.assign([(entry, entry + share)])
        length = graph.sqrt(inner(writer, new, new))
        update(writer, new, new, graph.where(length > 0.0, 1.0 / length, 0.0), lambda a, _, factor: a * factor)
        writer.assign([(slots(graph, writer, "%column", "%count")[0], length)])
    arguments = "ptr %basis, i64 %size, i64 %count, ptr %weights, ptr %total"
    with module.function("combine", arguments, width) as writer, writer.loop("%count") as index:
        (weight,) = slots(graph, writer, "%weights", index)
        # A lane that has stopped may hold anything in its later vectors.
        update(
            writer,
            "%total",
            vector(writer, index),
            weight,
            lambda a, b, c: graph.where(graph.equal(c, 0), a, a + c * b),
        )
    with module.function("dot", "ptr %first, ptr %second, i64 %size, ptr %total", width) as writer:
        (total,) = registers(graph, writer, 1)
        writer.assign([(total, zero)])
        with writer.loop("%size") as row:
            (a,), (b,) = (slots(graph, writer, it, row) for it in ("%first", "%second"))
            writer.assign([(total, total + a * b)])
        writer.assign([(slots(graph, writer, "%total")[0], total)])
    with COMPILING:
        return compile_module(str(module))
