"""Where the uninfected states come to rest from a given start."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from hivjax.engine import control
from hivjax.engine.methods import RODAS5P
from hivjax.engine.problem import Status
from hivjax.model.types import Array, Number
from hivjax.reproduction.matrices import anywhere, constant, each, factorise

OfVector = Callable[[jax.Array], jax.Array]

# A rate this far below the model's fastest is round-off, and what it acts on is conserved.
NEGLIGIBLE_RATE = 1e-13
_MAX_STEPS = 1200
_STEP_TOLERANCE = 1e-6
_NEAR_REST = 1e-5  # three steps of Newton's method then reach round-off


class Rest(NamedTuple):
    state: Array
    settled: jax.Array
    growing: jax.Array  # whether a small departure from it would grow
    unique: jax.Array  # whether no total of the states that are read is conserved


def linear_limit(slope: Array, inflow: Array, start: Array, unread: np.ndarray, other_rate: jax.Array) -> Rest:
    """The limit of u' = slope u + inflow from `start`, which keeps every total that those rates conserve.

    An `unread` state need not settle, and keeps its start if it does not. `other_rate` is any other rate of the model.
    """
    sparse, size = slope.dtype == object, len(slope)
    floor = NEGLIGIBLE_RATE * stop_gradient(each(jnp.abs, slope.diagonal()).sum() + other_rate)
    identity, floors = constant(np.eye(size), sparse), each(lambda one: one * floor, constant(np.ones(size), sparse))
    solve, shifted, growing = factorise(-slope, floors)
    free = each(lambda one, flag: jnp.where(flag, one, 0.0), identity, shifted)
    # With G for `solve` and D for `free`, the columns of G D span the line of rest states and the rows of D G are
    # the conserved totals. Move along the first until the second have their starting values.
    particular, directions = solve(inflow), solve(free)
    overlap = free @ solve(directions) + (identity - free)
    state = particular + directions @ factorise(overlap, np.zeros(size)).solve(free @ solve(start - particular))

    noise = 10 * floor * (each(jnp.abs, state).sum() + each(jnp.abs, start).sum() + 1)
    moving = each(lambda rate: ~(jnp.abs(rate) <= noise), slope @ state + inflow)
    settled, unique = (~anywhere(jnp.logical_and, flags, ~unread) for flags in (moving, shifted))
    return Rest(each(_tidied, state, start, moving), settled, growing, unique)


def nonlinear_limit(
    rates: OfVector, newton: Callable[[jax.Array], Rest], start: jax.Array, unread: np.ndarray, other_rate: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Integrates until the linearised rates have the same limit from `start`, which then carries the derivatives.

    `newton` gives that limit for the rates linearised at a point.
    A rest state that depends on the path to it, and not only on conserved totals, does not count as settled.
    """
    zero = jnp.zeros(())  # the time at every step, since the rates do not read it

    def at_rest(u: jax.Array, peak: jax.Array) -> jax.Array:
        limit, settled, *_ = newton(u)
        return settled & (unread | (jnp.abs(limit - u) <= _NEAR_REST * _sizes(u, peak))).all()

    def advance(run: _Approach) -> _Approach:
        step = RODAS5P.step(_AutonomousSystem(rates), zero, run.u, rates(run.u), run.h)
        tolerance = _STEP_TOLERANCE * _sizes(jnp.maximum(jnp.abs(run.u), jnp.abs(step.y)), run.peak)
        terms = control.error_term(step.errors[:1], 1 / tolerance)  # the others are of dense output
        error = jnp.where(unread, 0.0, terms).sum() / control.error_limit(len(start))
        power = control.SAFETY * error ** control.exponent(RODAS5P.order)
        h = control.next_proposal(jnp, run.h, run.h, power, error <= 1, False)
        u = jnp.where(error <= 1, step.y, run.u)
        peak, steps = jnp.maximum(run.peak, jnp.abs(u)), run.steps + 1
        status = control.status_after(jnp, zero, h, at_rest(u, peak), error < jnp.inf, steps >= _MAX_STEPS)
        return stop_gradient(_Approach(u, peak, h, steps, status))

    # The first step is short beside the fastest rate, or it could leap to an unstable rest state.
    fastest = jnp.abs(jax.jacfwd(rates)(start).diagonal()).sum() + other_rate + 1e-12
    first = control.first_step(jnp, start @ start, jnp.sum(rates(start) ** 2), zero, 0.1 / fastest)
    begun = stop_gradient(_Approach(start, jnp.abs(start), first, zero, jnp.asarray(control.RUNNING)))
    run = jax.lax.while_loop(lambda run: run.status == control.RUNNING, advance, begun)
    # A rest state that depends on its path passes for unique until its slopes vanish, and then Newton's steps stray.
    rest, steps = jax.lax.scan(lambda u, _: (jnp.asarray(newton(u).state),) * 2, run.u, length=3)
    stayed = unread | (jnp.abs(steps - run.u) <= 2 * _NEAR_REST * _sizes(run.u, run.peak))
    return rest, (run.status == Status.SUCCESS) & stayed.all()


class _Approach(NamedTuple):
    u: jax.Array
    peak: jax.Array
    h: jax.Array
    steps: jax.Array
    status: jax.Array


class _AutonomousSystem(NamedTuple):
    """For the engine's Rosenbrock step, without the LAPACK and diffrax that the engine's own array system needs."""

    function: OfVector

    def rates(self, t: Number, y: jax.Array) -> jax.Array:
        return self.function(y)

    def linearise(self, t: Number, y: jax.Array, shift: jax.Array) -> tuple[Callable[[Array], Array], None, bool]:
        return factorise(shift * np.eye(len(y)) - jax.jacfwd(self.function)(y), np.zeros(len(y))).solve, None, True


def _sizes(u: jax.Array, peak: jax.Array) -> jax.Array:
    """A state that decays is judged against its own peak, so that a small one that is still growing is not missed."""
    return jnp.abs(u) + 1e-3 * peak + 1e-10 * jnp.abs(u).max() + 1e-100


def _tidied(value: Array, start: Array, moving: Array) -> jax.Array:
    """What round-off leaves of a state that dies out is exactly zero, so that no ratio is made of it."""
    residue = jnp.where(jnp.abs(value) <= 1e-14 * (1 + jnp.abs(start)), stop_gradient(value), 0.0)
    return jnp.where(moving, start, value - residue)
