import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from operations import OPERATIONS

from hivjax.compiler import interpreter
from hivjax.compiler.interpreter import in_haste

POINTS = np.random.default_rng(0).normal(size=(3, 6)) * 1.5


@pytest.mark.parametrize("kind", ["logic", "shapes", "reductions", "derivatives"])
def test_operations_agree_with_xla(kind, monkeypatch):
    monkeypatch.setattr(interpreter, "_suits", lambda traced: True)
    expected = jax.jit(jax.vmap(OPERATIONS[kind]), compiler_options=interpreter.IN_HASTE)(POINTS)
    for number, found in enumerate(in_haste(OPERATIONS[kind], (0,))(POINTS)):
        assert found.dtype == expected[number].dtype
        np.testing.assert_allclose(found, expected[number], rtol=1e-12, atol=1e-14, err_msg=f"item {number}")


def test_each_sample_leaves_a_loop_in_its_own_turn(monkeypatch):
    monkeypatch.setattr(interpreter, "interruptible", None)
    doubled = in_haste(lambda x, most: lax.while_loop(lambda y: y.sum() < most, lambda y: 2 * y, x), (0, None))
    assert doubled(np.array([[1.0, 0], [3, 4], [20, 1]]), 10.0).tolist() == [[16, 0], [6, 8], [20, 1]]


def test_a_function_that_does_not_suit_goes_to_xla():
    solved = in_haste(lambda matrix: jnp.linalg.solve(matrix, jnp.ones(2)))(np.diag([2.0, 4.0]))
    assert isinstance(solved, np.ndarray) and solved.tolist() == [0.5, 0.25]
