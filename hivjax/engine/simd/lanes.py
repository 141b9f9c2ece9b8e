"""The functions of a kernel that act on all lanes at once: starting samples, stepping, crossing jumps."""

import functools
from types import SimpleNamespace
from typing import Any

from hivjax.compiler.graph.nodes import Level, Node, substitute
from hivjax.compiler.llvm.vector_math import expand, rough_power, rough_reciprocal
from hivjax.engine import control
from hivjax.engine.methods.method import Method
from hivjax.engine.simd.linear_solve import Linearisation
from hivjax.engine.simd.steppers import Looped, Stores, Unrolled
from hivjax.engine.simd.straight_line import call_at_point
from hivjax.engine.simd.workspace import Workspace, common

AT_JUMP = -3.0


def write_begin(workspace: Workspace) -> None:
    """`prepare` turns inputs into a starting state. `begin` also finds the first slope and step."""
    w, graph, equations = workspace, workspace.graph, workspace.equations
    slots = {graph.leaf("input", index, Level.SAMPLE): slot for index, slot in enumerate(w.inputs)}
    stores: Stores = [(w.t, equations.start_time), *zip(w.y, equations.start, strict=True)]
    stores += [(slot, node) for node, slot in w.hoisted.items()]
    values = substitute([value for _, value in stores], slots, expand)
    with w.function("prepare", preparing=True) as writer:
        writer.assign(zip((slot for slot, _ in stores), values, strict=True))

    with w.function("begin", preparing=True) as writer:
        writer.call("prepare", common())
        end, gap = control.interval(graph, w.t, w.last_time)
        stores = [(w.end, end), (w.steps, graph.constant(0))]
        if equations.jumps:
            jump = control.next_jump(graph, w.rewritten(equations.jumps), w.t + gap, gap)
            stores += [(w.gap, gap), (w.t, w.t + gap), (w.jump, graph.constant(jump))]
        writer.assign(stores)
        call_at_point(w, writer, "rates", w.t, w.y[0], w.slope[0])
        loops = Looped(w, writer)
        loops.commit((), [(w.state_atol, control.absolute_tolerance(graph, loops.vector(w.y), w.rtol, w.atol))], [])
        writer.assign([(w.proposal, _first_step(w, loops))])


def _first_step(w: Workspace, loops: Looped) -> Node:
    size, slope = (loops.total(vector * vector) for vector in map(loops.vector, (w.y, w.slope)))
    return control.first_step(w.graph, size, slope, w.t, w.end)


def write_step(
    workspace: Workspace, method: Method, layout: type[Unrolled | Looped], linearisation: Linearisation | None
) -> None:
    """`step` tries one step in every lane, and returns the lanes that have stopped, as bits."""
    w, graph, has_jumps = workspace, workspace.graph, bool(workspace.equations.jumps)
    with w.function("step") as writer:
        system: Any = layout(w, writer)
        y, slope = system.vector(w.y), system.vector(w.slope)
        stop = graph.minimum(w.jump, w.end) if has_jumps else w.end
        t = control.step_end(graph, w.t, w.proposal, stop)
        h, linearise = t - w.t, linearisation and functools.partial(linearisation.at_start, system)
        step = method.step(SimpleNamespace(rates=system.rates, linearise=linearise), w.t, y, slope, h)

        def error_term(atol: Node, before: Node, after: Node, *errors: Node) -> Node:
            tolerance = graph.maximum(abs(before), abs(after)) * w.rtol + atol
            return control.error_term(errors, rough_reciprocal(tolerance))

        total = system.total(system.each(error_term, system.vector(w.state_atol), y, step.y, *step.errors))
        limit = control.error_limit(len(w.y))
        accepted, finite, landed = (total <= limit) & step.sound, total < float("inf"), t >= stop
        exponent = control.exponent(method.order)
        power = rough_power(total, exponent, control.SAFETY * limit**-exponent)
        proposal = control.next_proposal(graph, h, w.proposal, graph.where(step.sound, power, 0.0), accepted, landed)
        reach = graph.where(accepted, t + w.gap * 3.0, float("-inf"))
        now, steps = graph.where(accepted, t, w.t), w.steps + 1.0
        status = control.status_after(graph, now, proposal, reach >= w.end, finite, steps >= w.max_steps)
        if has_jumps:
            status = graph.where(accepted & landed & (status < -1.0), AT_JUMP, status)

        def updated(old: Node, new: Node) -> Node:
            return graph.where(accepted, new, old)

        vectors = [(w.y, system.each(updated, y, step.y)), (w.slope, system.each(updated, slope, step.slope))]
        scalars = [(w.t, now), (w.proposal, proposal), (w.steps, steps), (w.status, status)]
        scalars += [(w.began, w.t), (w.inverse_h, 1.0 / h), (w.reach, reach)]
        stopped = ~graph.equal(status, control.RUNNING)
        system.commit((y, *step.dense), vectors, scalars, also=[stopped])
        writer.result = writer.lanes_where(stopped)


def write_cross(workspace: Workspace) -> None:
    """`cross` moves the lanes that stand at a jump past it, and returns them as bits."""
    w, graph, equations = workspace, workspace.graph, workspace.equations
    with w.function("cross") as writer:
        crossing, resume = graph.equal(w.status, AT_JUMP), w.t + w.gap * 2.0
        writer.result = writer.lanes_where(crossing)
        with writer.when(writer.integer("icmp ne", writer.result, 0)):
            y = w.rewritten(substitute(equations.crossed, {equations.resume: resume}), w.t, w.y)
            jump = control.next_jump(graph, w.rewritten(equations.jumps), resume, w.gap)
            changes = [*zip(w.y, y, strict=True), (w.t, resume), (w.jump, jump)]
            writer.assign((slot, graph.where(crossing, new, slot)) for slot, new in changes)
            call_at_point(w, writer, "rates", w.t, w.y[0], w.spare[0])
            loops = Looped(w, writer)
            loops.commit((), [(w.slope, graph.where(crossing, loops.vector(w.spare), loops.vector(w.slope)))], [])
            # The step before a jump says little about the one after, and would be rejected several times.
            fresh = graph.minimum(_first_step(w, loops), w.proposal)
            writer.assign([(w.proposal, graph.where(crossing, fresh, w.proposal))])
