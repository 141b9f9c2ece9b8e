import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from sensitivity.known_functions import SIR, SIR_RUN, SIR_SPACE, UNIT

import hivjax as hj
from hivjax.sensitivity import prcc_of_sweep, rank_sums


def by_definition(x, y):
    """The correlation of the residuals of two rank regressions."""
    x, y, found = stats.rankdata(x, axis=0), stats.rankdata(y), []
    for j in range(x.shape[1]):
        others = np.column_stack([np.ones(len(x)), np.delete(x, j, axis=1)])
        residuals = [v - others @ np.linalg.lstsq(others, v)[0] for v in (x[:, j], y)]
        found.append(np.corrcoef(residuals)[0, 1])
    return np.array(found)


@pytest.mark.parametrize("seed", range(5))
def test_matches_the_definition_with_ties_and_correlated_inputs(seed, monkeypatch):
    monkeypatch.setattr(rank_sums, "_NUMBERS_AT_ONCE", 1)
    rng = np.random.default_rng(seed)
    n, k = rng.integers(30, 300), rng.integers(1, 6)
    x = np.round(rng.normal(size=(n, k)) + rng.normal(size=(n, 1)), 1)
    trend = x @ rng.uniform(0.5, 1, k) + 0.3 * rng.normal(size=n)
    y = np.column_stack([np.exp(trend), np.maximum(trend - np.median(trend), 0)])
    result = hj.estimators.prcc(x, y)["y"]
    for time in (0, 1):
        r, degrees = by_definition(x, y[:, time]), n - 2 - (k - 1)
        assert_allclose(result.sel(statistic="prcc", time=time), r, atol=1e-12)
        p = 2 * stats.t.sf(np.abs(r) * np.sqrt(degrees / (1 - r**2)), degrees)
        assert_allclose(result.sel(statistic="p_value", time=time), p, rtol=1e-7)


def test_intervals_cover_and_p_values_are_uniform():
    rng = np.random.default_rng(0)

    def analysed(n):
        x = rng.random((n, 3))
        return hj.estimators.prcc(x, np.exp(3 * x[:, 0]) + 4 * x[:, 1] + rng.normal(size=n))["y"].values

    truth, (_, low, high, p) = analysed(200_000)[0], np.stack([analysed(100) for _ in range(300)], axis=1)
    assert 0.92 < np.mean((low < truth) & (truth < high)) < 0.99
    assert stats.kstest(p[:, 2], "uniform").pvalue > 0.01


def test_runs_on_the_hypercube_and_a_finished_sweep_gives_the_same():
    space = hj.Space(SIR_SPACE, correlations={("transmission", "unused"): 0.7})
    result = hj.prcc(SIR, space, n=300, seed=3, **SIR_RUN)
    runs = hj.sweep(SIR, space, n=300, seed=3, **SIR_RUN)
    x = np.column_stack([runs[name] for name in space.names])
    assert result["R"].dims == ("statistic", "time", "parameter")
    assert list(result["statistic"].values) == ["prcc", "low", "high", "p_value"]
    assert_allclose(result["R"][0, 2], by_definition(x, runs["R"][:, 2]), atol=1e-12)
    assert (result.attrs["seed"], result.attrs["backend"]) == (3, "simd")
    with pytest.warns(hj.ResultWarning, match="less than their solver's tolerance in 'invariant'"):
        xr.testing.assert_allclose(hj.prcc(runs), result)
    xr.testing.assert_allclose(hj.prcc(runs, outputs="R", times=[20]), result[["R"]].sel(time=[20]))
    with pytest.raises(hj.InputError, match="no time 12; the nearest is 10"):
        hj.prcc(runs, times=[12])
    with pytest.raises(hj.InputError, match="leave out n"):
        hj.prcc(runs, n=10)


