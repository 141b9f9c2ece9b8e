"""The engine's methods and step control as a diffrax solver.

diffrax supplies the loop and its adjoints. The solver keeps the time itself, so that it stops and crosses as the SIMD
back end does. It also writes its own dense output: diffrax's `SaveAt(ts=...)` would add a host callback, which does not
export for a GPU, and an inner loop, which is slow under `vmap`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from hivjax.engine import clock, control, locating, troughs
from hivjax.engine.clock import Clock
from hivjax.engine.diffrax.systems import ArraySystem, ScalarSystem, State, Tree, computed_once
from hivjax.engine.methods.method import Attempt, Method, Vector, interpolate
from hivjax.engine.problem import GAP, MODES, Arrays, Problem, Status
from hivjax.engine.troughs import Band, Care, Doubt
from hivjax.model.types import States
from hivjax.model.values import START_TIME

# diffrax's own time goes nowhere: each of its steps is from 0 to this, until the solver says that the run is over.
HALF_WAY = 0.5

Pattern = tuple[tuple[int, int], ...]


class Run(NamedTuple):
    """The `args` of a solve."""

    inputs: Arrays
    times: Array  # the output times of this solve
    rtol: Array
    atol: Array
    max_steps: Array
    care: Array


class Progress(NamedTuple):
    clock: Clock[Array]
    y: State
    slope: State
    modes: Array
    atol: Array  # by state
    band: Band[Array]
    doubt: Array
    negative: Array
    status: Array


class Piece(NamedTuple):
    """The dense output of a step from (t, y). It gives the outputs up to `reach`."""

    t: Array
    h: Array
    reach: Array
    y: State
    dense: Sequence[State]

    def at(self, times: Array) -> State:
        theta = (times - self.t) * (1 / self.h)
        theta -= stop_gradient(jnp.minimum(theta, 0.0))  # a run starts, and resumes from a crossing, a gap late
        return _between(self.y, self.dense, theta)


class Loop(NamedTuple):
    """The solver's state. `trace` holds the states at the output times up to `recorded`, as [state, time]."""

    progress: Progress
    trace: State
    recorded: Array


