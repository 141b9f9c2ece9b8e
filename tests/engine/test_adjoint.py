"""Gradients in reverse, against closed forms, SciPy's finite differences and forward sensitivities."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import hivjax as hj
from hivjax.calibration.calibrate import prepare
from hivjax.engine.adjoint import backward, gradients
from hivjax.engine.options import Options
from hivjax.runs import sensitivities
from hivjax.runs.runner import Runner


@pytest.fixture
def reverse(monkeypatch):
    """Any model goes in reverse, and no sample may fall back."""
    monkeypatch.setattr(sensitivities, "_DIRECTION", 1e6)
    monkeypatch.setattr(sensitivities, "_forwards", lambda *_: pytest.fail("a sample was done forwards"))
    return monkeypatch


def slopes(model, times, keys, parameters=None, outputs=None, **solver):
    runner = Runner.read(model, times, parameters, outputs, Options(**solver))
    return runner.derivatives(runner.inputs, keys)[1]


GROUPS = 160
MIXING = np.random.default_rng(0).dirichlet(np.ones(GROUPS), GROUPS)
GROUPED = hj.Model(
    lambda t, y, p: dict(I=p.contact * (1 - y.I) * (MIXING @ y.I) - p.exit * y.I),
    initial=lambda p: dict(I=p.seed * np.linspace(0, 1, GROUPS)),
    parameters=dict(contact=np.linspace(0.5, 1.5, GROUPS), exit=0.4, seed=0.01),
    outputs=dict(mean=lambda t, y, p: y.I.mean()),
)


def test_many_parameters_choose_reverse_and_match_differences(monkeypatch):
    def mean(contact, exit, start):
        return (
            solve_ivp(
                lambda t, y: contact * (1 - y) * (MIXING @ y) - exit * y,
                (0, 8),
                start,
                "DOP853",
                rtol=1e-12,
                atol=1e-14,
            )
            .y[:, -1]
            .mean()
        )

    monkeypatch.setattr(sensitivities, "_forwards", lambda *_: pytest.fail("a sample was done forwards"))
    exits, names = np.linspace(0.2, 0.6, 11), ["seed", "contact", "exit", "initial.I[100]"]
    found = hj.elasticities(GROUPED, dict(exit=exits), outputs="mean", times=[0, 8], names=names)["mean"]
    contact, start, unit = GROUPED.parameters["contact"], 0.01 * np.linspace(0, 1, GROUPS), np.eye(GROUPS)
    for key, shares in {
        "seed": (0, 0, 1),
        "exit": (0, 1, 0),
        "contact[7]": (unit[7], 0, 0),
        "initial.I[100]": (0, 0, unit[100]),
    }.items():
        up, down = (
            mean(*(x * (1 + h * s) for x, s in zip((contact, exits[9], start), shares, strict=True)))
            for h in (1e-4, -1e-4)
        )
        assert found.sel(parameter=key)[9, -1] == pytest.approx(np.log(up / down) / 2e-4, rel=2e-5)
    np.testing.assert_allclose(found.sel(parameter="seed")[:, 0], 1)

    # Neither neighbours, threads nor checkpoints move a bit.
    monkeypatch.setattr(gradients, "ALL_TAPES_BYTES", 1)
    monkeypatch.setattr(gradients, "_FEWEST_RECORDS", 5)
    alone = hj.elasticities(GROUPED, dict(exit=exits[9]), outputs="mean", times=[0, 8], names=names, threads=1)
    assert (alone["mean"].values == found.values[9]).all()


def test_switches_events_and_the_start_time(reverse):
    model = hj.Model(
        lambda t, y, p: dict(I=jnp.where(p.limit > y.I, p.fast, p.slow) * y.I, J=jnp.where(t > p.year, y.J, 0.0)),
        initial=dict(I=1.0, J=1.0),
        parameters=dict(limit=5.0, fast=0.8, slow=0.1, year=3.0, day=4.0, kept=0.9),
        events=dict(cull=hj.Event(lambda t, y, p: dict(I=y.I * p.kept), at=lambda p: [p.day])),
    )
    fast, keys = np.linspace(0.7, 1.2, 5), ["limit", "fast", "slow", "year", "day", "kept", "initial.time"]
    reverse.setattr(gradients, "ALL_TAPES_BYTES", 1)
    reverse.setattr(gradients, "_FEWEST_RECORDS", 7)
    found = slopes(model, [1, 5], keys, {"fast": fast, "initial.time": 0.0})
    late, zero = 5 - np.log(5) / fast, 0 * fast
    by_log = [(1 - 0.1 / fast) / 5, 0.1 * np.log(5) / fast**2, late, zero, zero, zero + 1 / 0.9, zero - 0.1]
    np.testing.assert_allclose(found["I"][:, 1], (4.5 * np.exp(0.1 * late) * np.array(by_log)).T, rtol=2e-5, atol=1e-6)
    np.testing.assert_allclose(found["I"][:, 0, 1], np.exp(fast), rtol=1e-5)
    np.testing.assert_allclose(found["J"][:, 1, 3], -np.exp(2), rtol=1e-5)


def test_a_start_at_rest_with_an_empty_guarded_group(reverse):
    """The values need no short steps here, and the derivatives do. The guard's 0/0 must not spread."""

    def rates(t, y, p):
        share = jnp.where(y.empty > 0, y.a / y.empty, 0.0)
        return dict(
            a=p.entry - 30 * y.a + p.back * y.b, b=30 * y.a - (1 + p.back) * y.b, empty=share * y.empty * p.back
        )

    model = hj.Model(rates, initial=dict(a=0.0, b=0.0, empty=0.0), parameters=dict(entry=0.0, back=2.0))
    matrix = np.array([[-30, 2], [30, -3.0]])
    exact = np.linalg.solve(matrix, (expm(4 * matrix) - np.eye(2))[:, 0])
    np.testing.assert_allclose(
        slopes(model, [0, 4], ["entry", "back"], outputs="b")["b"][0, 1], [exact[1], 0], rtol=1e-5
    )


