"""Whole numbers stay whole wherever a comparison, a rounding or a result can see them."""

import jax.numpy as jnp
import numpy as np
import pytest

import hivjax as hj
from hivjax.compiler.graph.nodes import QUICK, Graph, walk
from hivjax.compiler.graph.shortcuts import with_shortcuts

K = np.arange(1.0, 50.0)
CASES = {
    "power of two": (lambda k, p: 2.0**k, 2.0**K),
    "power of ten": (lambda k, p: 10.0 ** (k % 20), [10 ** (int(k) % 20) for k in K]),
    "root": (lambda k, p: (k * k) ** p.half + (k * k) ** 0.5, 2 * K),
    "cube": (lambda k, p: k ** (6 * p.half) + k**5.0 + k**6, K**3 + K**5 + K**6),
    "log2": (lambda k, p: jnp.log2(2.0**k), K),
    "log10": (lambda k, p: jnp.log10(10.0 ** (k % 5)), K % 5),
    "quotient": (lambda k, p: k / p.k, 1 + 0 * K),
    "like terms": (lambda k, p: k * (p.half / 5) * (20 * p.half), K * 0.1 * 10),
    "remainder": (lambda k, p: 3.0 ** (k % 30) % 3 + (7 * k) // 7, K + (K == 30)),
}


def seen(k, p):
    """Each case, as a floor and a ceiling see it."""
    values = jnp.stack([function(k, p) for function, _ in CASES.values()])
    return jnp.stack([jnp.floor(values), jnp.ceil(values)])


@pytest.mark.parametrize("solver", ["explicit", "rosenbrock"])
def test_whole_numbers_are_exact_in_rates_starts_and_outputs(solver):
    model = hj.Model(
        lambda t, y, p: dict(still=0.0, of_state=seen(y.still, p), of_parameter=seen(p.k, p), start=0 * y.start),
        initial=lambda p: dict(still=p.k, of_state=0 * seen(p.k, p), of_parameter=0 * seen(p.k, p), start=seen(p.k, p)),
        parameters=dict(k=1.37, half=0.5),
        outputs=dict(output=lambda t, y, p: jnp.stack([function(y.still, p) for function, _ in CASES.values()])),
    )
    run = hj.simulate(model, [0, 1], dict(k=K), backend="simd", solver=solver).isel(time=-1)
    expected = np.array([values for _, values in CASES.values()], float).T
    np.testing.assert_array_equal(run.output, expected)
    for name in ("of_state", "of_parameter", "start"):
        np.testing.assert_allclose(
            run[name], np.stack([np.floor(expected), np.ceil(expected)], axis=1), rtol=1e-12, err_msg=name
        )


def test_round_defaults_at_which_xla_is_inexact_stay_compiled():
    output = dict(whole=lambda t, y, p: jnp.floor(jnp.array([jnp.exp2(p.a), jnp.log2(p.b), p.c / 49])))
    model = hj.Model(lambda t, y, p: dict(x=0.0), initial=dict(x=0.0), parameters=dict(a=3, b=8, c=49), outputs=output)
    assert hj.simulate(model, [0, 1]).whole[-1].values.tolist() == [8, 3, 1]


def test_only_smooth_rates_take_the_quick_functions():
    graph = Graph()
    x = graph.leaf("y", 0)
    smooth, capped, compared, rounded = (graph.apply(op, x) for op in ("exp", "log", "sin", "tanh"))
    rates = [smooth, graph.minimum(capped, 2.0), graph.where(compared > 0, x, 0.0), graph.apply("floor", rounded)]
    assert {node.op for node in walk(with_shortcuts(rates)) if node.value == QUICK} == {"exp", "log"}
