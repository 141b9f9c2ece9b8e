import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hivjax as hj

MODEL = hj.Model(
    lambda t, y, p: dict(x=-p.rate * y.x, groups=-p.exits * y.groups),
    initial=lambda p: dict(x=p.size, groups=jnp.ones(2)),
    parameters=dict(rate=hj.Parameter(1.0, unit="1/year", range=(0, 5)), size=2.0, exits=[1.0, 2.0]),
    outputs=dict(left=lambda t, y, p: y.x / p["initial.x"]),
    constraints={"rate ≤ 2 size": lambda p: p.rate <= 2 * p.size},
    dims=dict(groups="age", exits="age"),
    time_unit="year",
)


def test_one_run_has_no_sample_axis():
    result = hj.simulate(MODEL, [1, 2, 3])
    assert {name: result[name].dims for name in result} == dict(
        x=("time",), groups=("time", "age"), left=("time",), status=()
    )
    np.testing.assert_allclose(result.groups, np.exp(-np.outer([0, 1, 2], [1, 2])), rtol=1e-5)
    assert result.time.attrs["units"] == "year"
    assert {"version", "rtol", "atol", "solver", "backend"} <= set(result.attrs)


@pytest.mark.parametrize(
    "wrap", [dict, pd.DataFrame, lambda batch: xr.Dataset({k: ("sample", v) for k, v in batch.items()})]
)
def test_a_batch_keeps_its_parameters_as_coordinates(wrap):
    result = hj.simulate(MODEL, [0, 1], wrap({"rate": [1, 3], "exits[1]": [0.0, 1.0]}))
    assert result.groups.dims == ("sample", "time", "age") and result["rate"].dims == ("sample",)
    np.testing.assert_allclose(result.left[:, -1], np.exp([-1, -3]), rtol=1e-5)
    np.testing.assert_allclose(result.groups[:, -1, 1], np.exp([0, -1]), rtol=1e-5)


def test_starting_values_follow_parameters_unless_set():
    assert hj.simulate(MODEL, [0, 1], dict(size=[3, 4])).x[:, 0].values.tolist() == [3, 4]
    result = hj.simulate(MODEL, [0, 1], {"size": [3, 4], "initial.x": 7, "initial.groups[0]": 0})
    assert result.x[:, 0].values.tolist() == [7, 7] and result.groups[0, 0].values.tolist() == [0, 1]


def test_a_run_can_start_before_its_times():
    result = hj.simulate(MODEL, 2.0, {"initial.time": [0.0, 1.0, 2.0]}, outputs="left")
    np.testing.assert_allclose(result.left[:, 0], np.exp([-2, -1, 0]), rtol=1e-5)


def test_outputs_kept_do_not_change_the_numbers():
    np.testing.assert_array_equal(hj.simulate(MODEL, [0, 1, 7], outputs=["x"]).x, hj.simulate(MODEL, [0, 1, 7]).x)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(parameters=dict(rte=1)), "no parameter 'rte' in model; did you mean 'rate'"),
        (dict(parameters=dict(x=1)), "its starting value is 'initial.x'"),
        (dict(parameters=dict(rate=[1, 9])), r"'rate' is 9.0 at position 1; its allowed range is \[0, 5\]"),
        (dict(parameters=dict(size=np.nan)), "'size' is NaN"),
        (dict(parameters=dict(size=np.ma.array([1, 2], mask=[0, 1]))), "'size' is NaN at position 1"),
        (dict(parameters=dict(size="3")), "real number"),
        (dict(parameters=dict(size=[])), "has shape"),
        (dict(parameters=dict(exits=[1, 2, 3])), r"\(samples, 2\) for a batch"),
        (dict(parameters={"exits[2]": 1}), "no element"),
        (dict(parameters={"exits[a]": 1}), "no element"),
        (dict(parameters=dict(rate=[1, 2], size=[1, 2, 3])), "same length"),
        (dict(parameters=dict(size=[1, 0.1])), "sample 1 breaks the constraint 'rate ≤ 2 size'"),
        (dict(parameters={"initial.time": 0.5}), "after the first of the times"),
        (dict(parameters=[1, 2]), "must map names to values"),
        (dict(times=[0, 2, 1]), "1 follows 2"),
        (dict(times=[0, np.inf]), "finite"),
        (dict(times=5), "a single time"),
        (dict(times=None), "give times="),
        (dict(outputs=["lft"]), "did you mean 'left'"),
        (dict(outputs=[]), "at least one name"),
        (dict(rtol=0), "rtol must be"),
        (dict(solver="implicit"), "no solver 'implicit'"),
        (dict(thread=2), "did you mean 'threads'"),
        (dict(times=np.arange(1e6), parameters=dict(size=np.full(10**5, 2.0))), r"needs 3,200.0 GB"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(hj.InputError, match=message):
        hj.simulate(MODEL, **(dict(times=[0, 1]) | arguments))


def test_r0_and_constraints_see_the_start_that_the_times_imply():
    def infections(t, y, p):
        return dict(I=p.contact * y.S * y.I)

    model = hj.Model(
        lambda t, y, p: dict(S=-infections(t, y, p)["I"], I=infections(t, y, p)["I"] - y.I),
        initial=lambda p: dict(S=100 + p["initial.time"] / 20, I=0.0),
        parameters=dict(contact=0.01),
        infected=["I"],
        new_infections=infections,
        constraints=dict(founded=lambda p: p["initial.time"] - 1900.0),
    )
    assert hj.simulate(model, [2000, 2001], outputs=["S", "R0"])["R0"].item() == pytest.approx(2.0)
    traced = jax.jit(lambda contact: hj.solve(model, [2000, 2001], dict(contact=contact), outputs=["R0"])["R0"])
    assert traced(0.015) == pytest.approx(3.0)


def test_times_are_an_ordinary_index_with_their_unit():
    result = hj.simulate(MODEL.replace(time_unit="year"), [0, 1, 2], dict(rate=[1.0, 2.0]))
    plain = xr.Dataset(coords=dict(time=("time", [0.0, 1.0, 2.0], dict(units="year"))))
    xr.testing.assert_identical(result.time, plain.time)
    assert result.x.sel(time=slice(1, 2)).shape == (2, 2)
