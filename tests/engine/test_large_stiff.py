"""Stiff models of large arrays stay compiled. They are checked against SciPy's Radau and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from routes import run_and_slopes
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import hivjax as hj
from hivjax.engine.simd import array_workspace
from hivjax.engine.simd.kernel import Kernel
from hivjax.engine.troughs import Care

GROUPS, TIMES = 50, np.linspace(0, 20, 27)
RANDOM = np.random.default_rng(0)
MIXING, RISK = RANDOM.dirichlet(np.ones(GROUPS), GROUPS), RANDOM.uniform(0.5, 1.5, GROUPS)


@pytest.fixture(autouse=True)
def runs(monkeypatch):
    """The care, steps and status of each run of a kernel, all of which must use loops."""
    monkeypatch.setattr(array_workspace, "_FEWEST_OPERATIONS", 0)
    monkeypatch.setattr(array_workspace, "FEWEST_MEMBERS", 0)
    made, run = [], Kernel.run

    def recorded(kernel, *arguments):
        assert isinstance(kernel.workspace, array_workspace.ArrayWorkspace)
        made.append((arguments[-1], (solved := run(kernel, *arguments)).steps.max(), solved.status.max()))
        return solved

    monkeypatch.setattr(Kernel, "run", recorded)
    return made


def services(t, x, pools, speed, contact):
    """Dense mixing, with three fast flows: in and out of care, through one hospital, and among shared needles."""
    (healthy, ill, cared), (hospital, needles) = x, pools
    share = ill / x.sum(0)
    new = contact * healthy * (MIXING @ share + 0.3 * RISK * needles)
    care, admitted = speed * (ill * (1 + t / 20) - 2 * cared), speed * (0.1 * RISK * ill - hospital / GROUPS)
    dirtied = speed * ((RISK * share).mean() * (1 - needles) - needles)
    flows = jnp.stack([5 - new, new - care - admitted - 0.2 * ill, care]) - 0.05 * x
    return flows, jnp.stack([admitted.sum(), dirtied])


START = dict(x=np.stack([np.full(GROUPS, 100.0), RISK, np.zeros(GROUPS)]), pools=np.zeros(2))
SERVICES = hj.Model(
    lambda t, y, p: dict(zip(START, services(t, y.x, y.pools, p.speed, p.contact), strict=True)),
    initial=START,
    parameters=dict(speed=1.0, contact=0.8),
)


@jax.jit
def flat_services(t, y, speed, contact):
    return jnp.append(*services(t, y[:-2].reshape(3, GROUPS), y[-2:], speed, contact))


def by_radau(speed, contact, slopes=jax.jit(jax.jacfwd(flat_services, 1))):  # noqa: B008
    def jacobian(*arguments):
        return scipy.sparse.csc_array(np.asarray(slopes(*arguments)))

    settings = dict(args=(speed, contact), jac=jacobian, rtol=1e-8, atol=1e-10)
    return solve_ivp(flat_services, (0, 20), np.append(*START.values()), "Radau", TIMES, **settings).y.T


def test_each_sample_gets_its_method_and_ignores_its_neighbours(runs):
    speeds, contacts = np.array([1, 1e6, 300, 1, 1e4, 1e6, 30, 1e5, 1e3]), np.linspace(0.6, 1.2, 9)
    found = hj.simulate(SERVICES, TIMES, dict(speed=speeds, contact=contacts))
    assert (found.attrs["solver"], found.attrs["backend"]) == ("esdirk+explicit", "simd")
    assert runs[-1][1] < 400 and not found.status.any()
    for row in (1, 2):
        exact = by_radau(speeds[row], contacts[row])
        np.testing.assert_allclose(found.x[row].values.reshape(len(TIMES), -1), exact[:, :-2], rtol=1e-5, atol=1e-8)
        np.testing.assert_allclose(found.pools[row], exact[:, -2:], rtol=1e-5, atol=1e-8)
        assert (found.x[row] == hj.simulate(SERVICES, TIMES, dict(speed=speeds[row], contact=contacts[row])).x).all()


def test_derivatives_match_differences():
    _, slopes = run_and_slopes(SERVICES, TIMES, ["contact"], dict(speed=1e4), solver="esdirk")
    exact = (by_radau(1e4, 0.801) - by_radau(1e4, 0.799))[:, :-2] / 0.002
    np.testing.assert_allclose(slopes["x"].reshape(exact.shape), exact, atol=2e-5 * abs(exact).max())


@pytest.mark.parametrize("fast", ["travel", "care"])
def test_factors_that_miss_a_fast_flow_give_way_to_full_ones(fast, runs):
    """The factors of this network fill in, so the first kernel leaves out travel, which is slow at the defaults."""
    random = np.random.default_rng(1)
    (origin, goal), start = random.integers(0, 100, (2, 500)), random.uniform(1, 2, (2, 100))
    care, loss = np.array([[-1.0, 2], [1, -2]]), random.uniform(0, 0.2, 100)

    def rates(t, y, p):
        moving = p.travel * (y.x[:, origin] - y.x[:, goal])
        return dict(x=(p.care * care @ y.x - loss * y.x).at[:, goal].add(moving).at[:, origin].subtract(moving))

    model = hj.Model(rates, initial=dict(x=start), parameters=dict(travel=0.01, care=1.0))
    found, speeds = hj.simulate(model, [0, 5], {fast: 1e5}, solver="esdirk"), model.parameters | {fast: 1e5}
    links = np.eye(100)[origin] - np.eye(100)[goal]
    matrix = np.kron(speeds["care"] * care, np.eye(100))
    matrix -= np.kron(np.eye(2), speeds["travel"] * links.T @ links + np.diag(loss))
    np.testing.assert_allclose(found.x[-1].values.ravel(), expm(5 * matrix) @ start.ravel(), rtol=1e-5)
    assert [status for _, _, status in runs] == ([1, 0] if fast == "travel" else [0]) and runs[-1][1] < 400


def test_stiff_defaults_start_implicitly_and_cross_switches_and_events(runs):
    growth = np.linspace(0.4, 0.9, 4).repeat(20)
    model = hj.Model(
        lambda t, y, p: dict(x=jnp.where(y.x[::20].repeat(20) < 20, growth, 0.1) * y.x, copy=1e7 * (y.x - y.copy)),
        initial=dict(x=np.ones(80), copy=np.zeros(80)),
        events=dict(cull=hj.Event(lambda t, y, p: dict(x=y.x * 0.99), at=[9])),
    )
    found = hj.simulate(model, [0, 10])
    np.testing.assert_allclose(found["copy"][-1], 0.99 * 20 * np.exp(0.1 * (10 - np.log(20) / growth)), rtol=1e-5)
    assert found.attrs["solver"] == "esdirk" and sum(steps for _, steps, _ in runs) < 4000


def test_a_return_that_only_infection_drives_is_not_damped(runs):
    """The pivots see only recovery, and the steps are long while no state is above atol."""
    model = hj.Model(
        lambda t, y, p: dict(
            x=(3 + jnp.minimum(t - 60, p.most) / 20) * y.x.mean() * (1 - y.x) - 3 * y.x * (1 - y.x / 2)
        ),
        initial=dict(x=np.full(160, 1e-3)),
        parameters=dict(most=1e9),
    )
    times = np.array([0, 110, 200.0])
    exact = solve_ivp(
        lambda t, u: (3 + (t - 60) / 20) * (1 - np.exp(u)) - 3 * (1 - np.exp(u) / 2),
        *((0, 200), [np.log(1e-3)], "DOP853", times),
        max_step=0.5,
        rtol=1e-10,
        atol=1e-10,
    )
    np.testing.assert_allclose(np.log(hj.simulate(model, times, solver="esdirk").x[:, 0]), exact.y[0], atol=1e-3)
    runs.clear()
    assert abs(hj.simulate(model, [0, 1000], dict(most=-10), solver="esdirk").x[-1]).max() < 1e-7
    assert [care for care, _, _ in runs] == [Care.ORDINARY]
