"""A model's infected and uninfected states as vectors, and Jacobians with respect to either."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.engine.problem import Arrays
from hivjax.model.model import Model, OfState
from hivjax.model.values import Values, element_names, states
from hivjax.reproduction.matrices import Dense, Matrix, Sparse


class Part:
    """Some of a model's states, with their elements numbered in order."""

    def __init__(self, model: Model, names: Sequence[str]) -> None:
        self.shapes = {name: model.shapes[name] for name in model.states if name in names}
        self.labels = [label for name, shape in self.shapes.items() for label in element_names(name, shape)]
        self.size = len(self.labels)

    def parts(self, values: Mapping[str, Any]) -> list[Any]:
        return [values[name] for name in self.shapes]

    def vector(self, values: Mapping[str, Any]) -> jax.Array:
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, self.parts(values))])

    def filled(self, value: float) -> Arrays:
        return {name: jnp.full(shape, value, float) for name, shape in self.shapes.items()}

    def named(self, source: Any) -> Arrays:
        """A vector or a column, by state."""
        values, first = {}, 0
        for name, shape in self.shapes.items():
            last = first + math.prod(shape)
            if isinstance(source, Sparse):
                items = [source.entry(i, 0) for i in range(first, last)]
                values[name] = jnp.stack(items).reshape(shape) if shape else items[0]
            else:
                values[name] = (source.values if isinstance(source, Dense) else source)[first:last].reshape(shape)
            first = last
        return values

    def jacobian(self, function: Callable[[Arrays], Arrays], y: Arrays, pattern: np.ndarray, kind: type) -> Matrix:
        """The derivative of this part of `function(y)` with respect to this part of `y`, zero outside `pattern`."""
        if kind is Dense:
            full = jax.jacfwd(lambda x: self.vector(function(y | self.named(x))))(self.vector(y))
            return Dense(jnp.where(pattern, full, 0.0))

        def column(name: str, direction: np.ndarray) -> Sparse:
            # One state at a time, so that JAX knows the other tangents to be zero and skips them.
            slopes = jax.jvp(lambda x: self.parts(function(y | {name: x})), (y[name],), (direction,))[1]
            return Sparse.column(slopes)

        directions = [
            (name, row.reshape(shape)) for name, shape in self.shapes.items() for row in np.eye(math.prod(shape))
        ]
        columns = {j: column(*directions[j]) for j in range(self.size) if pattern[:, j].any()}
        return Sparse(pattern.shape, {(i, j): columns[j].entry(i, 0) for i, j in np.argwhere(pattern).tolist()})


def infected_part(model: Model) -> Part:
    return Part(model, model.infected)


def uninfected_part(model: Model) -> Part:
    return Part(model, [name for name in model.states if name not in model.infected])


def flows(model: Model, function: OfState | None, p: Values, t: Any = 0.0) -> Callable[[Arrays], Arrays]:
    """The model's rates or new infections as a function of the states alone, with zero for any that it leaves out."""

    def of_states(y: Arrays) -> Arrays:
        given: Any = function(t, states({name: y[name] for name in model.states}), p) if function else {}
        return {
            name: jnp.asarray(given[name], float) if name in given else jnp.zeros(model.shapes[name])
            for name in model.states
        }

    return of_states
