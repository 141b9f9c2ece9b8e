"""The workspace of a large model. Its functions are loops over whole arrays, and its steps write their own outputs."""

import functools
from collections.abc import Sequence

import numpy as np

from hivjax.compiler.graph.derivative import jacobian
from hivjax.compiler.graph.nodes import Graph, Level, Node, Unsupported, walk
from hivjax.compiler.llvm.writer import Writer
from hivjax.compiler.loops.blocks import FEWEST_MEMBERS, block_of
from hivjax.compiler.loops.coefficients import with_coefficients
from hivjax.compiler.loops.schedule import Schedule
from hivjax.compiler.loops.tracing import trace
from hivjax.engine.control import judges_worst
from hivjax.engine.methods.method import Attempt, Method, interpolate
from hivjax.engine.problem import Problem
from hivjax.engine.simd.elementwise import Stores
from hivjax.engine.simd.equations import layout_of
from hivjax.engine.simd.factors.sparse_part import sparse_part
from hivjax.engine.simd.loop_functions import LoopFunctions, flat
from hivjax.engine.simd.slots import copy
from hivjax.engine.simd.steppers import Looped
from hivjax.engine.simd.straight_line import call_at_point
from hivjax.engine.simd.workspace import RECORDING, Workspace
from hivjax.model.values import START_TIME

# Under this, straight-line code compiles in a second or two and runs faster, since it reads no indices.
_FEWEST_STATES, _FEWEST_OPERATIONS = 150, 6000
_FEW_NEEDED = 4  # outputs that read one state in this many, or fewer, have only those interpolated


