import json
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from sweeps.small_models import BLOW_UP, SIR, SPACE, TIMES

import hivjax as hj


@pytest.mark.parametrize("n", [1, 100, 5001])
def test_a_sweep_is_simulate_over_the_hypercube_bit_for_bit(n):
    swept = hj.sweep(SIR, SPACE, n=n, times=TIMES, seed=7)
    xr.testing.assert_equal(swept, hj.simulate(SIR, TIMES, hj.latin_hypercube(SPACE, n, seed=7)))
    assert swept.attrs["seed"] == 7
    assert json.loads(swept.attrs["space"]) == SPACE.describe()


def test_threads_change_nothing():
    one, many = (hj.sweep(SIR, SPACE, n=7000, times=TIMES, threads=threads) for threads in (1, 3))
    xr.testing.assert_identical(one, many)


def test_the_space_overrides_parameters_and_the_rest_are_kept():
    runs = hj.sweep(SIR, dict(recovery=(0.1, 0.3)), n=50, times=TIMES, parameters=dict(recovery=9.0, transmission=0.0))
    np.testing.assert_allclose(runs.I, np.exp(-runs.recovery * runs.time), rtol=1e-4)


def test_the_constraints_of_the_model_are_kept():
    model = SIR.replace(constraints={"grows": lambda p: p.transmission - 2 * p.recovery})
    runs = hj.sweep(model, SPACE, n=3000, times=TIMES, outputs=["I"])
    assert (runs.transmission >= 2 * runs.recovery).all()
    design = hj.latin_hypercube(SPACE, 3000, model=model)
    xr.testing.assert_equal(runs, hj.simulate(model, TIMES, design, outputs=["I"]))


def test_failures_in_many_chunks_give_one_warning():
    with pytest.warns(hj.ResultWarning, match="1,000 of 5,000 runs failed.*rate from 1 to 1.2") as caught:
        runs = hj.sweep(BLOW_UP, dict(unused=(0, 1), rate=(0.2, 1.2)), n=5000, times=[0, 1])
    assert len(caught) == 1
    np.testing.assert_array_equal(runs.status != 0, runs.rate > 1)


def test_little_memory_is_used_beyond_what_is_kept():
    hj.sweep(SIR, SPACE, n=10, times=TIMES)
    tracemalloc.start()
    runs = hj.sweep(SIR, SPACE, n=2**17, times=TIMES)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.4 * runs.nbytes


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(n=10**11), r"needs [\d,.]+ GB of memory"),
        (dict(n=0), "n must be a whole number"),
        (dict(n=2.5), "n must be a whole number"),
        (dict(seed=-1), "seed must be a whole number"),
        (dict(times=None), "give times="),
        (dict(times=[3.0]), "a single time"),
        (dict(outputs=["prevalance"]), "did you mean 'prevalence'"),
        (dict(space={"initial.time": (-1, 1)}), "after the first of the times"),
        (dict(parameters={"initial.S": [1.0, 2.0]}), "a batch of values"),
        (dict(client="tcp://127.0.0.1:1"), "client must be a dask.distributed.Client"),
        (dict(rtoll=1e-3), "did you mean 'rtol'"),
        (dict(model="sir"), "expected a hivjax Model"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(hj.InputError, match=message):
        hj.sweep(**dict(model=SIR, space=SPACE, n=10, times=TIMES) | changes)
