"""The estimators on designs and outputs made elsewhere, against SALib on the same rows."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from SALib.analyze import dgsm, fast, morris, sobol
from SALib.sample import fast_sampler, finite_diff
from SALib.sample import morris as morris_sampler
from SALib.sample import sobol as sobol_sampler
from sensitivity.known_functions import CUBE, SIR, SIR_RUN, SIR_SPACE, ishigami_of

import hivjax as hj

pytestmark = pytest.mark.filterwarnings("ignore:FAST confidence")
GROUPS = [None, ["second", "first", "second"]]


def problem(groups=None):
    return dict(num_vars=3, names=["x1", "x2", "x3"], bounds=[[-np.pi, np.pi]] * 3, groups=groups)


@pytest.mark.parametrize("groups", GROUPS)
@pytest.mark.parametrize("second_order", [False, True])
def test_sobol_both_ways(groups, second_order):
    theirs = sobol_sampler.sample(problem(groups), 1024, calc_second_order=second_order, seed=1)
    for x in (theirs, hj.estimators.sobol_design(problem(groups), 1024, second_order=second_order)):
        y = ishigami_of(x) + 20
        expected = sobol.analyze(problem(groups), y, calc_second_order=second_order, num_resamples=300, seed=1)
        result = hj.estimators.sobol(x, y, space=problem(groups), bootstrap=300)
        for name in ("S1", "ST"):
            estimate, high = result["y"].sel(statistic=[name, f"{name}_high"]).values
            assert_allclose(estimate, expected[name], atol=1e-13)
            assert_allclose(high - estimate, expected[f"{name}_conf"], rtol=0.25)
        assert ("y.S2" in result) == second_order
        if second_order:
            pairs = np.triu_indices(len(estimate), 1)
            assert_allclose(result["y.S2"].values[pairs], expected["S2"][pairs], atol=1e-13)


@pytest.mark.parametrize("groups", GROUPS)
def test_morris_both_ways(groups):
    theirs = morris_sampler.sample(problem(groups), 40, num_levels=6, seed=1)
    for x in (theirs, hj.estimators.morris_design(problem(groups), 40, levels=6)):
        expected = morris.analyze(problem(groups), x, ishigami_of(x), num_levels=6, num_resamples=2)
        result = hj.estimators.morris(x, ishigami_of(x), space=problem(groups), levels=6)["y"]
        for name in ("mu", "mu_star", "sigma"):
            assert_allclose(result.sel(statistic=name), np.array(expected[name]), atol=1e-12)
        for wrong in (4, 8):
            with pytest.raises(hj.InputError, match="has 6 levels"):
                hj.estimators.morris(x, ishigami_of(x), space=problem(groups), levels=wrong)


@pytest.mark.parametrize("n", [500, 777])
def test_efast_both_ways(n):
    for x in (fast_sampler.sample(problem(), n, seed=1), hj.estimators.efast_design(CUBE, n)):
        expected = fast.analyze(problem(), ishigami_of(x), num_resamples=2)
        result = hj.estimators.efast(x, ishigami_of(x))["y"]
        assert_allclose(result.sel(statistic=["S1", "ST"]), [expected["S1"], expected["ST"]], atol=1e-13)


def test_dgsm_both_ways():
    for x in (finite_diff.sample(problem(), 256, delta=0.001), hj.estimators.dgsm_design(CUBE, 256)):
        expected = dgsm.analyze(problem(), x, ishigami_of(x), num_resamples=2)
        result = hj.estimators.dgsm(x, ishigami_of(x), space=problem())["y"]
        assert_allclose(result.sel(statistic=["nu", "ST_bound"]), [expected["vi"], expected["dgsm"]], rtol=1e-11)


def test_frames_and_datasets_give_what_the_direct_call_does():
    design = pd.DataFrame(hj.estimators.sobol_design(SIR_SPACE, 1024), columns=SIR_SPACE.names)
    runs, direct = hj.simulate(SIR, parameters=design, **SIR_RUN), hj.sobol(SIR, SIR_SPACE, n=1024, **SIR_RUN)
    xr.testing.assert_allclose(hj.estimators.sobol(design, runs[["R", "status"]])["R"], direct["R"])
    shuffled = design[["unused", "recovery", "transmission"]]
    result = hj.estimators.sobol(shuffled, dict(R=runs["R"].values), space=SIR_SPACE, times=[0, 10, 20])
    xr.testing.assert_allclose(result["R"], direct["R"])


@pytest.mark.parametrize("method", ["sobol", "morris", "efast", "dgsm", "prcc"])
def test_outputs_and_designs_that_do_not_match_are_refused(method):
    estimator = getattr(hj.estimators, method)
    x = getattr(hj.estimators, f"{method}_design", hj.estimators.sobol_design)(CUBE, 128)
    y = ishigami_of(x)
    with pytest.raises(hj.InputError, match=f"design has {len(x)} rows, but the output 'y' has {len(x) - 5} rows"):
        estimator(x, y[:-5], space=CUBE)
    with pytest.raises(hj.InputError, match="transpose"):
        estimator(x, np.stack([y, y]), space=CUBE)
    with pytest.raises(hj.InputError, match="2 columns, but there are 3"):
        estimator(x[:, :2], y, space=CUBE)
    with pytest.raises(hj.InputError, match="nan for 'x1' in row 0"):
        estimator(x * np.nan, y, space=CUBE)
    for rows in (np.random.default_rng(0).permutation(len(x)), slice(1, None)) if method != "prcc" else ():
        with pytest.raises(hj.InputError, match="keep every row in its order"):
            estimator(x[rows], y[rows], space=CUBE)


def test_labelled_runs_must_match_the_design_and_the_time_asked_for():
    design, other = (hj.latin_hypercube(dict(a=(0, 1), b=(0, 1)), 100, seed=seed) for seed in (0, 1))
    y = (design.a - design.b) * xr.DataArray([1.0, 2.0], dict(time=[1.0, 2.0]))
    runs = design.assign(y=y).set_coords(["a", "b"])
    expected = hj.estimators.prcc(design, runs)["y"].sel(time=2, drop=True)
    xr.testing.assert_allclose(hj.prcc(runs.y.sel(time=2), times=[2])["y"], expected)
    with pytest.raises(hj.InputError, match="no time 1; the nearest is 2"):
        hj.prcc(runs.sel(time=2), times=[1])
    with pytest.raises(hj.InputError, match="run 0 was made with a = "):
        hj.estimators.prcc(other, runs)


@pytest.mark.parametrize("method", ["sobol", "morris", "efast", "dgsm", "prcc"])
def test_rows_parameters_and_times_are_matched_by_label(method):
    estimator, space = getattr(hj.estimators, method), dict(a=(0, 1), b=(0, 1))
    x = getattr(hj.estimators, f"{method}_design", hj.estimators.sobol_design)(space, 1024)
    y = x @ [[1, 2], [2, 1]]
    expected = estimator(x, y, space=space, times=[5, 7])["y"]
    design = pd.DataFrame(x, columns=["a", "b"])
    shuffled = pd.DataFrame(y, columns=[5, 7]).sample(frac=1, random_state=0)[[7, 5]]
    array = xr.DataArray(shuffled, dims=["sample", "time"])
    for given, values in [
        (design, dict(y=shuffled)),
        (dict(b=design.b[::-1], a=design.a), dict(y=array.T)),
        (xr.DataArray(design[["b", "a"]]).T, array.rename(sample="run").T),
        (xr.Dataset(design.rename_axis("sample")), array.to_dataset(name="y")),
    ]:
        xr.testing.assert_allclose(estimator(given, values, space=space)["y"], expected)
    for values in (shuffled[7].to_frame("y"), shuffled[7]):
        assert_allclose(estimator(design, values, space=space)["y"], expected.sel(time=7), atol=1e-12)


def test_labels_that_leave_the_order_in_doubt_are_refused():
    design = hj.latin_hypercube(dict(a=(0, 1), b=(0, 1)), 50).to_dataframe()
    y, backwards = design.a - design.b, design[::-1]
    for given, values in [
        (design.to_numpy(), y[::-1]),
        (backwards, pd.Series(y[::-1].to_numpy())),
        (design, y.set_axis(range(1, 51))),
        (design, y.set_axis([0, *range(49)])),
    ]:
        with pytest.raises(hj.InputError, match="give both the same index"):
            hj.estimators.prcc(given, values)
    with pytest.raises(hj.InputError, match="labelled with other times"):
        hj.estimators.prcc(design, dict(y=pd.DataFrame({3: y, 4: y})), times=[1, 2])
    xr.testing.assert_allclose(hj.estimators.prcc(backwards, y[::-1]), hj.estimators.prcc(design, y))
