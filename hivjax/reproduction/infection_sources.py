"""Which uninfected states the people (or needles, or vectors) in each infected state came from.

It is found once per model, by probing the rates at parameters near the defaults with none of them zero.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.compiler.interpreter import in_haste
from hivjax.engine.simd.agreement import probe_inputs
from hivjax.model.inputs import bind, initial_state, range_of
from hivjax.model.model import Model
from hivjax.model.per_model import per_model
from hivjax.model.state_vector import StateVector
from hivjax.model.types import Batch, States
from hivjax.reproduction.compartments import compartments, flows

EMPTY = 1e-30  # not 0, which would make 0/0 of a frequency
LEAST_SIZE = 0.01
ROUND_OFF = 1e-13


def nearby_parameters(model: Model) -> Batch:
    """A batch: the defaults, then allowed values near them."""
    probes = probe_inputs(model.parameters, frozenset())
    return {name: np.clip(values, *range_of(model, name)) for name, values in probes.items()}


@per_model
def origins(model: Model) -> np.ndarray:
    """Truth values by [uninfected, infected]. A column is empty for a reservoir, or for a share with no complement."""
    infected, uninfected = compartments(model)
    both = StateVector(uninfected.shapes | infected.shapes)
    count, probes = uninfected.size, nearby_parameters(model)
    parameters = {name: values[1] for name, values in probes.items()}

    def rates(y: jax.Array, parameters: States) -> jax.Array:
        return both.join(flows(model, model.rates, bind(model, parameters))(both.split(y)))

    def scaled(factors: jax.Array, parameters: States) -> tuple[jax.Array, jax.Array]:
        y = factors * jnp.maximum(both.join(initial_state(model, bind(model, parameters))), LEAST_SIZE)
        return y, rates(y, parameters)

    compiled = in_haste(scaled, (0, None))

    def at(present: np.ndarray, infection: float) -> tuple[np.ndarray, np.ndarray]:
        """States and rates, with one row for each row of the uninfected states that are `present`."""
        sizes = np.where(np.broadcast_to(present, (count, count)), 1.0, EMPTY)
        y, found = compiled(np.hstack([sizes, np.full((count, infected.size), infection)]), parameters)
        return np.asarray(y), np.asarray(found)

    def gains(absent: np.ndarray) -> np.ndarray:
        """By [uninfected, infected]: whether the second gains when the first is the only one of `absent` to return."""
        return _sign_of_sum(at(~absent | alone, 1)[1], -at(~absent, 1)[1])[:, count:] > 0

    # Infection drains a state if it loses, and an infected state gains, by a flow that needs both to be present.
    alone, everyone = np.eye(count, dtype=bool), np.array(True)
    joint = _sign_of_sum(at(everyone, 1)[1], -at(~alone, 1)[1], -at(everyone, 0)[1], at(~alone, 0)[1])
    losing = joint.diagonal() < 0
    drained = losing & (joint[:, count:] > 0).any(axis=1)
    # A partly protected group adds infections only once the others are gone: among them it dilutes the infected.
    drained |= losing & gains(losing).any(axis=1)
    emptied, links = at(~drained, 1)[0], drained[:, None] & gains(drained)
    if links.any() and not links.any(axis=0).all():
        jacobian = in_haste(jax.jacfwd(rates))
        moves = _transfers(lambda p: np.asarray(jacobian(emptied[0], p))[:, count:], parameters, probes)
        while (inherited := (links @ moves.T) & ~links.any(axis=0)).any():
            links |= inherited
    return links


def _transfers(jacobian: Callable[[Batch], np.ndarray], parameters: Batch, probes: Batch) -> np.ndarray:
    """Whether individuals move from infected state k to j, by [j, k].

    What k merely produces, such as virus or contaminated needles, shows by being more than k loses,
    or by depending only on parameters that neither act on k's loss nor take as much from another state.
    `jacobian` has a column for each infected state, and their rows last.
    """
    whole = jacobian(parameters)
    slopes = whole[-whole.shape[1] :]
    tunable, shared = np.zeros((2, *slopes.shape), bool)
    for name in parameters:
        other = jacobian(parameters | {name: probes[name][2]})
        changed = ~np.isclose(other[-len(slopes) :], slopes, rtol=1e-10, atol=0)
        diverts = np.abs((other - whole).sum(axis=0)) <= 1e-6 * np.abs(other - whole).sum(axis=0)
        tunable |= changed
        shared |= changed & (changed.diagonal() | diverts)
    loss = -slopes.diagonal()
    return (slopes > ROUND_OFF * np.abs(loss)) & (slopes <= loss * (1 + 1e-9)) & (shared | ~tunable)


def _sign_of_sum(*terms: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        total = sum(terms)
        return np.where(np.abs(total) > ROUND_OFF * sum(map(np.abs, terms)), np.sign(total), 0)
