"""Long tails, jumps and rare values: each method is right, or says that it may not be."""

import contextlib
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sensitivity.known_functions import UNIT, linear

import hivjax as hj
from hivjax.study.analyses._sensitivity import negligible


def product(p):
    return dict(y=p.a * p.b)


def product_indices(*distributions):
    """First-order and total indices of a product of independent inputs."""
    ratios = np.array([item.var() / item.mean() ** 2 for item in distributions])
    whole = np.prod(1 + ratios)
    return np.array([ratios, ratios / (1 + ratios) * whole]) / (whole - 1)


@pytest.mark.parametrize(
    ("each", "replicates", "atol"),
    [(stats.lognorm(1), 5, 0.05), (stats.lognorm(0.5), 1, 0.02), (stats.bernoulli(0.05), 1, 0.02)],
)
def test_efast_reads_as_many_harmonics_as_a_skewed_input_needs(each, replicates, atol):
    space = dict(a=each, b=each)
    direct = hj.efast(linear, space, n=2049, replicates=replicates)["y"]
    assert_allclose(direct.sel(statistic=["S1", "ST"]), [[0.2, 0.8, 0]] * 2, atol=atol)
    x = hj.estimators.efast_design(space, 2049, replicates=replicates)
    outside = hj.estimators.efast(x, x @ [1, 2], replicates=replicates)["y"]
    assert_allclose(outside.sel(statistic=["S1", "ST"]), [[0.2, 0.8]] * 2, atol=atol)


def test_efast_on_a_jump_and_on_steep_interactions():
    def outputs(p):
        return dict(jump=(p.a > 0.83) + p.b, steep=jnp.exp(3 * (p.a + p.b)))

    result = hj.efast(outputs, UNIT, n=2049).sel(statistic=["S1", "ST"], parameter=["a", "b"])
    parts = np.array([0.83 * 0.17, 1 / 12])
    assert_allclose(result["jump"], [parts / parts.sum()] * 2, atol=0.025)
    assert_allclose(result["steep"], product_indices(*[stats.loguniform(1, np.exp(3))] * 2), atol=0.015)


@pytest.mark.parametrize("replicates", [1, 5])
@pytest.mark.parametrize("sigma", [0.25, 0.5, 1, 1.5])
@pytest.mark.parametrize("other", ["log-normal", "uniform"])
def test_efast_on_skewed_interactions_is_right_or_warns(sigma, other, replicates):
    space = dict(a=stats.lognorm(sigma), b=stats.lognorm(sigma) if other == "log-normal" else stats.uniform())
    warnings.simplefilter("error", hj.ResultWarning)
    for seed in range(3):
        with contextlib.suppress(*[hj.ResultWarning] * (sigma > 0.25)):
            result = hj.efast(product, space, n=2049, replicates=replicates, seed=seed)["y"]
            assert_allclose(result.sel(statistic=["S1", "ST"])[:, :2], product_indices(*space.values()), atol=0.06)


def test_efast_says_when_an_output_is_too_narrow_for_its_curves():
    with pytest.warns(hj.ResultWarning, match="cannot resolve 'y'"):
        hj.efast(lambda p: dict(y=1.0 * (p.a > 0.9) * (p.b > 0.7)), UNIT, n=4097)


@pytest.mark.filterwarnings("ignore:.*too small to rank")
@pytest.mark.parametrize("method", [hj.sobol, hj.efast, hj.dgsm])
def test_a_variance_that_rests_on_a_few_runs_is_warned_of(method):
    space = dict(a=stats.lognorm(2), b=stats.lognorm(2))
    with pytest.warns(hj.ResultWarning, match="a few extreme runs hold most of the variance of 'y', so"):
        result = method(lambda p: dict(y=p.a * p.b, log=jnp.log(p.a * p.b)), space, n=2048)
    assert_allclose(result["log"][3, :2], 0.5, atol=0.04)


@pytest.mark.parametrize("method", [hj.sobol, hj.efast])
def test_an_input_whose_rare_value_is_never_met_is_named(method):
    with pytest.warns(hj.ResultWarning, match="same value of 'b'"):
        method(linear, dict(a=(0, 1), b=stats.bernoulli(1e-8)), n=1024)


@pytest.mark.parametrize("rare", [stats.bernoulli(0.02), stats.bernoulli(0.999), stats.poisson(0.01)])
def test_morris_reaches_a_rare_value(rare):
    space = dict(a=(0, 1), b=rare)
    x = hj.estimators.morris_design(space, 400)
    for result in (hj.morris(linear, space, n=400), hj.estimators.morris(x, x @ [1, 2], space=space)):
        # Half of the steps reach it, and a step is two thirds of the grid.
        assert_allclose(result["y"].sel(statistic="mu_star"), [1, 2 * 1.5 / 2], rtol=0.15)


def test_morris_gives_no_number_for_an_input_that_a_design_never_moves():
    x = hj.estimators.morris_design(UNIT, 20) * [1, 0, 1]
    with pytest.warns(hj.ResultWarning, match="no trajectory moves 'b'"):
        result = hj.estimators.morris(x, x @ [1, 2, 0], space=UNIT)
    assert_allclose(result["y"].sel(statistic="mu_star"), [1, np.nan, 0])
    assert negligible(result, "y") == ["c"]


def test_morris_says_when_its_levels_leave_out_most_of_a_variance():
    with pytest.warns(hj.ResultWarning, match="variance of 'b' comes from rare values"):
        hj.morris(linear, dict(a=stats.lognorm(1), b=stats.rv_discrete(values=([0, 1, 99], [0.5, 0.49, 0.01]))), n=20)


def test_dgsm_gives_no_bound_across_a_small_jump_or_a_gap():
    gapped = stats.rv_histogram(([1, 0, 1], [0, 0.01, 0.3, 0.31]), density=False)
    for function, b in [(lambda p: dict(y=p.a + 0.25 * (p.b > 0.5)), (0, 1)), (lambda p: dict(y=p.a + p.b), gapped)]:
        with pytest.warns(hj.ResultWarning, match="no bound"):
            bound = hj.dgsm(function, dict(a=(0, 1), b=b), n=1024)["y"].sel(statistic="ST_bound")
        assert bound[0] > 0.9 and np.isnan(bound[1])


def test_prcc_says_when_runs_under_atol_cannot_be_ranked():
    model = hj.Model(
        lambda t, y, p: dict(x=p.inflow * 1e-14 - p.rate * y.x), initial=dict(x=1.0), parameters=dict(rate=1, inflow=1)
    )
    runs = hj.sweep(model, dict(rate=(0.1, 1), inflow=(1, 2)), n=200, times=[0, 1, 100], atol=1e-9)
    with pytest.warns(hj.ResultWarning, match="order of many runs in 'x' at time 100"):
        hj.prcc(runs)


def test_prcc_ranks_runs_that_die_out_rightly_or_warns():
    model = hj.Model(lambda t, y, p: dict(x=-p.rate * y.x), initial=dict(x=1.0), parameters=dict(rate=1, idle=1))
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = hj.prcc(model, dict(rate=(0.1, 1), idle=(0, 1)), n=200, times=[0, 100])
    warned = any("order of many runs" in str(item.message) for item in caught)
    assert warned != bool(result["x"].sel(statistic="prcc", time=100, parameter="rate") < -0.99)
