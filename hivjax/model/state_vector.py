"""Named arrays laid end to end: the one way in which states become a vector, and come back."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.model.types import Array, ByState, Shape, States

Vectors = TypeVar("Vectors", np.ndarray, jax.Array)


class StateVector:
    """Where each array lies in the vector. Arrays follow the order of `shapes`, and their elements C order."""

    def __init__(self, shapes: Mapping[str, Shape]) -> None:
        self.shapes = dict(shapes)
        edges = [0, *itertools.accumulate(map(math.prod, self.shapes.values()))]
        self.slices = dict(zip(self.shapes, itertools.starmap(slice, itertools.pairwise(edges)), strict=True))
        self.size = edges[-1]

    def join(self, values: ByState) -> jax.Array:
        """One vector. An array that `values` leaves out is zero."""
        parts = [
            jnp.ravel(jnp.asarray(values[name], float)) if name in values else jnp.zeros(math.prod(shape))
            for name, shape in self.shapes.items()
        ]
        return jnp.concatenate(parts) if parts else jnp.zeros(0)

    def split(self, vectors: Vectors) -> dict[str, Vectors]:
        """The last axis of `vectors`, by name. NumPy arrays, of numbers or of nodes, give views."""
        return {
            name: vectors[..., self.slices[name]].reshape((*vectors.shape[:-1], *shape))
            for name, shape in self.shapes.items()
        }

    def scalars(self, values: Mapping[str, Array]) -> list:
        """Every element by itself, for code that keeps each in a register."""
        parts = (values[name] for name in self.shapes)
        return [item for part in parts for item in (part.ravel() if part.ndim or part.dtype == object else [part])]

    def from_scalars(self, items: Sequence[jax.Array]) -> States:
        return {
            name: jnp.stack(items[self.slices[name]]).reshape(shape) if shape else items[self.slices[name].start]
            for name, shape in self.shapes.items()
        }
