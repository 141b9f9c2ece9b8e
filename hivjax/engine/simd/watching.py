"""The parts of a kernel that watch for troughs and for negative people. They loop over the states, and seldom run."""

import math
from collections.abc import Callable
from typing import Any

from hivjax.compiler.graph.nodes import Node
from hivjax.compiler.llvm.writer import Writer
from hivjax.engine import control, troughs
from hivjax.engine.problem import Status
from hivjax.engine.simd.elementwise import for_chosen
from hivjax.engine.simd.slots import common
from hivjax.engine.simd.steppers import Looped
from hivjax.engine.simd.straight_line import call_at_point
from hivjax.engine.simd.workspace import Workspace
from hivjax.engine.troughs import Doubt


def begin(w: Workspace, loops: Looped) -> None:
    """Sets each state's atol and band."""
    graph, writer, everywhere = w.graph, loops.writer, w.graph.constant(math.inf)
    y, atol, low, high = map(loops.vector, (w.y, w.state_atol, *w.band))
    writer.assign((slot, graph.constant(0)) for slot in (w.fallen, w.doubt, w.negative))
    tolerance = control.absolute_tolerance(graph, y, w.rtol, w.atol)
    if w.state_rtol:
        for_chosen(w, writer, range(w.watch.size), [(rtol := loops.vector(w.state_rtol), w.rtol)])
        for_chosen(w, writer, range(w.watch.size, len(w.y)), [(rtol, w.rtol * w.watch.slack)])
    for_chosen(w, writer, range(w.watch.size, len(w.y)), [(atol, tolerance), (low, -everywhere), (high, everywhere)])
    tolerance = troughs.careful_tolerance(graph, tolerance, w.care)
    for_chosen(
        w, writer, range(w.watch.size), [(atol, tolerance), (low, tolerance * troughs.LEVEL), (high, everywhere)]
    )
    note_faint_inflows(w, loops, graph.constant(True))


def note_faint_inflows(w: Workspace, loops: Looped, lanes: Node) -> None:
    graph, writer, watched, (least,) = w.graph, loops.writer, range(w.watch.size), w.take(1)
    y, slope, atol, low, high = map(loops.vector, (w.y, w.slope, w.state_atol, *w.band))
    writer.assign([(least, w.atol)])
    for_chosen(w, writer, watched, [(least, graph.minimum(atol, least))])
    faint = lanes & troughs.is_faint(y, slope, least, w.clock.span)
    band = troughs.as_fallen(graph, faint, atol, troughs.Band(low, high))
    for_chosen(w, writer, watched, [(low, band.low), (high, band.high), _noting(w.fallen, faint)])


def sinking(w: Workspace, system: Any, surely: bool = False) -> Callable:
    """A test of the states and their slopes. One that starts under its band and rises is not sinking.

    An unrolled step leaves the slopes to `alerts`, which seldom needs them. A loop has them at hand.
    """

    def test(y: Node, slope: Node, low: Node) -> Node:
        return (y < low) & (slope < 0.0) if surely or isinstance(system, Looped) else y < low

    return lambda *states: system.each(test, *states, system.vector(w.band.low))


def alerts(w: Workspace, system: Any, under: Node, hidden_growth: Node | None = None) -> str:
    """After a step, watches the lanes in which a state has left its band. Returns any that this has ended, as bits."""
    graph, writer, ended = w.graph, system.writer, system.writer.variable(start=0)
    y, high = map(system.vector, (w.y, w.band.high))
    writer.value(under)
    with writer.when_any(under | (w.fallen > 0.0)):
        if not isinstance(system, Looped):
            under = system.any(sinking(w, system, surely=True)(y, system.vector(w.slope)))
        alert = under | system.any(system.each(Node.__gt__, y, high))
        if hidden_growth is not None:
            writer.assign([_noting(w.doubt, doubted := hidden_growth & (w.fallen > 0.0), Doubt.SURE)], also=[doubted])
            alert |= doubted
        writer.assign([(w.alert, graph.where(alert, 1.0, 0.0))], also=[alert])
        with writer.when_any(alert):
            writer.store(writer.call("watch", common()), ended)
    return writer.load(ended)


