"""A chunk of runs that take their steps together, in a loop that can be left and resumed.

diffrax's own loop, under `vmap`, would copy every output at every step, and could not stop for Ctrl-C.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from hivjax.engine import control
from hivjax.engine.diffrax.run import concluded, failed_as_nan
from hivjax.engine.diffrax.solver import Piece, Progress, Run, Stepper, where
from hivjax.engine.problem import Arrays, Solved, Status
from hivjax.model.values import START_TIME

T = TypeVar("T")

_SAMPLES = "samples"


class Outputs(NamedTuple):
    values: dict[str, Array]  # [time, ...]
    done: Array  # how many times have theirs


class Underway(NamedTuple):
    progress: Progress
    outputs: Outputs


class Lockstep:
    """Three compiled functions. Each takes a `Run` whose inputs have the samples as their leading axis."""

    def __init__(self, solver: Stepper) -> None:
        self.solver, problem = solver, solver.problem
        axes = {name: None if name in problem.shared else 0 for name in problem.defaults}
        self._axes = Run._make([axes, *[None] * (len(Run._fields) - 1)])
        self.begin = jax.jit(self._mapped(self._begin))
        self.advance = jax.jit(self._advance, donate_argnums=1)
        self.finish = jax.jit(self._mapped(self._finish))

    def _mapped(self, function: Callable[..., T]) -> Callable[..., T]:
        def mapped(run: Run, *states: Underway) -> T:
            return jax.vmap(function, (self._axes, *[0] * len(states)), axis_name=_SAMPLES)(run, *states)

        return mapped

    def _begin(self, run: Run) -> Underway:
        first, times = self.solver.begin(run, run.times[-1]), run.times
        status = jnp.where(run.inputs[START_TIME] <= times[0], control.RUNNING, Status.NOT_RUN)
        shapes = jax.eval_shape(self.solver.problem.observe, times[0], self.solver.named(first.y), run.inputs)
        values = {name: jnp.zeros((len(times), *part.shape), times.dtype) for name, part in shapes.items()}
        return _firmly_typed(Underway(first._replace(status=status), Outputs(values, jnp.zeros((), jnp.int32))))

    def _advance(self, run: Run, state: Underway, steps: Array) -> tuple[Underway, Array]:
        """At most this many steps further, and whether any run is still going."""

        def going(state: Underway) -> Array:
            return (state.progress.status == control.RUNNING).any()

        step = functools.partial(self._mapped(self._step), run)
        state, _ = jax.lax.while_loop(
            lambda it: going(it[0]) & (it[1] > 0), lambda it: (step(it[0]), it[1] - 1), (state, steps)
        )
        return state, going(state)

    def _step(self, run: Run, state: Underway) -> Underway:
        going = state.progress.status == control.RUNNING
        progress, piece = self.solver.advanced(state.progress, run, _anywhere)
        outputs = self._recorded(run, piece._replace(reach=jnp.where(going, piece.reach, -jnp.inf)), state.outputs)
        return _firmly_typed(Underway(where(going, progress, state.progress), outputs))

    def _recorded(self, run: Run, piece: Piece, outputs: Outputs) -> Outputs:
        """With the outputs at the times that a step has passed. Only those are computed and written."""
        times = run.times

        def next_time(outputs: Outputs) -> tuple[Array, Array]:
            time = times.at[outputs.done].get(mode="clip")
            return time, (outputs.done < len(times)) & (time <= piece.reach)

        def record(outputs: Outputs) -> Outputs:
            time, due = next_time(outputs)
            found: Arrays = self.solver.problem.observe(time, self.solver.named(piece.at(time)), run.inputs)
            # A run with no time due writes past the end, which is dropped.
            place = jnp.where(due, outputs.done, len(times))
            values = {name: kept.at[place].set(found[name], mode="drop") for name, kept in outputs.values.items()}
            return Outputs(values, outputs.done + due)

        return jax.lax.while_loop(lambda outputs: _anywhere(next_time(outputs)[1]), record, outputs)

    def _finish(self, run: Run, state: Underway) -> Solved:
        last = concluded(self.solver, run, state.progress)
        status = last.status.astype(jnp.int8)
        return failed_as_nan(Solved(state.outputs.values, status, last.clock.steps, last.doubt, last.negative))


def _anywhere(truth: Array) -> Array:
    return jax.lax.pmax(truth.astype(jnp.int32), _SAMPLES) > 0


def _firmly_typed(state: Underway) -> Underway:
    """Without weak types, so that a resumed loop does not compile again."""
    return jax.tree.map(lambda part: jax.lax.convert_element_type(part, jnp.result_type(part)), state)
