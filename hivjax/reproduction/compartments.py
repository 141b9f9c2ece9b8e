"""A model's infected and uninfected states as vectors, and Jacobians with respect to either."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.model.model import Model
from hivjax.model.state_vector import StateVector
from hivjax.model.types import Array, Number, Rates, States
from hivjax.model.values import Values, states
from hivjax.reproduction.matrices import ZERO, sparse_vector

Flows = Callable[[States], States]


def compartments(model: Model) -> tuple[StateVector, StateVector]:
    """The infected states and the uninfected ones, each in the model's order."""
    infected = StateVector.of(model, (name for name in model.states if name in model.infected))
    return infected, StateVector.of(model, (name for name in model.states if name not in model.infected))


def flows(model: Model, function: Rates | None, p: Values, t: Number = 0.0) -> Flows:
    """The model's rates or new infections as a function of the states alone, with zero for any that it leaves out."""

    def of_states(y: States) -> States:
        given = function(t, states({name: y[name] for name in model.states}), p) if function else {}
        return {
            name: jnp.asarray(given[name], float) if name in given else jnp.zeros(model.shapes[name])
            for name in model.states
        }

    return of_states


def vector(part: StateVector, values: States, sparse: bool) -> Array:
    return sparse_vector(part.scalars(values)) if sparse else part.join(values)


def jacobian(part: StateVector, function: Flows, y: States, pattern: np.ndarray, sparse: bool) -> Array:
    """The derivative of this part of `function(y)` with respect to this part of `y`, zero outside `pattern`."""
    if not sparse:
        return jnp.where(pattern, jax.jacfwd(lambda x: part.join(function(y | part.split(x))))(part.join(y)), 0.0)

    def column(name: str, direction: np.ndarray) -> Array:
        # One state at a time, so that JAX knows the other tangents to be zero and skips them.
        return sparse_vector(jax.jvp(lambda x: part.scalars(function(y | {name: x})), (y[name],), (direction,))[1])

    directions = [(name, row.reshape(shape)) for name, shape in part.shapes.items() for row in np.eye(math.prod(shape))]
    slopes = np.full(pattern.shape, ZERO)
    for j in np.flatnonzero(pattern.any(axis=0)):
        slopes[pattern[:, j], j] = column(*directions[j])[pattern[:, j]]
    return slopes
