"""The memory in which a kernel keeps its lanes, and the problem's graphs rewritten to read from it."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from hivjax.compiler.graph.like_terms import collect_like_terms
from hivjax.compiler.graph.nodes import Level, Node, substitute, walk
from hivjax.compiler.graph.shortcuts import with_shortcuts
from hivjax.compiler.llvm.machine import aligned
from hivjax.compiler.llvm.vector_math import expand
from hivjax.compiler.llvm.writer import Memory, Module, Writer
from hivjax.engine.clock import SMOOTH_FIELDS, Clock
from hivjax.engine.methods.method import Method
from hivjax.engine.simd.equations import Equations
from hivjax.engine.troughs import Band

# Every function of a kernel starts with these. `settings` holds rtol, atol, max_steps, the last time and the care,
# and then the constants.
_SETTINGS = 8
COMMON = "ptr noalias %lanes, ptr noalias %shared, ptr noalias %settings, ptr noalias %tables"


def common(lanes: str = "%lanes") -> str:
    return f"ptr {lanes}, ptr %shared, ptr %settings, ptr %tables"


class Workspace:
    """A row of slots, each holding one number per lane. A slot is a leaf of the memory `lanes`."""

    def __init__(self, equations: Equations, input_count: int, lane_count: int, method: Method) -> None:
        self.equations, self.graph, self.module = equations, equations.graph, Module()
        self.size, self.lane_count, self.dense_terms = 0, lane_count, method.dense_degree + 1
        self.pool: dict[float, int] = {}
        self._tables: list[np.ndarray] = []
        self.rtol, self.atol, self.max_steps, self.last_time, self.care = (
            self.graph.leaf("settings", i) for i in range(5)
        )
        self.switching, self.watch = equations.problem.switching, equations.problem.watch

        rates = with_shortcuts(equations.rates)
        if not method.solves:
            rates = collect_like_terms(rates)
        margins = with_shortcuts(equations.margins)
        kept = [*rates, *margins, *equations.observed, *equations.bent]
        kept += [*equations.first_modes, *equations.next_stop, *equations.crossed]
        # A new sample brings the slots up to `carried` with it.
        times = self.take(len(Clock._fields) if self.switching else SMOOTH_FIELDS)
        self.clock = Clock(*times, *[self.graph.constant(0)] * (len(Clock._fields) - len(times)))
        self.t, self.modes = self.clock.t, self.take(len(equations.modes))
        self.fallen, self.doubt, self.negative = self.take(3)
        self.y, self.slope, self.state_atol, *band = (self.take(len(equations.y)) for _ in range(5))
        self.band = Band(*band)
        constants = _constant_per_sample(kept)
        self.hoisted = dict(zip(constants, self.take(len(constants)), strict=True))
        self.carried = self.size
        self.rates, self.margins = (self.rewritten(nodes, expanded=False) for nodes in (rates, margins))
        # What the last step leaves for its dense output, which covers the times from `began` to `reach`.
        self.began, self.inverse_h, self.reach = self.take(3)
        self.error, self.crossing, self.alert, self.status = self.take(4)
        self.dense = self.take(self.dense_terms * len(equations.needed))
        self.spare = self.take(len(equations.y))
        self.inputs = self.take(input_count)

    def take(self, count: int) -> list[Node]:
        self.size += count
        return [self.graph.leaf("lanes", index) for index in range(self.size - count, self.size)]

    def clock_stores(self, clock: Clock[Node]) -> list[tuple[Node, Node]]:
        """What differs in `clock`, of the fields that have slots."""
        return [
            (slot, new) for slot, new in zip(self.clock, clock, strict=True) if slot.op == "leaf" and new is not slot
        ]

    def rewritten(
        self, nodes: Iterable[Node], t: Node | None = None, y: Sequence[Node] = (), expanded: bool = True
    ) -> list[Node]:
        """The problem's `nodes` at a time and state, reading what is constant per sample from its slot."""
        replacements = self.hoisted | dict(zip(self.equations.y, y, strict=False))
        replacements |= {self.equations.gap: self.clock.gap, **dict(zip(self.equations.modes, self.modes, strict=True))}
        if t is not None:
            replacements[self.equations.t] = t
        return substitute(nodes, replacements, expand if expanded else None)

    def table(self, writer: Writer, integers: object) -> str:
        """A pointer to these integers, as i32."""
        self._tables.append(np.asarray(integers, np.int32).ravel())
        return writer.offset("%tables", sum(map(len, self._tables[:-1])), kind="i32")

    def settings(self, *values: float) -> np.ndarray:
        memory = aligned(_SETTINGS + self.lane_count * len(self.pool))
        memory[: len(values)], memory[_SETTINGS:] = values, np.repeat(list(self.pool), self.lane_count)
        return memory

    def tables(self) -> np.ndarray:
        return np.concatenate([np.zeros(1, np.int32), *self._tables])[1:]

    def address(self, writer: Writer, slot: Node, lanes: str = "%lanes") -> str:
        return writer.offset(lanes, slot.value[1], self.lane_count)

    @contextlib.contextmanager
    def function(self, name: str, more: str = "", one_lane: bool = False, preparing: bool = False) -> Iterator[Writer]:
        """A function of all lanes or of the one lane at `%lanes`, whose numbers then fill a vector."""
        with self.module.function(name, COMMON + more, self.lane_count) as writer:
            writer.memory["lanes"] = Memory("%lanes", self.lane_count, uniform=one_lane)
            writer.memory |= {
                name: Memory(f"%{name}", 1, uniform=True, invariant=True) for name in ("shared", "settings")
            }
            # As whole vectors behind a pointer, constants need neither a register nor an instruction of their own.
            pool = writer.offset("%settings", _SETTINGS)
            writer.pool, writer.memory["pool"] = self.pool, Memory(pool, self.lane_count, invariant=True)
            if not preparing:
                writer.invariant = {slot.value for slot in self.hoisted.values()}
            yield writer


def count_operations(nodes: Iterable[Node]) -> int:
    return sum(bool(node.args) for node in walk(nodes))


def _constant_per_sample(roots: list[Node]) -> list[Node]:
    """The largest subexpressions that depend on the sample alone."""

    def is_hoisted(node: Node) -> bool:
        return (
            node.level == Level.SAMPLE and not node.is_truth and not (node.op == "leaf" and node.value[0] == "shared")
        )

    return list(filter(is_hoisted, walk(roots, is_hoisted)))