def test_a_stored_sweep_is_read_in_blocks(tmp_path, monkeypatch):
    run = dict(times=[0, 10, 20], outputs=["R", "total"])
    hj.sweep(SIR, SIR_SPACE, n=6000, store=tmp_path / "runs.zarr", **run)
    exact = hj.prcc(SIR, SIR_SPACE, n=6000, **run)
    xr.testing.assert_allclose(hj.prcc(tmp_path / "runs.zarr"), exact)
    monkeypatch.setattr(prcc_of_sweep, "LOADED_WHOLE", 0)
    monkeypatch.setattr(prcc_of_sweep, "NUMBERS_PER_BLOCK", 18_000)
    result = hj.prcc(str(tmp_path / "runs.zarr"))
    assert 0 < result.attrs["rank_error"] < 0.03
    assert_allclose(result["R"][:3], exact["R"][:3], atol=2e-3)
    assert result["total"].isnull().all()


def test_blocks_keep_ties_and_leave_out_unfinished_runs(monkeypatch):
    monkeypatch.setattr(prcc_of_sweep, "LOADED_WHOLE", 0)
    monkeypatch.setattr(prcc_of_sweep, "NUMBERS_PER_BLOCK", 6000)
    x = np.random.default_rng(0).random((10_000, 2))
    y, status = np.maximum(x[:, 0] + 0.3 * x[:, 1] - 0.65, 0), np.where(np.arange(10_000) < 2500, -1, 0)
    variables = dict(y=("sample", np.where(status, np.nan, y)), status=("sample", status))
    runs = xr.Dataset(variables, dict(a=("sample", x[:, 0]), b=("sample", x[:, 1]))).chunk(sample=2000)
    with pytest.warns(hj.ResultWarning, match="2,500 of 10,000 runs"):
        result = hj.prcc(runs)
    assert_allclose(result["y"][0], by_definition(x[2500:], y[2500:]), atol=2e-4)


@pytest.mark.parametrize("n", [100, 5000])
def test_a_response_that_turns_is_named(n):
    with pytest.warns(hj.ResultWarning, match="not monotone in 'a', for 'y' at time 1:"):
        result = hj.prcc(lambda p: dict(y=jnp.stack([p.a + p.b, 8 * (p.a - 0.5) ** 2 + p.b])), UNIT, n=n)
    assert result["y"].attrs["non_monotone"] == "a"


def test_an_effect_whose_sign_depends_on_another_parameter_is_reported():
    x = np.random.default_rng(0).normal(size=(1000, 2))
    with pytest.warns(hj.ResultWarning, match="non-monotone"):
        hj.estimators.prcc(x, x[:, 0] * x[:, 1])


@pytest.mark.parametrize("n", [30, 100, 1000, 20_000])
def test_monotone_responses_raise_no_warning(n):
    x = np.random.default_rng(n).random((n, 4))
    a, b, c, _ = x.T
    y = np.column_stack(
        [np.exp(9 * a) * b, np.minimum(a, b), a * b * c, a + b > 1.2, a / (b + c), np.tanh(40 * a - 20)]
    )
    assert (hj.estimators.prcc(x, y)["y"].sel(statistic="prcc", parameter="x1") > 0).all()


def test_an_output_that_one_parameter_determines():
    x = np.random.default_rng(0).random((500, 3))
    result = hj.estimators.prcc(x, -(x[:, 1] ** 3))["y"]
    assert_allclose(result.sel(statistic=["prcc", "p_value"]), [[0, -1, 0], [1, 0, 1]], atol=1e-9)


def test_inputs_without_ranks_of_their_own_are_refused():
    x = np.random.default_rng(0).random((50, 2))
    with pytest.raises(hj.InputError, match="'x1' and 'x3' determine each other"):
        hj.estimators.prcc(np.column_stack([x, np.exp(x[:, 0])]), x[:, 0])
    with pytest.raises(hj.InputError, match="'x3' has one value"):
        hj.estimators.prcc(np.column_stack([x, np.ones(50)]), x[:, 0])
