"""Two ways to lay out the arithmetic of a step: unrolled in registers, or in loops over the states."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, cast

from hivjax.compiler.graph.nodes import Level, Node
from hivjax.compiler.llvm.writer import Memory, Writer
from hivjax.engine.methods.method import Vector
from hivjax.engine.simd.elementwise import Elementwise, Stores, larger
from hivjax.engine.simd.straight_line import call_at_point
from hivjax.engine.simd.workspace import Workspace

if TYPE_CHECKING:
    from hivjax.engine.simd.scalar_workspace import ScalarWorkspace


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
        return functools.reduce(larger, vector.items)

    def any(self, truths: Vector) -> Node:
        """Among the watched states."""
        return functools.reduce(Node.__or__, truths.items[: self.workspace.watch.size])

    def margins(self, t: Node, y: Vector) -> Sequence[Node]:
        return self.workspace.rewritten(self.workspace.margins, t, y.items)

    def rates(self, t: Node, y: Vector) -> Vector:
        return Vector(self.workspace.rewritten(self.workspace.rates, t, y.items))

    def keep_dense(self, dense: Sequence[Vector]) -> None:
        """The dense output of the needed states, which `commit` stores."""
        coefficients = [vector.items[index] for index in self.workspace.equations.needed for vector in dense]
        self._dense = list(zip(self.workspace.dense, coefficients, strict=True))

    def commit(
        self,
        vectors: list[tuple[Sequence[Node], Vector]],
        scalars: Stores,
        also: Sequence[Node],
        test: Callable[..., Vector],
    ) -> Node:
        """Store whole vectors and scalars. Returns `any(test(*vectors))`."""
        stores = [pair for slots, vector in vectors for pair in zip(slots, vector.items, strict=True)]
        self.writer.assign([*self._dense, *stores, *scalars], also)
        return self.any(test(*(self.vector(slots) for slots, _ in vectors)))


class Looped(Elementwise):
    """A state vector is one node that stands for each element in turn, and becomes a loop when it is stored."""

    def __init__(self, workspace: Workspace, writer: Writer) -> None:
        super().__init__(workspace, writer, len(workspace.y))
        self.workspace = workspace

    def each(self, function: Callable[..., Node], *vectors: Node) -> Node:
        return function(*vectors)

    def rates(self, t: Node, y: Node) -> Node:
        return self.call("rates", t, y)

    def margins(self, t: Node, y: Node) -> Sequence[Node]:
        return self._results("margins", t, y, self.workspace.sizes["margins"])

    def call(self, name: str, t: Node, y: Node) -> Node:
        """The vector that a function from `write_at_point` gives."""
        return self.vector(self._results(name, t, y, self.size))

    def _results(self, name: str, t: Node, y: Node, count: int) -> Sequence[Node]:
        workspace = self.workspace
        spare, (time,), out = self.vector(workspace.spare), workspace.take(1), workspace.take(count)
        self.for_each([(spare, y)])
        self.stored = {y: spare}
        self.writer.assign([(time, t)])
        call_at_point(workspace, self.writer, name, time, workspace.spare[0], out[0])
        return out

    def keep_dense(self, dense: Sequence[Node]) -> None:
        workspace, writer, lanes = cast("ScalarWorkspace", self.workspace), self.writer, self.workspace.lane_count
        if needed := workspace.equations.needed:
            stores = self.prepared([(self.graph.leaf("dense", k, Level.ELEMENT), item) for k, item in enumerate(dense)])
            table, first = workspace.table(writer, needed), workspace.address(writer, workspace.dense[0])
            with writer.loop(len(needed)) as position:
                writer.memory["element"] = Memory(
                    writer.offset("%lanes", writer.load(table, position, "i32"), lanes), lanes
                )
                writer.memory["dense"] = Memory(writer.offset(first, position, workspace.dense_terms * lanes), lanes)
                writer.assign(stores)

    def commit(
        self,
        vectors: list[tuple[Sequence[Node], Node]],
        scalars: Stores,
        also: Sequence[Node],
        test: Callable[..., Node],
    ) -> Node:
        found = self.any(test(*(new for _, new in vectors)), [(self.vector(slots), new) for slots, new in vectors])
        self.writer.assign(scalars, also)
        return found