class ArrayWorkspace(Workspace):
    """Raises Unsupported if loops do not suit the problem."""

    step_arguments = RECORDING

    def __init__(self, problem: Problem, lane_count: int, method: Method | None = None) -> None:
        size = problem.states.size
        if size < max(_FEWEST_STATES, FEWEST_MEMBERS * len(problem.states.shapes)):
            raise Unsupported("it is small")
        super().__init__(problem, Graph(), lane_count)
        self.functions = LoopFunctions(self, problem, self.clock.gap, self.modes)
        self.inputs, (self._horizon,) = self.functions.input_slots, self.take(1)
        self._define(problem, method if method and method.solves else None)
        self.sizes = {name: len(schedule.results) for name, schedule in self.functions.schedules.items()}
        self.trace_rows = self.sizes["observed"]
        self.end_carried()
        (self._output_time,), self._between = self.take(1), self.take(size)  # and the states then
        needed = self.functions.states_read("observed")
        self._needed = needed if len(needed) * _FEW_NEEDED <= size else None

    def rate_operations(self) -> int:
        return self.functions.schedules["rates"].operations

    def write_functions(self, looped: bool) -> None:
        self.functions.write_functions(quick="rates")
        with self.function("prepare", preparing=True) as writer:
            self.functions.prepare(writer)
            writer.assign([(self.t, self.functions.slot_of(START_TIME))])
            call_at_point(self, writer, "start", self.t, self.spare[0], self.y[0])

    def at(self, writer: Writer, name: str, t: Node) -> Sequence[Node]:
        if results := self.take(self.sizes[name]):
            call_at_point(self, writer, name, t, self.y[0], results[0])
        return results

    def cross(self, writer: Writer, horizon: Node) -> Sequence[Node]:
        writer.assign([(self._horizon, horizon)])
        return self.at(writer, "crossed", self.t)

    def step_limit(self) -> Node:
        """Steps that are held back come free as the run goes on, so that one that is far behind gives up early."""
        held_back, left = self.graph.leaf("settings", 5), (self.clock.end - self.t) / self.clock.span
        return self.max_steps - held_back * self.graph.minimum(left, 1.0)

    def step_error(self, loops: Looped, terms: Node, y: Node, step: Attempt, h: Node) -> Node:
        """Its loop reads every stage. So if an output is near, the same pass finds the states at that time."""
        writer, (error,) = loops.writer, self.take(1)
        self._is_interpolated = writer.variable(start=0)
        if self._needed is not None or not judges_worst(len(self.y)):
            return super().step_error(loops, terms, y, step, h)
        self._load_output_times(writer)
        writer.value(h)
        with writer.when_any(self._output_time <= self.t + h):
            writer.assign([(error, loops.worst(terms, self._interpolation(loops, y, step, h)))])
            writer.store(1, self._is_interpolated)
        with writer.when(writer.integer("icmp eq", writer.load(self._is_interpolated), 0)):
            writer.assign([(error, loops.worst(terms))])
        return error

    def record(self, loops: Looped, y: Node, step: Attempt, h: Node, reach: Node) -> None:
        """Outputs may read every state, so they are computed across the lanes, before the step's stages are lost."""
        writer, lanes, time, results = loops.writer, self.lane_count, self._output_time, self.take(self.trace_rows)
        writer.value(reach)
        with writer.repeat() as more:
            self._load_output_times(writer)
            writer.leave_if(writer.integer("icmp eq", due := writer.lanes_where(time <= reach), 0), more)
            with writer.when(writer.integer("icmp eq", writer.load(self._is_interpolated), 0)):
                loops.for_each(self._interpolation(loops, y, step, h), self._needed)
            writer.store(0, self._is_interpolated)
            call_at_point(self, writer, "observed", time, self._between[0], results[0])
            with writer.each_set_bit(due) as lane:
                cursor, source = writer.load("%cursors", lane), writer.offset(self.address(writer, results[0]), lane)
                rows = writer.offset(
                    writer.offset("%traces", writer.integer("mul", lane, len(results)), "%pitch"), cursor
                )
                with writer.loop(len(results)) as row:
                    writer.store(writer.load(writer.offset(source, row, lanes)), writer.offset(rows, row, "%pitch"))
                writer.store(writer.integer("add", cursor, 1), "%cursors", lane)

    def write_output(self) -> None:
        """A finished lane's trace holds its outputs already."""
        arguments = ", ptr %times, ptr %trace, ptr %out, i64 %count, i64 %pitch, i64 %stride"
        with self.function("observe", arguments) as writer, writer.loop(self.trace_rows) as row:
            size = writer.integer("mul", "%count", 8)
            copy(writer, writer.offset("%out", row, "%stride"), writer.offset("%trace", row, "%pitch"), size)

    def _load_output_times(self, writer: Writer) -> None:
        for lane in range(self.lane_count):
            time = writer.load("%times", writer.load("%cursors", lane))
            writer.store(time, self.address(writer, self._output_time), lane)

    def _interpolation(self, loops: Looped, y: Node, step: Attempt, h: Node) -> Stores:
        between = interpolate(y, step.dense, self.graph.maximum((self._output_time - self.t) / h, 0.0))
        stages = [node for node in walk([between]) if node.op == "leaf" and node.level == Level.ELEMENT]
        terms = (stages[column] * weight for (_, column), weight in jacobian([between], stages).items())
        return [(loops.vector(self._between), functools.reduce(Node.__add__, terms))]

    def _define(self, problem: Problem, implicit: Method | None) -> None:
        functions, switching = self.functions, problem.switching
        blocks, t, y, inputs, held = functions.blocks, functions.t, functions.y, functions.inputs, functions.held
        rates = Schedule(blocks, functions.ordered(trace(blocks, problem.rates, t, y, held)))
        if rates.operations < max(_FEWEST_OPERATIONS, FEWEST_MEMBERS * rates.length) and len(self.y) < 1000:
            raise Unsupported("it is small")
        if implicit:  # before like terms are collected, while long sums still show
            self.sparse_part = sparse_part(
                blocks,
                rates.results,
                functions.ordered(y),
                rates.operations,
                inputs,
                problem.defaults,
                implicit.at_any_cost,
            )
            functions.define("jacobian", self.sparse_part.values)
        functions.define("rates", rates.results if implicit else with_coefficients(blocks, rates.results))
        functions.define("start", functions.ordered(trace(blocks, problem.start, inputs)), hoist=False)
        observed = trace(blocks, problem.observe, t, y, inputs)
        is_plain, self.outputs = problem.watch.observe is problem.observe, layout_of(observed)
        watched = flat(observed if is_plain else trace(blocks, problem.watch.observe, t, y, inputs))
        is_bent = np.array([block.bent for block in blocks.all])[block_of(watched)]
        functions.define("observed", flat(observed))
        functions.define("bent", np.unique(watched[is_bent]))
        margins = trace(blocks, switching.margins, t, y, held) if switching and switching.locates else []
        functions.define("margins", flat(margins))
        if switching:
            functions.define("first_modes", flat(trace(blocks, switching.first_modes, t, y, held)))
            functions.define("next_stop", flat(trace(blocks, switching.next_stop, t, y, held)))
            horizon = functions.given([self._horizon], Level.TIME).reshape(())
            slope = problem.states.split(functions.given(self.slope, Level.STATE))
            crossing = trace(blocks, switching.cross, t, horizon, y, slope, held)
            functions.define("crossed", flat(crossing._replace(y=functions.ordered(crossing.y))))
