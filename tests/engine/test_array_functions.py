"""Functions of large arrays that are called from Python, and GMRES on their lanes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hivjax.engine.simd.array_functions import ArrayFunction, Signature
from hivjax.engine.simd.krylov import dot, gmres

SIZE = 150


@pytest.mark.parametrize("width", [2, 8])
@pytest.mark.parametrize("sorts", [False, True])
def test_an_array_function_gives_what_numpy_gives(width, sorts):
    random = np.random.default_rng(0)
    mixing = random.random((SIZE, SIZE)) * (random.random((SIZE, SIZE)) < 0.05)
    inputs = dict(mixing=mixing, rate=random.random(5), sizes=random.random((5, SIZE)))

    def function(p, y, x, xp=jnp):
        spread = p["rate"] * (p["mixing"] @ (x * xp.exp(-y) / (y * p["sizes"]).sum()))
        return xp.sort(xp.tile(spread, 20))[:SIZE] if sorts else spread, x.sum() * p["rate"]

    signature = Signature(dict(mixing=mixing, rate=1.0, sizes=np.ones(SIZE)), frozenset({"mixing"}), width)
    with jax.enable_x64(True):
        compiled = ArrayFunction(function, signature, [SIZE], [SIZE])
    rows, (y, x) = np.array([4, 1]), random.random((2, SIZE, width))
    found = compiled.at(signature.lanes(inputs, rows), y)(x)
    assert bool(compiled.fallback) == sorts
    for lane, row in enumerate(rows):
        p = dict(mixing=mixing, rate=inputs["rate"][row], sizes=inputs["sizes"][row])
        np.testing.assert_allclose(found[:, lane], np.hstack(function(p, y[:, lane], x[:, lane], np)), rtol=1e-13)


def test_gmres_solves_each_lane_whatever_the_others_hold():
    random = np.random.default_rng(1)
    diagonal, right = random.uniform(1, 100, (SIZE + 1, 4)), random.normal(size=(SIZE + 1, 4))
    matrices = np.array(
        [
            np.diag(diagonal[:, lane]) + random.random((SIZE + 1, rank)) @ random.random((rank, SIZE + 1))
            for lane, rank in enumerate([0, 1, 7, 12])
        ]
    )

    def solve():
        def product(x):
            return np.transpose([matrix @ column.copy() for matrix, column in zip(matrices, x.T, strict=True)])

        return gmres(product, lambda x: x / diagonal, right)

    found, solved = solve()
    assert solved.all()
    np.testing.assert_allclose(found.T, np.linalg.solve(matrices, right.T[..., None])[..., 0], atol=1e-11)
    np.testing.assert_allclose(dot(found, right), (found * right).sum(axis=0))
    matrices[0], right[:, 2], right[:, 3] = 0, 0, np.nan
    again, solved = solve()
    assert solved.tolist() == [False, True, True, False]
    assert (again[:, 1] == found[:, 1]).all() and not again[:, 2].any()
