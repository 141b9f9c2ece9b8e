"""The sparse part of a Jacobian against JAX, and the sparse factors against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hivjax.compiler.graph.nodes import Graph, Level, evaluate
from hivjax.compiler.loops.blocks import Blocks, block_of, member_of
from hivjax.compiler.loops.jacobian import sparse_jacobian
from hivjax.compiler.loops.tracing import trace
from hivjax.engine.simd.factors.sparse_lu import SparseLU

SIZE = 120
RANDOM = np.random.default_rng(0)
POINT, MIXING = RANDOM.uniform(0.5, 1.5, SIZE), RANDOM.uniform(0.5, 1.5, (SIZE, SIZE))
held = jax.lax.stop_gradient


def sparse_part(function):
    blocks = Blocks(Graph())
    y = blocks.given("y", SIZE, Level.STATE)
    rows, columns, entries = sparse_jacobian(blocks, trace(blocks, function, y), y)
    values = [blocks.numbers, POINT]

    def read(names):
        return np.array(
            [values[block][member] for block, member in zip(block_of(names), member_of(names), strict=True)]
        )

    for block in blocks.all[2:]:
        values.append(evaluate(block.formula, {blocks.argument(i): read(it) for i, it in enumerate(block.operands)}))
    matrix = np.zeros((SIZE, SIZE))
    matrix[rows, columns] = read(entries)
    return matrix


def local(y, hold):
    return jnp.where(y > 1, y * jnp.roll(y, 1), jnp.exp(-y)) / (1 + y[::-1]) - y.reshape(-1, 4).sum(1).repeat(4) ** 2


def infection(y, hold):
    return y * hold(MIXING @ y) / hold(y.sum()) - jnp.roll(y, 3)


def chain(y, hold):
    return sum((k + 2.0) * jnp.roll(y, k) for k in range(40)) / 3 + 2 * hold((y * y).sum())


def pool(y, hold):
    exchange = MIXING[0, 1:] * y[1:] * (1 - y[0])
    return jnp.concatenate([(MIXING[0, 1:] * hold(y[1:]) * (1 - y[0])).sum()[None] ** 2, -exchange])


@pytest.mark.parametrize("function", [local, infection, chain, pool])
def test_only_long_sums_are_held_constant(function):
    with jax.enable_x64():
        expected = jax.jit(jax.jacfwd(lambda y: function(y, held)))(POINT)
        np.testing.assert_allclose(sparse_part(lambda y: function(y, lambda x: x)), expected, rtol=1e-12, atol=1e-12)


def m_matrices(size, links, seed):
    random = np.random.default_rng(seed)
    pattern = (random.random((size, size)) < links / size) | np.eye(size, dtype=bool)
    matrices = -random.random((4, size, size)) * pattern
    matrices[:, *np.diag_indices(size)] -= matrices.sum(1) - 1
    return np.nonzero(pattern), matrices, random.normal(size=(size, 4))


@pytest.mark.parametrize(("size", "links"), [(1, 1), (30, 0), (60, 1), (90, 1.6), (60, 4), (12, 12)])
def test_factors_solve_a_system_and_its_transpose(size, links):
    places, matrices, right = m_matrices(size, links, size)
    lu = SparseLU(*places, size, 4)
    factors = lu.factorise(matrices[:, *places].T)
    assert lu.is_exact
    np.testing.assert_allclose(np.einsum("lij,jl->il", matrices, factors.solve(right)), right, atol=1e-12)
    np.testing.assert_allclose(np.einsum("lji,jl->il", matrices, factors.solve_transposed(right)), right, atol=1e-12)
    np.testing.assert_allclose(factors.pivots.prod(0), np.linalg.det(matrices))


def test_incomplete_factors_precondition():
    places, matrices, right = m_matrices(300, 5, 0)
    lu = SparseLU(*places, 300, 4, budget=0)
    factors, x = lu.factorise(matrices[:, *places].T), np.zeros_like(right)
    assert not lu.is_exact
    for _ in range(60):
        x += factors.solve(right - np.einsum("lij,jl->il", matrices, x))
    np.testing.assert_allclose(np.einsum("lij,jl->il", matrices, x), right, atol=1e-9)
