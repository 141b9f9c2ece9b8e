"""Matrices of two kinds with one interface, so that each algorithm on them is written once.

A `Sparse` matrix keeps its entries as separate scalars and does no work on its zeros: over a batch, each entry is a
plain vector. A `Dense` one is a JAX array. Neither calls LAPACK, and neither swaps rows, which the matrices of
compartmental models (M-matrices) do not need.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.engine.elimination import Instruction, plan_elimination

# Past these, tracing and compiling scalar code takes longer than it saves.
_MAX_SPARSE_SIZE = 16
_MAX_SPARSE_PRODUCTS = 400


class Factors(NamedTuple):
    """A pivot within the floor of zero has 1 added to it, so that `solve` stays finite."""

    solve: Callable[[Any], Any]
    shifted: Any  # a diagonal matrix with 1 where that was done
    singular: Any
    negative: Any  # whether any other pivot is negative


class Sparse:
    def __init__(self, shape: tuple[int, int], entries: dict[tuple[int, int], Any]) -> None:
        self.shape, self.entries = shape, entries

    @classmethod
    def constant(cls, array: np.ndarray) -> Self:
        return cls(array.shape, {(i, j): float(array[i, j]) for i, j in np.argwhere(array).tolist()})

    @classmethod
    def column(cls, parts: Sequence[Any]) -> Self:
        """The elements of these arrays, one under another."""
        items = [part[index] if index else part for part in parts for index in np.ndindex(jnp.shape(part))]
        return cls((len(items), 1), {(i, 0): item for i, item in enumerate(items)})

    def __matmul__(self, other: Self) -> "Sparse":
        entries: dict[tuple[int, int], Any] = {}
        for (i, k), left in self.entries.items():
            for j in range(other.shape[1]):
                if (k, j) in other.entries:
                    term = _times(left, other.entries[k, j])
                    entries[i, j] = entries[i, j] + term if (i, j) in entries else term
        return Sparse((self.shape[0], other.shape[1]), entries)

    def __add__(self, other: "Sparse") -> "Sparse":
        both = {place: entry + other.entries[place] for place, entry in self.entries.items() if place in other.entries}
        return Sparse(self.shape, self.entries | other.entries | both)

    def __sub__(self, other: Self) -> "Sparse":
        return self + other.map(lambda entry: -entry)

    def map(self, function: Callable[..., Any], *others: Self) -> "Sparse":
        """An elementwise function of the entries here and those in the same places of `others`."""
        entries = {
            place: function(entry, *(other.entries.get(place, 0.0) for other in others))
            for place, entry in self.entries.items()
        }
        return Sparse(self.shape, entries)

    def total(self) -> Any:
        return sum(self.entries.values(), 0.0)

    def any(self) -> Any:
        return _any(list(self.entries.values()))

    def entry(self, i: int, j: int) -> Any:
        return jnp.asarray(self.entries.get((i, j), 0.0), float)

    def diagonal(self) -> "Sparse":
        """As a column."""
        return Sparse((self.shape[0], 1), {(i, 0): entry for (i, j), entry in self.entries.items() if i == j})

    def block(self, rows: Sequence[int], columns: Sequence[int]) -> "Sparse":
        places = {(a, b): (i, j) for a, i in enumerate(rows) for b, j in enumerate(columns)}
        entries = {new: self.entries[old] for new, old in places.items() if old in self.entries}
        return Sparse((len(rows), len(columns)), entries)

    def array(self) -> jax.Array:
        return jnp.stack([self.entry(i, j) for i, j in np.ndindex(self.shape)]).reshape(self.shape)

    def factorise(self, floors: Self) -> Factors:
        size = self.shape[0]
        plan = plan_elimination(self.entries, size)
        values = {plan.registers[place]: -entry for place, entry in self.entries.items()}
        zero, negative = {}, []
        for register, instructions in plan.pivots:
            k, pivot = register - size, -values.get(register, 0.0)
            zero[k, k] = jnp.abs(pivot) <= floors.entry(k, 0)
            negative.append(pivot < -floors.entry(k, 0))
            values[register] = 1 / jnp.where(zero[k, k], pivot + 1, pivot)
            _run(instructions, values)

        def solve(right: Sparse) -> Sparse:
            entries: dict[tuple[int, int], Any] = {}
            for j in range(right.shape[1]):
                work = values | {i: right.entries[i, j] for i in range(size) if (i, j) in right.entries}
                _run(plan.solve, work)
                entries |= {(i, j): work[i] for i in range(size) if i in work}
            return Sparse(right.shape, entries)

        shifted = Sparse(self.shape, zero).map(lambda flag: jnp.where(flag, 1.0, 0.0))
        return Factors(solve, shifted, _any(list(zero.values())), _any(negative))


class Dense:
    def __init__(self, values: Any) -> None:
        self.values, self.shape = values, values.shape

    @classmethod
    def constant(cls, array: np.ndarray) -> Self:
        return cls(jnp.asarray(array, float))

    @classmethod
    def column(cls, parts: Sequence[Any]) -> Self:
        return cls(jnp.concatenate([jnp.ravel(part) for part in parts])[:, None])

    def __matmul__(self, other: Self) -> "Dense":
        return Dense(self.values @ other.values)

    def __add__(self, other: Self) -> "Dense":
        return Dense(self.values + other.values)

    def __sub__(self, other: Self) -> "Dense":
        return Dense(self.values - other.values)

    def map(self, function: Callable[..., Any], *others: Self) -> "Dense":
        return Dense(function(self.values, *(other.values for other in others)))

    def total(self) -> Any:
        return self.values.sum()

    def any(self) -> Any:
        return self.values.any()

    def entry(self, i: int, j: int) -> Any:
        return self.values[i, j]

    def diagonal(self) -> "Dense":
        return Dense(jnp.diagonal(self.values)[:, None])

    def block(self, rows: Sequence[int], columns: Sequence[int]) -> "Dense":
        return Dense(self.values[np.ix_(rows, columns)])

    def array(self) -> jax.Array:
        return self.values

    def factorise(self, floors: Self) -> Factors:
        limits = jax.lax.stop_gradient(floors.values[:, 0])
        inverse, pivots = _invert(self.values, limits)
        zero = jnp.abs(pivots) <= limits
        shifted = Dense(jnp.diag(jnp.where(zero, 1.0, 0.0)))
        return Factors(Dense(inverse).__matmul__, shifted, zero.any(), (pivots < -limits).any())


Matrix = Any  # Sparse or Dense; the operands of one operation are of one kind


def kind_for(pattern: np.ndarray, solves: int) -> type[Sparse] | type[Dense]:
    """The kind that suits a square matrix with this pattern and this many right-hand sides."""
    if len(pattern) > _MAX_SPARSE_SIZE:
        return Dense
    plan = plan_elimination(((i, j) for i, j in np.argwhere(pattern).tolist()), len(pattern))
    products = sum(len(instructions) for _, instructions in plan.pivots) + solves * len(plan.solve)
    return Sparse if products <= _MAX_SPARSE_PRODUCTS else Dense


def _times(left: Any, right: Any) -> Any:
    for one, other in ((left, right), (right, left)):
        if isinstance(one, float) and one == 1:
            return other
    return left * right


def _any(flags: list[Any]) -> Any:
    result = jnp.asarray(False)
    for flag in flags:
        result = result | flag
    return result


def _run(instructions: list[Instruction], values: dict[int, Any]) -> None:
    """Follow a plan in which a missing register is zero."""
    for target, source, first, second in instructions:
        if first in values and second in values:
            term = _times(values[first], values[second])
            values[target] = values[source] + term if source in values else term


@jax.custom_jvp
def _invert(matrix: jax.Array, floors: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Gauss–Jordan elimination in place. Returns the inverse and the pivots before any shift."""
    index = jnp.arange(len(matrix))

    def eliminate(work: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array]:
        here, pivot = index == k, work[k, k]
        row = jnp.where(here, 1.0, work[k]) / jnp.where(jnp.abs(pivot) <= floors[k], pivot + 1, pivot)
        return jnp.where(here[:, None], row, jnp.where(here, 0.0, work) - work[:, k, None] * row), pivot

    return jax.lax.scan(eliminate, matrix, index)


@_invert.defjvp
def _invert_slope(primals: Any, tangents: Any) -> Any:
    inverse, pivots = _invert(*primals)
    return (inverse, pivots), (-inverse @ tangents[0] @ inverse, jnp.zeros_like(pivots))
