"""Two ways to lay out the arithmetic of a step: unrolled in registers, or in loops over the states."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, cast

from hivjax.compiler.graph.nodes import Level, Node, substitute, walk
from hivjax.compiler.llvm.writer import Memory, Writer
from hivjax.engine.methods.method import Vector
from hivjax.engine.simd.straight_line import call_at_point
from hivjax.engine.simd.workspace import Workspace

if TYPE_CHECKING:
    from hivjax.engine.simd.scalar_workspace import ScalarWorkspace

Stores = list[tuple[Node, Node]]

_ELEMENTS_PER_TURN = 2


def _larger(first: Node, second: Node) -> Node:
    """Of two numbers that are not negative; NaN if either is."""
    return first.graph.where(first.graph.isnan(second), second, first.graph.maximum(second, first))


class Unrolled:
    """A state vector is a `Vector` of nodes, and the whole step is one piece of straight-line code."""

    def __init__(self, workspace: "ScalarWorkspace", writer: Writer) -> None:
        self.workspace, self.writer, self._dense = workspace, writer, Stores()
        writer.reread = {*workspace.hoisted.values(), *workspace.y, *workspace.slope}

    def vector(self, slots: Sequence[Node]) -> Vector:
        return Vector(slots)

    def each(self, function: Callable[..., Node], *vectors: Vector) -> Vector:
        return Vector(map(function, *(vector.items for vector in vectors)))

    def total(self, vector: Vector) -> Node:
        """In two halves, since the next step waits for it."""
        halves = (vector.items[start::2] for start in range(min(len(vector.items), 2)))
        return functools.reduce(Node.__add__, (functools.reduce(Node.__add__, half) for half in halves))

    def worst(self, vector: Vector) -> Node:
        return functools.reduce(_larger, vector.items)

    def any(self, truths: Vector) -> Node:
        """Among the watched states."""
        return functools.reduce(Node.__or__, truths.items[: self.workspace.watch.size])

    def margins(self, t: Node, y: Vector) -> list[Node]:
        return self.workspace.rewritten(self.workspace.margins, t, y.items)

    def rates(self, t: Node, y: Vector) -> Vector:
        return Vector(self.workspace.rewritten(self.workspace.rates, t, y.items))

    def keep_dense(self, dense: Sequence[Vector]) -> None:
        """The dense output of the needed states, which `commit` stores."""
        coefficients = [vector.items[index] for index in self.workspace.equations.needed for vector in dense]
        self._dense = list(zip(self.workspace.dense, coefficients, strict=True))

    def commit(
        self,
        vectors: list[tuple[list[Node], Vector]],
        scalars: Stores,
        also: Sequence[Node],
        test: Callable[..., Vector],
    ) -> Node:
        """Store whole vectors and scalars. Returns `any(test(*vectors))`."""
        stores = [pair for slots, vector in vectors for pair in zip(slots, vector.items, strict=True)]
        self.writer.assign([*self._dense, *stores, *scalars], also)
        return self.any(test(*(self.vector(slots) for slots, _ in vectors)))


class Looped:
    """A state vector is one node that stands for each element in turn, and becomes a loop when it is stored."""

    def __init__(
        self,
        workspace: Workspace,
        writer: Writer,
    ) -> None:
        self.workspace, self.writer = workspace, writer
        self.graph, self.size = workspace.graph, len(workspace.y)
        self._in_spare: dict[Node, Node] = {}  # the vector that the spare slots hold, to read and not compute again

    def vector(self, slots: Sequence[Node]) -> Node:
        return self.graph.leaf("element", slots[0].value[1], Level.ELEMENT)

    def each(self, function: Callable[..., Node], *vectors: Node) -> Node:
        return function(*vectors)

    def total(self, vector: Node) -> Node:
        return self.fold(lambda total: total + vector)

    def worst(self, vector: Node) -> Node:
        return self.fold(lambda most: _larger(most, vector))

    def any(self, truths: Node, stores: Sequence[tuple[Node, Node]] = ()) -> Node:
        return self.fold(lambda found: self.graph.where(truths, 1.0, found), stores) > 0.0

    def fold(self, update: Callable[[Node], Node], stores: Sequence[tuple[Node, Node]] = ()) -> Node:
        """A number that starts at 0 and is updated at each element, in a loop that also makes `stores`."""
        writer = self.writer
        name = writer.variable(writer.vector)
        writer.memory[name], running = Memory(name, 0), self.graph.leaf(name, 0, Level.ELEMENT)
        writer.assign([(running, self.graph.constant(0))])
        self.for_each([*stores, (running, update(running))])
        writer.value(result := self.graph.leaf(name, 0))
        return result

    def rates(self, t: Node, y: Node) -> Node:
        return self.call("rates", t, y)

    def margins(self, t: Node, y: Node) -> list[Node]:
        return self._results("margins", t, y, self.workspace.sizes["margins"])

    def call(self, name: str, t: Node, y: Node) -> Node:
        """The vector that a function from `write_at_point` gives."""
        return self.vector(self._results(name, t, y, self.size))

    def _results(self, name: str, t: Node, y: Node, count: int) -> list[Node]:
        workspace = self.workspace
        spare, (time, *out) = self.vector(workspace.spare), workspace.take(1 + count)
        self.for_each([(spare, y)])
        self._in_spare = {y: spare}
        self.writer.assign([(time, t)])
        call_at_point(workspace, self.writer, name, time, workspace.spare[0], out[0])
        return out

    def keep_dense(self, dense: Sequence[Node]) -> None:
        workspace, writer, lanes = cast("ScalarWorkspace", self.workspace), self.writer, self.workspace.lane_count
        if needed := workspace.equations.needed:
            stores = self._prepared(
                [(self.graph.leaf("dense", k, Level.ELEMENT), item) for k, item in enumerate(dense)]
            )
            table, first = workspace.table(writer, needed), workspace.address(writer, workspace.dense[0])
            with writer.loop(len(needed)) as position:
                writer.memory["element"] = Memory(
                    writer.offset("%lanes", writer.load(table, position, "i32"), lanes), lanes
                )
                writer.memory["dense"] = Memory(writer.offset(first, position, workspace.dense_terms * lanes), lanes)
                writer.assign(stores)

    def commit(
        self, vectors: list[tuple[list[Node], Node]], scalars: Stores, also: Sequence[Node], test: Callable[..., Node]
    ) -> Node:
        found = self.any(test(*(new for _, new in vectors)), [(self.vector(slots), new) for slots, new in vectors])
        self.writer.assign(scalars, also)
        return found

    def for_each(self, stores: Stores) -> None:
        writer, lanes, stores = self.writer, self.workspace.lane_count, self._prepared(stores)

        def elements(first: str, count: int) -> None:
            for index in range(count):
                writer.memory["element"] = Memory(writer.offset(first, index, lanes), lanes)
                writer.assign(stores)

        looped = self.size - self.size % _ELEMENTS_PER_TURN
        with writer.loop(looped * lanes, step=_ELEMENTS_PER_TURN * lanes) as place:
            elements(writer.offset("%lanes", place), _ELEMENTS_PER_TURN)
        elements(writer.offset("%lanes", looped, lanes), self.size - looped)

    def _prepared(self, stores: Stores) -> Stores:
        """Compute now what is the same for all elements."""
        values = substitute([value for _, value in stores], self._in_spare)
        for node in walk(values, lambda node: node.level < Level.ELEMENT):
            if node.level < Level.ELEMENT:
                self.writer.value(node)
        return [(target, value) for (target, _), value in zip(stores, values, strict=True)]
