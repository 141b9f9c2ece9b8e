"""The next-generation matrix of one run and its spectral radius, in pure JAX.

The method is that of van den Driessche and Watmough (2002). F is the Jacobian of the new infections with respect to
the infected states, V that of every other change in them with its sign reversed, both at the disease-free state.
R0 is the spectral radius of F V⁻¹, and only the states that receive new infections add to it.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from hivjax.engine.problem import Arrays
from hivjax.model.model import Model, cached
from hivjax.model.values import Values
from hivjax.reproduction.compartments import flows, infected_part, uninfected_part
from hivjax.reproduction.dependence import JUST_POSITIVE, dependence
from hivjax.reproduction.disease_free import disease_free_state, settles_in_scalars
from hivjax.reproduction.matrices import Dense, Matrix, Sparse, kind_for
from hivjax.reproduction.perron import MAX_UNROLLED, irreducible_blocks, reachable, spectral_radius
from hivjax.reproduction.steady_state import NEGLIGIBLE_RATE

_ROUND_OFF = 1e-9
_MAX_SHORT_STATES = 12


class Fault(enum.IntEnum):
    """Why a run has no R0. Of several, the first is reported."""

    NONE = 0
    UNSETTLED = 1
    NEW_INFECTIONS_REMAIN = 2
    INFECTED_ARRIVE = 3
    NOT_FINITE = 4
    MISMATCH = 5
    SINGULAR = 6
    GROWING = 7
    NEGATIVE = 8
    UNLISTED = 9


class Layout(NamedTuple):
    receiving: list[int]  # the infected elements that new infections enter
    blocks: list[list[int]]  # positions in `receiving` that can all infect one another
    unrolls: bool  # whether the whole computation can be scalar code without loops
    short: bool  # whether that code is so short that its derivatives, too, compile quickly
    fuses: bool  # whether XLA, which repeats the work behind each element taken from an array, also runs it well


class Linearisation(NamedTuple):
    disease_free: Arrays
    transmission: Matrix  # F
    transition: Matrix  # V
    generation: Matrix  # F V⁻¹, on the receiving states
    r0: Any  # NaN, with NaN derivatives, if there is a fault
    fault: Any


def layout(model: Model) -> Layout:
    def build() -> Layout:
        structure = dependence(model)
        receiving = np.flatnonzero(structure.new.any(axis=1)).tolist() or [0]
        pattern = structure.new | structure.infected
        causes = structure.new.astype(np.float32) @ reachable(pattern).astype(np.float32) > 0
        blocks, kind = irreducible_blocks(causes[np.ix_(receiving, receiving)]), kind_for(pattern, len(receiving))
        unrolls = kind is not Dense and max(map(len, blocks)) <= MAX_UNROLLED and settles_in_scalars(model)
        scalar_states = all(model.shapes[name] == () for name in model.states)
        short = unrolls and len(pattern) + len(structure.unread) <= _MAX_SHORT_STATES and max(map(len, blocks)) <= 2
        return Layout(receiving, blocks, unrolls, short, short and (scalar_states or len(receiving) == 1))

    return cached(model, "next-generation layout", build)


def r0_and_fault(model: Model, p: Values, scalars: bool) -> tuple[jax.Array, jax.Array]:
    """The part of `linearise` that most callers need, traced once per model."""

    def compute(values: Arrays) -> tuple[jax.Array, jax.Array]:
        found = linearise(model, Values(values), scalars)
        return found.r0, found.fault

    return cached(model, ("R0 and fault", scalars), lambda: jax.jit(compute))(dict(vars(p)))


def linearise(model: Model, p: Values, scalars: bool = False) -> Linearisation:
    """`scalars` asks for scalar code, which runs faster and compiles more slowly. The model's layout must unroll."""
    infected, structure, kind = infected_part(model), dependence(model), Sparse if scalars else Dense
    receiving, blocks = layout(model)[:2]
    rates, new = flows(model, model.rates, p), flows(model, model.new_infections, p)
    y, found = disease_free_state(model, p, scalars)
    near = y | infected.filled(JUST_POSITIVE) if structure.kinked else y
    transmission = infected.jacobian(new, near, structure.new, kind)
    growth = infected.jacobian(rates, near, structure.infected, kind)
    transition = transmission - growth

    sizes = (transmission.diagonal().map(jnp.abs) + growth.diagonal().map(jnp.abs)).map(stop_gradient)
    solve, _, singular, growing = transition.factorise(sizes.map(lambda size: NEGLIGIBLE_RATE * size))
    time_spent = solve(kind.constant(np.eye(infected.size)[:, receiving]))
    generation = transmission.block(receiving, range(infected.size)) @ time_spent
    radius = spectral_radius(generation, blocks)

    people = sum(jnp.abs(part).sum() for part in uninfected_part(model).parts(y))
    no_flow = 1e-2 * NEGLIGIBLE_RATE * sizes.total() * people
    arriving, changing = (kind.column(infected.parts(function(y))) for function in (new, rates))
    # With every other state occupied, infection that still appears comes from a state that `infected` leaves out.
    crowded = y | {name: y[name] + people for name in uninfected_part(model).shapes}
    unexplained = kind.column(infected.parts(rates(crowded)))
    off_diagonal = kind.constant(1 - np.eye(infected.size))
    least = -_ROUND_OFF * (1 + generation.map(jnp.abs).total())
    faults = {
        Fault.UNSETTLED: ~found,
        Fault.NEW_INFECTIONS_REMAIN: arriving.map(lambda flow: jnp.abs(flow) > no_flow).any(),
        Fault.INFECTED_ARRIVE: changing.map(lambda flow: jnp.abs(flow) > no_flow).any(),
        Fault.NOT_FINITE: ~jnp.isfinite(transition.total() + changing.total() + radius),
        Fault.MISMATCH: transmission.map(_claims_too_much, transition, off_diagonal).any(),
        Fault.SINGULAR: singular,
        Fault.GROWING: growing,
        Fault.NEGATIVE: generation.map(lambda cases: cases < least).any(),
        Fault.UNLISTED: unexplained.map(lambda flow: jnp.abs(flow) > 1e3 * no_flow).any(),
    }
    fault = jnp.zeros(())
    for code, present in reversed(faults.items()):
        fault = jnp.where(present, float(code), fault)
    return Linearisation(y, transmission, transition, generation, radius * jnp.where(fault == 0, 1.0, jnp.nan), fault)


def _claims_too_much(transmission: Any, transition: Any, off_diagonal: Any) -> Any:
    """Whether new infections bring more from one state to another than the rates do."""
    return (transmission > 0) & (transition * off_diagonal > _ROUND_OFF * transmission)
