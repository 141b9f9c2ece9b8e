"""The workspace of a small model, whose functions are scalar graphs that read from its slots."""

from collections.abc import Iterable, Sequence
from typing import Any

from hivjax.compiler.graph.like_terms import collect_like_terms
from hivjax.compiler.graph.nodes import Level, Node, count_operations, substitute, walk
from hivjax.compiler.graph.shortcuts import with_shortcuts
from hivjax.compiler.llvm.vector_math import expand
from hivjax.compiler.llvm.writer import Writer
from hivjax.engine.methods.method import Attempt, Method
from hivjax.engine.problem import Problem
from hivjax.engine.simd import dense_output
from hivjax.engine.simd.equations import Equations
from hivjax.engine.simd.straight_line import call_at_point, write_at_point
from hivjax.engine.simd.workspace import Workspace


class ScalarWorkspace(Workspace):
    def __init__(self, problem: Problem, lane_count: int, method: Method) -> None:
        equations = self.equations = Equations(problem)
        super().__init__(problem, equations.graph, lane_count)
        rates, margins = with_shortcuts(equations.rates), with_shortcuts(equations.margins)
        if not method.solves:
            rates = collect_like_terms(rates)
        self._functions = dict(rates=rates, margins=margins, bent=equations.bent, crossed=equations.crossed)
        self._functions |= dict(first_modes=equations.first_modes, next_stop=equations.next_stop)
        constants = _constant_per_sample(
            [*equations.observed, *(it for nodes in self._functions.values() for it in nodes)]
        )
        self.hoisted = dict(zip(constants, self.take(len(constants)), strict=True))
        self.end_carried()
        self.invariant = {slot.value for slot in self.hoisted.values()}
        self.sizes = {name: len(nodes) for name, nodes in self._functions.items()}
        self.outputs, self.trace_rows, self.dense_terms = (
            equations.outputs,
            len(equations.needed),
            method.dense_degree + 1,
        )
        self.rates, self.margins = (self.rewritten(nodes, expanded=False) for nodes in (rates, margins))
        self.dense, self.inputs = self.take(self.dense_terms * self.trace_rows), self.take(self.input_count)
        (self._horizon,) = self.take(1)

    def rate_operations(self) -> int:
        return count_operations(self.rewritten([*self.rates, *self.margins]))

    def write_functions(self, looped: bool) -> None:
        equations = self.equations
        for name in ("rates", "bent", *["margins"] * looped):
            if self.sizes[name]:
                self.write_at_point(name, self._functions[name])
        if self.switching:
            given = {equations.horizon: self._horizon, **dict(zip(equations.slope, self.slope, strict=True))}
            self.write_at_point("crossed", substitute(equations.crossed, given))
        slots = {self.graph.leaf("input", index, Level.SAMPLE): slot for index, slot in enumerate(self.inputs)}
        stores = [(self.t, equations.start_time), *zip(self.y, equations.start, strict=True)]
        stores += [(slot, node) for node, slot in self.hoisted.items()]
        values = substitute([value for _, value in stores], slots, expand)
        with self.function("prepare", preparing=True) as writer:
            writer.assign(zip((slot for slot, _ in stores), values, strict=True))

    def at(self, writer: Writer, name: str, t: Node) -> Sequence[Node]:
        return self.rewritten(self._functions[name], t, self.y)

    def cross(self, writer: Writer, horizon: Node) -> Sequence[Node]:
        writer.assign([(self._horizon, horizon)])
        call_at_point(self, writer, "crossed", self.t, self.y[0], (results := self.take(self.sizes["crossed"]))[0])
        return results

    def record(self, system: Any, y: Any, step: Attempt, h: Node, reach: Node) -> None:
        system.keep_dense((y, *step.dense))

    def write_output(self) -> None:
        equations, graph = self.equations, self.graph
        rows = {state: graph.leaf("trace", row) for row, state in enumerate(equations.needed)}
        y = [rows.get(index, state) for index, state in enumerate(equations.y)]
        dense_output.write_record(self, self.dense, self.dense_terms)
        dense_output.write_observe(self, self.rewritten(equations.observed, graph.leaf("times", 0), y))

    def write_at_point(self, name: str, nodes: Sequence[Node], places: Iterable[int] | None = None) -> None:
        point = [self.graph.leaf("point", index) for index in range(len(self.y))]
        write_at_point(self, name, self.rewritten(nodes, y=point), places)

    def rewritten(
        self, nodes: Iterable[Node], t: Node | None = None, y: Sequence[Node] = (), expanded: bool = True
    ) -> Sequence[Node]:
        """The problem's `nodes` at a time and state, reading what is constant per sample from its slot."""
        replacements = self.hoisted | dict(zip(self.equations.y, y, strict=False))
        replacements |= {self.equations.gap: self.clock.gap, **dict(zip(self.equations.modes, self.modes, strict=True))}
        if t is not None:
            replacements[self.equations.t] = t
        return substitute(nodes, replacements, expand if expanded else None)


def _constant_per_sample(roots: list[Node]) -> Sequence[Node]:
    """The largest subexpressions that depend on the sample alone."""

    def is_hoisted(node: Node) -> bool:
        return (
            node.level == Level.SAMPLE and not node.is_truth and not (node.op == "leaf" and node.value[0] == "shared")
        )

    return list(filter(is_hoisted, walk(roots, is_hoisted)))
