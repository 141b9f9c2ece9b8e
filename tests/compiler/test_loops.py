"""Models of large arrays, compiled to loops, against JAX, SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from operations import OPERATIONS
from routes import run_and_slopes
from scipy.integrate import solve_ivp

import hivjax as hj
from benchmarks import stratified
from hivjax.engine.simd import array_workspace, kernel
from hivjax.engine.simd.array_workspace import ArrayWorkspace


@pytest.fixture
def workspaces(monkeypatch):
    """Those that are made. Any model may use loops, and none may fall back to a scalar graph."""
    for name in ("_FEWEST_STATES", "_FEWEST_OPERATIONS", "FEWEST_MEMBERS"):
        monkeypatch.setattr(array_workspace, name, 0)
    made = []
    monkeypatch.setattr(
        kernel, "_workspace", lambda problem, _, width: made.append(ArrayWorkspace(problem, width)) or made[-1]
    )
    return made


@pytest.mark.filterwarnings("ignore:.*is outside an axis")
@pytest.mark.parametrize("kind", OPERATIONS)
def test_operations_agree_with_jax(kind, workspaces):
    def results(x):
        return jnp.concatenate([jnp.ravel(jnp.asarray(part, float)) for part in OPERATIONS[kind](x)])

    model = hj.Model(
        lambda t, y, p: dict(x=0 * y.x), initial=dict(x=np.ones(6)), outputs=dict(all=lambda t, y, p: results(y.x))
    )
    x = np.random.default_rng(0).normal(0, 1.5, (50, 6))
    run = hj.simulate(model, [0, 1], {"initial.x": x}, backend="simd", solver="explicit")
    np.testing.assert_allclose(run["all"][:, -1], jax.jit(jax.vmap(results))(x), rtol=1e-12, atol=1e-14)
    assert len(workspaces) == 1


def random_model(seed):
    """Towns by ages, with dense mixing, a sparse network, ageing, a masked programme and a running total."""
    random = np.random.default_rng(seed)
    towns, ages = random.integers(20, 70), random.integers(2, 7)
    origin, goal = random.integers(0, towns, (2, 3 * towns))
    travel, mask = random.uniform(0, 0.1, len(origin)), random.random((towns, ages)) < 0.3
    ageing = np.eye(ages, k=1) - np.diag([1.0] * (ages - 1) + [0])

    def moves(x, p):
        leaving = travel[:, None] * x[origin]
        return jnp.zeros_like(x).at[goal].add(leaving).at[origin].subtract(leaving) + p.ageing * x @ ageing

    def rates(t, y, p):
        share = y.I.sum(1) / (y.S + y.I).sum(1)
        new = y.S * jnp.einsum("ij,j,a->ia", p.mixing, share, jnp.cumprod(jnp.full(ages, p.fading))) * p.contact
        cured = (0.1 + mask * jnp.interp(t, jnp.array([2.0, 5.0]), jnp.array([0, p.cure]))) * y.I
        S = (moves(y.S, p) - new + cured).at[:, 0].add(p.entry)
        return dict(S=S, I=moves(y.I, p) + new - cured, cases=new.sum())

    return hj.Model(
        rates,
        initial=lambda p: dict(
            S=np.full((towns, ages), 100.0), I=p.seed * (np.arange(towns * ages) % 7).reshape(towns, ages), cases=0.0
        ),
        parameters=dict(
            mixing=random.random((towns, towns)) / towns,
            contact=1.5,
            fading=0.9,
            cure=0.4,
            ageing=0.1,
            entry=2.0,
            seed=1.0,
        ),
        outputs=dict(worst=lambda t, y, p: (y.I / (y.S + y.I)).max(0)),
    )


def by_scipy(model, times, **changes):
    p = type("Parameters", (), {**model.parameters, **changes})
    start, named = ravel_pytree(jax.tree.map(jnp.asarray, model.initial(p)))
    rates = jax.jit(lambda t, y: ravel_pytree(model.rates(t, type("States", (), named(y)), p))[0])
    return jax.vmap(named)(solve_ivp(rates, times[[0, -1]], start, "DOP853", times, rtol=1e-10, atol=1e-10).y.T)


@pytest.mark.parametrize(("seed", "width"), [(0, "4"), (1, "8"), (2, "2")])
def test_random_models_match_scipy(seed, width, workspaces, monkeypatch):
    monkeypatch.setenv("HIVJAX_VECTOR_WIDTH", width)
    model, times, contact = random_model(seed), np.linspace(0, 10, 31), np.linspace(0.5, 3, 11)
    runs = hj.simulate(model, times, dict(contact=contact), backend="simd")
    for name, exact in (found := by_scipy(model, times, contact=contact[7])).items():
        np.testing.assert_allclose(runs[name][7], exact, rtol=1e-5, atol=1e-8)
    np.testing.assert_allclose(runs.worst[7], (found["I"] / (found["S"] + found["I"])).max(1), rtol=1e-5)
    assert (runs.I[7] == hj.simulate(model, times, dict(contact=contact[7])).I).all()


def test_derivatives_match_differences(workspaces):
    model, times = random_model(3), np.array([0, 10.0])
    _, slopes = run_and_slopes(model, times, ["cure", "seed"])
    for column, (key, value) in enumerate([("cure", 0.4), ("seed", 1)]):
        higher, lower = (by_scipy(model, times, **{key: value + step})["I"][-1] for step in (1e-4, -1e-4))
        np.testing.assert_allclose(slopes["I"][-1, ..., column], (higher - lower) / 2e-4, rtol=1e-4, atol=1e-4)


def test_events_thresholds_and_troughs(workspaces):
    growth = np.linspace(0.4, 0.9, 40)
    model = hj.Model(
        lambda t, y, p: dict(I=jnp.where(p.limit > y.I, growth, 0.1) * y.I, V=-10 * growth * y.V),
        initial=dict(I=np.ones(40), V=np.ones(40)),
        parameters=dict(limit=20.0),
        events=dict(cull=hj.Event(lambda t, y, p: dict(I=y.I * 0.99), at=[10])),
        outputs=dict(logs=lambda t, y, p: jnp.log(y.V)),
    )
    run = hj.simulate(model, [0, 10], backend="simd")
    np.testing.assert_allclose(run.I[-1], 0.99 * 20 * np.exp(0.1 * (10 - np.log(20) / growth)), rtol=2e-6)
    np.testing.assert_allclose(run.logs[-1], -100 * growth, rtol=1e-5)


def test_the_code_does_not_grow_with_the_states():
    def lines(size):
        model = hj.Model(
            lambda t, y, p: dict(x=jnp.roll(y.x, 1) - y.x * y.x.mean() * p.crowding),
            initial=dict(x=np.ones(size)),
            parameters=dict(crowding=2.0),
            outputs=dict(total=lambda t, y, p: y.x.sum()),
        )
        total = hj.simulate(model, [0, 1], outputs=["total"], backend="simd", rtol=1e-7).total[-1]
        assert total == pytest.approx(size / (2 - np.exp(-1)), rel=1e-6)
        (problem,) = (item for key, item in model._compiled.items() if key[0] == "problem")
        (built,) = (item for item in problem.compiled.values() if isinstance(item, kernel.Kernel))
        return str(built.workspace.module).count("\n")

    assert lines(20_480) < 1.5 * lines(2048)


def test_a_stratified_model_matches_scipy_in_a_batch_and_alone():
    """A run alone has a kernel of one lane."""
    model, times, changes = stratified.model(4), np.linspace(0, 20, 7), dict(testing=0.3, art_year=9.0)
    batch = hj.simulate(model, times, changes | dict(acute=[5.0, 8.0, 9.0]), outputs=["prevalence"]).prevalence
    np.testing.assert_allclose(batch[1], stratified.reference(stratified.PARAMETERS | changes, 4, times), rtol=1e-6)
    assert (hj.simulate(model, times, changes, outputs=["prevalence"]).prevalence == batch[1]).all()
