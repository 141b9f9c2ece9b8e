"""The functions of a kernel that act on all lanes at once: starting samples, stepping, and crossing."""

import functools
import math
from types import SimpleNamespace
from typing import Any

from hivjax.compiler.graph.nodes import Level, Node, substitute
from hivjax.compiler.llvm.vector_math import expand, rough_power, rough_reciprocal
from hivjax.compiler.llvm.writer import Writer
from hivjax.engine import clock, control, locating, troughs
from hivjax.engine.methods.method import Attempt, Method, interpolate
from hivjax.engine.simd import watching
from hivjax.engine.simd.linear_solve import Linearisation
from hivjax.engine.simd.steppers import Looped, Stores, Unrolled
from hivjax.engine.simd.straight_line import call_at_point
from hivjax.engine.simd.workspace import Workspace, common

_AT_CROSSING = -3.0


def write_begin(workspace: Workspace) -> None:
    """`prepare` turns inputs into a starting state. `begin` also finds the first modes, slope and step."""
    w, graph, equations, switching = workspace, workspace.graph, workspace.equations, workspace.switching
    slots = {graph.leaf("input", index, Level.SAMPLE): slot for index, slot in enumerate(w.inputs)}
    stores: Stores = [(w.t, equations.start_time), *zip(w.y, equations.start, strict=True)]
    stores += [(slot, node) for node, slot in w.hoisted.items()]
    values = substitute([value for _, value in stores], slots, expand)
    with w.function("prepare", preparing=True) as writer:
        writer.assign(zip((slot for slot, _ in stores), values, strict=True))

    with w.function("begin", preparing=True) as writer:
        writer.call("prepare", common())
        writer.assign(w.clock_stores(clock.start_clock(graph, switching, w.t, w.last_time, w.care)))
        if switching:
            writer.assign(zip(w.modes, w.rewritten(equations.first_modes, w.t, w.y), strict=True))
        call_at_point(w, writer, "rates", w.t, w.y[0], w.slope[0])
        loops = Looped(w, writer)
        watching.begin(w, loops)
        writer.assign([(w.clock.proposal, _first_step(w, loops))])
        if switching:
            ahead = w.rewritten(equations.next_stop, w.t, w.y)
            writer.assign(w.clock_stores(clock.foreseeing(graph, switching, w.clock, *ahead)))


def _first_step(w: Workspace, loops: Looped) -> Node:
    size, slope = (loops.total(vector * vector) for vector in map(loops.vector, (w.y, w.slope)))
    return control.first_step(w.graph, size, slope, w.t, w.clock.end)


def write_step(
    workspace: Workspace, method: Method, layout: type[Unrolled | Looped], linearisation: Linearisation | None
) -> None:
    """`step` tries one step in every lane, and returns the lanes that need attention, as bits."""
    w, graph, switching = workspace, workspace.graph, workspace.switching
    with w.function("step") as writer:
        system: Any = layout(w, writer)
        y, slope = system.vector(w.y), system.vector(w.slope)
        t, h = control.step_end(graph, w.t, w.clock.proposal, clock.landing(graph, switching, w.clock))
        linearise = linearisation and functools.partial(linearisation.at_start, system)
        step = method.step(SimpleNamespace(rates=system.rates, linearise=linearise), w.t, y, slope, h)

        def error_term(atol: Node, before: Node, after: Node, *errors: Node) -> Node:
            tolerance = graph.maximum(abs(before), abs(after)) * w.rtol + atol
            return control.error_term(errors, rough_reciprocal(tolerance))

        terms = system.each(error_term, system.vector(w.state_atol), y, step.y, *step.errors)
        total, zero = system.total(terms), None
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
        stopped = clock.is_over(now, reach, w.max_steps) | crossing
        # An implicit step damps a mode that grows much faster than itself, so no rise would show.
        hidden = [accepted & linearisation.growing] if linearisation else []
        under = system.commit((y, *step.dense), vectors, scalars, [stopped, *hidden], watching.sinking(w, system))
        writer.result = writer.integer("or", writer.lanes_where(stopped), watching.alerts(w, system, under, *hidden))


def _first_zero(w: Workspace, system: Any, y: Any, step: Attempt, h: Node) -> tuple[Node, Node]:
    """The share of the step at which a mode first ends, and the margins' error terms."""
    graph, count = w.graph, len(w.margins) // 2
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
        status = clock.status(graph, w.clock, w.reach, w.error, w.max_steps)
        if w.switching:
            status = graph.where((w.crossing > 0.0) & (status < -1.0), _AT_CROSSING, status)
        writer.assign([(w.status, watching.unless_in_doubt(w, status))])
        if not method.solves:
            watching.check_returns(w, writer, graph.equal(w.status, 0.0) | graph.equal(w.status, _AT_CROSSING))
        if w.switching:
            with writer.when_any(graph.equal(w.status, _AT_CROSSING)):
                _cross(w, writer)
        watching.check_outputs(w, writer)
        writer.result = writer.lanes_where(w.status > -1.0)


def _cross(w: Workspace, writer: Writer) -> None:
    graph, equations, switching, loops = w.graph, w.equations, w.switching, Looped(w, writer)
    assert switching
    crossing, (t, unsettled) = graph.equal(w.status, _AT_CROSSING), w.take(2)

    def keep(slots: list[Node], values: list[Node]) -> Stores:
        return [(slot, graph.where(crossing, value, slot)) for slot, value in zip(slots, values, strict=True)]

    given = {equations.horizon: clock.horizon(graph, switching, w.clock, w.rtol)}
    given |= dict(zip(equations.slope, w.slope, strict=True))
    after, *rest, loose = w.rewritten(substitute(equations.crossed, given), w.t, w.y)
    stores = [(t, after), (unsettled, loose), *keep([*w.y, *w.modes], rest)]
    if switching.resets:
        pairs = zip(w.y, rest, w.slope, strict=False)
        stores += keep(w.slope, [troughs.trend(graph, old, new, slope, after - w.t) for old, new, slope in pairs])
    writer.assign([*stores, (w.alert, graph.where(crossing, 1.0, 0.0))])
    if switching.resets:
        writer.call("watch", common())
    call_at_point(w, writer, "rates", t, w.y[0], w.spare[0])
    loops.for_each([(slope := loops.vector(w.slope), graph.where(crossing, loops.vector(w.spare), slope))])
    watching.note_faint_inflows(w, loops, crossing)
    fresh, going = _first_step(w, loops), watching.unless_in_doubt(w, graph.constant(control.RUNNING))
    moved, status = clock.past_crossing(graph, switching, w.clock, t, fresh, unsettled > 0.0, w.fallen > 0.0, going)
    moved = clock.foreseeing(graph, switching, moved, *w.rewritten(equations.next_stop, t, w.y))
    writer.assign(keep(*map(list, zip(*w.clock_stores(moved), (w.status, status), strict=True))))
