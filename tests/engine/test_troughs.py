"""States that fall under atol and matter again, against SciPy in log space. People that go below zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from routes import ROUTES, run_and_slopes
from scipy import special
from scipy.integrate import solve_ivp

import hivjax as hj
from hivjax.engine.integrate import Integration
from hivjax.engine.simd.kernel import Kernel
from hivjax.engine.troughs import Care

TURNOVER = 1 / 70 / 365
DAYS = np.linspace(0, 20 * 365, 41)


def measles(t, y, p):
    new = p.contact * y.S * y.I / 1e5
    return dict(S=TURNOVER * (1e5 - y.S) - new, E=new - (1 / 8 + TURNOVER) * y.E, I=y.E / 8 - (1 / 7 + TURNOVER) * y.I)


MEASLES = hj.Model(measles, initial=dict(S=99_998.0, E=1.0, I=1.0), parameters=dict(contact=13 / 7))


def in_logs(model, times, **changes):
    """The logarithms of the states, as [state, time]."""
    p = type("Parameters", (), {**model.parameters, **changes})

    def rates(t, logs):
        y = dict(zip(model.states, np.exp(logs), strict=True))
        found = model.rates(t, type("States", (), y), p)
        return [found[name] / y[name] for name in y]

    start = np.log([model.initial[name] for name in model.states])
    return solve_ivp(rates, (times[0], times[-1]), start, "LSODA", times, rtol=1e-11, atol=1e-11).y


@pytest.mark.parametrize(("backend", "solver"), ROUTES)
def test_measles_returns_from_its_troughs(backend, solver):
    exact = in_logs(MEASLES, DAYS)
    assert exact[2].min() < np.log(1e-30) and exact[2, 20:].max() > 0
    np.testing.assert_allclose(
        np.log(hj.simulate(MEASLES, DAYS, backend=backend, solver=solver).I), exact[2], atol=2e-3
    )


def test_derivatives_through_a_trough():
    values, slopes = run_and_slopes(MEASLES, DAYS, ["contact"])
    higher, lower = (in_logs(MEASLES, DAYS, contact=13 / 7 + step)[2] for step in (1e-5, -1e-5))
    np.testing.assert_allclose(slopes["I"][:, 0] / values["I"], (higher - lower) / 2e-5, rtol=2e-3, atol=0.02)


def test_solve_under_a_trace_follows_a_trough():
    found = jax.jit(lambda contact: hj.solve(MEASLES, DAYS, dict(contact=contact), solver="explicit"))(13 / 7)
    np.testing.assert_allclose(np.log(found["I"]), in_logs(MEASLES, DAYS)[2], atol=2e-3)


def within_host(t, y, p):
    infection = 2.4e-8 * (1 - p.efficacy * (t < p.stop)) * y.T * y.V
    return dict(T=1e4 - 0.01 * y.T - infection, I=infection - y.I, V=3000 * y.I - 23 * y.V)


HOST = hj.Model(within_host, initial=dict(T=3e5, I=6e3, V=8e5), parameters=dict(efficacy=0.999, stop=1e9))
LOAD = HOST.replace(outputs=dict(load=lambda t, y, p: jnp.log(y.V)))


@pytest.mark.parametrize(("backend", "solver"), [*ROUTES, ("diffrax", "rosenbrock")])
def test_rebound_after_suppression(backend, solver):
    times = np.array([0, 400.0])
    run = hj.simulate(HOST, times, dict(stop=150), backend=backend, solver=solver)
    np.testing.assert_allclose(np.log(run.V), in_logs(HOST, times, stop=150)[2], atol=1e-3)


@pytest.mark.parametrize(("backend", "size"), [("simd", 30), ("diffrax", 14)])
def test_an_implicit_step_does_not_damp_a_slow_return(backend, size):
    model = hj.Model(lambda t, y, p: dict(x=(t - 60) / 20 * y.x * (1 - y.x / 2)), initial=dict(x=np.ones(size)))
    run = hj.simulate(model, [0, 120, 5000], solver="rosenbrock", backend=backend)
    np.testing.assert_allclose(run.x[1:].T, np.tile([1, 2], (size, 1)), rtol=1e-3)


@pytest.mark.parametrize("backend", ["simd", "diffrax"])
def test_a_logarithm_is_right_or_warned_of(backend):
    times = np.array([0, 50, 300.0])
    np.testing.assert_allclose(hj.simulate(LOAD, times, backend=backend)["load"], in_logs(HOST, times)[2], atol=1e-4)
    with pytest.warns(hj.ResultWarning, match="further than the solver can follow"):
        hj.simulate(LOAD, [0, 300, 1000], backend=backend)


@pytest.mark.parametrize("start", [0, 10])
def test_a_rare_mutant_takes_off_on_time(start):
    model = hj.Model(lambda t, y, p: dict(x=1e-25 * (t >= start) + y.x * (1 - y.x)), initial=dict(x=0.0))
    assert hj.simulate(model, [0, start + 25 * np.log(10)]).x[-1] == pytest.approx(0.5, rel=1e-4)


def test_a_depot_that_is_refilled_forgets_its_trough():
    model = hj.Model(lambda t, y, p: dict(depot=1.0 * (t % 365 < 1) - 5 * y.depot), initial=dict(depot=0.0))
    assert hj.simulate(model, [0, 731]).depot[-1] == pytest.approx(0.2 * (1 - np.exp(-5)), rel=1e-5)


def test_a_reset_sees_a_fallen_state():
    note = hj.Event(lambda t, y, p: dict(noted=jnp.log(y.I)), at=50)
    model = hj.Model(lambda t, y, p: dict(I=-y.I, noted=0.0), initial=dict(I=1.0, noted=0.0), events=dict(note=note))
    assert hj.simulate(model, [0, 60]).noted[-1] == pytest.approx(-50, rel=1e-5)


def test_a_trace_left_by_an_event_grows_on_time():
    cull = hj.Event(lambda t, y, p: dict(x=y.x * 1e-20), at=1)
    model = hj.Model(lambda t, y, p: dict(x=y.x * (1 - y.x)), initial=dict(x=1.0), events=dict(cull=cull))
    assert hj.simulate(model, [0, 1 + 20 * np.log(10)]).x[-1] == pytest.approx(0.5, rel=1e-4)


def test_a_run_that_only_decays_is_not_repeated(monkeypatch):
    cares, run = [], Kernel.run
    monkeypatch.setattr(Kernel, "run", lambda *arguments: cares.append(arguments[-1]) or run(*arguments))
    share = HOST.replace(outputs=dict(share=lambda t, y, p: 1e6 * y.I / (y.I + y.T)))
    for solver in ("explicit", "rosenbrock"):
        assert (
            abs(hj.simulate(share, [0, 1000], dict(efficacy=np.linspace(0.8, 1, 50)), solver=solver).V[:, -1]).max()
            < 1e-7
        )
    assert set(cares) == {Care.ORDINARY}


DOSES = hj.Model(
    lambda t, y, p: dict(S=-p.doses, balance=-p.doses),
    initial=dict(S=1000.0, balance=1.0),
    parameters=dict(doses=10.0),
    units=dict(S="people", balance="dollars"),
)


@pytest.mark.parametrize("backend", ["simd", "diffrax"])
def test_negative_people_are_warned_of_even_if_they_are_no_output(backend):
    hj.simulate(DOSES, [0, 100], backend=backend)
    with pytest.warns(hj.ResultWarning, match="'S' counts people"):
        hj.simulate(DOSES, [0, 101], outputs=["balance"], backend=backend)


def test_every_analysis_warns_once_of_negative_people(tmp_path):
    space, usual = dict(doses=(5, 20)), dict(times=[0, 60], outputs=["S"])
    data = dict(S=pd.Series([1000, 500], [0, 25.0]), balance=pd.Series([1, -1199], [0, 60.0]))
    for call in (
        lambda: hj.sweep(DOSES, space, n=5000, **usual),
        lambda: hj.sweep(DOSES, space, n=50, store=tmp_path / "runs", **usual),
        lambda: hj.summarise(DOSES, space, n=5000, **usual),
        lambda: hj.sobol(DOSES, space, n=64, **usual),
        lambda: hj.elasticities(DOSES, dict(doses=20), **usual),
        lambda: hj.calibrate(DOSES, data, space, loss="sse", starts=2),
    ):
        with pytest.warns(hj.ResultWarning) as seen:
            call()
        assert sum("'S' counts people" in str(item.message) for item in seen) == 1


@pytest.mark.parametrize("backend", ["simd", "diffrax"])
def test_a_careful_explicit_run_starts_a_long_empty_chain(backend):
    """Its far end has an error estimate before it has a value, and their ratio overflows."""
    model = hj.Model(
        lambda t, y, p: dict(V=(t - 10) * y.V, stage=jnp.append(1.0, y.stage[:-1]) - y.stage),
        initial=dict(V=1.0, stage=np.zeros(14)),
    )
    run = hj.simulate(model, [0, 21], solver="explicit", backend=backend)
    assert run.V[-1] == pytest.approx(np.exp(10.5), rel=1e-5)
    np.testing.assert_allclose(run.stage[-1], special.gammainc(np.arange(1, 15), 21), rtol=1e-5)


def test_a_shallow_dip_among_many_strata_needs_no_careful_run(monkeypatch):
    cares, once = [], Integration._once
    monkeypatch.setattr(Integration, "_once", lambda *given: cares.append(given[5]) or once(*given))
    depth = np.linspace(0.1, 0.3, 200)
    run = hj.simulate(hj.Model(lambda t, y, p: dict(I=depth * (t - 10) * y.I), initial=dict(I=np.ones(200))), [0, 20])
    np.testing.assert_allclose(run.I[-1], 1, rtol=1e-5)
    assert set(cares) == {Care.ORDINARY} and len(cares) > 2
