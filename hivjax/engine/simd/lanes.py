"""The functions of a kernel that act on all lanes at once: starting samples, stepping, and crossing."""

import functools
import math
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

from hivjax.compiler.graph.nodes import Node
from hivjax.compiler.llvm.vector_math import rough_power, rough_reciprocal
from hivjax.compiler.llvm.writer import Writer
from hivjax.engine import clock, control, locating, troughs
from hivjax.engine.methods.method import Attempt, Method, interpolate
from hivjax.engine.simd import watching
from hivjax.engine.simd.elementwise import Stores
from hivjax.engine.simd.linear_solve import Linearisation
from hivjax.engine.simd.slots import common
from hivjax.engine.simd.steppers import Looped, Unrolled
from hivjax.engine.simd.straight_line import call_at_point
from hivjax.engine.simd.workspace import Workspace

_AT_CROSSING = -3.0


def write_begin(workspace: Workspace) -> None:
    """`begin` turns inputs into a starting state, and finds the first modes, slope and step."""
    w, graph, switching = workspace, workspace.graph, workspace.switching
    with w.function("begin", preparing=True) as writer:
        writer.call("prepare", common())
        writer.assign(w.clock_stores(clock.start_clock(graph, switching, w.t, w.last_time, w.care)))
        if switching:
            writer.assign(zip(w.modes, w.at(writer, "first_modes", w.t), strict=True))
        call_at_point(w, writer, "rates", w.t, w.y[0], w.slope[0])
        loops = Looped(w, writer)
        watching.begin(w, loops)
        writer.assign([(w.clock.proposal, _first_step(w, loops))])
        if switching:
            ahead = w.at(writer, "next_stop", w.t)
            writer.assign(w.clock_stores(clock.foreseeing(graph, switching, w.clock, *ahead)))


def _first_step(w: Workspace, loops: Looped) -> Node:
    size, slope = (loops.total(vector * vector) for vector in map(loops.vector, (w.y, w.slope)))
    return control.first_step(w.graph, size, slope, w.t, w.clock.end)


def write_step(
    workspace: Workspace, method: Method, layout: Callable[..., Unrolled | Looped], linearisation: Linearisation | None
) -> None:
    """`step` tries one step in every lane, and returns the lanes that need attention, as bits."""
    w, graph, switching = workspace, workspace.graph, workspace.switching
    with w.function("step", w.step_arguments) as writer:
        system: Any = layout(w, writer)
        y, slope = system.vector(w.y), system.vector(w.slope)
        t, h = control.step_end(graph, w.t, w.clock.proposal, clock.landing(graph, switching, w.clock))
        linearise = linearisation and functools.partial(linearisation.at_start, system)
        step = method.step(SimpleNamespace(rates=system.rates, linearise=linearise), w.t, y, slope, h)

        def error_term(rtol: Node, atol: Node, before: Node, after: Node, *errors: Node) -> Node:
            tolerance = graph.maximum(abs(before), abs(after)) * rtol + atol
            return control.error_term(errors, rough_reciprocal(tolerance))

        each_term = error_term if w.state_rtol else functools.partial(error_term, w.rtol)
        tolerances = map(system.vector, filter(None, (w.state_rtol, w.state_atol)))
        terms = system.each(each_term, *tolerances, y, step.y, *step.errors)
        total, zero = w.step_error(system, terms, y, step, h), None
        total += linearisation.strain if linearisation else 0.0
        if switching and switching.locates:
            zero, wiggle = _first_zero(w, system, y, step, h)
            total += wiggle
        limit, exponent = control.error_limit(len(w.y)), control.exponent(method.order)
        power = rough_power(total, exponent, control.SAFETY * limit**-exponent)
        trial = clock.Trial(t, total, limit, power, graph.constant(step.sound), zero)
        now, accepted, reach, crossing = clock.judge(graph, switching, w.clock, trial, w.rtol)
        scalars = [*w.clock_stores(now), (w.error, total), (w.began, w.t), (w.inverse_h, 1.0 / h), (w.reach, reach)]
        scalars += [(w.crossing, graph.where(crossing, 1.0, 0.0))] if switching else []

        def updated(old: Node, new: Node) -> Node:
            return graph.where(accepted, new, old)

        vectors = [(w.y, system.each(updated, y, step.y)), (w.slope, system.each(updated, slope, step.slope))]
        stopped = clock.is_over(now, reach, w.step_limit()) | crossing
        # An implicit step damps a mode that grows much faster than itself, so no rise would show.
        hidden = [accepted & linearisation.growing] if linearisation else []
        w.record(system, y, step, h, reach)
        under = system.commit(vectors, scalars, [stopped, *hidden], watching.sinking(w, system))
        writer.result = writer.integer("or", writer.lanes_where(stopped), watching.alerts(w, system, under, *hidden))