def test_a_trough_is_followed(reverse):
    model = hj.Model(lambda t, y, p: dict(V=p.rate * (t - 10) * y.V), initial=dict(V=1.0), parameters=dict(rate=1.0))
    assert slopes(model, [0, 21], ["rate", "initial.V"])["V"][0, 1, 0] == pytest.approx(10.5 * np.exp(10.5), rel=1e-4)


def test_a_wrong_gradient_is_caught_and_done_forwards(monkeypatch):
    monkeypatch.setattr(sensitivities, "_DIRECTION", 1e6)
    true_shares = backward.BackwardKernel._shares
    monkeypatch.setattr(
        backward.BackwardKernel, "_shares", lambda *of: {part: it * 1.0001 for part, it in true_shares(*of).items()}
    )
    model = hj.Model(lambda t, y, p: dict(x=-p.rate * y.x), initial=dict(x=1.0), parameters=dict(rate=0.5))
    true_forwards, calls = sensitivities._forwards, []
    monkeypatch.setattr(sensitivities, "_forwards", lambda *given: calls.append(1) or true_forwards(*given))
    assert slopes(model, [0, 2], ["rate", "initial.x"])["x"][0, 1, 0] == pytest.approx(-2 * np.exp(-1), rel=1e-5)
    assert calls


def test_fits_get_the_same_derivatives_either_way(monkeypatch):
    model = hj.Model(
        lambda t, y, p: dict(x=p.growth * y.x * (1 - y.x / p.most)),
        initial=dict(x=np.array([1.0, 3.0])),
        parameters=dict(growth=0.5, most=50.0),
    )
    data = {
        "x[1]": hj.Observed(pd.Series([5.0, 9, 20], [1.0, 3, 6]), loss="lognormal", scale=(0.5, 2)),
        "x[0]": hj.Observed(pd.Series([3.0, 30, 90], [2.0, 4, 6]), loss="poisson", interval="ending", cumulative=False),
    }
    values, noise = np.array([[0.4, 40, 1.1], [0.6, 70, 0.8]]), {"noise.x[1]": np.array([0.1, 0.3])}

    def objective():
        return prepare(model, data, dict(growth=(0.1, 1), most=(10, 100)), None, {"initial.time": 0}, None, {})[0]

    forwards = objective().measure(values, noise=noise).local
    monkeypatch.setattr(sensitivities, "_DIRECTION", 1e6)
    monkeypatch.setattr(sensitivities, "_forwards", lambda *_: pytest.fail("a sample was done forwards"))
    for found, expected in zip(objective().measure(values, noise=noise).local, forwards, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4)
    for found, expected in zip(objective().measure_slope(values, noise).local[:2], forwards, strict=False):
        np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("groups", [2, 300])
def test_a_table_of_parameters_is_read_by_year(groups, reverse):
    uptake = np.random.default_rng(0).uniform(0.1, 0.3, (8, groups))
    model = hj.Model(
        lambda t, y, p: dict(S=-(p.uptake[jnp.floor(t).astype(int)] + jnp.interp(t, np.arange(3.0), p.risk)) * y.S),
        initial=dict(S=np.ones(groups)),
        parameters=dict(uptake=uptake, risk=np.array([0.1, 0.2, 0.3])),
        outputs=dict(second=lambda t, y, p: y.S[1]),
    )
    keys = ["uptake[0,1]", "uptake[2,1]", "uptake[3,1]", "uptake[1,0]", "risk[0]", "risk[1]", "risk[2]"]
    left = np.exp(-uptake[:3, 1] @ [1, 1, 0.5] - 0.55)
    found = slopes(model, [0, 2.5], keys, outputs="second")["second"][0, 1]
    np.testing.assert_allclose(found, -left * np.array([1, 0.5, 0, 0, 0.5, 1, 1]), rtol=1e-5)
