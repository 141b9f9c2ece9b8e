"""The memory in which a kernel keeps its lanes."""

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np

from hivjax.compiler.graph.nodes import Graph, Node
from hivjax.compiler.llvm.writer import Writer
from hivjax.engine.clock import SMOOTH_FIELDS, Clock
from hivjax.engine.control import judges_worst
from hivjax.engine.methods.method import Attempt
from hivjax.engine.problem import Problem
from hivjax.engine.simd.slots import Slots
from hivjax.engine.troughs import Band
from hivjax.model.state_vector import StateVector

RECORDING = ", ptr noalias %times, ptr noalias %traces, ptr noalias %cursors, i64 %pitch"


class Workspace(Slots, abc.ABC):
    """The slots of a run.

    A subclass compiles the problem's functions. Those of a time and a state are named "rates", "margins", "bent",
    "first_modes", "next_stop" and "crossed", and `sizes` counts their results.
    """

    inputs: Sequence[Node]
    outputs: StateVector
    sizes: dict[str, int]
    trace_rows: int  # how many numbers a lane keeps for each output time
    step_arguments = ""

    def __init__(self, problem: Problem, graph: Graph, lane_count: int) -> None:
        super().__init__(graph, lane_count)
        self.rtol, self.atol, self.max_steps, self.last_time, self.care = (graph.leaf("settings", i) for i in range(5))
        self.switching, self.watch = problem.switching, problem.watch
        self.input_count = sum(np.size(it) for name, it in problem.defaults.items() if name not in problem.shared)
        times = self.take(len(Clock._fields) if self.switching else SMOOTH_FIELDS)
        self.clock = Clock(*times, *[graph.constant(0)] * (len(Clock._fields) - len(times)))
        self.t, self.modes = self.clock.t, self.take(self.switching.mode_count if self.switching else 0)
        self.fallen, self.doubt, self.negative = self.take(3)
        self.y, self.slope, self.state_atol, *band = (self.take(problem.states.size) for _ in range(5))
        self.band, self.state_rtol = Band(*band), self.take(len(self.y) if self.watch.slack != 1 else 0)

    def end_carried(self) -> None:
        """A new sample brings the slots taken so far with it."""
        self.carried = self.size
        # What the last step leaves. Its dense output covers the times from `began` to `reach`.
        self.began, self.inverse_h, self.reach = self.take(3)
        self.error, self.crossing, self.alert, self.status = self.take(4)
        self.spare = self.take(len(self.y))

    @abc.abstractmethod
    def rate_operations(self) -> int: ...

    @abc.abstractmethod
    def write_functions(self, looped: bool) -> None:
        """`prepare`, which turns inputs into a starting state, and the functions that are called at a point."""

    @abc.abstractmethod
    def at(self, writer: Writer, name: str, t: Node) -> Sequence[Node]:
        """A function's results at the lanes' own states."""

    @abc.abstractmethod
    def cross(self, writer: Writer, horizon: Node) -> Sequence[Node]:
        """Slots that hold a `Crossing`, flattened."""

    def step_limit(self) -> Node:
        return self.max_steps

    def step_error(self, system: Any, terms: Any, y: Any, step: Attempt, h: Node) -> Node:
        return system.worst(terms) if judges_worst(len(self.y)) else system.total(terms)

    @abc.abstractmethod
    def record(self, system: Any, y: Any, step: Attempt, h: Node, reach: Node) -> None:
        """Within a step, whatever its outputs need."""

    @abc.abstractmethod
    def write_output(self) -> None:
        """`observe`, which turns a finished lane's trace into its outputs, and `record` if steps leave it work."""

    def clock_stores(self, clock: Clock[Node]) -> list[tuple[Node, Node]]:
        """What differs in `clock`, of the fields that have slots."""
        return [
            (slot, new) for slot, new in zip(self.clock, clock, strict=True) if slot.op == "leaf" and new is not slot
        ]
