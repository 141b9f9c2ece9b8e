"""A problem's functions of a time and a state, compiled to loops that work in some slots."""

import functools
from collections.abc import Sequence

import jax
import numpy as np

from hivjax.compiler.graph.nodes import Level, Node
from hivjax.compiler.llvm.writer import Memory, Writer
from hivjax.compiler.loops.blocks import CONSTANTS, Blocks, Names, block_of, member_of
from hivjax.compiler.loops.loop_writer import LoopWriter, Place, place_blocks
from hivjax.compiler.loops.schedule import Schedule
from hivjax.engine.problem import GAP, MODES, Arrays, Problem
from hivjax.engine.simd.equations import input_layouts
from hivjax.engine.simd.slots import Slots, copy
from hivjax.engine.simd.straight_line import AT_POINT


def flat(tree: object) -> Names:
    return np.concatenate([np.zeros(0, np.int64), *map(np.ravel, jax.tree.leaves(tree))])


class LoopFunctions:
    """`t`, `y`, `inputs` and `held` (the inputs with the modes) are the names on which to trace a function."""

    def __init__(self, slots: Slots, problem: Problem, gap: Node, modes: Sequence[Node]) -> None:
        self.slots, self.blocks, self.layout = slots, Blocks(slots.graph), problem.states
        self.schedules: dict[str, Schedule] = {}
        self._given = {CONSTANTS: Place("constants", 0)}
        self._places: dict[str, dict[int, Place]] = {}
        self._sums: dict[str, Sequence[Node]] = {}
        own, shared = input_layouts(problem.defaults, problem.shared)
        self.input_slots, (self._time,) = slots.take(own.size), slots.take(1)
        self.inputs: Arrays = own.split(self.given(self.input_slots, Level.SAMPLE))
        self.inputs |= shared.split(self._add(Place("shared", 0), shared.size, Level.SAMPLE))
        self.t, self.held = self.given([self._time], Level.TIME).reshape(()), self.inputs
        self.y = self.layout.split(self._add(Place("point", 0), self.layout.size, Level.STATE))
        if problem.switching:
            self.held = self.inputs | {
                GAP: self.given([gap], Level.TIME).reshape(()),
                MODES: self.given(modes, Level.TIME),
            }

    def given(self, slots: Sequence[Node], level: Level) -> Names:
        return self._add(Place("lanes", slots[0].value[1] if slots else 0), len(slots), level)

    def slot_of(self, key: str) -> Node:
        """Of a scalar input."""
        return self.input_slots[int(member_of(self.inputs[key]))]

    def ordered(self, states: Arrays) -> Names:
        return flat([states[name] for name in self.layout.shapes])

    def define(self, name: str, results: Names, hoist: bool = True, sums: Sequence[Node] = ()) -> None:
        """The last of `results` go to the slots `sums`, which they may read, and the others to the function's `out`."""
        self.schedules[name], self._sums[name] = Schedule(self.blocks, results, hoist), sums
        self._places[name] = self._take_for(self.schedules[name].fixed)

    def states_read(self, name: str) -> list[int]:
        return self.schedules[name].read(int(block_of(self.ordered(self.y)[0]))).tolist()

    def write_functions(self, quick: str) -> None:
        """Each as `name(…, t, point, out)`. In the function `quick`, smooth operations may lose their last bits."""
        lanes, self._constants = self.slots.lane_count, self.slots.add_table(self.blocks.numbers.view(np.int32))
        for name, schedule in self.schedules.items():
            self._places[name] |= self._take_for(schedule.moving)
            with self.slots.function(name, AT_POINT.replace("noalias ", ""), preparing=True) as writer:
                copy(writer, self.slots.address(writer, self._time), "%t", 8 * lanes)
                writer.memory |= {memory: Memory(f"%{memory}", lanes) for memory in ("point", "out")}
                loops, count = self._loops(writer, name, name == quick), len(schedule.results) - len(self._sums[name])
                loops.store_blocks(schedule.moving)
                loops.store_results(schedule.results[:count], "out")
                if self._sums[name]:
                    writer.memory["sums"] = Memory(self.slots.address(writer, self._sums[name][0]), lanes)
                    loops.store_results(schedule.results[count:], "sums")

    def prepare(self, writer: Writer) -> None:
        """Computes what is fixed for a sample."""
        for name, schedule in self.schedules.items():
            self._loops(writer, name).store_blocks(schedule.fixed)

    def _add(self, place: Place, size: int, level: Level) -> Names:
        self._given[len(self.blocks.all)] = place
        return self.blocks.given(place.memory, size, level, apart=place.memory != "lanes")

    def _take_for(self, stored: dict[int, Names]) -> dict[int, Place]:
        """Slots that no graph needs to name."""
        places, self.slots.size = place_blocks(stored, self.slots.size)
        return places

    def _loops(self, writer: Writer, name: str, quick: bool = False) -> LoopWriter:
        writer.memory["constants"] = Memory(writer.offset("%tables", self._constants, kind="i32"), 1, True, True)
        table = functools.partial(self.slots.table, writer)
        return LoopWriter(writer, self.blocks, self._given | self._places[name], table, quick)
