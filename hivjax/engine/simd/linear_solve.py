"""The linear algebra of an implicit step."""

import functools
from collections.abc import Callable

import numpy as np

from hivjax.compiler.graph.arithmetic import as_number
from hivjax.compiler.graph.derivative import jacobian
from hivjax.compiler.graph.nodes import Node
from hivjax.compiler.llvm.writer import Integer, Memory, Writer
from hivjax.engine.elimination import (
    SMALLEST_PIVOT,
    ZERO,
    Elimination,
    Factors,
    Instruction,
    factorise,
    plan_elimination,
)
from hivjax.engine.methods.method import Vector
from hivjax.engine.simd.scalar_workspace import ScalarWorkspace
from hivjax.engine.simd.steppers import Looped, Unrolled
from hivjax.engine.simd.straight_line import call_at_point

# A longer elimination would take seconds to compile, so it is read from a table as it runs.
COMPILED_INSTRUCTIONS = 12_000

Linearised = tuple[Callable, Node | Vector | None, Node]  # as `System.linearise` returns


class Linearisation:
    """∂f/∂y, ∂f/∂t and the plan to factorise them."""

    growing: Node  # as `Factors.growing`, once `at_start` has run

    def __init__(self, workspace: ScalarWorkspace) -> None:
        equations, self.workspace = workspace.equations, workspace
        self.jacobian = jacobian(workspace.rates, equations.y)
        by_time = jacobian(workspace.rates, [equations.t])
        zero = workspace.graph.constant(0)
        self.time_slope = [by_time.get((i, 0), zero) for i in range(len(equations.y))] if by_time else []
        self.plan = plan_elimination(self.jacobian, len(equations.y))
        self.factor_length = sum(len(instructions) for _, instructions in self.plan.pivots)

    def at_start(self, layout: Unrolled | Looped, t: Node, y: Node | Vector, shift: Node) -> Linearised:
        """`System.linearise`, which a method may call only at the start of its step."""
        if isinstance(layout, Looped):
            short = self.factor_length + len(self.plan.solve) <= COMPILED_INSTRUCTIONS
            return (self._compiled if short else self._interpreted)(layout, shift)
        at = functools.partial(self.workspace.rewritten, t=t, y=self.workspace.y)
        solve, sound = factorise(self.plan, dict(zip(self.jacobian, at(self.jacobian.values()), strict=True)), shift)
        self.growing = solve.growing
        return lambda right: Vector(solve(right.items)), Vector(at(self.time_slope)) if self.time_slope else None, sound

    def _compiled(self, loops: Looped, shift: Node) -> Linearised:
        w, (shift_slot,) = self.workspace, self.workspace.take(1)
        factors, sound = factorise(self.plan, self.jacobian, shift_slot)
        results = [*factors.values.values(), *self.time_slope, as_number(factors.growing), as_number(sound)]
        slots = w.take(len(results))
        w.write_at_point("factorise", results)
        w.write_at_point("solve", Factors(self.plan, dict(zip(factors.values, slots, strict=False)))(w.equations.y))
        self.growing = slots[-2] > 0.0
        loops.writer.assign([(shift_slot, shift)])
        call_at_point(w, loops.writer, "factorise", w.t, w.y[0], slots[0])
        time_slope = loops.vector(slots[len(factors.values) :]) if self.time_slope else None
        return functools.partial(loops.call, "solve", w.t), time_slope, slots[-1] > 0.0

    def _interpreted(self, loops: Looped, shift: Node) -> Linearised:
        w, writer, plan = self.workspace, loops.writer, self.plan
        count = plan.size + len(plan.registers)
        _zero, *registers = w.take(1 + count + len(self.time_slope))  # register ZERO is never written
        places = [*map(plan.registers.__getitem__, self.jacobian), *range(count, len(registers))]
        w.write_at_point("jacobian", [*self.jacobian.values(), *self.time_slope], places)
        base, span = w.address(writer, registers[0]), count * w.lane_count * 8
        writer.intrinsic("void", "memset.p0.i64", ("ptr", base), ("i8", 0), ("i64", span), ("i1", "false"))
        call_at_point(w, writer, "jacobian", w.t, w.y[0], registers[0])
        diagonal = loops.vector(registers[plan.size :])
        loops.for_each([(diagonal, diagonal - shift)])
        least_pivot = _interpret_factorisation(w, writer, plan, base)
        self.growing = loops.fold(lambda least: w.graph.minimum(diagonal, least)) < 0.0
        program = _program(w, writer, plan.solve)

        def solve(right: Node) -> Node:
            unknown, solution = loops.vector(registers), loops.vector(w.take(plan.size))
            loops.for_each([(unknown, right)])
            _interpret(w, writer, program, 0, len(plan.solve), base)
            loops.for_each([(solution, unknown)])
            return solution

        time_slope = loops.vector(registers[count:]) if self.time_slope else None
        return solve, time_slope, least_pivot >= shift * SMALLEST_PIVOT


def _interpret_factorisation(w: ScalarWorkspace, writer: Writer, plan: Elimination, base: str) -> Node:
    """Returns the size of the smallest pivot."""
    program = _program(w, writer, [instruction for _, instructions in plan.pivots for instruction in instructions])
    ends = np.cumsum([0, *(len(instructions) for _, instructions in plan.pivots)])
    bounds, places = w.table(writer, ends), w.table(writer, [pivot for pivot, _ in plan.pivots])
    (least,), pivot = w.take(1), w.graph.leaf("pivot", 0)
    writer.assign([(least, w.graph.constant(np.inf))])
    with writer.loop(plan.size) as k:
        writer.memory["pivot"] = Memory(writer.offset(base, writer.load(places, k, "i32"), w.lane_count), 0)
        writer.assign([(least, w.graph.minimum(abs(pivot), least)), (pivot, -1.0 / pivot)])
        start, stop = (writer.load(bounds, index, "i32") for index in (k, writer.integer("add", k, 1)))
        _interpret(w, writer, program, start, stop, base)
    return least


def _program(w: ScalarWorkspace, writer: Writer, instructions: list[Instruction]) -> str:
    assert ZERO == -1
    return w.table(writer, np.array(instructions) * w.lane_count)


def _interpret(w: ScalarWorkspace, writer: Writer, program: str, start: Integer, stop: Integer, base: str) -> None:
    names = ("target", "source", "first", "second")
    target, source, first, second = (w.graph.leaf(name, 0) for name in names)
    with writer.loop(stop, start) as index:
        instruction = writer.offset(program, index, 4, "i32")
        for position, name in enumerate(names):
            writer.memory[name] = Memory(writer.offset(base, writer.load(instruction, position, "i32")), 0)
        writer.assign([(target, source + first * second)])
