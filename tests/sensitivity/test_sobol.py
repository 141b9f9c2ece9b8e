import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from sensitivity.known_functions import (
    CUBE,
    ISHIGAMI_S1,
    ISHIGAMI_S13,
    ISHIGAMI_ST,
    SIR,
    SIR_RUN,
    SIR_SPACE,
    UNIT,
    ishigami,
    ishigami_of,
    linear,
)

import hivjax as hj

BOTH = dict(statistic=["S1", "ST"])


def test_ishigami_with_second_order():
    result = hj.sobol(ishigami, CUBE, n=2**14, second_order=True)
    assert list(result["statistic"].values) == ["S1", "S1_low", "S1_high", "ST", "ST_low", "ST_high"]
    assert_allclose(result["y"].sel(BOTH), [ISHIGAMI_S1, ISHIGAMI_ST], atol=0.004)
    expected = [[np.nan, 0, ISHIGAMI_S13], [0, np.nan, 0], [ISHIGAMI_S13, 0, np.nan]]
    assert_allclose(result["y.S2"], expected, atol=0.005)
    assert result["y.S2_low"][0, 2] < ISHIGAMI_S13 < result["y.S2_high"][0, 2]
    assert result.attrs["runs"] == 8 * 2**14


def test_sobols_g_function_with_elements_and_a_group():
    a = np.array([0, 1, 4.5, 9, 99])
    space, v = {f"x[{j}]": (0, 1) for j in range(5)}, 1 / (3 * (1 + a) ** 2)

    def g(p):
        return dict(y=jnp.prod((jnp.abs(4 * p.x - 2) + p.a) / (1 + p.a)))

    result = hj.sobol(g, space, n=8192, parameters=dict(x=np.zeros(5), a=a), groups=dict(pair=["x[1]", "x[3]"]))
    assert list(result["parameter"].values) == ["x[0]", "pair", "x[2]", "x[4]"]
    v = np.array([v[0], (1 + v[1]) * (1 + v[3]) - 1, v[2], v[4]])
    whole = np.prod(1 + v) - 1
    assert_allclose(result["y"].sel(BOTH), [v / whole, v / (1 + v) * (whole + 1) / whole], atol=0.004)


def test_a_linear_model_over_uneven_times_with_unbounded_inputs():
    times, space = np.array([0.0, 1, 2, 6]), dict(a=stats.norm(5, 1), b=stats.gamma(4))
    result = hj.sobol(lambda p: dict(y=p.a * times + p.b * (times > 0)), space, n=8192, times=times)
    assert result["y"].dims == ("statistic", "time", "parameter")
    assert_allclose(result["y"].sel(statistic="S1", parameter="a"), [np.nan, 1 / 5, 1 / 2, 9 / 10], atol=0.005)
    spacing = np.array([1, 2.5, 4])
    overall = spacing @ times[1:] ** 2 / (spacing @ (times[1:] ** 2 + 4))
    assert_allclose(result["y.overall"].sel(BOTH), [[overall, 1 - overall]] * 2, atol=0.005)


def test_array_outputs_keep_their_axes():
    result = hj.sobol(lambda p: dict(y=jnp.outer(jnp.arange(1.0, 4), jnp.stack([p.a, p.b]))), UNIT, n=256)
    assert result["y.overall"].dims == ("statistic", "y_dim_0", "parameter")
    assert_allclose(result["y.overall"].sel(statistic="ST"), [[1, 0, 0], [0, 1, 0]], atol=0.03)


@pytest.mark.parametrize(("n", "replicates", "least", "most"), [(256, 8, 0.92, 0.98), (1024, 1, 0.95, 1)])
def test_intervals_cover_the_exact_indices(n, replicates, least, most):
    exact, covered = np.array([ISHIGAMI_S1, ISHIGAMI_ST]), []
    for seed in range(100):
        x = hj.estimators.sobol_design(CUBE, n, replicates=replicates, seed=seed)
        found = hj.estimators.sobol(x, ishigami_of(x), replicates=replicates, bootstrap=50, seed=seed)["y"].values
        covered.append((found[[1, 4]] <= exact) & (exact <= found[[2, 5]]))
    assert least <= np.mean(covered) <= most


def test_a_precision_doubles_the_design_and_reuses_its_runs():
    result = hj.sobol(ishigami, CUBE, precision=0.01)
    n, values = result.attrs["n"], result["y"].values
    assert n > 128 and result.attrs["runs"] == 8 * 5 * n
    assert (values[[2, 5]] - values[[1, 4]]).max() == result.attrs["widest_interval"] <= 0.01
    xr.testing.assert_allclose(result, hj.sobol(ishigami, CUBE, n=n, replicates=8))
    with pytest.warns(hj.ResultWarning, match=f"limit of n = {n // 2} .* raise max_n"):
        hj.sobol(ishigami, CUBE, precision=0.01, max_n=n // 2)


def test_warns_when_n_cannot_support_a_ranking_but_not_of_a_real_tie():
    with pytest.warns(hj.ResultWarning, match="too small to rank"):
        hj.sobol(ishigami, CUBE, n=64)
    tied = hj.sobol(lambda p: dict(y=p.a + p.b), UNIT, n=1024)
    assert_allclose(tied["y"].sel(statistic="ST"), [0.5, 0.5, 0], atol=0.01)


def test_an_event_that_only_the_mixed_runs_meet_is_not_taken_for_a_constant():
    x = hj.estimators.sobol_design(UNIT, 64)
    with pytest.warns(hj.ResultWarning, match="changes too rarely"):
        assert hj.estimators.sobol(x, np.arange(len(x)) == 1)["y"].isnull().all()


def test_a_result_depends_on_the_seed_but_not_on_the_batches(monkeypatch):
    first = hj.sobol(SIR, SIR_SPACE, n=1024, **SIR_RUN)
    assert not first.equals(hj.sobol(SIR, SIR_SPACE, n=1024, seed=1, **SIR_RUN))
    monkeypatch.setattr("hivjax.sensitivity.experiments.experiment._NUMBERS_PER_BATCH", 1)
    xr.testing.assert_identical(first, hj.sobol(SIR, SIR_SPACE, n=1024, **SIR_RUN))


def test_memory_does_not_grow_with_n():
    def peak(n):
        tracemalloc.start()
        hj.sobol(SIR, SIR_SPACE, n=n, bootstrap=2, times=np.linspace(0, 5, 30), outputs=SIR_RUN["outputs"])
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    hj.sobol(SIR, SIR_SPACE, n=1024, **SIR_RUN)
    assert peak(2**15) < 1.5 * peak(2**12)


def test_a_cluster_gives_the_same_bits():
    distributed = pytest.importorskip("distributed")
    settings = dict(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        for method in (hj.sobol, hj.prcc):
            for model, space, run in ((SIR, SIR_SPACE, SIR_RUN), (linear, UNIT, {})):
                spread = method(model, space, n=4096, client=client, **run)
                xr.testing.assert_identical(spread, method(model, space, n=4096, **run))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "either n"),
        (dict(n=64, precision=0.1), "either n"),
        (dict(n=64, max_n=128), "max_n limits"),
        (dict(n=2**40), "at most"),
        (dict(precision=2), "between 0 and 1"),
        (dict(precision=0.1, replicates=1), "at least 2"),
        (dict(n=64, bootstrap=1), "bootstrap"),
        (dict(n=64, second_order="no"), "True or False"),
        (dict(n=64, groups=dict(g=["d"])), "no parameter 'd'"),
    ],
)
def test_bad_settings(keywords, message):
    with pytest.raises(hj.InputError, match=message):
        hj.sobol(linear, UNIT, **keywords)