class Stepper(diffrax.AbstractAdaptiveSolver):
    problem: Problem = eqx.field(static=True)
    method: Method = eqx.field(static=True)
    pattern: Pattern | None = eqx.field(static=True, default=None)  # of the Jacobian, if the state is kept as scalars

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: diffrax.ODETerm) -> int:
        return self.method.order

    def func(self, terms: diffrax.ODETerm, t0: Array, y0: Array, args: Run) -> Array:
        return y0

    def init(self, terms: diffrax.ODETerm, t0: Array, t1: Array, y0: Array, args: Run) -> None:
        """Never called: `run_with_care` gives the first state."""

    def step(
        self, terms: diffrax.ODETerm, t0: Array, t1: Array, y0: Array, args: Run, solver_state: Loop, made_jump: Array
    ) -> tuple:
        progress, piece = self.advanced(solver_state.progress, args)
        covered = (args.times > solver_state.recorded) & (args.times <= piece.reach)
        y, dense = jax.tree.map(lambda part: part[:, None], (piece.y, piece.dense))
        values = piece._replace(y=y, dense=dense).at(jnp.where(covered, args.times, piece.t))
        recorded = stop_gradient(jnp.maximum(piece.reach, solver_state.recorded))
        loop = Loop(progress, where(covered, values, solver_state.trace), recorded)
        return y0, progress.status, dict(y0=y0, y1=y0), loop, diffrax.RESULTS.successful

    def begin(self, run: Run, last_time: Array) -> Progress:
        problem, switching, start = self.problem, self.problem.switching, run.inputs[START_TIME]
        now = stop_gradient(clock.start_clock(jnp, switching, start, last_time, run.care))
        now, named = now._replace(t=start + now.gap if switching else start), problem.start(run.inputs)
        modes, y = jnp.zeros(0, start.dtype), self.flat(named)
        if switching:
            modes = stop_gradient(switching.first_modes(now.t, named, run.inputs | {GAP: now.gap}))
        slope = self.flat(problem.rates(now.t, named, _inputs(run, now, modes)))
        start_values, none = _joined(y), jnp.zeros((), start.dtype)
        watched = np.arange(problem.states.size) < problem.watch.size
        atol = control.absolute_tolerance(jnp, start_values, run.rtol, run.atol)
        atol = jnp.where(watched, troughs.careful_tolerance(jnp, atol, run.care), atol)
        low, high = jnp.where(watched, atol * troughs.LEVEL, -jnp.inf), atol + jnp.inf
        now, running = now._replace(proposal=_first_step(y, slope, now)), none + control.RUNNING
        if switching:
            now = clock.foreseeing(jnp, switching, now, *switching.next_stop(now.t, named, _inputs(run, now, modes)))
        return _noting_faint_inflows(Progress(now, y, slope, modes, atol, Band(low, high), none, none, running))

    def flat(self, state: States) -> State:
        layout = self.problem.states
        return layout.join(state) if self.pattern is None else Vector(layout.scalars(state))

    def named(self, y: State) -> States:
        return self.problem.states.from_scalars(y.items) if isinstance(y, Vector) else self.problem.states.split(y)

    def advanced(
        self, progress: Progress, run: Run, anywhere: Callable[[Array], Array] = lambda truth: truth
    ) -> tuple[Progress, Piece]:
        """One step. In a batch `anywhere` looks across the samples, so that a crossing costs only when one has it."""
        # Watching what the last step left, and not this one's result, keeps XLA from computing that twice.
        before = self._watched(progress, _joined(progress.slope), run)
        switching, pattern = self.problem.switching, self.pattern
        now, y, inputs = before.clock, before.y, _inputs(run, before.clock, before.modes)
        t, h = control.step_end(jnp, now.t, now.proposal, clock.landing(jnp, switching, now))
        rates = jax.jit(lambda t, y, inputs: self.flat(self.problem.rates(t, self.named(y), inputs)))  # traced once
        held, one = functools.partial(rates, inputs=inputs), stop_gradient(run.rtol / run.rtol)
        system = ArraySystem(held, before.band.high < jnp.inf) if pattern is None else ScalarSystem(held, pattern, one)
        step = self.method.step(system, now.t, y, before.slope, h)
        trial = self._trial(*stop_gradient((before, step, t, run, inputs)), one)._replace(t=t)
        later, accepted, reach, crossing = clock.judge(jnp, switching, now, trial, run.rtol)
        status = clock.status(jnp, later, reach, trial.error, run.max_steps)
        later = later._replace(proposal=stop_gradient(later.proposal), aim=stop_gradient(later.aim))

        piece = Piece(now.t, h, reach, y, computed_once(step.dense, one))
        y, slope = where(accepted, (step.y, step.slope), (y, before.slope))
        doubt = jnp.where(accepted & system.growing & _has_fallen(before), Doubt.SURE, before.doubt)
        after = before._replace(clock=later, y=y, slope=slope, doubt=doubt, status=status)
        if switching:
            crosses = crossing & (status <= Status.SUCCESS) & (progress.status == control.RUNNING)

            def cross(short: Progress) -> Progress:
                return where(crosses, self._crossed(rates, run, short), short)

            after = jax.lax.cond(anywhere(crosses), cross, lambda same: same, after)
        status = jnp.where((after.doubt > 0) & (run.care == Care.ORDINARY), Status.UNRESOLVED, after.status)
        return after._replace(status=status.astype(t.dtype)), piece

    def _trial(self, before: Progress, step: Attempt, t: Array, run: Run, inputs: Arrays, one: Array) -> clock.Trial:
        def error_term(atol: Array, before: Array, after: Array, *errors: Array) -> Array:
            scale = atol + run.rtol * jnp.maximum(jnp.abs(before), jnp.abs(after))
            terms = jnp.where(jnp.isfinite(after), control.error_term(errors, 1 / scale), jnp.nan)
            return jnp.max(terms) if control.judges_worst(self.problem.states.size) else jnp.sum(terms)

        atol = Vector(before.atol) if isinstance(before.y, Vector) else before.atol
        terms = jax.tree.map(error_term, atol, before.y, step.y, *step.errors)
        error = functools.reduce(jnp.add, jax.tree.leaves(terms))
        now, h, zero, switching = before.clock, t - before.clock.t, None, self.problem.switching
        if switching and switching.locates:
            margins = jax.jit(lambda theta, y: switching.margins(now.t + h * theta, self.named(y), inputs))
            points = [
                before.y,
                *(_between(before.y, step.dense, at) for at in locating.POINTS[1:-1]),
                step.y,
            ]
            found, sizes = zip(*map(margins, locating.POINTS, points), strict=True)
            beyond = clock.look_ahead(jnp, now, h, run.rtol)
            zeros, terms = locating.first_zero(jnp, computed_once(found, one), sizes[0], beyond, run.rtol, run.atol)
            zero, error = zeros.min() / one, error + clock.resolving(jnp, now, h, terms.sum())
        error, limit = computed_once(error, one), control.error_limit(self.problem.states.size)
        power = control.SAFETY * (error / limit) ** control.exponent(self.method.order)
        return clock.Trial(t, error, limit, power / one, jnp.asarray(step.sound) / one > 0, zero)

    def _crossed(self, rates: Callable[..., State], run: Run, before: Progress) -> Progress:
        before = self.paused(before, run)
        now, switching = before.clock, self.problem.switching
        assert switching
        horizon, inputs = clock.horizon(jnp, switching, now, run.rtol), _inputs(run, now, before.modes)
        crossing = switching.cross(now.t, horizon, self.named(before.y), self.named(before.slope), inputs)
        t, named, modes, unsettled = crossing
        y, inputs = self.flat(named), _inputs(run, now, modes)
        fresh = _first_step(y, slope := rates(t, y, inputs), now)
        later, status = clock.past_crossing(
            jnp, switching, now, t, fresh, unsettled, _has_fallen(before), before.status
        )
        later = clock.foreseeing(jnp, switching, later, *switching.next_stop(t, named, inputs))
        after = _noting_faint_inflows(before._replace(clock=later, y=y, slope=slope, modes=modes, status=status))
        if not switching.resets:
            return after
        trend = troughs.trend(jnp, _joined(before.y), _joined(y), _joined(before.slope), stop_gradient(t - now.t))
        return self._watched(after, trend, run)

    def paused(self, progress: Progress, run: Run) -> Progress:
        """Watched once more, as a run ends or crosses."""
        progress = self._watched(progress, slope := _joined(progress.slope), run)
        returning = troughs.is_returning(_joined(progress.y), slope, progress.band.high, progress.clock.span).any()
        return progress._replace(doubt=jnp.where(returning & (not self.method.solves), Doubt.SURE, progress.doubt))

    def _watched(self, progress: Progress, slope: Array, run: Run) -> Progress:
        people = (y := _joined(progress.y))[np.array(self.problem.watch.counts, int)]
        depth, negative = troughs.negative_depth(abs(people).sum(), run.rtol, run.atol), progress.negative
        if people.size:
            first = jnp.where(people < -depth, np.arange(1, people.size + 1), people.size + 1).min()
            negative = jnp.where((negative == 0) & (first <= people.size), first, negative)
        band, risen = troughs.follow(jnp, y, slope, progress.atol, progress.band, depth)
        return progress._replace(band=band, doubt=jnp.maximum(progress.doubt, risen.any()), negative=negative)


