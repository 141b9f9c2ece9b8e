"""The workspace of a large model. Its functions are loops over whole arrays, and its steps write their own outputs."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from hivjax.compiler.graph.derivative import jacobian
from hivjax.compiler.graph.nodes import Graph, Level, Node, Unsupported, walk
from hivjax.compiler.llvm.writer import Memory, Writer
from hivjax.compiler.loops.blocks import CONSTANTS, Blocks, Names, block_of
from hivjax.compiler.loops.coefficients import with_coefficients
from hivjax.compiler.loops.loop_writer import LoopWriter, Place
from hivjax.compiler.loops.schedule import Schedule
from hivjax.compiler.loops.tracing import trace
from hivjax.engine.methods.method import Attempt, interpolate
from hivjax.engine.problem import GAP, MODES, Arrays, Problem
from hivjax.engine.simd.equations import layout_of
from hivjax.engine.simd.steppers import Looped
from hivjax.engine.simd.straight_line import AT_POINT, call_at_point
from hivjax.engine.simd.workspace import RECORDING, Workspace
from hivjax.model.state_vector import StateVector
from hivjax.model.values import START_TIME

# Under this, straight-line code compiles in a second or two and runs faster, since it reads no indices.
_FEWEST_STATES, _FEWEST_OPERATIONS = 150, 6000
_FEWEST_MEMBERS = 4  # of an average block. A model of many scalars gains nothing from loops


class ArrayWorkspace(Workspace):
    """Raises Unsupported if loops do not suit the problem."""

    step_arguments = RECORDING

    def __init__(self, problem: Problem, lane_count: int) -> None:
        size = problem.states.size
        if size < max(_FEWEST_STATES, _FEWEST_MEMBERS * len(problem.states.shapes)):
            raise Unsupported("it is small")
        super().__init__(problem, Graph(), lane_count)
        self.blocks, self.inputs = Blocks(self.graph), self.take(self.input_count)
        self.schedules = self._schedules(problem)
        self.sizes = {name: len(schedule.results) for name, schedule in self.schedules.items()}
        self.trace_rows = self.sizes["observed"]
        self._places = {name: self._take_for(schedule.fixed) for name, schedule in self.schedules.items()}
        self.end_carried()
        self._time, self._horizon = self.take(2)
        self._between = self.take(size)  # the states at an output time

    def rate_operations(self) -> int:
        return self.schedules["rates"].operations

    def write_functions(self, looped: bool) -> None:
        for name in self.schedules:
            self._write_at_point(name)
        with self.function("prepare", preparing=True) as writer:
            for name, schedule in self.schedules.items():
                self._loops(writer, name).store_blocks(schedule.fixed)
            writer.assign([(self.t, self._start_time)])
            call_at_point(self, writer, "start", self.t, self.spare[0], self.y[0])

    def at(self, writer: Writer, name: str, t: Node) -> list[Node]:
        if results := self.take(self.sizes[name]):
            call_at_point(self, writer, name, t, self.y[0], results[0])
        return results

    def cross(self, writer: Writer, horizon: Node) -> list[Node]:
        writer.assign([(self._horizon, horizon)])
        return self.at(writer, "crossed", self.t)

    def record(self, loops: Looped, y: Node, step: Attempt, h: Node, reach: Node) -> None:
        """Outputs may read every state, so they are computed across the lanes, before the step's stages are lost."""
        graph, writer, lanes, (time,), results = (
            self.graph,
            loops.writer,
            self.lane_count,
            self.take(1),
            self.take(self.trace_rows),
        )
        between = interpolate(y, step.dense, graph.maximum((time - self.t) / h, 0.0))
        stages = [node for node in walk([between]) if node.op == "leaf" and node.level == Level.ELEMENT]
        terms = (stages[column] * weight for (_, column), weight in jacobian([between], stages).items())
        writer.value(reach)
        with writer.repeat() as more:
            for index in range(lanes):
                writer.store(writer.load("%times", writer.load("%cursors", index)), self.address(writer, time), index)
            writer.leave_if(writer.integer("icmp eq", due := writer.lanes_where(time <= reach), 0), more)
            loops.for_each([(loops.vector(self._between), functools.reduce(Node.__add__, terms))])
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
            _copy(writer, writer.offset("%out", row, "%stride"), writer.offset("%trace", row, "%pitch"), size)

    def _schedules(self, problem: Problem) -> dict[str, Schedule]:
        blocks, layout, switching = self.blocks, problem.states, problem.switching
        inputs: Arrays = {}
        for memory, uniform in (("inputs", False), ("shared", True)):
            own = StateVector(
                {
                    key: np.shape(it)
                    for key, it in sorted(problem.defaults.items())
                    if (key in problem.shared) == uniform
                }
            )
            inputs |= own.split(blocks.given(memory, own.size, Level.SAMPLE, uniform))
        self._start_time = self.inputs[int(inputs[START_TIME]) & 0xFFFFFFFF]
        t, gap, horizon = (blocks.given(name, 1, Level.TIME).reshape(()) for name in ("t", "gap", "horizon"))
        y, slope = (layout.split(blocks.given(name, layout.size, Level.STATE)) for name in ("y", "slope"))
        held = inputs | {GAP: gap, MODES: blocks.given("modes", len(self.modes), Level.TIME)} if switching else inputs

        def flat(tree: object) -> Names:
            return np.concatenate([np.zeros(0, np.int64), *map(np.ravel, jax.tree.leaves(tree))])

        def ordered(states: Arrays) -> list[Names]:
            return [states[name] for name in layout.shapes]

        rates = Schedule(blocks, flat(ordered(trace(blocks, problem.rates, t, y, held))))
        if rates.operations < max(_FEWEST_OPERATIONS, _FEWEST_MEMBERS * rates.length) and layout.size < 1000:
            raise Unsupported("it is small")
        rates = Schedule(blocks, with_coefficients(blocks, rates.results))
        observed = trace(blocks, problem.observe, t, y, inputs)
        watched = flat(
            observed if problem.watch.observe is problem.observe else trace(blocks, problem.watch.observe, t, y, inputs)
        )
        is_bent = np.array([block.bent for block in blocks.all])[block_of(watched)]
        self.outputs, results = (
            layout_of(observed),
            dict(observed=flat(observed), bent=np.unique(watched[is_bent]), margins=flat([])),
        )
        if switching:
            functions: dict[str, Callable] = dict(first_modes=switching.first_modes, next_stop=switching.next_stop)
            functions |= dict(margins=switching.margins) if switching.locates else {}
            results |= {name: flat(trace(blocks, function, t, y, held)) for name, function in functions.items()}
            crossing = trace(blocks, switching.cross, t, horizon, y, slope, held)
            results["crossed"] = flat(crossing._replace(y=ordered(crossing.y)))
        start = Schedule(blocks, flat(ordered(trace(blocks, problem.start, inputs))), hoist=False)
        return dict(rates=rates, start=start) | {name: Schedule(blocks, names) for name, names in results.items()}

    def _take_for(self, stored: dict[int, Names]) -> dict[int, Place]:
        """Slots that no graph needs to name."""
        places = {}
        for number, members in stored.items():
            places[number], self.size = (
                Place("lanes", self.size - int(members[0])),
                self.size + int(np.ptp(members)) + 1,
            )
        return places

    def _point(self, name: str) -> Node:
        return (self._between if name == "observed" else self.spare)[0]

    def _loops(self, writer: Writer, name: str) -> LoopWriter:
        slots = dict(
            inputs=self.inputs[0], t=self._time, horizon=self._horizon, y=self._point(name), slope=self.slope[0]
        )
        slots |= dict(gap=self.clock.gap, modes=(self.modes or self.y)[0]) if self.switching else {}
        given = {memory: Place("lanes", slot.value[1]) for memory, slot in slots.items()}
        given |= {memory: Place(memory, 0) for memory in ("shared", self.blocks.all[CONSTANTS].memory)}
        places = {number: given[block.memory] for number, block in enumerate(self.blocks.all) if block.memory in given}
        writer.memory["constants"] = Memory(self.module.table(tuple(self.blocks.numbers.tolist())), 1, uniform=True)
        table = functools.partial(self.table, writer)
        return LoopWriter(writer, self.blocks, places | self._places[name], table, quick=name == "rates")

    def _write_at_point(self, name: str) -> None:
        schedule, lanes = self.schedules[name], self.lane_count
        self._places[name] |= self._take_for(schedule.moving)
        with self.function(name, AT_POINT.replace("noalias ", ""), preparing=True) as writer:
            # Loops read everything from one memory, so that one table can name states and stored blocks alike.
            _copy(writer, self.address(writer, self._time), "%t", 8 * lanes)
            point = self.address(writer, self._point(name))
            with writer.when(writer.let(f"icmp ne ptr {point}, %point")):
                _copy(writer, point, "%point", 8 * lanes * len(self.y))
            writer.memory["out"] = Memory("%out", lanes)
            loops = self._loops(writer, name)
            loops.store_blocks(schedule.moving)
            loops.store_results(schedule.results, "out")


def _copy(writer: Writer, target: str, source: str, size: int | str) -> None:
    writer.intrinsic("void", "memcpy.p0.p0.i64", ("ptr", target), ("ptr", source), ("i64", size), ("i1", "false"))
