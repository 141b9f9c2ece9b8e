"""Two ways to lay out the arithmetic of a step: unrolled in registers, or in loops over the states."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from hivjax.engine.elimination import SMALLEST_PIVOT, ZERO, Instruction, Plan, factorise, plan_elimination
from hivjax.engine.methods import DEGREE, Vector
from hivjax.engine.scalar.derivative import jacobian
from hivjax.engine.scalar.graph import Level, Node, substitute, walk
from hivjax.engine.simd.workspace import Workspace, common
from hivjax.engine.simd.writer import Memory, Writer

Stores = list[tuple[Node, Node]]

# LLVM's time grows faster than a function's length, so long straight-line code is cut into pieces.
_PIECE_OPERATIONS = 2000
_ELEMENTS_PER_TURN = 4


class Linearisation:
    """∂f/∂y, ∂f/∂t and the plan to factorise them."""

    def __init__(self, workspace: Workspace) -> None:
        equations = workspace.equations
        self.jacobian = jacobian(workspace.rates, equations.y)
        by_time = jacobian(workspace.rates, [equations.t])
        zero = workspace.graph.constant(0)
        self.time_slope = [by_time.get((i, 0), zero) for i in range(len(equations.y))] if by_time else []
        self.plan = plan_elimination(self.jacobian, len(equations.y))


def write_at_point(workspace: Workspace, name: str, nodes: Sequence[Node], places: Iterable[int]) -> None:
    """The function `name(…, t, y, out)`, which stores the problem's `nodes` at their `places` in `out`."""
    graph, lanes = workspace.graph, workspace.lane_count
    point = [graph.leaf("point", index) for index in range(len(workspace.y))]
    pieces: list[Stores] = [[]]
    seen: set[Node] = set()
    for place, value in zip(places, workspace.rewritten(nodes, y=point), strict=True):
        if len(seen) > _PIECE_OPERATIONS and len(pieces[-1]) > 16:
            pieces.append([])
            seen = set()
        seen.update(walk([value], seen.__contains__))
        pieces[-1].append((graph.leaf("out", place), value))
    for number, stores in enumerate(pieces):
        arguments = ", ptr noalias %t, ptr noalias %point, ptr noalias %out"
        with workspace.function(f"{name}{number or ''}", arguments) as writer:
            writer.memory |= {key: Memory(f"%{key}", lanes, invariant=key != "out") for key in ("t", "point", "out")}
            writer.reread = set(point)
            writer.assign(stores)
            if number == 0:
                for later in range(1, len(pieces)):
                    writer.call(f"{name}{later}", common(), "ptr %t, ptr %point, ptr %out")


def call_at_point(workspace: Workspace, writer: Writer, name: str, t: Node, y: Node, out: Node) -> None:
    """Call a function from `write_at_point` on the slots that start at `t`, `y` and `out`."""
    writer.call(name, common(), *(f"ptr {workspace.address(writer, slot)}" for slot in (t, y, out)))


class Unrolled:
    """A state vector is a `Vector` of nodes, and the whole step is one piece of straight-line code."""

    def __init__(self, workspace: Workspace, writer: Writer, linearisation: Linearisation | None = None) -> None:
        self.workspace, self.writer, self.linearisation = workspace, writer, linearisation
        writer.reread = set(workspace.hoisted.values())

    def vector(self, slots: Sequence[Node]) -> Vector:
        return Vector(slots)

    def each(self, function: Callable[..., Node], *vectors: Vector) -> Vector:
        return Vector(map(function, *(vector.items for vector in vectors)))

    def total(self, vector: Vector) -> Node:
        return functools.reduce(Node.__add__, vector.items)

    def rates(self, t: Node, y: Vector) -> Vector:
        return Vector(self.workspace.rewritten(self.workspace.rates, t, y.items))

    def linearise(self, t: Node, y: Vector, shift: Node) -> tuple[Callable[[Vector], Vector], Vector | None, Node]:
        linear, at = self.linearisation, functools.partial(self.workspace.rewritten, t=t, y=y.items)
        assert linear is not None
        entries = dict(zip(linear.jacobian, at(linear.jacobian.values()), strict=True))
        solve, sound = factorise(linear.plan, entries, shift)
        time_slope = Vector(at(linear.time_slope)) if linear.time_slope else None
        return lambda right: Vector(solve(right.items)), time_slope, sound

    def commit(
        self,
        dense: Sequence[Vector],
        vectors: list[tuple[list[Node], Vector]],
        scalars: Stores,
        also: Sequence[Node] = (),
    ) -> None:
        """Store the dense output of the needed states, whole vectors, and scalars."""
        coefficients = [vector.items[index] for index in self.workspace.equations.needed for vector in dense]
        stores = [pair for slots, vector in vectors for pair in zip(slots, vector.items, strict=True)]
        self.writer.assign([*zip(self.workspace.dense, coefficients, strict=False), *stores, *scalars], also)


