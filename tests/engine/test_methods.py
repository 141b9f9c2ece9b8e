"""The tableaus and the elimination, on plain numbers."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hivjax as hj
from hivjax.compiler.graph import nodes
from hivjax.engine.elimination import factorise, plan_elimination
from hivjax.engine.methods import METHODS, RODAS5P
from hivjax.engine.methods.method import Attempt, Method, combine, interpolate
from hivjax.engine.simd import kernel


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
        step = METHODS[method].step(SimpleNamespace(rates=rates, linearise=linearise), t, y, rates(t, y), h)
        np.testing.assert_allclose(interpolate(y, step.dense, 1.0), step.y, rtol=1e-13)
        inside = interpolate(y, step.dense, 0.4) - exact(t + 0.4 * h)
        return np.linalg.norm([step.y - exact(t + h), inside, *step.errors[:2]], axis=1)

    end, *others = np.log2(errors(0.16) / errors(0.08))  # shorter steps are as exact as the reference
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


def bogacki_shampine(system, t, y, slope, h):
    """Orders 3 and 2, with Hermite's cubic between the ends."""
    second = system.rates(t + h * 0.5, combine(y, [0.5], [slope], h))
    third = system.rates(t + h * 0.75, combine(y, [0.75], [second], h))
    end = combine(y, [2 / 9, 1 / 3, 4 / 9], [slope, second, third], h)
    stages = [slope, second, third, system.rates(t + h, end)]
    dense = [combine(None, row, stages, h) for row in ([1], [-4 / 3, 1, 4 / 3, -1], [5 / 9, -2 / 3, -8 / 9, 1])]
    return Attempt(end, stages[-1], (combine(None, [-5 / 72, 1 / 12, 1 / 9, -1 / 8], stages, h),), tuple(dense))


@pytest.mark.parametrize("backend", ["simd", "diffrax"])
@pytest.mark.parametrize(
    ("method", "rate"),
    [
        (Method("bs3", bogacki_shampine, order=3, dense_degree=3, evaluations=3), 2.0),
        (RODAS5P._replace(name="new"), 1e7),
    ],
    ids=["explicit", "implicit"],
)
def test_a_method_needs_only_to_be_registered(monkeypatch, method, rate, backend):
    monkeypatch.setitem(METHODS, method.name, method)
    model = hj.Model(lambda t, y, p: dict(x=rate * (jnp.sin(t) - y.x) + jnp.cos(t)), initial=dict(x=1.0))
    times = np.linspace(0, 5, 23)
    run = hj.simulate(model, times, solver=method.name, backend=backend, rtol=1e-8)
    assert (run.attrs["solver"], run.attrs["backend"]) == (method.name, backend)
    np.testing.assert_allclose(run.x, np.sin(times) + np.exp(-rate * times), atol=1e-6)


def test_a_refused_kernel_leaves_the_others_alone(monkeypatch):
    """The cap lets the explicit kernel through, and not the Rosenbrock one."""
    monkeypatch.setattr(nodes, "MAX_NODES", 2500)
    mixing = np.random.default_rng(0).random((10, 10))
    model = hj.Model(lambda t, y, p: dict(x=-y.x * (mixing @ y.x)), initial=dict(x=np.ones(10)))
    monkeypatch.setattr(kernel, "UNROLLED_OPERATIONS", 0)
    monkeypatch.setattr("hivjax.engine.diffrax.batch.SCALAR_STATES", 0)  # XLA takes long over a dense scalar Jacobian
    backends = [hj.simulate(model, [0, 1], solver=name).attrs["backend"] for name in ("rosenbrock", "explicit")]
    assert backends == ["diffrax", "simd"]


@pytest.mark.parametrize("backend", ["simd", "diffrax"])
def test_esdirk_follows_a_stiff_state_between_its_steps(backend):
    model = hj.Model(lambda t, y, p: dict(x=1e7 * (jnp.sin(t) - y.x) + jnp.cos(t)), initial=dict(x=1.0))
    times = np.linspace(0, 5, 23)
    run = hj.simulate(model, times, solver="esdirk", backend=backend)
    np.testing.assert_allclose(run.x, np.sin(times) + np.exp(-1e7 * times), atol=1e-5)
