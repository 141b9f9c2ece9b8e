"""Named arrays laid end to end: the one way in which states become a vector, and come back."""

import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.model.elements import element_names
from hivjax.model.model import Model
from hivjax.model.types import Array, ByState, Shape, States

Vectors = TypeVar("Vectors", np.ndarray, jax.Array)


class StateVector:
    """Where each array lies in the vector. Arrays follow the order of `shapes`, and their elements C order."""

    def __init__(self, shapes: Mapping[str, Shape]) -> None:
        self.shapes: dict[str, Shape] = dict(shapes)
        edges = [0, *itertools.accumulate(map(math.prod, self.shapes.values()))]
        self.slices = dict(zip(self.shapes, itertools.starmap(slice, itertools.pairwise(edges)), strict=True))
        self.size = edges[-1]

    @classmethod
    def of(cls, model: Model, names: Iterable[str] | None = None) -> Self:
        """The model's states, or only these in this order."""
        return cls({name: model.shapes[name] for name in (model.states if names is None else names)})

    def labels(self, model: Model) -> list[str]:
        return [label for name in self.shapes for label in element_names(model, name)]

    def mask(self, names: Collection[str]) -> np.ndarray:
        """Which elements belong to these arrays."""
        return self.stack({name: np.full(shape, name in names) for name, shape in self.shapes.items()})

    def filled(self, value: float) -> States:
        return {name: jnp.full(shape, value, float) for name, shape in self.shapes.items()}

    def join(self, values: ByState) -> jax.Array:
        """One vector. An array that `values` leaves out is zero."""
        parts = [
            jnp.ravel(jnp.asarray(values[name], float)) if name in values else jnp.zeros(math.prod(shape))
            for name, shape in self.shapes.items()
        ]
        return jnp.concatenate(parts) if parts else jnp.zeros(0)

    def stack(self, values: ByState) -> np.ndarray:
        """The inverse of `split` under NumPy: any axes before an array's own are kept."""
        parts = ((np.asarray(values[name]), len(shape)) for name, shape in self.shapes.items())
        return np.concatenate([part.reshape(*part.shape[: part.ndim - own], -1) for part, own in parts], axis=-1)

    def split(self, vectors: Vectors) -> dict[str, Vectors]:
        """The last axis of `vectors`, by name. NumPy arrays, of numbers or of nodes, give views."""
        return {
            name: vectors[..., self.slices[name]].reshape(vectors.shape[:-1] + shape)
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