class Looped:
    """A state vector is one node that stands for each element in turn, and becomes a loop when it is stored."""

    def __init__(self, workspace: Workspace, writer: Writer, linearisation: Linearisation | None = None) -> None:
        self.workspace, self.writer, self.linearisation = workspace, writer, linearisation
        self.graph, self.size = workspace.graph, len(workspace.y)
        self._in_spare: dict[Node, Node] = {}  # the vector that the spare slots hold, to read and not compute again

    def vector(self, slots: Sequence[Node]) -> Node:
        return self.graph.leaf("element", slots[0].value[1], Level.ELEMENT)

    def each(self, function: Callable[..., Node], *vectors: Node) -> Node:
        return function(*vectors)

    def total(self, vector: Node) -> Node:
        writer = self.writer
        name = writer.variable(writer.vector)
        writer.memory[name], total = Memory(name, 0), self.graph.leaf(name, 0, Level.ELEMENT)
        writer.assign([(total, self.graph.constant(0))])
        self._for_each([(total, total + vector)])
        result = self.graph.leaf(name, 0)
        writer.value(result)
        return result

    def rates(self, t: Node, y: Node) -> Node:
        workspace = self.workspace
        spare, (time, *out) = self.vector(workspace.spare), workspace.take(1 + self.size)
        self._for_each([(spare, y)])
        self._in_spare = {y: spare}
        self.writer.assign([(time, t)])
        call_at_point(workspace, self.writer, "rates", time, workspace.spare[0], out[0])
        return self.vector(out)

    def linearise(self, t: Node, y: Node, shift: Node) -> tuple[Callable[[Node], Node], Node | None, Node]:
        workspace, writer, linear = self.workspace, self.writer, self.linearisation
        assert linear is not None and y is self.vector(workspace.y) and t is workspace.t
        plan, count = linear.plan, linear.plan.size + len(linear.plan.registers)
        _zero, *registers = workspace.take(1 + count + len(linear.time_slope))  # register ZERO is never written
        places = [*map(plan.registers.__getitem__, linear.jacobian), *range(count, len(registers))]
        write_at_point(workspace, "jacobian", [*linear.jacobian.values(), *linear.time_slope], places)
        base, span = workspace.address(writer, registers[0]), count * workspace.lane_count * 8
        writer.intrinsic("void", "memset.p0.i64", ("ptr", base), ("i8", 0), ("i64", span), ("i1", "false"))
        call_at_point(workspace, writer, "jacobian", t, workspace.y[0], registers[0])
        diagonal = self.vector(registers[plan.size :])
        self._for_each([(diagonal, diagonal - shift)])
        least_pivot = self._factorise(plan, base)
        program, length = self._program(plan.solve), len(plan.solve)

        def solve(right: Node) -> Node:
            unknown, solution = self.vector(registers), self.vector(workspace.take(self.size))
            self._for_each([(unknown, right)])
            self._interpret(program, 0, length, base)
            self._for_each([(solution, unknown)])
            return solution

        time_slope = self.vector(registers[count:]) if linear.time_slope else None
        return solve, time_slope, least_pivot >= shift * SMALLEST_PIVOT

    def commit(
        self, dense: Sequence[Node], vectors: list[tuple[list[Node], Node]], scalars: Stores, also: Sequence[Node] = ()
    ) -> None:
        workspace, writer, lanes = self.workspace, self.writer, self.workspace.lane_count
        if dense and (needed := workspace.equations.needed):
            stores = self._prepared(
                [(self.graph.leaf("dense", k, Level.ELEMENT), item) for k, item in enumerate(dense)]
            )
            table, first = workspace.table(writer, needed), workspace.address(writer, workspace.dense[0])
            with writer.loop(len(needed)) as position:
                writer.memory["element"] = Memory(
                    writer.offset("%lanes", writer.load(table, position, "i32"), lanes), lanes
                )
                writer.memory["dense"] = Memory(writer.offset(first, position, (DEGREE + 1) * lanes), lanes)
                writer.assign(stores)
        if vectors:
            self._for_each([(self.vector(slots), vector) for slots, vector in vectors])
        writer.assign(scalars, also)

    def _prepared(self, stores: Stores) -> Stores:
        """Compute now what is the same for all elements."""
        values = substitute([value for _, value in stores], self._in_spare)
        for node in walk(values, lambda node: node.level < Level.ELEMENT):
            if node.level < Level.ELEMENT:
                self.writer.value(node)
        return [(target, value) for (target, _), value in zip(stores, values, strict=True)]

    def _for_each(self, stores: Stores) -> None:
        writer, lanes, stores = self.writer, self.workspace.lane_count, self._prepared(stores)

        def elements(first: str, count: int) -> None:
            for index in range(count):
                writer.memory["element"] = Memory(writer.offset(first, index, lanes), lanes)
                writer.assign(stores)

        looped = self.size - self.size % _ELEMENTS_PER_TURN
        with writer.loop(looped * lanes, step=_ELEMENTS_PER_TURN * lanes) as place:
            elements(writer.offset("%lanes", place), _ELEMENTS_PER_TURN)
        elements(writer.offset("%lanes", looped, lanes), self.size - looped)

    def _factorise(self, plan: Plan, base: str) -> Node:
        """Returns the size of the smallest pivot."""
        workspace, writer = self.workspace, self.writer
        program = self._program([instruction for _, instructions in plan.pivots for instruction in instructions])
        ends = np.cumsum([0, *(len(instructions) for _, instructions in plan.pivots)])
        bounds, places = workspace.table(writer, ends), workspace.table(writer, [pivot for pivot, _ in plan.pivots])
        (least,), pivot = workspace.take(1), self.graph.leaf("pivot", 0)
        writer.assign([(least, self.graph.constant(np.inf))])
        with writer.loop(plan.size) as k:
            writer.memory["pivot"] = Memory(writer.offset(base, writer.load(places, k, "i32"), workspace.lane_count), 0)
            writer.assign([(least, self.graph.minimum(abs(pivot), least)), (pivot, -1.0 / pivot)])
            start, stop = (writer.load(bounds, index, "i32") for index in (k, writer.integer("add", k, 1)))
            self._interpret(program, start, stop, base)
        return least

    def _program(self, instructions: list[Instruction]) -> str:
        assert ZERO == -1
        return self.workspace.table(self.writer, np.array(instructions) * self.workspace.lane_count)

    def _interpret(self, program: str, start: Any, stop: Any, base: str) -> None:
        writer, names = self.writer, ("target", "source", "first", "second")
        target, source, first, second = (self.graph.leaf(name, 0) for name in names)
        with writer.loop(stop, start) as index:
            instruction = writer.offset(program, index, 4, "i32")
            for position, name in enumerate(names):
                writer.memory[name] = Memory(writer.offset(base, writer.load(instruction, position, "i32")), 0)
            writer.assign([(target, source + first * second)])
