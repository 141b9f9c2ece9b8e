"""Matrices and vectors of two kinds with the same operators, so that each algorithm on them is written once.

A dense one is a JAX array. A sparse one is a NumPy array of objects, each a JAX scalar or `ZERO`: it does no work on
its zeros, and over a batch each entry is a plain vector. The operands of one operation are of one kind. Neither calls
LAPACK, and neither swaps rows, which the matrices of compartmental models (M-matrices) do not need.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.engine.elimination import Elimination, eliminate, plan_elimination
from hivjax.model.types import Array, Number

# Past these, tracing and compiling scalar code takes longer than it saves.
_MAX_SPARSE_SIZE = 16
_MAX_SPARSE_PRODUCTS = 400

Pair = tuple[jax.Array, jax.Array]


class _Zero:
    """An entry that is zero whatever the parameters."""

    def __add__(self, other: Number) -> Number:
        return other

    def __sub__(self, other: Number) -> Number:
        return -other

    def __mul__(self, other: Number = 1.0) -> Self:
        return self

    __radd__ = __rsub__ = __add__
    __rmul__ = __neg__ = __abs__ = __mul__


ZERO = _Zero()


class Factorisation(NamedTuple):
    """A pivot within its floor of zero has 1 added to it, so that `solve` stays finite."""

    solve: Callable[[Array], Array]
    shifted: Array  # by row, whether that was done
    negative: jax.Array  # whether any other pivot is negative


def suits_sparse(pattern: np.ndarray, solves: int) -> bool:
    """For a square matrix with this pattern and this many right-hand sides."""
    if len(pattern) > _MAX_SPARSE_SIZE:
        return False
    plan = _plan(pattern)
    return sum(len(instructions) for _, instructions in plan.pivots) + solves * len(plan.solve) <= _MAX_SPARSE_PRODUCTS


def sparse_vector(entries: Iterable[object]) -> np.ndarray:
    return np.fromiter(entries, object)


def constant(array: np.ndarray, sparse: bool) -> Array:
    return np.where(array != 0, array.astype(object), np.array(ZERO)) if sparse else jnp.asarray(array, float)


def dense(matrix: Array) -> jax.Array:
    if matrix.dtype != object:
        return jnp.asarray(matrix)
    return jnp.stack([0.0 if entry is ZERO else entry for entry in np.ravel(matrix)]).reshape(matrix.shape)


def each(function: Callable[..., Array], first: Array, *others: Number) -> Array:
    """An elementwise function, which must keep the zeros of `first`. `others` may also be plain NumPy arrays."""
    if first.dtype != object:
        return function(first, *others)
    return sparse_vector(
        ZERO if entries[0] is ZERO else function(*(0.0 if entry is ZERO else entry for entry in entries))
        for entries in np.broadcast(first, *others)
    ).reshape(first.shape)


def anywhere(test: Callable[..., Array], first: Array, *others: Number) -> jax.Array:
    """Whether `each` finds the test true of some entry."""
    flags = each(test, first, *others)
    parts = [flag for flag in np.ravel(flags) if flag is not ZERO] if flags.dtype == object else [flags.any()]
    return functools.reduce(operator.or_, parts, jnp.asarray(False))


def factorise(matrix: Array, floors: Array) -> Factorisation:
    """`floors` has an entry for each row, through which no derivative passes."""
    solve: Callable[[Array], Array]
    if matrix.dtype == object:
        solve, pivots = _eliminate(np.asarray(matrix), floors + 0.0)
    else:
        inverse, pivots = _invert(matrix, jnp.asarray(floors))
        solve = inverse.__matmul__
    negative = anywhere(lambda pivot, floor: pivot < -floor, pivots, floors)
    return Factorisation(solve, each(lambda pivot, floor: jnp.abs(pivot) <= floor, pivots, floors), negative)


def _plan(pattern: np.ndarray) -> Elimination:
    return plan_elimination(((i, j) for i, j in np.argwhere(pattern).tolist()), len(pattern))


def _usable(pivot: jax.Array, floor: Number) -> jax.Array:
    return jnp.where(jnp.abs(pivot) <= floor, pivot + 1, pivot)


def _eliminate(matrix: np.ndarray, floors: Array) -> tuple[Callable[[Array], Array], Array]:
    """By the engine's sparse elimination. Returns a solver, and the pivots before any shift."""
    plan, pivots = _plan(np.vectorize(lambda entry: entry is not ZERO, [bool])(matrix)), np.empty(len(matrix), object)

    def divisor(row: int, negated: jax.Array) -> jax.Array:
        pivots[row] = jnp.zeros(()) if negated is ZERO else -negated
        return -_usable(pivots[row], floors[row])

    factors = eliminate(plan, {place: -matrix[place] for place in plan.registers}, divisor)
    return lambda right: np.apply_along_axis(lambda column: sparse_vector(factors(column)), 0, right), pivots


@jax.custom_jvp
def _invert(matrix: Array, floors: jax.Array) -> Pair:
    """Gauss–Jordan elimination in place. Returns the inverse, and the pivots before any shift."""
    index = jnp.arange(len(matrix))

    def step(work: jax.Array, k: jax.Array) -> Pair:
        here, pivot = index == k, work[k, k]
        row = jnp.where(here, 1.0, work[k]) / _usable(pivot, floors[k])
        return jnp.where(here[:, None], row, jnp.where(here, 0.0, work) - work[:, k, None] * row), pivot

    return jax.lax.scan(step, jnp.asarray(matrix), index)


@_invert.defjvp
def _invert_slope(primals: Pair, tangents: Pair) -> tuple[Pair, Pair]:
    inverse, pivots = _invert(*primals)
    return (inverse, pivots), (-inverse @ tangents[0] @ inverse, jnp.zeros_like(pivots))