def write_watch(workspace: Workspace) -> None:
    """`watch` moves the bands of the lanes on alert, and returns those whose runs must be repeated, as bits."""
    w, graph, alert, (people, position) = workspace, workspace.graph, workspace.alert > 0.0, workspace.take(2)
    with w.function("watch") as writer:
        y, slope, atol, low, high = map(Looped(w, writer).vector, (w.y, w.slope, w.state_atol, *w.band))
        writer.assign([(people, graph.constant(0)), (position, graph.constant(1))])
        for_chosen(w, writer, w.watch.counts, [(people, people + abs(y))])
        depth = troughs.negative_depth(people, w.rtol, w.atol)
        first = graph.where(alert & (y < -depth) & (w.negative <= 0.0), position, w.negative)
        for_chosen(w, writer, w.watch.counts, [(w.negative, first), (position, position + 1.0)])
        band, risen = troughs.follow(graph, y, slope, atol, troughs.Band(low, high), depth)
        stores = [(slot, graph.where(alert, new, slot)) for slot, new in zip((low, high), band, strict=True)]
        stores += [_noting(w.doubt, alert & risen), _noting(w.fallen, alert & (band.high < math.inf))]
        for_chosen(w, writer, range(w.watch.size), stores)
        writer.result = writer.lanes_where(unless_in_doubt(w, graph.constant(0)) > 0.0)


def check_returns(w: Workspace, writer: Writer, pausing: Node) -> None:
    """Doubts the runs in which a fallen state is growing as they end or cross."""
    y, slope, high = map(Looped(w, writer).vector, (w.y, w.slope, w.band.high))
    with writer.when_any(pausing := pausing & (w.fallen > 0.0)):
        returning = pausing & troughs.is_returning(y, slope, high, w.clock.span)
        for_chosen(w, writer, range(w.watch.size), [_noting(w.doubt, returning, Doubt.SURE)])
        writer.assign([(w.status, unless_in_doubt(w, w.status))])


def check_failures(w: Workspace, writer: Writer, status: Node) -> None:
    """Doubts the runs that stop being finite after a fall. A reset may have taken the logarithm of a trace under 0."""
    failed = w.graph.equal(status, float(Status.NOT_FINITE)) & (w.fallen > 0.0)
    writer.assign([_noting(w.doubt, failed, Doubt.SURE)])


def check_outputs(w: Workspace, writer: Writer) -> None:
    """Doubts the finished runs with an output that hangs on a fallen state. Such a state is lowest at the end."""
    graph, loops, count = w.graph, Looped(w, writer), w.sizes["bent"]
    if count:
        with writer.when_any(finished := graph.equal(w.status, float(Status.SUCCESS)) & (w.fallen > 0.0)):
            y, atol, high, spare = map(loops.vector, (w.y, w.state_atol, w.band.high, w.spare))
            outputs = [w.take(count) for _ in range(3)]
            for times, slots in enumerate(outputs):
                for_chosen(w, writer, range(len(w.y)), [(spare, troughs.nudged(graph, y, atol, high, times))])
                call_at_point(w, writer, "bent", w.t, w.spare[0], slots[0])
            hangs = finished & troughs.hangs_on_fallen(outputs, w.rtol, w.atol)
            writer.assign([_noting(w.doubt, hangs, Doubt.SURE)])
            writer.assign([(w.status, unless_in_doubt(w, w.status))])


def unless_in_doubt(w: Workspace, status: Node) -> Node:
    ordinary = w.graph.equal(w.care, float(troughs.Care.ORDINARY))
    return w.graph.where((w.doubt > 0.0) & ordinary, float(Status.UNRESOLVED), status)


def _noting(flag: Node, truth: Node, value: int = 1) -> tuple[Node, Node]:
    return flag, flag.graph.where(truth, flag.graph.maximum(flag, float(value)), flag)
