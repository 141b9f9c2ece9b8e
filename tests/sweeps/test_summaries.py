import numpy as np
import pytest
import xarray as xr
from sweeps.small_models import BLOW_UP, SIR, SPACE, TIMES

import hivjax as hj
from hivjax.sweeps.sketch import Summary

LEVELS = np.array([0, 0.001, 0.025, 0.5, 0.9, 0.999, 1])


def as_runs(values):
    return xr.Dataset(dict(x=(("sample", "time"), values), status=("sample", np.zeros(len(values), np.int8))))


def awkward_columns(n, seed):
    random = np.random.default_rng(seed)
    normal = random.normal(size=n)
    holed = np.where(random.random(n) < 0.3, random.choice([np.nan, np.inf, -np.inf], n), normal)
    holed[0] = 0.0
    columns = [normal, np.sort(normal), 1e8 + normal, np.maximum(normal, 0), np.exp(8 * normal), np.full(n, 0.1), holed]
    return np.stack(columns, axis=1)


@pytest.mark.parametrize("n", [2, 1000, 200_001])
def test_summaries_match_numpy(n):
    values = awkward_columns(n, n)
    summary = hj.summarise(as_runs(values), quantiles=LEVELS, thresholds=dict(x=[0, 1]))
    for cell, column in enumerate(values.T):
        finite, found = column[np.isfinite(column)], summary.isel(time=cell)
        expected = dict(count=len(finite), mean=finite.mean(), min=finite.min(), max=finite.max())
        for name, value in expected.items():
            np.testing.assert_allclose(found.x.sel(statistic=name), value, rtol=1e-12, atol=1e-15)
        if len(finite) > 1:
            np.testing.assert_allclose(found.x.sel(statistic="variance"), finite.var(ddof=1), rtol=1e-8, atol=1e-30)
        np.testing.assert_array_equal(found["x.exceedance"], [(finite > 0).mean(), (finite > 1).mean()])
        error, estimate = summary.attrs["rank_error"], found["x.quantile"].values
        slack = 1e-12 * abs(estimate) + 1e-15
        assert (estimate + slack >= np.quantile(finite, np.maximum(LEVELS - error, 0))).all()
        assert (estimate - slack <= np.quantile(finite, np.minimum(LEVELS + error, 1))).all()
    assert summary.x.sel(statistic="variance")[5] == 0
    assert summary.attrs["rank_error"] == 0 if n <= 1000 else 0 < summary.attrs["rank_error"] < 1e-3


@pytest.mark.parametrize("seed", range(20))
def test_the_bounds_hold_however_the_runs_are_cut(seed):
    """A tiny capacity makes the sketch thin its items many times over."""
    random = np.random.default_rng(seed)
    values = awkward_columns(int(random.integers(300, 3000)), seed)
    pieces = np.split(values, np.unique(random.integers(1, len(values), 40)))
    total, *others = (Summary(piece, [], 8, turn) for turn, piece in enumerate(pieces))
    for other in others:
        total.merge(other)
    estimate, low, high = total.quantiles(LEVELS)
    exact = np.nanquantile(np.where(np.isfinite(values), values, np.nan), LEVELS, axis=0)
    slack = 1e-12 * abs(exact)
    assert total.sketch.error and (low <= exact + slack).all() and (exact - slack <= high).all()
    assert (low <= estimate + slack).all() and (estimate - slack <= high).all()


def test_a_model_its_dataset_and_its_store_agree(tmp_path):
    call, asked = dict(n=20_000, times=TIMES, outputs=["I", "R0"], seed=2), dict(thresholds=dict(R0=4))
    summary = hj.summarise(SIR, SPACE, **call, **asked)
    xr.testing.assert_identical(summary, hj.summarise(hj.sweep(SIR, SPACE, **call), **asked))
    hj.sweep(SIR, SPACE, **call, store=tmp_path)
    xr.testing.assert_identical(summary, hj.summarise(tmp_path, **asked))
    assert summary["I.quantile"].dims == ("quantile", "time") and summary["R0.quantile"].dims == ("quantile",)
    # The mean of a ratio of uniforms, and the area of the box above the line transmission = 4 recovery.
    np.testing.assert_allclose(summary.R0.sel(statistic="mean"), 0.35 * np.log(3) / 0.1, rtol=3e-3)
    np.testing.assert_allclose(summary["R0.exceedance"], 0.375, atol=0.01)


def test_failed_runs_are_counted_and_poison_nothing():
    call = dict(space=dict(unused=(0, 1), rate=(0.2, 1.2)), n=5000, times=[0, 1])
    with pytest.warns(hj.ResultWarning, match=r"1,000 of 5,000 runs failed.*rate from 1 to 1.2") as caught:
        summary = hj.summarise(BLOW_UP, **call)
        again = hj.summarise(hj.sweep(BLOW_UP, **call))
    assert len(caught) == 3 and summary.attrs["failed"] == 1000 and summary.attrs == again.attrs
    np.testing.assert_allclose(summary["y.quantile"].sel(quantile=0.5, time=1), 1 / (1 - 0.6), rtol=1e-3)


def test_runs_that_were_masked_or_labelled():
    values = np.arange(40.0)
    runs = as_runs(values[:, None]).assign_coords(a=("sample", values), label=("sample", ["text"] * 40))
    masked = runs.where(runs.a < 30).assign(note=("sample", ["text"] * 40))
    with pytest.warns(hj.ResultWarning, match="10 of 40 runs failed"):
        assert hj.summarise(masked).x.sel(statistic="mean") == 14.5
        assert hj.prcc(masked).x.sel(statistic="prcc").values.tolist() == [[1]]


@pytest.mark.filterwarnings("error")
def test_a_cell_with_no_values_is_nan():
    summary = hj.summarise(as_runs(np.full((10, 1), np.nan)), thresholds=dict(x=0))
    assert summary.x.sel(statistic="count") == 0
    assert summary.drop_sel(statistic="count").isnull().all().to_dataarray().all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(quantiles=[2.5, 97.5]), "from 0 to 1"),
        (dict(quantiles=[np.nan]), "finite"),
        (dict(thresholds=1.0), "must map outputs"),
        (dict(thresholds=dict(X=1)), "did you mean 'x'"),
        (dict(outputs=["y"]), "no output 'y'"),
        (dict(n=5), "already made"),
        (dict(rtol=1e-3), "already made"),
        (dict(model=SIR), "give a space and n"),
        (dict(model=xr.Dataset()), "holds no runs"),
        (dict(model=as_runs(np.ones((3, 2)))[["x"]]), "no status"),
        (dict(model=3), "expected a Model"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(hj.InputError, match=message):
        hj.summarise(**dict(model=as_runs(np.ones((3, 2)))) | arguments)
