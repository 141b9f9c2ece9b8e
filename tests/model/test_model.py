import math
import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import hivjax as hj


def sir(t, y, p):
    new = p.transmission * y.S * y["I"] / 1000
    return dict(S=-new, I=new - p["recovery"] * y.I)


def build(rates=sir, **changes):
    parameters = dict(transmission=hj.Parameter(0.3, "β", "1/day", (0, math.inf)), recovery=0.1)
    return hj.Model(rates, **(dict(initial=dict(S=999.0, I=1.0), parameters=parameters) | changes))


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (lambda t, y, p: dict(S=0.0), "returns nothing for 'I'"),
        (lambda t, y, p: dict(S=0.0, I=0.0, R=0.0), "returns 'R', but there is no state 'R'"),
        (lambda t, y, p: dict(S=jnp.zeros(2), I=0.0), r"shape \(2,\) for 'S'"),
        (lambda t, y, p: [0.0, 0.0], "must return a dict"),
        (lambda t, y, p: None, "is a `return` missing"),
        (lambda t, y, p: dict(S=1.0 if y.S > 0 else 0.0, I=0.0), r"line \d+ .*Python `if`.*jnp.where"),
        (lambda t, y, p: dict(S=max(y.S, 0), I=0.0), "jnp.maximum"),
        (lambda t, y, p: dict(S=np.exp(y.S), I=0.0), "NumPy.*use jax.numpy"),
        (lambda t, y, p: dict(S=math.exp(t), I=0.0), "plain Python number"),
        (lambda t, y, p: dict(S=p.recover, I=0.0), "no parameter 'recover'; did you mean 'recovery'"),
        (lambda t, y, p: dict(S=y["s"], I=0.0), "no state 's'; did you mean 'S'"),
        (lambda y, p: dict(S=0.0, I=0.0), r"rates\(t, y, p\).*2 positional arguments"),
        (lambda t, y, p: dict(S=1j * y.S, I=0.0), "complex"),
    ],
)
def test_a_mistake_in_the_rates_is_named(rates, message):
    with pytest.raises(hj.InputError, match=message):
        build(rates)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(outputs=dict(S=lambda t, y, p: y.S)), "both state and output"),
        (dict(outputs=dict(R0=lambda t, y, p: y.S)), "results use the name 'R0'"),
        (dict(outputs={"a.b": lambda t, y, p: y.S}), "may not hold"),
        (dict(outputs=dict(x=3)), "the output x"),
        (dict(infected=["i"]), "did you mean 'I'"),
        (dict(infected=["I"], new_infections=lambda t, y, p: dict(S=y.S)), "does not list"),
        (dict(initial={}), "each state a starting value"),
        (dict(initial=dict(S=np.nan, I=1)), "must be finite"),
        (dict(initial=[999, 1]), "must be a dict"),
        (dict(parameters=dict(transmission="high")), "'transmission'.*real number"),
        (dict(dims=dict(S="age")), "one distinct name per axis"),
        (dict(jumps=[1.0]), r"jumps\(p\)"),
    ],
)
def test_a_mistake_in_the_other_arguments_is_named(changes, message):
    with pytest.raises(hj.InputError, match=message):
        build(**changes)


def test_a_default_must_lie_in_its_range():
    with pytest.raises(hj.InputError, match="outside its range"):
        build().replace(parameters=dict(transmission=-1))


def test_replace_adds_to_a_model_and_leaves_it_as_it_was():
    model = build()
    derived = model.replace(
        parameters=dict(transmission=0.5, cost=2.0), initial=dict(I=3), outputs=dict(spent=lambda t, y, p: p.cost * y.I)
    )
    assert dict(derived.parameters) == dict(transmission=0.5, recovery=0.1, cost=2.0)
    assert derived.definitions["transmission"].symbol == "β"
    assert hj.simulate(derived, [0, 1]).spent[0] == 6
    assert model.parameters["transmission"] == 0.3 and not model.outputs
    with pytest.raises(AttributeError, match="replace"):
        model.rates = sir


def test_a_model_survives_pickling():
    model = build(time_unit="day")
    copy = pickle.loads(pickle.dumps(model))
    assert hj.simulate(copy, [0, 30]).identical(hj.simulate(model, [0, 30]))


def test_names_may_be_any_text():
    model = hj.Model(
        lambda t, y, p: dict(items=-p["<rate> $ = x"] * y.items * p.keys),
        initial=dict(items=1),
        parameters={"<rate> $ = x": 1, "keys": 2},
    )
    assert hj.simulate(model, [0, 1])["items"][-1] == pytest.approx(math.exp(-2), rel=1e-5)


def test_axes_can_be_named_for_all_states_at_once():
    model = hj.Model(lambda t, y, p: dict(a=y.b, b=-y.a, c=0.0), initial=dict(a=[1, 2], b=[0, 0], c=0), dims="age")
    assert dict(model.dims) == dict(a=("age",), b=("age",))


def test_a_notebook_shows_names_as_text():
    page = build(name="<script>").replace(parameters={"<b>": 1})._repr_html_()
    assert "<td>β</td>" in page and "&lt;script&gt;" in page and "<td>&lt;b&gt;</td>" in page


def test_one_name_for_the_axis_also_serves_outputs_of_the_states_shape():
    outputs = dict(twice=lambda t, y, p: 2 * y.x, pair=lambda t, y, p: y.x[:2])
    model = hj.Model(lambda t, y, p: dict(x=-y.x), initial=dict(x=[1.0, 2.0, 3.0]), outputs=outputs, dims="age")
    assert dict(model.dims) == dict(x=("age",), twice=("age",))
