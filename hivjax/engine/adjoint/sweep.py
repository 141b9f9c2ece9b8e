"""One pass backwards over a tape, for one weighted sum of the outputs."""

from collections.abc import Mapping

import numpy as np

from hivjax.compiler.llvm.machine import aligned, shared_vector
from hivjax.engine.adjoint.backward import BackwardKernel
from hivjax.engine.adjoint.tape import OUTPUTS_DONE, Segment, Tape, steps_per_call
from hivjax.engine.simd.slots import place_inputs, rows_of
from hivjax.interrupts import checkpoint


class Sweep:
    """One thread's memory."""

    def __init__(self, kernel: BackwardKernel, tape: Tape) -> None:
        self.kernel, self.tape, self.lanes = kernel, tape, aligned(kernel.size, kernel.lane_count)
        self.adjoint, self.gradient, self.weights = (
            rows_of(self.lanes, slots) for slots in (kernel.adjoint, kernel.gradient, kernel.weights)
        )
        self.gap, self.last_time, self.output_time = rows_of(
            self.lanes, [kernel.gap, kernel.last_time, kernel.output_time]
        )

    def prepare(self, inputs: Mapping[str, np.ndarray]) -> None:
        """For the samples that the tape has just run."""
        kernel, shared = self.kernel, self.kernel.problem.shared
        place_inputs(
            self.lanes, kernel.functions.input_slots, {key: inputs[key] for key in kernel.problem.defaults}, shared
        )
        self._memory = (self.lanes, shared_vector(inputs, shared), kernel.settings(), kernel.all_tables)
        self._addresses = [array.ctypes.data for array in self._memory]
        self.gap[:], self.last_time[:] = self.tape.gap, self.tape.times[self.tape.count - 1]
        self._call("prepare")

    def run(self, weights: np.ndarray) -> np.ndarray:
        """From weights as [time, output element, lane], the gradient as [input element, lane]."""
        self.adjoint[:], self.gradient[:], self._idle = 0.0, 0.0, True
        wanted = np.asarray(weights.any(axis=1))
        for segment in self.tape.backwards():
            outputs, top = _outputs_by_record(segment, wanted), len(segment.records)
            for index in sorted(outputs.keys() | segment.crossings.keys(), reverse=True):
                self._undo_steps(segment.records[index + 1 : top])
                if index in outputs:
                    self._undo_with_outputs(segment.records[index], outputs[index], weights)
                else:
                    self._uncross(segment.records[index], segment.crossings[index])
                top = index
            self._undo_steps(segment.records[:top])
        self._call("unstart")
        return self.gradient.copy()

    def _undo_steps(self, records: np.ndarray) -> None:
        """Those after the last output that has a weight change nothing."""
        for top in range(len(records), 0, -steps_per_call(self.tape.records)) if not self._idle else ():
            self._call("undo_steps", records[top - 1], min(top, steps_per_call(self.tape.records)))

    def _undo_with_outputs(self, record: np.ndarray, rounds: list[dict[int, int]], weights: np.ndarray) -> None:
        self._idle = False
        self._call("open_step", record)
        for due in rounds:
            self.weights[:], self.output_time[:] = 0.0, self.last_time
            for lane, time in due.items():
                self.weights[:, lane], self.output_time[lane] = weights[time, :, lane], self.tape.times[time]
            self._call("add_output")
        self._call("close_step")

    def _uncross(self, record: np.ndarray, crossed: np.ndarray) -> None:
        if not self._idle:
            before = self.gradient.copy()
            self._call("uncross", record, pulled := np.empty_like(self.adjoint))
            np.copyto(self.adjoint, pulled, where=crossed)
            np.copyto(self.gradient, before, where=~crossed)

    def _call(self, name: str, *arguments: np.ndarray | int) -> None:
        checkpoint()
        self.kernel.code.call(name, *self._addresses, *arguments)


def _outputs_by_record(segment: Segment, wanted: np.ndarray) -> dict[int, list[dict[int, int]]]:
    """For each step that reached wanted outputs [time, lane]: rounds, in which a lane has one time at most."""
    done, found = segment.records[:, OUTPUTS_DONE].view(np.int64), dict[int, list[dict[int, int]]]()
    for lane, first in enumerate(segment.outputs_before.tolist()):
        times = first + np.flatnonzero(wanted[first : done[-1, lane], lane])
        records = np.searchsorted(done[:, lane], times, "right")
        ranks = np.arange(len(records)) - np.searchsorted(records, records)
        for time, record, rank in zip(times.tolist(), records.tolist(), ranks.tolist(), strict=True):
            rounds = found.setdefault(record, [])
            rounds += [{}] if rank == len(rounds) else []
            rounds[rank][lane] = time
    return found
