import jax.numpy as jnp
import numpy as np
import pytest
from dynamics.textbook import PREDATION, SIRS, VACCINE

import hivjax as hj

WINDARTO = hj.models.get("greenhalgh_hay")
SQUARE = dict(infected=(0, 1), needles=(0, 1))


def u(t, y, p):
    squares = y.needles**2 / p.contamination + y.infected**2 / p.transmission
    return p.turnover * squares / 4 + y.needles + p.contamination * y.infected / p.exit_rate


def v(t, y, p):
    r0 = p.contamination * p.transmission / (p.clearance * p.exit_rate)
    dx, dy = y.needles - p["equilibrium.needles"], y.infected - p["equilibrium.infected"]
    return (r0 - 1) * dx**2 / 2 + (dx + p.contamination * dy / p.exit_rate) ** 2 / 2


@pytest.mark.parametrize(("function", "parameters"), [(u, dict(transmission=0.015)), (v, {})])
def test_windartos_functions_hold(function, parameters):
    result = hj.check_lyapunov(WINDARTO, function, SQUARE, parameters)
    assert result["holds"]
    assert result["worst_rate"] <= 0
    assert "not proof" in result.attrs["verdict"]


def test_the_worst_point_of_a_false_claim():
    def prey(t, y, p):
        return y.prey

    result = hj.check_lyapunov(
        PREDATION, prey, dict(prey=(0, 2), predator=0.0), equilibrium=dict(prey=0, predator=0), n=50
    )
    assert not result["holds"]
    assert result["violations"] == 50
    assert result["prey"] == pytest.approx(1, abs=1e-3)  # logistic growth is fastest at half the capacity
    assert result["worst_rate"] == pytest.approx(0.5, rel=1e-6)


def test_a_function_must_be_least_at_the_equilibrium():
    def falling(t, y, p):
        return -((y.prey - 0.5) ** 2)

    result = hj.check_lyapunov(
        PREDATION, falling, dict(prey=(0.6, 1.9), predator=0.0), equilibrium=dict(prey=0.5, predator=0)
    )
    assert result["worst_rate"] < 0
    assert not result["holds"]


def test_dulacs_criterion():
    result = hj.check_lyapunov(WINDARTO, lambda t, y, p: 1.0, SQUARE, criterion="dulac")
    x, y = result["sampled.needles"], result["sampled.infected"]
    np.testing.assert_allclose(result["rate"], -(4.0158 * (1 - y) + 8.8956 * y) - (0.4332 * x + 0.0125))
    assert result["holds"]
    box = dict(prey=(0, 4), predator=(0, 4))
    cycling = hj.check_lyapunov(
        PREDATION, lambda t, y, p: 1 / (y.prey * y.predator), box, dict(capacity=4), criterion="dulac"
    )
    assert not cycling["holds"]


@pytest.mark.parametrize(("transmission", "persists"), [(0.4332, True), (0.01, False)])
def test_convergence_and_persistence(transmission, persists):
    result = hj.check_convergence(WINDARTO, SQUARE, dict(transmission=transmission), end=3000, n=64)
    assert result["converges"]
    assert result["persists"] == persists
    assert result["floor.infected"] == pytest.approx(0.92414377 * persists, abs=2e-3)


def test_a_slow_decline_is_not_persistence():
    result = hj.check_convergence(WINDARTO, SQUARE, dict(transmission=0.01), end=100, n=64)
    assert not result["converges"]
    assert not result["persists"]
    assert "still closing in" in result.attrs["verdict"]


def test_bistability_refutes_global_stability():
    region = dict(S=(0, 1000), I=(0, 2000), V=(5000, 9000))
    result = hj.check_convergence(VACCINE, region, end=600, where=lambda t, y, p: y.S < y.V / 10, n=64)
    assert (result["initial.S"] < result["initial.V"] / 10).all()
    assert 0 < result["converged"].sum() < 64
    np.testing.assert_array_equal(result["converged"], result["final.I"] > 1)
    np.testing.assert_array_equal(result["persisted"], result["converged"])


@pytest.mark.parametrize("beta", [0.3, 0.05])
def test_each_start_of_a_closed_population_has_its_own_equilibrium_and_a_counter_has_none(beta):
    assert hj.check_convergence(SIRS, dict(S=(10, 1e4), I=(1, 100)), dict(beta=beta), end=1000, n=16)["converges"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(region=dict(infected=(0, 1))), "leaves out the state 'needles'"),
        (dict(region=SQUARE | dict(needels=(0, 1))), "did you mean 'needles'"),
        (dict(region=SQUARE | dict(needles=(1, 0))), "low ≤ high"),
        (dict(region=SQUARE | dict(needles=(0, 1, 2))), r"\(low, high\)"),
        (dict(region=dict(infected=0.1, needles=0.1)), "single point"),
        (dict(function=lambda t, y, p: jnp.ones(2)), "one number"),
        (dict(function=lambda t, y, p: y.infectd), "did you mean 'infected'"),
        (dict(function=lambda t, y, p: jnp.log(-y.infected)), "not finite anywhere"),
        (dict(where=lambda t, y, p: y.infected > 2, n=10), "holds at only 0"),
        (dict(criterion="dulak"), "did you mean 'dulac'"),
        (dict(equilibrium="endemc"), "equilibrium must be"),
        (dict(model=SIRS, criterion="dulac"), "only in the plane"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(hj.InputError, match=message):
        hj.check_lyapunov(**dict(model=WINDARTO, function=v, region=SQUARE) | changes)
