"""Runs a vector of samples side by side, and keeps the start of every step."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from hivjax.compiler.llvm.machine import aligned, shared_vector
from hivjax.engine import clock
from hivjax.engine.options import Options
from hivjax.engine.problem import Solved
from hivjax.engine.simd.kernel import Kernel
from hivjax.engine.simd.slots import common, copy, place_inputs, rows_of
from hivjax.engine.simd.workspace import RECORDING
from hivjax.engine.troughs import Care
from hivjax.interrupts import checkpoint

# A step's record is these rows, then the modes, then the states. The second row of a crossing is its horizon.
BEGAN, ENDED, OUTPUTS_DONE, HEADER = 0, 1, 2, 3

_NUMBERS_PER_CALL = 2**23  # so that Ctrl-C is heard


class TapingKernel(Kernel):
    """Of a tangent problem. Only the values are taped, and not their changes."""

    def write_driver(self) -> None:
        """`tape` takes steps until an active lane stops or the room is used up. `report` gets which, and how many."""
        w, lanes = self.workspace, self.width
        with w.function("tape", RECORDING + ", ptr %tape, ptr %report, i64 %room, i64 %active") as writer:
            writer.store(0, "%report", 1)
            with writer.repeat() as stepping:
                record = writer.offset("%tape", count := writer.load("%report", 1), record_length(self) * lanes)

                def keep(row: int, source: str, rows: int = 1) -> None:
                    copy(writer, writer.offset(record, row, lanes), source, 8 * rows * lanes)

                keep(BEGAN, w.address(writer, w.t))
                keep(HEADER, w.address(writer, (w.modes or w.y)[0]), len(w.modes))
                keep(HEADER + len(w.modes), w.address(writer, w.y[0]), w.watch.size)
                stopped = writer.integer("and", writer.call("step", common() + w.step_arguments), "%active")
                if not w.step_arguments:
                    writer.call("record", common() + RECORDING)
                keep(ENDED, w.address(writer, w.t))
                keep(OUTPUTS_DONE, "%cursors")
                writer.store(stopped, "%report")
                writer.store(count := writer.integer("add", count, 1), "%report", 1)
                writer.leave_if(writer.integer("icmp ne", stopped, 0), stepping)
                writer.leave_if(writer.integer("icmp sge", count, "%room"), stepping)
        with w.function("attend_to", ", ptr %report") as writer:
            writer.store(writer.integer("and", writer.call("attend", common()), writer.load("%report")), "%report")


def record_length(kernel: Kernel) -> int:
    return HEADER + len(kernel.workspace.modes) + kernel.workspace.watch.size


class Segment(NamedTuple):
    """As much of a run as the tape holds at once."""

    records: np.ndarray  # [record, row, lane]
    crossings: dict[int, np.ndarray]  # for each record that is one, the lanes that crossed
    outputs_before: np.ndarray  # by lane


class _Checkpoint(NamedTuple):
    lanes: np.ndarray
    cursors: np.ndarray
    active: int


class Tape:
    """One thread's memory. A run that outgrows `capacity` records is taped again, piece by piece, from checkpoints."""

    def __init__(self, kernel: TapingKernel, times: np.ndarray, capacity: int) -> None:
        w, self.kernel, self.count = kernel.workspace, kernel, len(times)
        self.times, self.lanes = kernel.padded(times), aligned(w.size, w.lane_count)
        self.records = aligned(capacity + 1, record_length(kernel), w.lane_count)
        self.traces, self.cursors = (
            aligned(w.lane_count, w.trace_rows, len(self.times)),
            np.zeros(w.lane_count, np.int64),
        )

    def run(self, inputs: Mapping[str, np.ndarray], options: Options, care: Care) -> Solved:
        """`inputs` has a sample for each lane."""
        w, shared = self.kernel.workspace, self.kernel.problem.shared
        settings = w.settings(options.rtol, options.atol, options.max_steps, self.times[self.count - 1], care)
        self._fixed, self._rtol = (shared_vector(inputs, shared), settings, self.kernel.tables), options.rtol
        place_inputs(self.lanes, w.inputs, inputs, shared)
        self.kernel.code.call("begin", self.lanes, *self._fixed)
        self._out, self._outcomes = np.empty((w.lane_count, w.outputs.size, self.count)), np.empty((4, w.lane_count))
        self.cursors[:], self._active, self._checkpoints = 0, 2**w.lane_count - 1, list[_Checkpoint]()
        while self._active:
            self._checkpoints.append(_Checkpoint(self.lanes[: w.carried].copy(), self.cursors.copy(), self._active))
            self._segment = self._record()
        self._held, self.gap = len(self._checkpoints) - 1, rows_of(self.lanes, [w.clock.gap])[0] if w.switching else 0.0
        status, values = self._outcomes[0].astype(np.int8), self._out.copy()
        values[status != 0] = np.nan
        return Solved(w.outputs.split(np.moveaxis(values, 1, -1)), status, *self._outcomes[1:].copy())

    def backwards(self) -> Iterator[Segment]:
        for number, (lanes, cursors, active) in reversed(list(enumerate(self._checkpoints))):
            if number != self._held:
                self.lanes[: len(lanes)], self.cursors[:], self._active = lanes, cursors, active
                self._segment, self._held = self._record(), number
            yield self._segment

    def _record(self) -> Segment:
        code, w, used, report = self.kernel.code, self.kernel.workspace, 0, np.zeros(2, np.int64)
        memory = (self.lanes, *self._fixed, self.times, self.traces, self.cursors, len(self.times))
        crossings, before = dict[int, np.ndarray](), self.cursors.copy()
        while self._active and (room := len(self.records) - 1 - used) > 0:
            checkpoint()
            code.call(
                "tape", *memory, self.records[used], report, min(room, steps_per_call(self.records)), self._active
            )
            used += int(report[1])
            if not report[0]:
                continue
            if crosses := bool(w.switching and rows_of(self.lanes, [w.crossing]).any()):
                self._keep_crossing(self.records[used])
            code.call("attend_to", self.lanes, *self._fixed, report)
            if crosses and (moved := rows_of(self.lanes, [w.t])[0] > self.records[used, BEGAN]).any():
                crossings[used], used = moved, used + 1
            for lane in (lane for lane in range(w.lane_count) if report[0] >> lane & 1):
                self._retire(lane)
        return Segment(self.records[:used], crossings, before)

    def _keep_crossing(self, record: np.ndarray) -> None:
        w, lanes = self.kernel.workspace, self.lanes
        assert w.switching
        now = clock.Clock(*(lanes[slot.value[1]] for slot in w.clock))
        with np.errstate(invalid="ignore"):
            record[BEGAN], record[ENDED] = now.t, clock.horizon(np, w.switching, now, self._rtol)  # type: ignore[type-var]
        record[OUTPUTS_DONE] = self.cursors.view(float)
        record[HEADER:] = np.concatenate([rows_of(lanes, w.modes), rows_of(lanes, w.y)[: w.watch.size]])

    def _retire(self, lane: int) -> None:
        w, column = self.kernel.workspace, self.lanes[:, lane]
        self._outcomes[:, lane] = [column[slot.value[1]] for slot in (w.status, w.clock.steps, w.doubt, w.negative)]
        results = (self.times, self.traces[lane], self._out[lane], self.count, len(self.times), self.count)
        self.kernel.code.call("observe", column, *self._fixed, *results)
        column[[w.t.value[1], w.clock.proposal.value[1]]] = np.nan  # as in the driver, it then reaches no output time
        self._active &= ~(1 << lane)


def steps_per_call(records: np.ndarray) -> int:
    return max(_NUMBERS_PER_CALL // records[0].size // 8, 1)
