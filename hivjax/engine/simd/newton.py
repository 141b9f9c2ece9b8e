"""The stages of an implicit step on a large model: Newton's method, with the sparse part of the Jacobian factorised."""

import numpy as np

from hivjax.compiler.graph.nodes import Level, Node
from hivjax.engine import control
from hivjax.engine.methods.method import Preconditioner, Scalar
from hivjax.engine.simd.array_workspace import ArrayWorkspace
from hivjax.engine.simd.factors.sparse_lu import LanesLU
from hivjax.engine.simd.steppers import Looped

_MOST_ITERATIONS = 16
# What stages leave unconverged adds up over a run. Each may leave its share of this many tolerances, within bounds.
_LEFT_IN_A_RUN, _LEAST_LEFT, _MOST_LEFT = 30.0, 0.01, 0.5
_ROUND_OFF = 1e-14
_GROWTH_TURNS = 8


class SparseLinearisation:
    """`Linearisation` for a workspace of arrays. `growing` and `strain` are known once the step is written."""

    growing: Node

    def __init__(self, workspace: ArrayWorkspace) -> None:
        self.workspace, self.lu = workspace, LanesLU(workspace, workspace.sparse_part.plan)
        # In operations of the rates. Factors large enough to count miss the cache.
        self.solve_length, self.factor_length = self.lu.solve_length, 8 * self.lu.factor_length

    def at_start(self, loops: Looped, t: Node, y: Node, shift: Node) -> tuple["_Newton", None, bool]:
        """No pivot is unsound, since a poor solve only slows the iteration."""
        self._newton = _Newton(self.workspace, loops, self.lu, shift)
        self.growing = self.lu.factorise(loops.writer, shift).turned | self._newton.fallen_states_grow()
        return self._newton, None, True

    @property
    def strain(self) -> Node:
        """An error term that shortens the steps as their stages converge more slowly, and rejects if one does not."""
        share = self._newton.most_iterations * (1 / _MOST_ITERATIONS)
        return control.error_term([share * share * share], share * share) * control.error_limit(len(self.workspace.y))


class _Newton(Preconditioner[Node]):
    """All lanes iterate together. One that has converged keeps its values, so none depends on its neighbours."""

    def __init__(self, workspace: ArrayWorkspace, loops: Looped, lu: LanesLU, shift: Node) -> None:
        self.workspace, self.loops, self.lu, self.shift = workspace, loops, lu, shift
        self.graph, self.writer = workspace.graph, loops.writer
        self.most_iterations = self.graph.constant(0)
        self._base, self._bound = self._vector(), self._vector()

    def __call__(self, right: Node) -> Node:
        self.loops.for_each([(unknown := self._vector(), right)])
        self.lu.solve(self.writer, unknown)
        return unknown

    def stage(self, t: Scalar, base: Node, guess: Node) -> Node:
        """Convergence is judged on the residual. If the factors miss a fast flow, changes are small far too soon."""
        w, graph, loops, writer, shift = self.workspace, self.graph, self.loops, self.writer, self.shift
        (point, y, atol), (going, count) = map(loops.vector, (w.spare, w.y, w.state_atol)), w.take(2)
        rate = graph.maximum(graph.minimum(_LEFT_IN_A_RUN / w.clock.span, shift * _MOST_LEFT), shift * _LEAST_LEFT)
        tolerance = graph.maximum(abs(y), abs(guess)) * w.rtol + atol
        loops.for_each([(self._base, base), (point, guess), (self._bound, tolerance * rate)])
        writer.value(noise := _ROUND_OFF / (w.rtol * rate))
        writer.value(hopeful := self.most_iterations <= float(_MOST_ITERATIONS))
        writer.assign([(going, graph.where(hopeful, 1.0, 0.0)), (count, graph.constant(0))])
        with writer.repeat() as iterating:
            change = loops.rates(graph.constant(t), point)
            residual = change + (self._base - point) * shift
            far = loops.any(abs(residual) > self._bound, [(change, residual)])
            self.lu.solve(writer, change)
            moved = graph.where(going > 0.0, point + change, point)
            more = loops.any(abs(change) > self._bound * noise, [(point, moved)]) & far & (going > 0.0)
            spent = more & (count + 1.0 >= float(_MOST_ITERATIONS))
            counted = graph.where(spent, 2.0 * _MOST_ITERATIONS, count + going)
            bits = writer.lanes_where(more := more & ~spent)
            writer.assign([(going, graph.where(more, 1.0, 0.0)), (count, counted)])
            writer.leave_if(writer.integer("icmp eq", bits, 0), iterating)
        loops.for_each([(change, (point - self._base) * shift)])
        self.most_iterations = graph.maximum(count, self.most_iterations)
        return change

    def fallen_states_grow(self) -> Node:
        """Whether infection, which the pivots do not see, makes the fallen states grow faster than the shift.

        People added to those states then multiply from one iteration to the next. Once each holds fewer than were
        added, they never will (Collatz's bound).
        """
        w, graph, loops, writer, people = self.workspace, self.graph, self.loops, self.writer, self._bound
        point, y, atol, high = map(loops.vector, (w.spare, w.y, w.state_atol, w.band.high))
        fallen, (going, total, before) = high < np.inf, w.take(3)
        writer.assign([(going, w.fallen), (total, graph.constant(0)), (before, graph.constant(0))])
        with writer.when_any(w.fallen > 0.0):
            loops.for_each([(point, y), (people, graph.where(fallen, atol, 0.0))])
            rates = loops.rates(w.t, point)
            with writer.loop(2 * _GROWTH_TURNS) as turn, writer.when_any(going > 0.0):
                with writer.when(writer.integer("icmp eq", turn, _GROWTH_TURNS)):
                    writer.assign([(before, total)])
                loops.for_each([(point, y + people)])
                change = loops.rates(w.t, point)
                loops.for_each([(change, change - rates - people * self.shift)])
                self.lu.solve(writer, change)
                after = graph.where(fallen, people + change, 0.0)
                more = loops.any(abs(after) > atol, [(people, after)])
                writer.assign([(going, graph.where(more, going, 0.0)), (total, loops.total(abs(people)))])
        return (going > 0.0) & (total > before)

    def _vector(self) -> Node:
        first, self.workspace.size = self.workspace.size, self.workspace.size + len(self.workspace.y)
        return self.graph.leaf("element", first, Level.ELEMENT)
