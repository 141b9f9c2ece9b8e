"""`coords=`: labels on results and figures, and in the names of elements."""

import pickle

import numpy as np
import pandas as pd
import pytest

import hivjax as hj

AGES = ["young", "old"]
CONTACT = np.array([[0.4, 0.1], [0.1, 0.2]])


def new(t, y, p):
    return dict(I=y.S * (p.contact @ y.I))


def rates(t, y, p):
    net = new(t, y, p)["I"] - p.recovery * y.I
    return dict(S=-net, I=net)


PLAIN = hj.Model(
    rates,
    initial=dict(S=[0.99, 1.0], I=[0.01, 0.0]),
    parameters=dict(contact=CONTACT, recovery=0.2),
    infected=["I"],
    new_infections=new,
    dims=dict(S="age", I="age", contact=("age", "partner")),
)
MODEL = PLAIN.replace(coords=dict(age=AGES, partner=AGES))
SPACE = {"contact[young,old]": (0.1, 0.3), "contact[1,1]": (0.1, 0.3)}
NAMES = ["contact[young,old]", "contact[old,old]"]
RUN = dict(times=[0, 9], outputs=["I"])


def test_a_label_and_its_index_name_the_same_element():
    expected = hj.simulate(PLAIN, [0, 9], {"contact[0,1]": 0.3, "initial.I[1]": 0.1})
    for keys in (("contact[young, old]", "initial.I[old]"), ("contact[0,old]", "initial.I[1]")):
        run = hj.simulate(MODEL, [0, 9], dict(zip(keys, (0.3, 0.1), strict=True)))
        assert run.I.sel(age="old").values.tolist() == expected.I[:, 1].values.tolist()
    with pytest.raises(hj.InputError, match="twice"):
        hj.simulate(MODEL, [0, 9], {"contact[0,1]": 0.3, "contact[young,old]": 0.2})


def test_whole_numbers_are_labels_on_an_axis_that_has_such_labels():
    model = PLAIN.replace(coords=dict(age=[1, 2]))
    assert hj.simulate(model, [0, 1], {"initial.I[1]": 0.5}).I.sel(age=1, time=0) == 0.5
    with pytest.raises(hj.InputError, match="no label '0'"):
        hj.simulate(model, [0, 1], {"initial.I[0]": 0.5})


@pytest.mark.parametrize(
    "call",
    [
        lambda: hj.sweep(MODEL, SPACE, n=4, parameters={"contact[0,1]": 9}, **RUN),
        lambda: hj.summarise(MODEL, SPACE, n=4, **RUN),
        lambda: hj.sobol(MODEL, SPACE, n=256, **RUN),
        lambda: hj.prcc(MODEL, SPACE, n=64, **RUN),
        lambda: hj.elasticities(MODEL, **RUN),
        lambda: hj.equilibria(MODEL),
        lambda: hj.bifurcation(MODEL, "contact[young,young]", (0.0, 0.5)),
        lambda: hj.compare_scenarios(MODEL, dict(a={"contact[old,young]": hj.Step(2, factor=0.5)}), **RUN),
    ],
)
@pytest.mark.filterwarnings("ignore:.*does not vary")
def test_results_carry_labels(call):
    assert call().age.values.tolist() == AGES


def test_analyses_name_elements_by_label():
    assert hj.prcc(MODEL, SPACE, n=64, outputs=["R0"]).parameter.values.tolist() == NAMES
    assert list(hj.r0_grid(MODEL, SPACE, levels=3).R0.dims) == NAMES
    assert "I[old]" in hj.next_generation(MODEL).state
    found = hj.elasticities(MODEL).R0.sel(parameter="contact[old,young]")
    assert found == hj.elasticities(PLAIN).R0.sel(parameter="contact[1,0]")
    data = pd.Series(hj.simulate(PLAIN, range(9)).I[:, 1].values)
    fit = hj.calibrate(MODEL, {"I[old]": data}, {"contact[1,0]": (0.01, 1)}, loss="sse", starts=2)
    assert fit.best == pytest.approx({"contact[old,young]": 0.1}, rel=1e-4)


def test_a_store_keeps_labels_and_refuses_others(tmp_path):
    hj.sweep(MODEL, SPACE, n=4, store=tmp_path / "runs", **RUN)
    assert hj.open_sweep(tmp_path / "runs").age.values.tolist() == AGES
    with pytest.raises(hj.InputError, match="labels of 'age'"):
        hj.sweep(MODEL.replace(coords=dict(age=["young", "elder"])), SPACE, n=4, store=tmp_path / "runs", **RUN)


def test_figures_show_labels():
    figure = hj.plots.trajectories(hj.simulate(MODEL, **RUN))
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["I[young]", "I[old]"]


def test_a_model_keeps_labels_and_schedules_when_it_is_copied():
    scheduled = hj.schedule(MODEL, {"contact[young,old]": hj.Step(2, to=0.0)})
    copy = pickle.loads(pickle.dumps(scheduled)).replace(name="copy")
    assert copy.coords["age"] == tuple(AGES) and [item.key for item in copy.schedules] == ["contact[young,old]"]
    assert hj.simulate(copy, [0, 9]).I.equals(hj.simulate(scheduled, [0, 9]).I)


@pytest.mark.parametrize(
    ("coords", "message"),
    [
        (dict(sex=AGES), "no axis 'sex'"),
        (dict(age=["a"]), "2 labels"),
        (dict(age="ab"), "2 labels"),
        (dict(age=["a", "a"]), "twice"),
        (dict(age=["a", 1]), "all text or all numbers"),
        (dict(age=["a,b", "c"]), "may not"),
    ],
)
def test_bad_labels_are_refused(coords, message):
    with pytest.raises(hj.InputError, match=message):
        PLAIN.replace(coords=coords)


def test_labels_in_dims_are_not_dropped_in_silence():
    with pytest.warns(hj.ResultWarning, match="coords="):
        PLAIN.replace(dims=dict(S=dict(age=AGES)))
