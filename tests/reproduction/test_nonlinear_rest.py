"""Small models whose uninfected rates are not linear stay compiled, and agree with closed forms."""

import jax
import numpy as np
import pytest

import hivjax as hj
from hivjax.reproduction import batches
from hivjax.reproduction.cascade import cascade


def epidemic(others, initial, **parameters):
    def new(t, y, p):
        return dict(I=p.beta * y.S * y.I / 100)

    def rates(t, y, p):
        changes, infections = others(y, p), new(t, y, p)["I"]
        return changes | dict(S=changes["S"] - infections, I=infections - 0.5 * y.I)

    parameters |= dict(beta=2.0)
    return hj.Model(rates, initial=initial | dict(I=1.0), parameters=parameters, infected=["I"], new_infections=new)


def awareness(y, p):
    moving = p.uptake * y.M**2 / (1 + y.M**2) * y.S - p.lapse * y.A
    return dict(S=p.mu * (300 - y.S) - moving, A=moving - p.mu * y.A, M=p.campaigns + 0.01 * y.I - y.M)


def agrees(model, exact, batch):
    batch = {name: np.array(batch.get(name, [value] * 3), float) for name, value in model.parameters.items()}
    r0, slopes = jax.vmap(jax.value_and_grad(exact))(batch)
    np.testing.assert_allclose(hj.r0(model, batch), r0, rtol=1e-12)
    found = hj.elasticities(model, batch)
    assert found.attrs["backend"] == "simd"
    for name, value in batch.items():
        np.testing.assert_allclose(found.R0.sel(parameter=name), slopes[name] * value / r0, atol=1e-10)


def test_a_cascade_needs_a_run_only_if_a_total_is_conserved(monkeypatch):
    model = epidemic(awareness, dict(S=150.0, A=49.0, M=0.0), mu=0.1, uptake=0.8, lapse=0.3, campaigns=2.0)

    def exact(p):
        uptake = p["uptake"] * p["campaigns"] ** 2 / (1 + p["campaigns"] ** 2)
        people = jax.numpy.where(p["mu"] > 0, 300, 200)
        return p["beta"] / 50 * people * (p["lapse"] + p["mu"]) / (uptake + p["lapse"] + p["mu"])

    with monkeypatch.context() as patch:
        patch.setattr(batches, "rest_of_run", None)
        agrees(model, exact, dict(campaigns=[0.0, 0.5, 9.0]))
    np.testing.assert_allclose(hj.r0(model, dict(mu=[0.1, 0.0])), [12 * 0.4 / 1.04, 8 * 0.3 / 0.94], rtol=1e-12)


def test_logistic_growth():
    model = epidemic(lambda y, p: dict(S=y.S * (p.r * (1 - y.S / p.K) - 0.1)), dict(S=5.0), r=0.4, K=500.0)
    assert not cascade(model).groups
    agrees(model, lambda p: p["beta"] / 50 * p["K"] * (1 - 0.1 / p["r"]), dict(r=[0.11, 0.4, 30.0]))


def test_a_cascade_whose_rest_depends_on_its_path_is_refused():
    model = epidemic(lambda y, p: dict(S=-y.B * y.S, B=y.M - y.B, M=-y.M), dict(S=100.0, B=0.0, M=1.0))
    assert len(cascade(model).groups) == 3
    with pytest.raises(hj.InputError, match="do not settle"):
        hj.r0(model)
