"""Labelled input gives what the same numbers give in the model's order, or is refused."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hivjax as hj

AGES = ["young", "middle", "old"]
SHUFFLED = ["old", "young", "middle"]  # not its own inverse
CONTACT = pd.DataFrame(np.arange(9.0).reshape(3, 3), AGES, AGES)
ARRAY = xr.DataArray(CONTACT, dims=("age", "partner"))
RATE = pd.Series([1.0, 2.0, 3.0], AGES)
AXES = dict(dims=dict(x="age", contact=("age", "partner")), coords=dict(age=AGES, partner=AGES))


def make(contact=np.zeros((3, 3)), rate=np.zeros(3), x=np.zeros(3), **axes):  # noqa: B008
    return hj.Model(
        lambda t, y, p: dict(x=p.rate),
        initial=dict(x=x),
        parameters=dict(contact=contact, rate=rate, a=0.0, b=0.0),
        outputs=dict(seen=lambda t, y, p: p.contact, gap=lambda t, y, p: p.a - p.b),
        **axes,
    )


MODEL, BARE = make(**AXES), make()


def final(model, parameters=None):
    return hj.simulate(model, [0, 1], parameters).isel(time=-1)


@pytest.mark.parametrize(
    "contact",
    [
        CONTACT.loc[SHUFFLED, AGES[::-1]],
        CONTACT.rename_axis(index="age", columns="partner").T,
        ARRAY.sel(age=SHUFFLED).T,
        ARRAY.drop_vars(["age", "partner"]).T,
        ARRAY.variable.T,
        [CONTACT.loc[age, order] for age, order in zip(AGES, [SHUFFLED, AGES, AGES[::-1]], strict=True)],
    ],
)
def test_a_matrix_in_a_call_a_default_and_a_replacement(contact):
    np.testing.assert_array_equal(final(MODEL, dict(contact=contact)).seen, CONTACT)
    for model in (make(hj.Parameter(contact), **AXES), MODEL.replace(parameters=dict(contact=contact))):
        np.testing.assert_array_equal(model.parameters["contact"], CONTACT)


def test_batches():
    batch = (
        xr.concat([ARRAY, 2 * ARRAY, 3 * ARRAY], "sample").sel(partner=SHUFFLED).transpose("partner", "sample", "age")
    )
    for given in (batch.to_dataset(name="contact"), dict(contact=batch.rename(sample="draw"))):
        np.testing.assert_array_equal(final(MODEL, given).seen, [k * CONTACT for k in (1, 2, 3)])
    rates = pd.DataFrame([RATE, 2 * RATE])[SHUFFLED]
    for given in (rates, rates.T, [RATE[SHUFFLED], 2 * RATE]):
        np.testing.assert_allclose(final(MODEL, dict(rate=given)).x, [RATE, 2 * RATE])
    assert not final(MODEL, dict(a=RATE, b=RATE[SHUFFLED])).gap.any()


def test_starting_values():
    start = RATE[SHUFFLED]
    from_function = MODEL.replace(initial=lambda p: dict(x=p.rate))
    derived = [model.replace(initial=dict(x=start)) for model in (MODEL, from_function)]
    for model in (make(x=start, dims="age", coords=dict(age=AGES)), make(x=start).replace(**AXES), *derived):
        np.testing.assert_array_equal(final(model).x, RATE)
    np.testing.assert_array_equal(final(MODEL, {"initial.x": start}).x, RATE)
    np.testing.assert_array_equal(MODEL.replace(disease_free=dict(x=start)).disease_free["x"], RATE)


def test_without_coords_the_first_labelled_default_sets_the_order():
    model = make(CONTACT.loc[SHUFFLED], RATE[::-1], x=RATE)
    for each in (model, model.replace(initial=dict(x=RATE[SHUFFLED])), model.replace(name="again")):
        run = final(each, dict(rate=2 * RATE[SHUFFLED]))
        np.testing.assert_allclose(run.x, 3 * RATE)
        np.testing.assert_array_equal(run.seen, CONTACT)
    grown = make(rate=RATE).replace(rates=lambda t, y, p: dict(x=y.z, z=p.rate), initial=dict(z=RATE[SHUFFLED]))
    np.testing.assert_allclose(final(grown).z, 2 * RATE)
    np.testing.assert_array_equal(grown.parameters["rate"], RATE)


def test_numbers_as_labels_and_as_positions():
    model = make(dims="age", coords=dict(age=[15, 25, 35]))
    for start in (pd.Series([3, 1, 2], ["35", "15", "25"]), pd.Series([3, 1, 2], [35.0, 15, 25]), pd.Series([1, 2, 3])):
        np.testing.assert_array_equal(final(model, {"initial.x": start}).x, [1, 2, 3])


@pytest.mark.parametrize(
    ("model", "given", "reason"),
    [
        (MODEL, {"initial.x": RATE.rename(dict(old="elderly"))}, "'elderly', but the model's axis 'age' has"),
        (MODEL, {"initial.x": RATE[["old", "old", "young"]]}, "each once"),
        (MODEL, {"initial.x": xr.DataArray([1, 2, 3], dims="partner")}, "lies along 'partner'"),
        (MODEL, dict(rate=xr.DataArray([1, 2, 3], dims="sample")), "lies along 'sample'"),
        (MODEL, dict(contact=ARRAY.rename(age="i", partner="j")), "use the model's names"),
        (MODEL, dict(a=ARRAY[:, 0]), "no axis 'age'"),
        (MODEL, dict(a=RATE, b=RATE.rename(str.upper)), "rows of 'b' and 'a'"),
        (MODEL, xr.Dataset(dict(a=("i", [1, 2]), b=("j", [1, 2]))), "one axis"),
        (BARE, dict(rate=RATE), "dims= and coords="),
        (BARE, dict(rate=pd.Series([1, 2, 3])[::-1]), "to_numpy"),
    ],
)
def test_what_cannot_be_matched_is_refused(model, given, reason):
    with pytest.raises(hj.InputError, match=reason):
        hj.simulate(model, [0, 1], given)


def test_a_function_may_not_return_labels():
    with pytest.raises(hj.InputError, match="has labels"):
        MODEL.replace(initial=lambda p: dict(x=RATE))


def test_schedules():
    table = pd.DataFrame([2 * RATE, RATE], [0.5, 0.0])[SHUFFLED]
    courses = {
        1.0: hj.Step(0, to=RATE[SHUFFLED]),
        1.75: hj.Table([0, 0.5], to=table),
        1.5: hj.Table([0, 0.5], to=xr.DataArray(table, dims=("time", "age")).T, between="constant"),
    }
    for total, course in courses.items():
        np.testing.assert_allclose(final(hj.schedule(MODEL, dict(rate=course))).x, total * RATE)
    rows = pd.DataFrame(dict(year=[2010, 2000], level=[2.0, 1.0]))
    assert hj.Table(rows.year.sort_values(), to=rows.level).to.tolist() == [1, 2]
    with pytest.raises(hj.InputError, match="label them by its times"):
        hj.Table([2000, 2005], to=rows.set_index("year").level)


def test_regions_and_equilibria():
    model = MODEL.replace(rates=lambda t, y, p: dict(x=RATE.to_numpy() - y.x))
    region = dict(x=(RATE[SHUFFLED] - 1e-5, RATE[::-1] + 1e-5))
    assert hj.check_convergence(model, region, end=1e-3, equilibrium=dict(x=RATE[SHUFFLED]), n=4).converged.all()


def test_trials():
    model = hj.Model(lambda t, y, p: dict(x=0.0), initial=lambda p: dict(x=p.share), parameters=dict(share=0.5))
    trials = xr.DataArray([100, 10], dict(time=[1.0, 0.0]))
    data = dict(x=hj.Observed(pd.Series([2, 20], [0.0, 1.0]), loss="binomial", trials=trials))
    assert hj.calibrate(model, data, dict(share=(0.01, 0.9)), starts=2).best["share"] == pytest.approx(0.2, rel=1e-4)
