"""The spectral radius of a non-negative matrix, with derivatives of every order.

Where several eigenvalues tie for the largest, the radius has a kink, and its derivative is that of their mean.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.model.types import Array
from hivjax.reproduction.matrices import dense

# 2⁴⁸ steps of the power method: eigenvalues that they cannot tell apart agree to round-off.
_SQUARINGS = 48
MAX_UNROLLED = 4
_CONVERGED = 1e-14
_MOST_SQUARED = 150  # states. Squaring their pattern is far quicker than importing csgraph


def irreducible_blocks(pattern: np.ndarray, among: Sequence[int]) -> list[list[int]]:
    """The sets of positions in `among` whose indices all reach one another, in the order of their first members."""
    if len(among) <= 1:
        return [[0]] * len(among)
    if pattern.shape[0] <= _MOST_SQUARED:
        reach = (pattern != 0) | np.eye(len(pattern), dtype=bool)
        for _ in range(len(pattern).bit_length()):
            reach = reach @ reach
        labels = (reach & reach.T).argmax(axis=1)[among]
    else:
        from scipy.sparse.csgraph import connected_components

        labels = connected_components(pattern, connection="strong")[1][among]
    return [np.flatnonzero(labels == label).tolist() for label in dict.fromkeys(labels)]


def spectral_radius(matrix: Array, blocks: Sequence[Sequence[int]]) -> jax.Array:
    """`blocks` are the diagonal blocks of a triangular form. Each may itself be reducible or periodic."""
    radii = [block_radius(matrix[np.ix_(block, block)]) for block in blocks]
    return jnp.max(jnp.stack(radii)) if len(radii) > 1 else radii[0]


def block_radius(matrix: Array) -> jax.Array:
    if len(matrix) > 2:
        return _radius(dense(matrix))
    # XLA repeats the work behind each element taken from an array, so scalars are not put into one.
    a, *others = (jnp.asarray(matrix[place] + 0.0) for place in np.ndindex(matrix.shape))
    if not others:
        return a
    b, c, d = others
    square = ((a - d) / 2) ** 2 + b * c
    return (a + d) / 2 + jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)


@jax.custom_jvp
def _radius(matrix: jax.Array) -> jax.Array:
    return jnp.sum(_projector(matrix).T * matrix)


@_radius.defjvp
def _radius_slope(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    weights = _projector(*primals).T
    return jnp.sum(weights * primals[0]), jnp.sum(weights * tangents[0])


@jax.custom_jvp
def _projector(matrix: jax.Array) -> jax.Array:
    """The product of the right and left Perron vectors, with trace 1; for a tie, the mean of such products.

    It is the limit of the powers of the matrix, shifted so that no other eigenvalue has the same modulus.
    Products of non-negative numbers never cancel, so squaring is accurate however the matrix is scaled.
    """
    size, positive = len(matrix), jnp.maximum(matrix, 0.0)
    identity, total = np.eye(size), positive.sum()

    def squared(power: jax.Array) -> jax.Array:
        square = power @ power
        return square * (1 / jnp.sum(square * identity))

    def unfinished(state: tuple[jax.Array, jax.Array, int]) -> jax.Array:
        before, after, count = state
        return (count < _SQUARINGS) & (jnp.abs(after - before) > _CONVERGED * after + 1e-200).any()

    start = positive * (size / jnp.where(total > 0, total, 1.0)) + identity
    if size <= MAX_UNROLLED:
        return jax.lax.scan(lambda power, _: (squared(power), None), start, length=_SQUARINGS)[0]
    return jax.lax.while_loop(unfinished, lambda s: (s[1], squared(s[1]), s[2] + 1), (start, squared(start), 1))[1]


@_projector.defjvp
def _projector_slope(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """First-order perturbation of a spectral projector. Only second derivatives of the radius come here."""
    (matrix,), (change,) = primals, tangents
    mean = _projector(matrix)
    radius, whole = jnp.sum(mean.T * matrix), mean / jnp.sum(mean.T * mean)
    scale = jnp.where(radius > 0, radius, 1.0)
    resolvent = jnp.linalg.inv(radius * np.eye(len(matrix)) - matrix + scale * whole) - whole / scale
    return mean, resolvent @ change @ mean + mean @ change @ resolvent
