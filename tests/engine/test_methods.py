"""The tableaus and the elimination, on plain numbers."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hivjax.engine.elimination import factorise, plan_elimination
from hivjax.engine.methods import METHODS, interpolate


def rates(t, y):
    return np.array([y[1] * np.cos(t), -(y[0] ** 2) + t * y[1]])


def linearise(t, y, shift):
    matrix = shift * np.eye(2) - np.array([[0, np.cos(t)], [-2 * y[0], t]])
    return lambda right: np.linalg.solve(matrix, right), np.array([-y[1] * np.sin(t), y[1]]), True


@pytest.mark.parametrize("method", METHODS)
def test_steps_have_their_published_orders(method):
    t, y = 0.3, np.array([1.0, 0.7])
    exact = solve_ivp(rates, (t, 0.5), y, "DOP853", rtol=3e-14, atol=1e-16, dense_output=True, max_step=0.002).sol

    def errors(h):
        step = METHODS[method](SimpleNamespace(rates=rates, linearise=linearise), t, y, rates(t, y), h)
        np.testing.assert_allclose(interpolate(y, step.dense, 1.0), step.y, rtol=1e-13)
        inside = interpolate(y, step.dense, 0.4) - exact(t + 0.4 * h)
        return np.linalg.norm([step.y - exact(t + h), inside, *step.errors], axis=1)

    end, *others = np.log2(errors(0.04) / errors(0.02))
    assert end > 5.6
    assert others == pytest.approx([5] * len(others), abs=0.4)


@pytest.mark.parametrize("seed", range(20))
def test_sparse_elimination_solves_random_systems(seed):
    random = np.random.default_rng(seed)
    size = random.integers(1, 12)
    matrix = random.normal(size=(size, size)) * (random.random((size, size)) < random.uniform(0.1, 0.8))
    entries = {place: matrix[place] for place in zip(*np.nonzero(matrix), strict=True)}
    solve, sound = factorise(plan_elimination(entries, size), entries, 6.0)
    assert sound
    for right in random.normal(size=(2, size)):
        np.testing.assert_allclose(solve(right), np.linalg.solve(6 * np.eye(size) - matrix, right), atol=1e-12)


def test_a_small_pivot_is_reported():
    entries = {(0, 0): 1.9999, (0, 1): 1.0, (1, 0): 1.0}
    assert not factorise(plan_elimination(entries, 2), entries, 2.0)[1]
