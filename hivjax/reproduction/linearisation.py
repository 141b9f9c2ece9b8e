"""The next-generation matrix of one run and its spectral radius, in pure JAX.

The method is that of van den Driessche and Watmough (2002). F is the Jacobian of the new infections with respect to
the infected states, V that of every other change in them with its sign reversed, both at the disease-free state.
R0 is the spectral radius of F V⁻¹, and only the states that receive new infections add to it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from hivjax.compiler.pruning import pruned
from hivjax.model.model import Model, cached
from hivjax.model.per_model import per_model
from hivjax.model.types import Array, States
from hivjax.model.values import Values
from hivjax.reproduction.compartments import Flows, compartments, flows, jacobian, vector
from hivjax.reproduction.dependence import JUST_POSITIVE, STEEP, dependence
from hivjax.reproduction.disease_free import disease_free_state, settles_apart, settles_in_scalars
from hivjax.reproduction.faults import Fault
from hivjax.reproduction.matrices import anywhere, constant, each, factorise, suits_sparse
from hivjax.reproduction.perron import MAX_UNROLLED, irreducible_blocks, spectral_radius
from hivjax.reproduction.steady_state import NEGLIGIBLE_RATE

_ROUND_OFF = 1e-9
_MAX_SHORT_STATES = 12


class GenerationStructure(NamedTuple):
    receiving: list[int]  # the infected elements that new infections enter
    blocks: list[list[int]]  # positions in `receiving` that can all infect one another
    unrolls: bool  # whether the whole computation can be scalar code, once `run_batch` has found any REST
    short: bool  # whether that code is so short that its derivatives, too, compile quickly
    fuses: bool  # whether XLA, which repeats the work behind each element taken from an array, also runs it well


class NextGeneration(NamedTuple):
    disease_free: States
    transmission: Array  # F
    transition: Array  # V
    generation: Array  # F V⁻¹, on the receiving states
    r0: jax.Array  # NaN, with NaN derivatives, if there is a fault
    fault: jax.Array


@per_model
def generation_structure(model: Model) -> GenerationStructure:
    structure = dependence(model)
    receiving = np.flatnonzero(structure.new.any(axis=1)).tolist() or [0]
    pattern = structure.new | structure.infected
    blocks, sparse = irreducible_blocks(pattern, receiving), suits_sparse(pattern, len(receiving))
    unrolls = sparse and max(map(len, blocks)) <= MAX_UNROLLED and (settles_in_scalars(model) or settles_apart(model))
    scalar_states = all(model.shapes[name] == () for name in model.states)
    short = unrolls and len(pattern) + len(structure.unread) <= _MAX_SHORT_STATES and max(map(len, blocks)) <= 2
    fuses = short and settles_in_scalars(model) and (scalar_states or len(receiving) == 1)
    return GenerationStructure(receiving, blocks, unrolls, short, fuses)


def r0_and_fault(model: Model, p: Values, scalars: bool, rest: jax.Array | None = None) -> tuple[jax.Array, jax.Array]:
    """The part of `linearise` that most callers need, traced once per model."""

    def compute(values: States, rest: jax.Array | None) -> tuple[jax.Array, jax.Array]:
        found = linearise(model, Values(values), scalars, rest=rest)
        return found.r0, found.fault

    traced = cached(model, ("R0 and fault", scalars), lambda: jax.jit(pruned(compute) if scalars else compute))
    return traced(dict(vars(p)), rest)


def linearise(
    model: Model, p: Values, scalars: bool = False, state: States | None = None, rest: jax.Array | None = None
) -> NextGeneration:
    """At the disease-free state, or at `state`. `rest` is as `disease_free_state` takes it.

    `scalars` asks for scalar code, which runs faster and compiles more slowly. The model's structure must unroll.
    """
    (infected, uninfected), structure = compartments(model), dependence(model)
    receiving, blocks = generation_structure(model)[:2]
    rates, new = flows(model, model.rates, p), flows(model, model.new_infections, p)
    y, found = disease_free_state(model, p, scalars, rest) if state is None else (state, jnp.asarray(True))
    near = just_infected(model, rates, y, scalars)
    transmission = jacobian(infected, new, near, structure.new, scalars)
    growth = jacobian(infected, rates, near, structure.infected, scalars)
    transition = transmission - growth

    sizes = each(jnp.abs, transmission.diagonal()) + each(jnp.abs, growth.diagonal())
    solve, singular, growing = factorise(transition, each(lambda size: NEGLIGIBLE_RATE * stop_gradient(size), sizes))
    time_spent = solve(constant(np.eye(infected.size)[:, receiving], scalars))
    generation = transmission[np.array(receiving)] @ time_spent
    # Where nothing transmits R0 is 0, even if nobody is ever removed. Its slope is then unknown, as that of √0 is.
    never_removed, transmitted = anywhere(lambda flag: flag, singular), each(jnp.abs, transmission).sum() + 0.0
    radius = spectral_radius(generation, blocks) * jnp.where(never_removed, 0.0, 1.0)
    radius += jnp.where(never_removed, jnp.sqrt(jnp.where(never_removed, transmitted, 1.0)), 0.0)

    people = sum(jnp.abs(y[name]).sum() for name in uninfected.shapes)
    no_flow = 1e-2 * NEGLIGIBLE_RATE * stop_gradient(sizes.sum() + 0.0) * people
    arriving, changing = (vector(infected, function(y), scalars) for function in (new, rates))
    # With every other state occupied, infection that still appears comes from a state that `infected` leaves out.
    unexplained = vector(infected, rates(y | {name: y[name] + people for name in uninfected.shapes}), scalars)
    least = -_ROUND_OFF * (1 + each(jnp.abs, generation).sum())
    faults = {
        Fault.UNSETTLED: ~found,
        Fault.NEW_INFECTIONS_REMAIN: anywhere(lambda flow: jnp.abs(flow) > no_flow, arriving),
        Fault.INFECTED_ARRIVE: anywhere(lambda flow: jnp.abs(flow) > no_flow, changing),
        Fault.NOT_FINITE: ~jnp.isfinite(transition.sum() + changing.sum() + radius),
        Fault.MISMATCH: anywhere(_claims_too_much, transmission, transition, 1 - np.eye(infected.size)),
        Fault.SINGULAR: never_removed & (transmitted > 0),
        Fault.GROWING: growing,
        Fault.NEGATIVE: anywhere(lambda cases: cases < least, generation),
        Fault.UNLISTED: anywhere(lambda flow: jnp.abs(flow) > 1e3 * no_flow, unexplained),
    }
    fault = jnp.zeros(())
    for code, present in reversed(faults.items()):
        fault = jnp.where(present, float(code), fault)
    return NextGeneration(y, transmission, transition, generation, radius * jnp.where(fault == 0, 1.0, jnp.nan), fault)


def just_infected(model: Model, rates: Flows, y: States, scalars: bool) -> States:
    """The point at which to take the slopes at the disease-free state `y`."""
    if not dependence(model).kinked:
        return y
    infected, probe = compartments(model)[0], {name: value + JUST_POSITIVE for name, value in y.items()}
    slopes = each(jnp.abs, jacobian(infected, rates, stop_gradient(probe), dependence(model).infected, scalars))
    levels = each(lambda total: jnp.where(total > STEEP, 0.0, JUST_POSITIVE), slopes.sum(axis=0) + 0.0)
    return y | (infected.from_scalars(list(levels)) if scalars else infected.split(jnp.asarray(levels)))


def _claims_too_much(transmission: Array, transition: Array, off_diagonal: Array) -> Array:
    """Whether new infections bring more from one state to another than the rates do."""
    return (transmission > 0) & (transition * off_diagonal > _ROUND_OFF * transmission)
