"""One run on diffrax, as a function that JAX can compile, map and differentiate."""

import diffrax
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from hivjax.engine import control
from hivjax.engine.diffrax.solver import Controller, Progress, Run, State, Stepper, Structure
from hivjax.engine.methods.method import Method, Vector
from hivjax.engine.problem import Arrays, Problem, Status
from hivjax.model.types import States
from hivjax.model.values import START_TIME

# Each step looks at every output time of its solve, so a long grid is split over several solves.
_TIMES_PER_SOLVE = 128

Tolerances = tuple[jax.Array, jax.Array, jax.Array]  # rtol, atol and max_steps


def run_one(
    problem: Problem,
    method: Method,
    structure: Structure,
    times: jax.Array,
    inputs: Arrays,
    tolerances: Tolerances,
    adjoint: diffrax.AbstractAdjoint,
    loop_bound: int | None,
) -> tuple[States, jax.Array, jax.Array]:
    """Values as [time, ...], the status and the number of steps."""
    start, layout = problem.start(inputs), problem.states

    def flat(state: States) -> State:
        return layout.join(state) if structure.pattern is None else Vector(layout.scalars(state))

    def named(y: State) -> States:
        return layout.from_scalars(y.items) if isinstance(y, Vector) else layout.split(y)

    def cross(before: jax.Array, after: jax.Array, y: State, run: Run) -> State:
        assert problem.cross is not None
        return flat(problem.cross(before, after, named(y), run.inputs))

    term = diffrax.ODETerm(lambda t, y, run: flat(problem.rates(t, named(y), run.inputs)))
    solver = Stepper(method, structure, cross if problem.cross else None)
    t0, y0 = inputs[START_TIME], flat(start)
    end, gap = stop_gradient(control.interval(jnp, t0, times[-1]))
    jumps = problem.jumps(inputs) if problem.jumps else jnp.zeros(0, t0.dtype)
    rtol, atol, max_steps = tolerances
    atol = jax.tree.map(lambda part: control.absolute_tolerance(jnp, part, rtol, atol), stop_gradient(y0))
    run = Run(inputs, times, jumps, gap if jumps.size else jnp.zeros_like(gap), end, rtol, atol, max_steps)
    t = t0 + run.gap
    size, slope = (
        jnp.asarray(sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(part))) for part in (y0, term.vf(t, y0, run))
    )
    status = jnp.where(t0 <= times[0], control.RUNNING, float(Status.NOT_RUN)).astype(t.dtype)
    progress = Progress(
        t, stop_gradient(control.first_step(jnp, size, slope, t, end)), jnp.array(0), status, jnp.array(False)
    )

    def solve(carry: tuple[State, Progress], block: jax.Array) -> tuple[tuple[State, Progress], State]:
        y, progress = carry
        going = (progress.status == control.RUNNING) & (block[-1] > progress.t)
        solution = diffrax.diffeqsolve(
            term,
            solver,
            progress.t,
            jnp.where(going, block[-1], progress.t),
            None,
            y,
            run._replace(times=block),
            saveat=diffrax.SaveAt(t1=True, solver_state=True, controller_state=True),
            stepsize_controller=Controller(progress, method.order),
            adjoint=adjoint,
            max_steps=loop_bound,
            throw=False,
            made_jump=progress.jumped,
        )
        return (jax.tree.map(lambda saved: saved[0], solution.ys), solution.controller_state), solution.solver_state[1]

    solves = -(-len(times) // _TIMES_PER_SOLVE)
    if solves == 1:
        (_, progress), trace = solve((y0, progress), times)
    else:
        blocks = jnp.pad(times, (0, -len(times) % solves), mode="edge").reshape(solves, -1)
        (_, progress), traces = jax.lax.scan(solve, (y0, progress), blocks)
        trace = jax.tree.map(lambda part: jnp.concatenate(part, axis=-1)[..., : len(times)], traces)

    def observe(time: jax.Array, needed: State) -> Arrays:
        return problem.observe(time, named(_with_zeros(needed, structure, layout.size, time)), inputs)

    # A run of no length takes no step, so it is still running, and fine if its start is.
    unmoved = jnp.where(jnp.isnan(progress.proposal), Status.NOT_FINITE, Status.SUCCESS)
    status = jnp.where(progress.status == control.RUNNING, unmoved, progress.status).astype(jnp.int8)
    values = jax.vmap(observe, (0, -1))(times, trace)
    return {name: jnp.where(status == 0, value, jnp.nan) for name, value in values.items()}, status, progress.steps


def _with_zeros(needed: State, structure: Structure, size: int, like: jax.Array) -> State:
    """A whole state vector from the elements that the outputs read."""
    if structure.needed is None:
        return needed
    if isinstance(needed, Vector):
        known = dict(zip(structure.needed, needed.items, strict=True))
        return Vector(known.get(index, jnp.zeros_like(like)) for index in range(size))
    return jnp.zeros(size, needed.dtype).at[jnp.array(structure.needed, int)].set(needed)
