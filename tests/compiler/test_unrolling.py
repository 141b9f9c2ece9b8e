"""Compiled code against JAX and NumPy, one kind of operation at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from operations import OPERATIONS

from hivjax.compiler.graph.arrays import filled
from hivjax.compiler.graph.derivative import jacobian
from hivjax.compiler.graph.nodes import Graph, substitute
from hivjax.compiler.graph.shortcuts import with_shortcuts
from hivjax.compiler.graph.unroll import unroll
from hivjax.engine.evaluate import BatchFunction
from hivjax.engine.options import Options
from hivjax.engine.simd.functions import mapping


def compiled(function, x):
    runs = BatchFunction(function, dict(x=np.full(x.shape[1:], 0.7)))(dict(x=x), Options())
    assert runs.backend == "simd", runs.fallback
    return runs.values


@pytest.fixture
def unchecked(monkeypatch):
    """The tests compare with JAX themselves, at more points."""
    monkeypatch.setattr(mapping, "require_agreement", lambda *arguments: None)
    monkeypatch.setattr(
        mapping,
        "in_haste",
        lambda function, axes: lambda probes: {"": np.zeros(1)} | dict.fromkeys(map(str, range(99)), np.zeros(1)),
    )


@pytest.fixture(params=["library", "quick"])
def version(request, monkeypatch):
    """Compiles the C library's functions, and then those of a step's rates."""

    def as_in_rates(graph, function, inputs):
        states = {name: filled(x.shape, (graph.leaf(*leaf.value) for leaf in x.flat)) for name, x in inputs.items()}
        results = unroll(graph, function, states)
        return {name: filled(x.shape, with_shortcuts(list(x.flat))) for name, x in results.items()}

    if request.param == "quick":
        monkeypatch.setattr(mapping, "unroll", as_in_rates)
    return request.param


@pytest.mark.parametrize("kind", OPERATIONS)
def test_operations_agree_with_jax(kind, unchecked):
    def function(inputs):
        return {str(i): result for i, result in enumerate(OPERATIONS[kind](inputs["x"]))}

    x = np.random.default_rng(0).normal(size=(203, 6)) * 1.5
    found, expected = compiled(function, x), jax.jit(jax.vmap(function))(dict(x=x))
    for name, value in expected.items():
        np.testing.assert_allclose(
            found[name], np.asarray(value, float), rtol=1e-11, atol=1e-12, err_msg=f"item {name}"
        )


SPECIAL = [
    0.0,
    -0.0,
    1.0,
    -1.0,
    2.0,
    -3.0,
    0.5,
    np.inf,
    -np.inf,
    np.nan,
    5e-324,
    1e-310,
    1.7e308,
    709.7,
    710,
    -745,
    -746,
]
FUNCTIONS = ("exp", "expm1", "log", "log1p", "log2", "tanh", "sin", "cos")


@pytest.mark.parametrize("width", ["2", "4", "8"])
def test_vector_functions_are_accurate_to_a_few_ulp(width, version, monkeypatch, unchecked):
    monkeypatch.setenv("HIVJAX_VECTOR_WIDTH", width)
    random = np.random.default_rng(1)
    x = np.concatenate(
        [
            SPECIAL,
            random.normal(size=4000) * 10.0 ** random.uniform(-12, 3, 4000),
            10.0 ** random.uniform(-300, 300, 999),
        ]
    )
    found = compiled(lambda inputs: {str(i): getattr(jnp, name)(inputs["x"]) for i, name in enumerate(FUNCTIONS)}, x)
    for i, name in enumerate(FUNCTIONS):
        with np.errstate(all="ignore"):
            expected = getattr(np, name)(x)
        if name in ("sin", "cos") and version == "quick":
            expected[np.abs(x) >= 1e15] = np.nan
        np.testing.assert_allclose(found[str(i)], expected, rtol=1e-15, atol=1e-323, err_msg=name)


def test_powers_and_remainders_follow_numpy_at_special_values(version, unchecked):
    pairs = np.array([(a, b) for a in SPECIAL[:10] for b in SPECIAL[:10]])
    pairs = np.concatenate([pairs, np.random.default_rng(2).uniform(0, 30, (500, 2))])
    found = compiled(
        lambda inputs: {"0": lax.pow(*inputs["x"]), "1": lax.rem(*inputs["x"]), "2": lax.max(*inputs["x"])}, pairs
    )
    with np.errstate(all="ignore"):
        for i, function in enumerate((np.power, np.fmod, np.maximum)):
            np.testing.assert_allclose(found[str(i)], function(*pairs.T), rtol=1e-13)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: jnp.sort(x)[0], "'sort'"),
        (lambda x: x.astype(jnp.float32).sum(), "float32"),
        (lambda x: lax.while_loop(lambda a: a < 3, lambda a: a + 1, x[0]), "'while'"),
    ],
)
def test_what_is_not_compiled_runs_on_xla_and_says_why(function, reason):
    x = np.random.default_rng(3).random((5, 3))
    runs = BatchFunction(lambda inputs: dict(value=function(inputs["x"])), dict(x=x[0]), chunk_size=4)(
        dict(x=x), Options()
    )
    assert runs.backend == "diffrax" and reason in runs.fallback
    np.testing.assert_allclose(runs.values["value"], jax.vmap(function)(x), rtol=1e-6)


def test_sparse_jacobian_agrees_with_jax():
    def function(x):
        a, b, c = x
        smooth = [a * b / c, jnp.sqrt(a) + jnp.exp(b), jnp.log(a) * jnp.log1p(c), a**b - jnp.expm1(c), jnp.sin(a * c)]
        return jnp.array(
            [
                *smooth,
                jnp.cos(b) * jnp.tanh(c),
                jnp.abs(a - b) + jnp.log2(a),
                jnp.maximum(a, c),
                (3 * a) % b,
                -jnp.floor(c),
            ]
        )

    graph, point = Graph(), np.array([0.4, 0.9, 1.3])
    leaves = [graph.leaf("y", i) for i in range(3)]
    entries = jacobian(list(unroll(graph, function, filled((3,), leaves))), leaves)
    found = np.zeros((10, 3))
    values = substitute(entries.values(), dict(zip(leaves, map(graph.constant, point), strict=True)))
    found[tuple(np.transpose(list(entries)))] = [node.value for node in values]
    np.testing.assert_allclose(found, jax.jit(jax.jacfwd(function))(point), rtol=1e-13)
    assert (1, 2) not in entries and not any(i == 9 for i, _ in entries)
