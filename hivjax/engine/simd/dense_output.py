"""The functions of a kernel that write results. Their vectors run along the output times of one lane.

Lanes drift apart, so across lanes most of a vector would be idle and every store would be scattered.
A lane's `trace` holds the needed states at the output times, one row of `pitch` doubles per state.
"""

from collections.abc import Sequence

from hivjax.compiler.graph.nodes import Node
from hivjax.compiler.llvm.writer import Memory, Writer
from hivjax.engine.methods.method import interpolate
from hivjax.engine.simd.workspace import RECORDING, Workspace

_STATES_WITHOUT_A_BRANCH = 4


def write_record(workspace: Workspace, slots: Sequence[Node], terms: int) -> None:
    """`record` interpolates every lane's last step, `terms` slots a state, at the output times that it covered."""
    w, graph, lanes, needed = workspace, workspace.graph, workspace.lane_count, workspace.trace_rows
    time = graph.leaf("times", 0)
    theta = (time - w.began) * w.inverse_h
    if w.switching:
        theta = graph.maximum(theta, 0.0)  # a run starts, and resumes from a crossing, a gap late
    start, *dense = (graph.leaf("dense", k) for k in range(terms))

    def write_state(writer: Writer, index: int | str, lane: str, trace: str) -> None:
        coefficients = writer.offset(w.address(writer, slots[0], lane), index, terms * lanes)
        writer.memory["dense"] = Memory(coefficients, lanes, uniform=True)
        writer.memory["trace"] = Memory(writer.offset(trace, index, "%pitch"), 0)
        writer.assign([(graph.leaf("trace", 0), interpolate(start, dense, theta))])

    with (
        w.function("record", RECORDING, one_lane=True) as writer,
        writer.loop(lanes) as number,
        writer.repeat() as more,
    ):
        lane, cursor = writer.offset("%lanes", number), writer.load("%cursors", number)
        writer.memory |= dict(lanes=Memory(lane, lanes, uniform=True), times=Memory(writer.offset("%times", cursor), 0))
        due = writer.intrinsic("i64", "ctpop.i64", ("i64", writer.lanes_where(time <= w.reach)))
        trace = writer.offset(writer.offset("%traces", writer.integer("mul", number, needed), "%pitch"), cursor)
        # Times that are not due yet get nonsense, which a later step overwrites. That is cheaper than a branch.
        if needed <= _STATES_WITHOUT_A_BRANCH:
            writer.value(theta)
            for index in range(needed):
                write_state(writer, index, lane, trace)
        else:
            writer.leave_if(writer.integer("icmp eq", due, 0), more)
            writer.value(theta)
            with writer.loop(needed) as position:
                write_state(writer, position, lane, trace)
        writer.store(writer.integer("add", cursor, due), "%cursors", number)
        writer.leave_if(writer.integer("icmp ne", due, lanes), more)


def write_observe(workspace: Workspace, values: Sequence[Node]) -> None:
    """`observe` turns a finished lane's trace into its outputs, each a row of `out`, `stride` doubles apart."""
    w, graph = workspace, workspace.graph
    arguments = ", ptr noalias %times, ptr noalias %trace, ptr noalias %out, i64 %count, i64 %pitch, i64 %stride"
    time = graph.leaf("times", 0)
    with w.function("observe", arguments, one_lane=True) as writer, writer.loop("%count", step=w.lane_count) as first:
        writer.memory["times"] = Memory(writer.offset("%times", first), 0)
        writer.memory["trace"] = Memory(writer.offset("%trace", first), "%pitch")
        writer.memory["out"] = Memory(writer.offset("%out", first), "%stride", mask=writer.value(time < float("inf")))
        writer.assign((graph.leaf("out", row), value) for row, value in enumerate(values))
