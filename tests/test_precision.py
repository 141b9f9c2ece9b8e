"""Results are float64 whatever other code does to JAX's flag."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hivjax as hj

RATE = 1 + 1e-9  # float32 would make it 1


@pytest.fixture(autouse=True)
def switched_off():
    jax.config.update("jax_enable_x64", False)
    yield
    assert not jax.config.jax_enable_x64, "other code's choice must stand"
    jax.config.update("jax_enable_x64", True)


def sis():
    return hj.Model(
        lambda t, y, p: dict(I=p.rate * y.I * (1 - y.I) - p.recovery * y.I),
        initial=dict(I=0.1),
        parameters=dict(rate=RATE, recovery=0.5),
        infected=["I"],
        new_infections=lambda t, y, p: dict(I=p.rate * y.I * (1 - y.I)),
        outputs=dict(echo=lambda t, y, p: p.rate),
    )


@pytest.mark.parametrize("backend", ["simd", "diffrax"])
def test_runs_and_r0_in_every_thread(backend):
    rates = RATE + np.arange(3000) * 1e-9
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(hj.simulate, sis(), [0, 1], dict(rate=rates), outputs=["echo", "R0"], backend=backend)
    np.testing.assert_array_equal(run.result().echo[:, -1], rates)
    np.testing.assert_allclose(run.result().R0, 2 * rates, rtol=1e-14)


def test_a_constraint_on_a_design_sees_every_digit():
    space = hj.Space(dict(x=(1, 1 + 2e-9)), constraints=dict(upper=lambda p: p.x > RATE))
    assert hj.latin_hypercube(space, 50).x.min() > RATE
    with pytest.raises(hj.InputError, match=r"cuts off about (49|50|51) %"):
        hj.estimators.sobol_design(space, 8)


def test_the_methods_of_a_fit():
    model = hj.Model(lambda t, y, p: dict(x=p.rate), initial=dict(x=0.0), parameters=dict(rate=1.0))
    data = pd.Series([0.0, 1.1, 1.9, 3.2], [0.0, 1.0, 2.0, 3.0])
    fit = hj.calibrate(model, dict(x=hj.Observed(data, loss="normal", noise=0.1)), dict(rate=(0, 2)), starts=2)
    slope = data @ data.index / 14
    np.testing.assert_allclose(fit.compare().fitted, fit.best["rate"] * data.index, rtol=1e-12)
    np.testing.assert_allclose(fit.profile("rate").interval, slope + np.array([-1, 1]) * 0.196 / 14**0.5, rtol=1e-3)


def test_a_trace_in_float32_is_refused():
    model = sis()
    slope = jax.grad(lambda rate: hj.r0(model, dict(rate=rate)))
    with pytest.raises(hj.InputError, match="enable_x64"):
        slope(RATE)
    with jax.enable_x64(True):
        assert slope(RATE) == pytest.approx(2, rel=1e-14)


def test_an_array_that_has_already_lost_digits():
    def reading(dates):
        return hj.Model(lambda t, y, p: dict(x=dates[0] - t), initial=dict(x=0.0))

    reading(jnp.array([2010.5]))
    with pytest.warns(hj.ResultWarning, match="'dates' is float32"):
        reading(jnp.array([2010.1]))


def test_public_functions_still_pickle():
    for function in (hj.simulate, hj.plots.bands, hj.models.get):
        assert pickle.loads(pickle.dumps(function)) is function
