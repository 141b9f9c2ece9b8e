"""The linear algebra of an implicit step."""

import functools
from collections.abc import Callable

import numpy as np

from hivjax.compiler.graph.arithmetic import as_number
from hivjax.compiler.graph.derivative import jacobian
from hivjax.compiler.graph.nodes import Node, Unsupported
from hivjax.engine.elimination import TOO_DENSE, Factors, factorise, plan_elimination
from hivjax.engine.methods.method import Vector
from hivjax.engine.simd.array_workspace import ArrayWorkspace
from hivjax.engine.simd.factors.lu_plan import LUPlan
from hivjax.engine.simd.factors.sparse_lu import LanesLU
from hivjax.engine.simd.newton import SparseLinearisation
from hivjax.engine.simd.scalar_workspace import ScalarWorkspace
from hivjax.engine.simd.steppers import Looped, Unrolled
from hivjax.engine.simd.straight_line import call_at_point

# A longer elimination would take seconds to compile, so it is read from a table as it runs.
COMPILED_INSTRUCTIONS = 12_000

Linearised = tuple[Callable, Node | Vector | None, Node]  # as `System.linearise` returns


class WholeLinearisation:
    """∂f/∂y, ∂f/∂t and the plan to factorise them."""

    growing: Node  # as `Factors.growing`, once `at_start` has run
    strain = 0.0  # nothing is iterated

    def __init__(self, workspace: ScalarWorkspace) -> None:
        equations, self.workspace = workspace.equations, workspace
        self.jacobian = jacobian(workspace.rates, equations.y)
        by_time = jacobian(workspace.rates, [equations.t])
        zero = workspace.graph.constant(0)
        self.time_slope = [by_time.get((i, 0), zero) for i in range(len(equations.y))] if by_time else []
        self.plan = plan_elimination(self.jacobian, len(equations.y))
        self.solve_length = len(self.plan.solve)
        self.factor_length = sum(len(instructions) for _, instructions in self.plan.pivots)

    def at_start(self, layout: Unrolled | Looped, t: Node, y: Node | Vector, shift: Node) -> Linearised:
        """`System.linearise`, which a method may call only at the start of its step."""
        if isinstance(layout, Looped):
            short = self.factor_length + self.solve_length <= COMPILED_INSTRUCTIONS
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
        w, writer, (rows, columns) = self.workspace, loops.writer, np.reshape(list(self.jacobian), (-1, 2)).T
        values = {entry: label for label, entry in enumerate(dict.fromkeys(self.jacobian.values()))}
        labels = np.array([values[entry] for entry in self.jacobian.values()], int)
        if not (plan := LUPlan(rows, columns, len(w.y), labels)).is_exact:
            raise Unsupported(TOO_DENSE)
        w.write_at_point("jacobian", list(values))
        lu, time_slope = LanesLU(w, plan), w.take(len(self.time_slope))
        if time_slope:
            w.write_at_point("time_slope", self.time_slope)
            call_at_point(w, writer, "time_slope", w.t, w.y[0], time_slope[0])
        self.growing, sound = lu.factorise(writer, shift)

        def solve(right: Node) -> Node:
            loops.for_each([(unknown := loops.vector(w.take(plan.size)), right)])
            lu.solve(writer, unknown)
            return unknown

        return solve, loops.vector(time_slope) if time_slope else None, sound


Linearisation = WholeLinearisation | SparseLinearisation


def linearisation_of(workspace: ArrayWorkspace | ScalarWorkspace) -> Linearisation:
    return SparseLinearisation(workspace) if isinstance(workspace, ArrayWorkspace) else WholeLinearisation(workspace)
