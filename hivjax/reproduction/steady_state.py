"""Where the uninfected states come to rest from a given start."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from hivjax.engine import control
from hivjax.engine.methods import RODAS5P
from hivjax.reproduction.matrices import Dense, Matrix

Rates = Callable[[jax.Array], jax.Array]

# A rate this far below the model's fastest is round-off, and what it acts on is conserved.
NEGLIGIBLE_RATE = 1e-13
_MAX_STEPS = 1000
_STEP_TOLERANCE = 1e-6
_NEAR_REST = 1e-5  # three steps of Newton's method then reach round-off


class Rest(NamedTuple):
    state: Matrix
    settled: Any
    growing: Any  # whether a small departure from it would grow


def linear_limit(slope: Matrix, inflow: Matrix, start: Matrix, unread: np.ndarray, other_rate: Any) -> Rest:
    """The limit of u' = slope u + inflow from `start`, which keeps every total that those rates conserve.

    An `unread` state need not settle, and keeps its start if it does not. `other_rate` is any other rate of the model.
    """
    kind, size = type(slope), slope.shape[0]
    floor = NEGLIGIBLE_RATE * stop_gradient(slope.diagonal().map(jnp.abs).total() + other_rate)
    ones = kind.constant(np.ones((size, 1)))
    solve, free, _, growing = slope.map(jnp.negative).factorise(ones.map(lambda one: one * floor))
    # With G for `solve` and D for `free`, the columns of G D span the line of rest states and the rows of D G are
    # the conserved totals. Move along the first until the second have their starting values.
    particular, directions = solve(inflow), solve(free)
    overlap = free @ solve(directions) + (kind.constant(np.eye(size)) - free)
    along = overlap.factorise(ones.map(lambda one: one * 0.0)).solve(free @ solve(start - particular))
    state = particular + directions @ along

    noise = 10 * floor * (state.map(jnp.abs).total() + start.map(jnp.abs).total() + 1)
    moving = (slope @ state + inflow).map(lambda rate: ~(jnp.abs(rate) <= noise))
    ignored = kind.constant(unread[:, None])
    settled = ~moving.map(lambda flag, spared: flag & (spared == 0), ignored).any()
    return Rest(state.map(_tidied, start, moving), settled, growing)


def nonlinear_limit(rates: Rates, start: jax.Array, unread: np.ndarray, other_rate: Any) -> tuple[jax.Array, Any]:
    """Integrates until the linearised rates have the same limit from `start`, which then carries the derivatives.

    A rest state that depends on the path to it, and not only on conserved totals, does not count as settled.
    """

    def newton(u: jax.Array) -> tuple[jax.Array, Any]:
        slope = jax.jacfwd(rates)(u)
        inflow = Dense.column([rates(u) - slope @ u])
        rest = linear_limit(Dense(slope), inflow, Dense.column([start]), unread, other_rate)
        return rest.state.values[:, 0], rest.settled

    def at_rest(u: jax.Array, peak: jax.Array) -> Any:
        limit, settled = newton(u)
        return settled & (unread | (jnp.abs(limit - u) <= _NEAR_REST * _sizes(u, peak))).all()

    def advance(run: _Run) -> _Run:
        step = RODAS5P.step(_System(rates), 0.0, run.u, rates(run.u), run.h)
        scale = _STEP_TOLERANCE * _sizes(jnp.maximum(jnp.abs(run.u), jnp.abs(step.y)), run.peak)
        error = jnp.max(jnp.where(unread, 0.0, step.errors[0] / scale) ** 4)
        accepted = error <= 1
        h = control.next_proposal(
            jnp, run.h, run.h, control.SAFETY * error ** control.exponent(RODAS5P.order), accepted, False
        )
        u = jnp.where(accepted, step.y, run.u)
        peak = jnp.maximum(run.peak, jnp.abs(u))
        return stop_gradient(_Run(u, peak, h, run.steps + 1, at_rest(u, peak)))

    first = 1e-3 / (jnp.abs(jax.jacfwd(rates)(start).diagonal()).sum() + other_rate + 1e-12)
    begun = stop_gradient(_Run(start, jnp.abs(start), first, jnp.zeros(()), jnp.asarray(False)))
    run = jax.lax.while_loop(lambda run: ~run.done & (run.steps < _MAX_STEPS), advance, begun)
    # A rest state that depends on its path passes for unique until its slopes vanish, and then Newton's steps stray.
    rest, steps = jax.lax.scan(lambda u, _: (newton(u)[0],) * 2, run.u, length=3)
    return rest, run.done & (unread | (jnp.abs(steps - run.u) <= 2 * _NEAR_REST * _sizes(run.u, run.peak))).all()


class _Run(NamedTuple):
    u: Any
    peak: Any
    h: Any
    steps: Any
    done: Any


class _System(NamedTuple):
    """For the engine's Rosenbrock step, without the LAPACK and diffrax that the engine's own array system needs."""

    function: Rates

    def rates(self, t: Any, y: Any) -> Any:
        return self.function(y)

    def linearise(self, t: Any, y: Any, shift: Any) -> tuple[Callable[[Any], Any], Any, Any]:
        matrix = Dense(shift * np.eye(len(y)) - jax.jacfwd(self.function)(y))
        solve = matrix.factorise(Dense(jnp.zeros((len(y), 1)))).solve
        return lambda right: solve(Dense(right)).values, None, True


def _sizes(u: jax.Array, peak: jax.Array) -> jax.Array:
    """A state that decays is judged against its own peak, so that a small one that is still growing is not missed."""
    return jnp.abs(u) + 1e-3 * peak + 1e-10 * jnp.abs(u).max() + 1e-100


def _tidied(value: Any, start: Any, moving: Any) -> Any:
    """What round-off leaves of a state that dies out is exactly zero, so that no ratio is made of it."""
    residue = jnp.where(jnp.abs(value) <= 1e-14 * (1 + jnp.abs(start)), stop_gradient(value), 0.0)
    return jnp.where(moving, start, value - residue)
