"""The engine's methods and step control as a diffrax solver and controller.

The solver writes its own dense output. diffrax's `SaveAt(ts=...)` would add a host callback, which does not
export for a GPU, and an inner loop, which is slow under `vmap`.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from hivjax.engine import control
from hivjax.engine.elimination import factorise, plan_elimination
from hivjax.engine.methods.method import Method, Vector, interpolate
from hivjax.engine.problem import Arrays

jax.tree_util.register_pytree_node(Vector, lambda vector: (vector.items, None), lambda _, items: Vector(items))

State = Array | Vector
Tree = TypeVar("Tree")


class Structure(NamedTuple):
    """What is known about a problem before it is traced."""

    needed: tuple[int, ...] | None = None  # the states that the outputs read; None for all
    pattern: tuple[tuple[int, int], ...] | None = None  # of the Jacobian, if the state is kept as scalars


class _ArraySystem(NamedTuple):
    rates: Callable[[Array, Array], Array]

    def linearise(self, t: Array, y: Array, shift: Array) -> tuple[Callable[[Array], Array], Array, bool]:
        by_time, by_state = jax.jacfwd(self.rates, (0, 1))(t, y)
        factors = jax.scipy.linalg.lu_factor(shift * jnp.eye(y.size, dtype=y.dtype) - by_state)
        return jax.jit(lambda right: jax.scipy.linalg.lu_solve(factors, right)), by_time, True


class _ScalarSystem(NamedTuple):
    """Under `vmap` each scalar is a plain vector over the samples, and the sparse factors need no LAPACK."""

    function: Callable[[Array, Vector], Vector]
    pattern: Sequence[tuple[int, int]]
    one: Array

    def rates(self, t: Array, y: Vector) -> Vector:
        return _computed_once(self.function(t, y), self.one)

    def linearise(self, t: Array, y: Vector, shift: Array) -> tuple[Callable[[Vector], Vector], Vector, Array]:
        def column(j: int) -> Vector:
            return _slope(lambda item: self.function(t, Vector((*y.items[:j], item, *y.items[j + 1 :]))), y.items[j])

        columns = {j: column(j) for j in sorted({j for _, j in self.pattern})}
        entries = {(i, j): columns[j].items[i] for i, j in self.pattern}
        solve, sound = factorise(plan_elimination(self.pattern, len(y.items)), entries, shift)
        time_slope = _slope(lambda time: self.function(time, y), t)
        return lambda right: _computed_once(Vector(solve(right.items)), self.one), time_slope, sound


def _computed_once(tree: Tree, one: Array) -> Tree:
    """`tree` unchanged. XLA repeats cheap arithmetic for each use, here twenty times over, but never a division."""
    return jax.tree.map(lambda part: part / one, tree)


def _slope(function: Callable[[Array], Vector], x: Array) -> Vector:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


class Run(NamedTuple):
    """The `args` of a solve."""

    inputs: Arrays
    times: Array  # the output times of this solve
    jumps: Array
    gap: Array
    end: Array  # of the whole run
    rtol: Array
    atol: State  # one per state
    max_steps: Array


class Stepper(diffrax.AbstractAdaptiveSolver):
    """Its state is the slope, and the needed states at the output times as [state, time]."""

    method: Method = eqx.field(static=True)
    structure: Structure = eqx.field(static=True)
    cross: Callable[..., State] | None = eqx.field(static=True)

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: diffrax.ODETerm) -> int:
        return self.method.order

    def func(self, terms: diffrax.ODETerm, t0: Array, y0: State, args: Run) -> Any:
        return terms.vf(t0, y0, args)

    def init(self, terms: diffrax.ODETerm, t0: Array, t1: Array, y0: State, args: Run) -> Any:
        return terms.vf(t0, y0, args), jax.tree.map(lambda x: x + jnp.zeros_like(args.times), self._needed(y0))

    def step(
        self,
        terms: diffrax.ODETerm,
        t0: Array,
        t1: Array,
        y0: State,
        args: Run,
        solver_state: tuple[State, State],
        made_jump: Array,
    ) -> tuple:
        slope, trace = solver_state
        rates = jax.jit(lambda t, y: terms.vf(t, y, args))  # traced once for all stages
        if args.jumps.size:
            if self.cross:
                y0 = _where(made_jump, self.cross(t0 - 2 * args.gap, t0, y0, args), y0)
            slope = rates(t0, y0)
        pattern, one = self.structure.pattern, stop_gradient(args.rtol / args.rtol)
        system = _ArraySystem(rates) if pattern is None else _ScalarSystem(rates, pattern, one)
        step = self.method.step(system, t0, y0, slope, t1 - t0)

        def error_term(atol: Array, before: Array, after: Array, *errors: Array) -> Array:
            scale = atol + args.rtol * jnp.maximum(jnp.abs(before), jnp.abs(after))
            return jnp.sum(jnp.where(jnp.isfinite(after), control.error_term(errors, 1 / scale), jnp.inf))

        error = sum(jax.tree.leaves(jax.tree.map(error_term, *stop_gradient((args.atol, y0, step.y, *step.errors)))))
        covered = (args.times > t0) & (args.times <= t1 + 3 * args.gap)
        theta = jnp.where(covered, (args.times - t0) * (1 / (t1 - t0)), 0.0)
        values = interpolate(self._needed(y0), _computed_once(list(map(self._needed, step.dense)), one), theta)
        state = step.slope, _where(covered, values, trace)
        checked = _computed_once(error + jnp.where(jnp.asarray(step.sound), 0, 1e30), one)
        return step.y, checked, dict(y0=y0, y1=step.y), state, diffrax.RESULTS.successful

    def _needed(self, y: State) -> Any:
        needed = self.structure.needed
        if isinstance(y, Vector):
            return Vector(y.items[index] for index in needed or ())
        return (y if needed is None else y[jnp.array(needed, int)])[:, None]


class Progress(NamedTuple):
    t: Array
    proposal: Array
    steps: Array
    status: Array
    jumped: Array


class Controller(diffrax.AbstractStepSizeController):
    """Steps onto jumps, ends a run that cannot go on, and says why. Only its stops are differentiated."""

    start: Progress
    order: int = eqx.field(static=True)

    def wrap(self, direction: Array) -> "Controller":
        return self

    def init(
        self,
        terms: diffrax.ODETerm,
        t0: Array,
        t1: Array,
        y0: State,
        dt0: Array,
        args: Run,
        func: Any,
        error_order: int,
    ) -> tuple:
        return _next_time(self.start, args), self.start

    def adapt_step_size(
        self,
        t0: Array,
        t1: Array,
        y0: State,
        y1_candidate: State,
        args: Run,
        y_error: Array,
        error_order: int,
        controller_state: Progress,
    ) -> tuple:
        before = controller_state
        limit = control.error_limit(sum(leaf.size for leaf in jax.tree.leaves(y0)))
        accepted, at_jump = y_error <= limit, t1 >= _next_jump(t0, args)
        jumped = accepted & at_jump
        power = control.SAFETY * (y_error / limit) ** control.exponent(self.order)
        landed = at_jump | (t1 >= args.times[-1])
        proposal = stop_gradient(control.next_proposal(jnp, t1 - t0, before.proposal, power, accepted, landed))
        t, steps = jnp.where(accepted, jnp.where(jumped, t1 + 2 * args.gap, t1), t0), before.steps + 1
        finished = accepted & (t1 + 3 * args.gap >= args.end)
        status = control.status_after(jnp, t, proposal, finished, y_error < jnp.inf, steps >= args.max_steps)
        after = Progress(t, proposal, steps, status.astype(t.dtype), jnp.where(accepted, jumped, before.jumped))
        result = diffrax.RESULTS.where(
            status == control.RUNNING, diffrax.RESULTS.successful, diffrax.RESULTS.event_occurred
        )
        return accepted, t, _next_time(after, args), jumped, after, result


def _next_jump(t: Array, run: Run) -> Array:
    stops = run.jumps - run.gap
    return jnp.min(jnp.where(stops > t, stops, jnp.inf), initial=jnp.inf)


def _next_time(progress: Progress, run: Run) -> Array:
    jump = _next_jump(progress.t, run)
    return control.step_end(jnp, progress.t, progress.proposal, jnp.where(jump < run.times[-1], jump, run.times[-1]))


def _where(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
