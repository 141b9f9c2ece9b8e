"""The loop that one thread runs: fill idle lanes, step until a lane stops, write its results.

Threads claim samples from one counter, a vector at a time, and start them together in a second workspace.
"""

from hivjax.compiler.llvm.machine import write_gather
from hivjax.compiler.llvm.writer import Writer
from hivjax.engine.simd.slots import common
from hivjax.engine.simd.workspace import RECORDING, Workspace

# `signals` holds the counter of claimed samples and, a cache line later, a flag that asks threads to stop.
CLAIMED, CANCELLED = 0, 8
OUTCOMES = 4  # numbers per run
_FETCHED_NUMBERS = 1024
_ARGUMENTS = (
    ", ptr %staged, ptr %columns, ptr %times, ptr %traces, ptr %cursors, ptr %out, ptr %outcomes, ptr %signals"
    ", i64 %size, i64 %count, i64 %pitch"
)


def write_driver(workspace: Workspace) -> None:
    with workspace.function("run", _ARGUMENTS) as writer:
        _Driver(workspace, writer).write()


class _Driver:
    def __init__(self, workspace: Workspace, writer: Writer) -> None:
        self.workspace, self.writer, self.lanes = workspace, writer, workspace.lane_count
        self.active = writer.variable(start=0)  # one bit per lane
        self.next_row, self.staged_end, self.staged_start = (writer.variable(start=0) for _ in range(3))
        self.rows = writer.variable(f"[{self.lanes} x i64]")

    def write(self) -> None:
        writer = self.writer
        stopped = writer.variable(start=2**self.lanes - 1)
        with writer.repeat() as working:
            with writer.each_set_bit(writer.load(stopped)) as lane:
                self._refill(lane)
            writer.leave_if(writer.integer("icmp eq", writer.load(self.active), 0), working)
            with writer.repeat() as stepping:
                flag = writer.offset("%signals", CANCELLED, kind="i64")
                writer.leave_if(writer.integer("icmp ne", writer.let(f"load volatile i64, ptr {flag}"), 0), working)
                bits = writer.call("step", common() + self.workspace.step_arguments)
                if not self.workspace.step_arguments:
                    writer.call("record", common() + RECORDING)
                bits = writer.integer("and", bits, writer.load(self.active))
                writer.store(bits, stopped)
                writer.leave_if(writer.integer("icmp ne", bits, 0), stepping)
            writer.store(writer.integer("and", writer.call("attend", common()), writer.load(stopped)), stopped)
            with writer.each_set_bit(writer.load(stopped)) as lane:
                self._retire(lane)

    def _stage(self) -> None:
        w, writer = self.workspace, self.writer
        first = writer.let(f"atomicrmw add ptr %signals, i64 {self.lanes} monotonic")
        with writer.when(writer.integer("icmp slt", first, "%size")):
            write_gather(writer, "%columns", len(w.inputs), first, "%size", w.address(writer, w.inputs[0], "%staged"))
            writer.call("begin", common("%staged"))
            end = writer.intrinsic(
                "i64", "smin.i64", ("i64", writer.integer("add", first, self.lanes)), ("i64", "%size")
            )
            for value, variable in ((first, self.next_row), (first, self.staged_start), (end, self.staged_end)):
                writer.store(value, variable)

    def _refill(self, lane: str) -> None:
        w, writer = self.workspace, self.writer
        with writer.when(writer.integer("icmp eq", writer.load(self.next_row), writer.load(self.staged_end))):
            self._stage()
        row, bit, target = writer.load(self.next_row), writer.integer("shl", 1, lane), writer.offset("%lanes", lane)
        writer.store(0, "%cursors", lane)
        # An idle lane steps from a time of NaN, by a length of NaN, so that it reaches no output time.
        for slot in (w.t, w.clock.proposal):
            writer.store("0x7ff8000000000000", w.address(writer, slot, target), kind="double")
        writer.store(writer.integer("and", writer.load(self.active), writer.integer("xor", bit, -1)), self.active)
        with writer.when(writer.integer("icmp slt", row, writer.load(self.staged_end))):
            source = writer.offset("%staged", writer.integer("sub", row, writer.load(self.staged_start)))
            with writer.loop(w.carried * self.lanes, step=self.lanes) as place:
                writer.store(writer.load(source, place), target, place)
            writer.store(row, self.rows, lane)
            self._fetch_outputs(row)
            writer.store(writer.integer("add", row, 1), self.next_row)
            writer.store(writer.integer("or", writer.load(self.active), bit), self.active)

    def _fetch_outputs(self, row: str) -> None:
        """Bring a sample's outputs into the cache as it starts. The next step would else wait for their stores."""
        writer, outputs = self.writer, self.workspace.outputs.size
        count = writer.intrinsic("i64", "smin.i64", ("i64", "%count"), ("i64", _FETCHED_NUMBERS // outputs))
        with writer.loop(outputs) as output:
            out = writer.offset("%out", writer.integer("add", writer.integer("mul", output, "%size"), row), "%count")
            with writer.loop(count, step=8) as first:
                to_write, keep_near, data = ("i32", 1), ("i32", 3), ("i32", 1)
                writer.intrinsic("void", "prefetch.p0", ("ptr", writer.offset(out, first)), to_write, keep_near, data)

    def _retire(self, lane: str) -> None:
        w, writer = self.workspace, self.writer
        row, source = writer.load(self.rows, lane), writer.offset("%lanes", lane)
        for column, slot in enumerate((w.status, w.clock.steps, w.doubt, w.negative)):
            outcome = writer.load(w.address(writer, slot, source), kind="double")
            writer.store(outcome, writer.offset("%outcomes", row, OUTCOMES), column, "double")
        trace = writer.offset("%traces", writer.integer("mul", lane, w.trace_rows), "%pitch")
        out, stride = writer.offset("%out", row, "%count"), writer.integer("mul", "%size", "%count")
        writer.call(
            "observe", common(source), f"ptr %times, ptr {trace}, ptr {out}, i64 %count, i64 %pitch, i64 {stride}"
        )
