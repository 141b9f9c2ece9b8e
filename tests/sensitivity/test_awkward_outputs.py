"""Every global method on outputs and inputs that could mislead it."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sensitivity.known_functions import SIR, SIR_RUN, SIR_SPACE, UNIT, linear

import hivjax as hj

STATISTIC = dict(prcc="prcc", sobol="ST", morris="mu_star", efast="ST", dgsm="ST_bound")
every_method = pytest.mark.parametrize("method", STATISTIC)

# x′ = a x² from 1 blows up at t = 1/a, so before t = 1 in a tenth of this space.
EXPLOSIVE = hj.Model(
    lambda t, y, p: dict(x=p.a * y.x**2, z=p.b + 0.1 * p.c),
    initial=dict(x=1.0, z=0.0),
    parameters=dict(a=0.5, b=0.5, c=0.5),
)
A_TENTH_FAILS = dict(a=(0.1, 1.1), b=(0, 1), c=(0, 1))


def analyse(method, model, space, n=1024, **keywords):
    result = getattr(hj, method)(model, space, n=n, **keywords)
    return result.sel(statistic=STATISTIC[method], parameter=list(space))


@every_method
def test_a_tenth_of_the_runs_blow_up(method):
    run = dict(times=[0, 1], outputs="z", max_steps=300)
    with pytest.warns(hj.ResultWarning, match=r"runs failed.*They have a from (1|0\.9)") as caught:
        result = analyse(method, EXPLOSIVE, A_TENTH_FAILS, **run)
    a, b, c = result["z"].sel(time=1).values
    assert len(caught) == 1 and result.attrs["failed"] > 0.09 * result.attrs["runs"]
    assert abs(a) < 0.1 and b > c > 0
    if method in ("sobol", "efast"):
        assert_allclose([b, c], [100 / 101, 1 / 101], rtol=0.06)


@every_method
def test_too_many_failures_are_refused(method):
    with pytest.raises(hj.InputError, match="runs failed"):
        analyse(method, lambda p: dict(y=jnp.log(p.a - (2 if method == "prcc" else 0.7)) + p.b), UNIT)


@every_method
def test_constants_get_nan_only_where_they_are_constant(method):
    result = analyse(method, SIR, SIR_SPACE, **SIR_RUN)
    assert result["R"].sel(time=0).isnull().all()
    assert result["R"].sel(time=[10, 20]).notnull().all()
    assert result["total"].isnull().all()
    assert result["invariant"].isnull().all()
    unused = abs(result["R"].sel(time=20, parameter="unused"))
    assert unused <= dict(prcc=0.1, efast=0.02).get(method, 0)


@every_method
def test_offsets_scales_ties_and_a_name_with_a_space(method):
    def awkward(p):
        y = p["contact rate"] + 2 * p.b
        return dict(
            y=y, offset=y + 1e8, tiny=y * 1e-200, tied=jnp.maximum(y - 1.5, 0), one=jnp.sin(y) ** 2 + jnp.cos(y) ** 2
        )

    result = analyse(method, awkward, {"contact rate": (0, 1), "b": (0, 1), "c": (0, 1)})
    assert_allclose(result["offset"], result["y"], atol=1e-5)
    assert_allclose(result["tiny"] * (1e200 if method == "morris" else 1), result["y"], atol=1e-9)
    assert result["one"].isnull().all()
    tied = result["tied"]
    assert tied.sel(parameter="b") > tied.sel(parameter="contact rate") > 3 * abs(tied.sel(parameter="c"))


@pytest.mark.parametrize("method", ["prcc", "sobol", "efast", "dgsm"])
def test_n_no_larger_than_the_number_of_parameters(method):
    with pytest.raises(hj.InputError, match=r"n is 3|n must be"):
        analyse(method, linear, UNIT, n=3)


@pytest.mark.parametrize("method", ["sobol", "dgsm"])
def test_n_that_is_not_a_power_of_two(method):
    with pytest.warns(hj.ResultWarning, match="not a power of two.*1024 are used"):
        assert analyse(method, linear, UNIT, n=1000).attrs["n"] == 1024


@pytest.mark.parametrize("method", ["sobol", "morris", "efast", "dgsm"])
def test_dependent_inputs_are_refused_with_advice(method):
    for extra in (dict(correlations={("a", "b"): 0.5}), dict(constraints={"a < b": lambda p: p.b - p.a})):
        with pytest.raises(hj.InputError, match=r"independent inputs.*hj\.prcc"):
            analyse(method, linear, hj.Space(UNIT, **extra))


@pytest.mark.parametrize(
    ("model", "keywords", "message"),
    [
        (lambda p: p.a, {}, "must return a dict"),
        (lambda p: {}, {}, "no outputs"),
        (lambda p: dict(y=p.aa), {}, "did you mean 'a'"),
        (lambda p: dict(y=np.exp(p.a)), {}, "jax.numpy"),
        (lambda p: dict(time=p.a), {}, "cannot be called 'time'"),
        (lambda p: dict(y=p.a * jnp.ones(3)), dict(times=[0, 1]), "'y' has 3 and times has 2"),
        (linear, dict(outputs=["z"]), "no output 'z'"),
        (linear, dict(parameters=dict(d=np.nan)), "NaN"),
        (linear, dict(confidence=95), "between 0 and 1"),
        (linear, dict(seed=-1), "seed"),
        (linear, dict(rtoll=1), "did you mean 'rtol'"),
        (None, {}, "expected a hivjax Model"),
    ],
)
def test_mistakes_in_a_call(model, keywords, message):
    for method in STATISTIC:
        with pytest.raises(hj.InputError, match=message):
            analyse(method, model, UNIT, **keywords)
