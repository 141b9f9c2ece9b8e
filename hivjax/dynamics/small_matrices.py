"""Linear algebra without LAPACK or branches, so that small systems compile to SIMD code."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.engine.evaluate import BatchFunction
from hivjax.engine.options import Options
from hivjax.engine.problem import Arrays

MAX_UNROLLED = 12  # states; past this LAPACK is as quick and compiles sooner
ROUND_OFF = 2e-13  # a real part under this share of the largest eigenvalue counts as zero

_WORTH_COMPILING = 1024  # matrices
_MAX_SQUARED = 8  # states
_SQUARINGS = 3


def eliminate(matrix: jax.Array, right: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The solution by Gaussian elimination with partial pivoting, and the least pivot once each row sums to 1."""
    size, weights = len(matrix), 1 / jnp.abs(matrix).sum(axis=1)
    matrix, right = matrix * weights[:, None], right.reshape(size, -1) * weights[:, None]
    if size > MAX_UNROLLED:
        factors = jax.scipy.linalg.lu_factor(matrix)
        return jax.scipy.linalg.lu_solve(factors, right), jnp.abs(jnp.diag(factors[0])).min()
    block, pivots = jnp.concatenate([matrix, right], axis=1), []
    for _ in range(size):
        top, rest = jax.lax.scan(_keep_larger, block[0], block[1:]) if len(block) > 1 else (block[0], block[1:])
        pivots.append((top[0], top[1:] * (1 / top[0])))
        block = rest[:, 1:] - rest[:, :1] * pivots[-1][1]
    solution = pivots[-1][1][None]
    for _, row in pivots[-2::-1]:
        solution = jnp.concatenate([(row[len(solution) :] - row[: len(solution)] @ solution)[None], solution])
    return solution, jnp.abs(jnp.stack([pivot for pivot, _ in pivots])).min()


def _keep_larger(kept: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
    swap = jnp.abs(row[0]) > jnp.abs(kept[0])
    return jax.lax.select(swap, row, kept), jax.lax.select(swap, kept, row)


def eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """As [matrix, eigenvalue], largest real part first. NaN for a matrix that is not finite."""
    finite, values = np.isfinite(matrices).all(axis=(1, 2)), np.full(matrices.shape[:2], np.nan, complex)
    values[finite] = np.sort(np.linalg.eigvals(matrices[finite]), axis=1)[:, ::-1]
    return values


def grows_slower_than(matrices: np.ndarray, share: float, options: Options) -> np.ndarray:
    """Whether every real part is under `share` of the largest eigenvalue's size. `share` is at the level of round-off."""
    count, size = matrices.shape[:2]
    below, undecided = np.ones(count, bool), np.arange(count)
    if count >= _WORTH_COMPILING and size <= _MAX_SQUARED and options.wants_simd:
        undecided = _not_proved_stable(matrices, options)
    values = eigenvalues(matrices[undecided])
    below[undecided] = values[:, 0].real <= share * np.abs(values).max(axis=1) - (share < 0) * np.finfo(float).tiny
    return below


def _not_proved_stable(matrices: np.ndarray, options: Options) -> np.ndarray:
    """J is stable if and only if the powers of its Cayley transform vanish, which a norm under 1 proves."""
    transform, square = _kernels(matrices.shape[1])
    rows, power = np.arange(len(matrices)), transform(dict(matrix=matrices), options).values["matrix"]
    for _ in range(5):
        result = square(dict(matrix=power), options).values
        power, open_ = result["matrix"], ~(result["norm"] < 0.5)
        if open_.mean() < 0.5:
            rows, power = rows[open_], power[open_]
        if not rows.size:
            break
    return rows


@functools.cache
def _kernels(size: int) -> tuple[BatchFunction, BatchFunction]:
    def transform(inputs: Arrays) -> Arrays:
        matrix = inputs["matrix"]
        rates = jnp.abs(matrix * np.eye(size)).sum(axis=1)
        # A shift between the slowest and the fastest rate lets the powers shrink soonest.
        shift = jnp.sqrt(rates.sum() / (1 / (rates + 1e-4 * rates.mean())).sum()) * np.eye(size)
        return dict(matrix=eliminate(shift - matrix, shift + matrix)[0])

    def square(inputs: Arrays) -> Arrays:
        power: Any = inputs["matrix"]
        for _ in range(_SQUARINGS):
            power = power @ power
        return dict(matrix=power, norm=jnp.abs(power).sum())

    example = dict(matrix=np.random.default_rng(0).uniform(0.1, 0.2, (size, size)) - np.eye(size))
    return BatchFunction(transform, example), BatchFunction(square, example)
