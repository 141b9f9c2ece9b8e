"""Functions of large arrays that are called from Python, and GMRES on their lanes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hivjax.engine.simd.functions.array_functions import ArrayFunctions, Signature
from hivjax.engine.simd.functions.krylov import dot, gmres

SIZE = 150


@pytest.mark.parametrize("width", [2, 8])
@pytest.mark.parametrize("sorts", [False, True])
def test_an_array_function_gives_what_numpy_gives(width, sorts):
    random = np.random.default_rng(0)
    mixing = random.random((SIZE, SIZE)) * (random.random((SIZE, SIZE)) < 0.05)
    inputs = dict(mixing=mixing, rate=random.random(5), sizes=random.random((5, SIZE)))

    def function(p, y, x, xp=jnp):
        spread = p["rate"] * (p["mixing"] @ (x * xp.exp(-y) / (y * p["sizes"]).sum()))
        return dict(spread=xp.sort(xp.tile(spread, 20)) if sorts else spread, total=y.sum() * p["rate"])

    signature = Signature(dict(mixing=mixing, rate=1.0, sizes=np.ones(SIZE)), frozenset({"mixing"}), width)
    with jax.enable_x64(True):
        compiled = ArrayFunctions(function, signature, dict(y=SIZE), dict(x=SIZE))
    rows, (y, x) = np.array([4, 1]), random.random((2, SIZE, width))
    lanes, some = signature.lanes(inputs, rows), np.array([7, 100, 3])
    spread, total = compiled["spread"].at(lanes, y=y)(x=x), compiled["total"].at(lanes, y=y)()
    np.testing.assert_allclose(compiled.elements("spread", some).at(lanes, y=y)(x=x), spread[some], rtol=1e-14)
    assert bool(compiled.fallback) == sorts
    for lane, row in enumerate(rows):
        p = dict(mixing=mixing, rate=inputs["rate"][row], sizes=inputs["sizes"][row])
        expected = function(p, y[:, lane], x[:, lane], np)
        np.testing.assert_allclose(spread[:, lane], expected["spread"], rtol=1e-13)
        np.testing.assert_allclose(total[:, lane], expected["total"], rtol=1e-13)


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