def _first_zero(w: Workspace, system: Any, y: Any, step: Attempt, h: Node) -> tuple[Node, Node]:
    """The share of the step at which a mode first ends, and the margins' error terms."""
    graph, count = w.graph, w.sizes["margins"] // 2
    points = [y, *(interpolate(y, step.dense, theta) for theta in locating.POINTS[1:-1]), step.y]
    found = [system.margins(w.t + h * theta, point) for theta, point in zip(locating.POINTS, points, strict=True)]
    beyond, first, total = clock.look_ahead(graph, w.clock, h, w.rtol), graph.constant(math.inf), graph.constant(0)
    for index in range(count):
        margins, size = [row[index] for row in found], found[0][count + index]
        zero, term = locating.first_zero(graph, margins, size, beyond, w.rtol, w.atol)
        first, total = graph.minimum(zero, first), total + term
    return first, clock.resolving(graph, w.clock, h, total)


def write_attend(workspace: Workspace, method: Method) -> None:
    """`attend` does what the lanes that stopped need, and returns those whose runs are over, as bits."""
    w, graph = workspace, workspace.graph
    watching.write_watch(w)
    with w.function("attend") as writer:
        status = clock.status(graph, w.clock, w.reach, w.error, w.step_limit())
        if w.switching:
            status = graph.where((w.crossing > 0.0) & (status < -1.0), _AT_CROSSING, status)
        if method.iterates:
            watching.check_failures(w, writer, status)
        writer.assign([(w.status, watching.unless_in_doubt(w, status))])
        if not method.solves:
            watching.check_returns(w, writer, graph.equal(w.status, 0.0) | graph.equal(w.status, _AT_CROSSING))
        if w.switching:
            with writer.when_any(graph.equal(w.status, _AT_CROSSING)):
                _cross(w, writer)
        watching.check_outputs(w, writer)
        writer.result = writer.lanes_where(w.status > -1.0)


def _cross(w: Workspace, writer: Writer) -> None:
    graph, switching, loops = w.graph, w.switching, Looped(w, writer)
    assert switching
    crossing, (y, slope) = graph.equal(w.status, _AT_CROSSING), map(loops.vector, (w.y, w.slope))

    def keep(slots: Sequence[Node], values: Sequence[Node]) -> Stores:
        return [(slot, graph.where(crossing, value, slot)) for slot, value in zip(slots, values, strict=True)]

    crossed = w.cross(writer, clock.horizon(graph, switching, w.clock, w.rtol))
    t, results, unsettled = crossed[0], crossed[1:-1], crossed[-1]
    new, modes = loops.vector(results), results[len(w.y) :]
    trend = keep([slope], [troughs.trend(graph, y, new, slope, t - w.t)]) if switching.resets else []
    loops.for_each([*keep([y], [new]), *trend])
    writer.assign([*keep(w.modes, modes), (w.alert, graph.where(crossing, 1.0, 0.0))])
    if switching.resets:
        writer.call("watch", common())
    call_at_point(w, writer, "rates", t, w.y[0], results[0])
    loops.for_each(keep([slope], [new]))
    watching.note_faint_inflows(w, loops, crossing)
    fresh, going = _first_step(w, loops), watching.unless_in_doubt(w, graph.constant(control.RUNNING))
    moved, status = clock.past_crossing(graph, switching, w.clock, t, fresh, unsettled > 0.0, w.fallen > 0.0, going)
    moved = clock.foreseeing(graph, switching, moved, *w.at(writer, "next_stop", t))
    writer.assign(keep(*map(list, zip(*w.clock_stores(moved), (w.status, status), strict=True))))
