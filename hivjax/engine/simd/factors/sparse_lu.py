"""Runs the tables of an `LUPlan` on all lanes at once, inside a kernel or from Python."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from hivjax.compiler.graph.nodes import Graph, Node
from hivjax.compiler.llvm.machine import COMPILING, MachineCode, aligned, compile_module
from hivjax.compiler.llvm.writer import Memory, Module, Writer
from hivjax.engine.elimination import SMALLEST_PIVOT
from hivjax.engine.simd.factors.lu_plan import FIRST_VALUE, MOST_UPDATES, ONE, SHIFT, LUPlan, Program
from hivjax.engine.simd.straight_line import call_at_point
from hivjax.engine.simd.workspace import Workspace

_ARGUMENTS = "ptr %registers, ptr %unknowns, ptr noalias %table"


def table_of(program: Program, width: int) -> np.ndarray:
    """Where the steps end, then the steps, then the terms. Places are counted in doubles."""
    steps, first_term = program.steps * [width, width, width, width, 2, 2], 1 + program.steps.size
    steps[:, 4:] += first_term
    return np.concatenate([[first_term], steps.ravel(), program.terms.ravel() * width], dtype=np.int32)


def write_interpreters(module: Module, width: int) -> None:
    """`lu_factorise(registers, registers, table)` and `lu_substitute(registers, unknowns, table)`."""
    for name in ("lu_factorise", "lu_substitute"):
        with module.function(name, _ARGUMENTS, width) as writer:
            _interpret(writer, has_pivots=name == "lu_factorise")


def _interpret(writer: Writer, has_pivots: bool) -> None:
    graph = Graph()
    target, source, scale, first, second, total = (
        graph.leaf(name, 0) for name in ("target", "source", "scale", "first", "second", "total")
    )
    writer.memory["total"] = Memory(writer.variable(writer.vector), 0)

    def point(row: str, **bases: str) -> None:
        for position, (name, base) in enumerate(bases.items()):
            writer.memory[name] = Memory(writer.offset(base, writer.load(row, position, "i32")), 0)

    with writer.loop(writer.load("%table", 0, "i32"), 1, 6) as place:
        step = writer.offset("%table", place, kind="i32")
        point(step, target="%unknowns", source="%unknowns", scale="%registers")
        base = writer.offset("%registers", writer.load(step, 3, "i32") if has_pivots else 0)
        writer.assign([(total, source)])
        with writer.loop(writer.load(step, 5, "i32"), writer.load(step, 4, "i32"), 2) as term:
            point(writer.offset("%table", term, kind="i32"), first=base, second=base if has_pivots else "%unknowns")
            writer.assign([(total, total + first * second)])
        writer.assign([(target, total * scale)])
        if has_pivots:
            with writer.when(writer.integer("icmp eq", writer.load(step, 2, "i32"), SHIFT * writer.width)):
                writer.assign([(target, 1.0 / (scale - total))])


class Pivots(NamedTuple):
    turned: Node  # one has changed sign, as if the states have a mode that grows faster than the shift
    sound: Node


class LanesLU:
    """The factors of shift·I − J in a kernel, whose function "jacobian" gives the plan's values."""

    def __init__(self, workspace: Workspace, plan: LUPlan) -> None:
        self.workspace, self.plan, self._table = workspace, plan, ""
        self._first, workspace.size = workspace.size, workspace.size + plan.registers
        self._substitution = plan.substitution()
        self.solve_length, self.factor_length = self._substitution.multiplications, plan.factorise.multiplications
        write_interpreters(workspace.module, workspace.lane_count)

    def factorise(self, writer: Writer, shift: Node) -> Pivots:
        """At the lanes' own times and states."""
        w, graph, lanes = self.workspace, self.workspace.graph, self.workspace.lane_count
        registers, (least, most) = w.address(writer, self._register(0)), w.take(2)
        call_at_point(w, writer, "jacobian", w.t, w.y[0], self._register(FIRST_VALUE))
        writer.assign([(self._register(ONE), graph.constant(1)), (self._register(SHIFT), shift)])
        table = w.table(writer, table_of(self.plan.factorise, lanes))
        writer.call("lu_factorise", *(f"ptr {it}" for it in (registers, registers, table)))
        self._table = w.table(writer, table_of(self._substitution, lanes))
        places, inverse = np.unique(self.plan.inverse_pivots), graph.leaf("pivot", 0)
        table = w.table(writer, places)
        writer.assign([(least, graph.constant(0)), (most, graph.constant(0))])
        with writer.loop(len(places)) as k:
            writer.memory["pivot"] = Memory(writer.offset(registers, writer.load(table, k, "i32"), lanes), 0)
            writer.assign([(least, graph.minimum(inverse, least)), (most, graph.maximum(abs(inverse), most))])
        return Pivots(least < 0.0, most * shift <= 1 / SMALLEST_PIVOT)

    def solve(self, writer: Writer, vector: Node) -> None:
        """In place, for a vector of slots."""
        pointers = (self.workspace.address(writer, it) for it in (self._register(0), vector))
        writer.call("lu_substitute", *(f"ptr {it}" for it in (*pointers, self._table)))

    def _register(self, number: int) -> Node:
        return self.workspace.graph.leaf("lanes", self._first + number)


@functools.cache
def _interpreters(width: int) -> MachineCode:
    write_interpreters(module := Module(), width)
    with COMPILING:
        return compile_module(str(module))


class SparseLU:
    """Factorises `width` matrices at once, each with entries at `rows` and `columns`. No place may occur twice.

    Unless `is_exact`, fill-in past the budget was dropped, and a solution is only a preconditioner's.
    """

    def __init__(
        self, rows: np.ndarray, columns: np.ndarray, size: int, width: int, budget: int = MOST_UPDATES
    ) -> None:
        self.plan, self.width, self.code = LUPlan(rows, columns, size, budget=budget), width, _interpreters(width)
        self.is_exact = self.plan.is_exact
        programs = (self.plan.factorise, self.plan.substitution(), self.plan.substitution(transposed=True))
        self.factorisation, self.substitution, self.transposed = (table_of(it, width) for it in programs)

    def factorise(self, entries: np.ndarray) -> "LUFactors":
        """`entries` is [entry, lane]."""
        registers = aligned(self.plan.registers, self.width)
        registers[ONE] = 1.0
        np.negative(entries, out=registers[FIRST_VALUE : self.plan.first_factor])
        self.code.call("lu_factorise", registers, registers, self.factorisation)
        return LUFactors(self, registers)


@dataclasses.dataclass(frozen=True)
class LUFactors:
    """Pivots, right-hand sides and solutions are [row, lane]. A zero pivot spoils its own lane alone."""

    lu: SparseLU
    registers: np.ndarray

    @property
    def pivots(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return 1.0 / self.registers[self.lu.plan.inverse_pivots]

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._substituted(right, self.lu.substitution)

    def solve_transposed(self, right: np.ndarray) -> np.ndarray:
        return self._substituted(right, self.lu.transposed)

    def _substituted(self, right: np.ndarray, table: np.ndarray) -> np.ndarray:
        unknowns = aligned(self.lu.plan.size, self.lu.width)
        unknowns[:] = right
        self.lu.code.call("lu_substitute", self.registers, unknowns, table)
        return unknowns
