"""One run on diffrax, as a function that JAX can compile, map and differentiate."""

import diffrax
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from hivjax.engine import control, troughs
from hivjax.engine.diffrax.solver import HALF_WAY, Controller, Loop, Progress, Run, Stepper, where
from hivjax.engine.diffrax.systems import State
from hivjax.engine.problem import Arrays, Solved, Status
from hivjax.engine.troughs import Care, Doubt
from hivjax.model.values import START_TIME

# Each step looks at every output time of its solve, so a long grid is split over several solves.
_TIMES_PER_SOLVE = 128


def run_with_care(solver: Stepper, run: Run, adjoint: diffrax.AbstractAdjoint, loop_bound: int | None) -> Solved:
    """A run, and another with care if it is in doubt. One copy of the code serves both. Values are [time, ...]."""

    def attempt(earlier: Solved, care: jax.Array) -> tuple[Solved, None]:
        checking = care == Care.LESS_DEEP
        wanted = jnp.where(checking, (earlier.doubt == Doubt.RISEN) & (earlier.status == 0), earlier.doubt > 0)
        later = _observed(solver, run, *_traced(solver, run._replace(care=care), adjoint, loop_bound, wanted))
        moved = [troughs.differ(value, later.values[name], run.atol).any() for name, value in earlier.values.items()]
        checked = earlier._replace(doubt=jnp.where(wanted & (later.status == 0), jnp.array(moved).any(), earlier.doubt))
        return where(wanted & ~checking, later, checked), None

    start = solver.begin(run, run.times[-1])
    blank = _observed(solver, run, start._replace(doubt=start.doubt + 1), _blank_trace(start.y, run.times))
    cares = jnp.array([Care.ORDINARY, Care.CAREFUL, Care.LESS_DEEP], float)
    solved, _ = jax.lax.scan(attempt, stop_gradient(blank), cares)
    status = jnp.where((solved.doubt > 0) & (solved.status == 0), Status.UNRESOLVED, solved.status).astype(jnp.int8)
    return failed_as_nan(solved._replace(status=status))


def _traced(
    solver: Stepper, run: Run, adjoint: diffrax.AbstractAdjoint, loop_bound: int | None, wanted: jax.Array
) -> tuple[Progress, State]:
    """The end of a run, and the states at its times."""
    times, zero = run.times, jnp.zeros((), run.times.dtype)
    first = solver.begin(run, times[-1])
    status = jnp.where(wanted & (run.inputs[START_TIME] <= times[0]), Status.SUCCESS, Status.NOT_RUN)

    def solve(carry: tuple[Progress, jax.Array], block: jax.Array) -> tuple[tuple[Progress, jax.Array], State]:
        progress, done = carry
        going, last = (progress.status == Status.SUCCESS) & (block[-1] > done), stop_gradient(block[-1])
        now = progress.clock._replace(end=jnp.where(last < times[-1], last, first.clock.end))
        progress = progress._replace(clock=now, status=jnp.where(going, control.RUNNING, progress.status))
        loop = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, args: y),
            solver,
            zero,
            jnp.where(going, zero + 2 * HALF_WAY, zero),
            None,
            zero,
            run._replace(times=block),
            saveat=diffrax.SaveAt(t1=True, solver_state=True),
            stepsize_controller=Controller(),
            adjoint=adjoint,
            max_steps=loop_bound,
            throw=False,
            solver_state=Loop(progress, _blank_trace(progress.y, block), zero - jnp.inf),
        ).solver_state
        return (loop.progress, last), loop.trace

    solves, start = (
        -(-len(times) // _TIMES_PER_SOLVE),
        (first._replace(status=status.astype(zero.dtype)), zero - jnp.inf),
    )
    if solves == 1:
        (progress, _), trace = solve(start, times)
    else:
        blocks = jnp.pad(times, (0, -len(times) % solves), mode="edge").reshape(solves, -1)
        (progress, _), traces = jax.lax.scan(solve, start, blocks)
        trace = jax.tree.map(
            lambda part: jnp.moveaxis(part, 0, -2).reshape(*part.shape[1:-1], -1)[..., : len(times)], traces
        )
    return concluded(solver, run, progress), trace


def concluded(solver: Stepper, run: Run, progress: Progress) -> Progress:
    """With the doubts that only a run's end can show."""
    progress = where(progress.status == Status.SUCCESS, solver.paused(progress, run), progress)
    hangs = (progress.status == Status.SUCCESS) & _hangs_on_fallen(solver, *stop_gradient((run, progress)))
    doubt = jnp.where(hangs, Doubt.SURE, progress.doubt)
    status = jnp.where((doubt > 0) & (run.care == Care.ORDINARY), Status.UNRESOLVED, progress.status)
    return progress._replace(doubt=doubt, status=status)


def _hangs_on_fallen(solver: Stepper, run: Run, last: Progress) -> jax.Array:
    def outputs(times: int) -> list[jax.Array]:
        y = troughs.nudged(jnp, solver.problem.states.join(solver.named(last.y)), last.atol, last.band.high, times)
        kept = solver.problem.watch.observe(last.clock.t, solver.named(y), run.inputs)
        return [jnp.concatenate(list(map(jnp.ravel, kept.values())))]

    return troughs.hangs_on_fallen(list(map(outputs, range(3))), run.rtol, run.atol).any()


def _observed(solver: Stepper, run: Run, progress: Progress, trace: State) -> Solved:
    def observe(time: jax.Array, y: State) -> Arrays:
        return solver.problem.observe(time, solver.named(y), run.inputs)

    status, values = progress.status.astype(jnp.int8), jax.vmap(observe, (0, -1))(run.times, trace)
    return failed_as_nan(Solved(values, status, progress.clock.steps, progress.doubt, progress.negative))


def failed_as_nan(solved: Solved) -> Solved:
    return solved._replace(
        values=jax.tree.map(lambda value: jnp.where(solved.status == 0, value, jnp.nan), solved.values)
    )


def _blank_trace(y: State, times: jax.Array) -> State:
    return jax.tree.map(lambda part: part[:, None] + jnp.zeros_like(times), y)
