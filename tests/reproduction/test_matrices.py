"""Both kinds of matrix against NumPy."""

import jax
import numpy as np
import pytest

from hivjax.reproduction.matrices import anywhere, constant, dense, each, factorise
from hivjax.reproduction.perron import irreducible_blocks


def traced(pattern, values, sparse):
    """`values` where `pattern` holds, as a matrix of either kind."""
    entries = np.fromiter(values.ravel(), object).reshape(values.shape) if sparse else values
    return each(lambda one, value: one * value, constant(pattern * 1.0, sparse), entries)


@pytest.mark.parametrize("sparse", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_solutions_and_products_agree_with_numpy(sparse, seed):
    random = np.random.default_rng(seed)
    matrix = 5 * np.eye(5) - random.random((5, 5)) * (random.random((5, 5)) < 0.4)
    right = random.normal(size=(5, 2)) * (random.random((5, 2)) < 0.5)

    @jax.jit
    def compute(a, b):
        a, b = traced(matrix != 0, a, sparse), traced(right != 0, b, sparse)
        solve, shifted, negative = factorise(a, np.zeros(5))
        return dense(solve(b)), dense(b - a @ b), anywhere(lambda flag: flag, shifted) | negative

    solution, product, doubtful = compute(matrix, right)
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, right), atol=1e-14)
    np.testing.assert_allclose(product, right - matrix @ right, atol=1e-14)
    assert not doubtful


@pytest.mark.parametrize("sparse", [True, False])
def test_a_missing_pivot_is_shifted_and_a_negative_one_is_reported(sparse):
    matrix = np.diag([2.0, 0.0, -4.0])
    solve, shifted, negative = factorise(traced(matrix != 0, jax.numpy.asarray(matrix), sparse), np.full(3, 1e-9))
    assert dense(shifted).tolist() == [False, True, False] and negative
    assert dense(solve(constant(np.ones(3), sparse))).tolist() == [0.5, 1.0, -0.25]


@pytest.mark.parametrize("seed", range(10))
def test_blocks_are_the_indices_that_reach_one_another(seed):
    pattern, among = np.random.default_rng(seed).random((8, 8)) < 0.2, [0, 2, 3, 5, 7]
    reach = np.linalg.matrix_power(pattern + np.eye(8), 8)[np.ix_(among, among)] > 0
    expected = dict.fromkeys(tuple(np.flatnonzero(row)) for row in reach & reach.T)
    assert irreducible_blocks(pattern, among) == [list(block) for block in expected]
