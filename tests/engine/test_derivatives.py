"""Derivatives through the solvers, against closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hivjax as hj
from hivjax.engine.options import Options
from hivjax.runs.runner import Runner

TIMES = np.array([1.0, 5.0, 10.0])
KEYS = ("rate", "first", "second", "initial.x", "initial.time")
POINT = dict(zip(KEYS, (0.3, 4.0, 4.0, 2.0, 0.5), strict=True))  # the two jumps coincide
MODEL = hj.Model(
    lambda t, y, p: dict(
        x=-p.rate * y.x**2, total=jnp.where(t > p.first, 1.0, 0.0) + jnp.where(t >= p.second, 3.0, 0.0)
    ),
    initial=dict(x=1.0, total=0.0),
    parameters=dict(rate=0.3, first=4.0, second=6.0),
    jumps=lambda p: [p.first, p.second],
)


def closed_form(p, times=TIMES):
    x = 1 / (1 / p["initial.x"] + p["rate"] * (times - p["initial.time"]))
    return dict(x=x, total=jnp.maximum(times - p["first"], 0) + 3 * jnp.maximum(times - p["second"], 0))


EXPECTED = jax.jacfwd(closed_form)(POINT)


@pytest.mark.parametrize(("backend", "solver"), [("simd", "explicit"), ("simd", "rosenbrock"), ("diffrax", "explicit")])
def test_forward_sensitivities(backend, solver):
    runner = Runner.read(MODEL, TIMES, POINT, None, Options(rtol=1e-8, backend=backend, solver=solver))
    runs, slopes = runner.derivatives(runner.inputs, KEYS)
    assert runs.backend == backend
    for name in ("x", "total"):
        np.testing.assert_allclose(slopes[name][0].T, [EXPECTED[name][key] for key in KEYS], rtol=1e-6, atol=1e-8)


def test_sensitivities_follow_starting_values_and_elements():
    model = hj.Model(
        lambda t, y, p: dict(x=-p.rates * y.x),
        initial=lambda p: dict(x=p.size * jnp.ones(2)),
        parameters=dict(size=3.0, rates=[1.0, 0.0]),
    )
    runner = Runner.read(model, [0, 2], None, None, Options())
    _, slopes = runner.derivatives(runner.varying(dict(size=[3.0, 5.0])), ["size", "initial.x[0]", "rates[1]"])
    expected = [[[np.exp(-2), np.exp(-2), 0], [1, 0, -2 * size]] for size in (3, 5)]
    np.testing.assert_allclose(slopes["x"][:, -1], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("transform", "solver", "adjoint"),
    [
        (jax.jacfwd, "explicit", None),
        (jax.grad, "explicit", None),
        (jax.jacfwd, "rosenbrock", diffrax.ForwardMode()),
        (jax.grad, "rosenbrock", diffrax.RecursiveCheckpointAdjoint()),
    ],
)
def test_solve_is_differentiable(transform, solver, adjoint):
    def loss(values):
        return (values["x"] * TIMES).sum() + values["total"][-1]

    found = jax.jit(
        transform(lambda p: loss(hj.solve(MODEL, TIMES, p, solver=solver, adjoint=adjoint, max_steps=256, rtol=1e-8)))
    )(POINT)
    expected = jax.grad(lambda p: loss(closed_form(p)))(POINT)
    np.testing.assert_allclose([found[key] for key in KEYS], [expected[key] for key in KEYS], rtol=2e-6)


def test_solve_maps_over_samples_and_reports_failures():
    times = np.linspace(0.5, 10, 300)
    rate = jnp.array([0.1, -1.0, 0.7])
    values = jax.jit(jax.vmap(lambda rate: hj.solve(MODEL, times, POINT | dict(rate=rate))))(rate)
    assert values["status"].tolist() == [0, 3, 0] and np.isnan(values["x"][1]).all()
    for name, exact in closed_form(POINT | dict(rate=0.7), times).items():
        np.testing.assert_allclose(values[name][2], exact, atol=1e-5)


def test_solve_without_a_trace_gives_jax_arrays():
    values = hj.solve(MODEL, TIMES, POINT, outputs=["x"], rtol=1e-8)
    assert list(values) == ["x", "status"] and isinstance(values["x"], jax.Array)
    np.testing.assert_allclose(values["x"], closed_form(POINT)["x"], rtol=1e-6)


def test_solve_checks_names_and_shapes_under_a_trace():
    with pytest.raises(hj.InputError, match="did you mean 'rate'"):
        jax.grad(lambda rate: hj.solve(MODEL, TIMES, dict(rates=rate))["x"][-1])(0.3)
    with pytest.raises(hj.InputError, match="DirectAdjoint"):
        hj.solve(MODEL, TIMES, adjoint=diffrax.BacksolveAdjoint())