class Controller(diffrax.AbstractStepSizeController):
    """Ends diffrax's loop when the solver's status, which arrives as the error, says so."""

    def wrap(self, direction: Array) -> "Controller":
        return self

    def init(self, terms: diffrax.ODETerm, t0: Array, *unused: object) -> tuple:
        return t0 + HALF_WAY, None

    def adapt_step_size(
        self, t0: Array, t1: Array, y0: Array, y1: Array, args: Run, status: Array, *unused: object
    ) -> tuple:
        results = diffrax.RESULTS
        return (
            True,
            t0,
            t1,
            False,
            None,
            results.where(status == control.RUNNING, results.successful, results.event_occurred),
        )


def where(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def _joined(state: State) -> Array:
    """As one array, which is only watched."""
    return stop_gradient(jnp.stack(state.items) if isinstance(state, Vector) else state)


def _noting_faint_inflows(progress: Progress) -> Progress:
    faint = troughs.is_faint(_joined(progress.y), _joined(progress.slope), progress.atol.min(), progress.clock.span)
    band = troughs.as_fallen(jnp, faint & (progress.band.low > -jnp.inf), progress.atol, progress.band)
    return progress._replace(band=band)


def _has_fallen(progress: Progress) -> Array:
    return jnp.isfinite(progress.band.high).any()


def _between(y: State, dense: Sequence[State], theta: Array | float) -> State:
    return interpolate(y, dense, theta)  # type: ignore[type-var]


def _inputs(run: Run, now: Clock[Array], modes: Array) -> Arrays:
    return run.inputs | {GAP: now.gap, MODES: modes}


def _first_step(y: State, slope: State, now: Clock[Array]) -> Array:
    size, speed = (
        jnp.asarray(sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(part))) for part in stop_gradient((y, slope))
    )
    return stop_gradient(control.first_step(jnp, size, speed, now.t, now.end))
