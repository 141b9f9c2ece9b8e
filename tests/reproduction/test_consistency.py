"""Declarations that disagree with the rates are warned of, and sound models that resemble them are not."""

import jax
import numpy as np
import pytest

import hivjax as hj

PARAMETERS = dict(b=0.6, c=0.2, g=0.1)


def two_states(added, declared, others=lambda y, p: (0.0, 0.0), **more):
    def rates(t, y, p):
        flow, (of_s, of_i) = added(y, p) - p.g * y.I, others(y, p)
        return dict(S=of_s - flow, I=of_i + flow)

    new = dict(infected=["I"], new_infections=lambda t, y, p: dict(I=declared(y, p)))
    return hj.Model(rates, initial=dict(S=0.99, I=0.01), parameters=PARAMETERS, **new, **more)


def one_state(added, declared):
    new = dict(infected=["I"], new_infections=lambda t, y, p: dict(I=declared(y, p)))
    return hj.Model(lambda t, y, p: dict(I=added(y, p) - p.g * y.I), initial=dict(I=0.01), parameters=PARAMETERS, **new)


def mass(y, p):
    return p.b * y.S * y.I


def frequency(y, p):
    return p.b * y.S * y.I / (y.S + y.I)


def share(y, p):
    return p.b * (1 - y.I) * y.I


@pytest.mark.parametrize(
    "build",
    [
        lambda: two_states(lambda y, p: (1 - p.c) * mass(y, p), mass),
        lambda: two_states(lambda y, p: (1 - p.c) * frequency(y, p), frequency),
        lambda: two_states(lambda y, p: 1.05 * mass(y, p), mass),
        lambda: two_states(lambda y, p: mass(y, p) + 0.05 * y.S * y.I, mass),
        lambda: two_states(lambda y, p: 0.3 * y.S * y.I, lambda y, p: 0.6 * y.S * y.I),
        lambda: one_state(lambda y, p: (1 - p.c) * share(y, p), share),
    ],
)
def test_new_infections_that_disagree_with_the_rates(build):
    model = build()
    for call in (hj.r0, lambda model: hj.simulate(model, outputs=["R0"])):
        with pytest.warns(hj.ResultWarning, match="new_infections .* disagrees .* 'I'"):
            call(model)


def crowding(y, p):
    return p.c * (y.S + y.I) * (1 - y.S), -p.c * (y.S + y.I) * y.I


def with_vertical(y, p):
    return mass(y, p) + p.g * p.c * y.I


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: two_states(mass, mass, crowding), 2),
        (lambda: two_states(with_vertical, with_vertical), 6.2),
        (lambda: one_state(lambda y, p: share(y, p) - p.c * y.I / (1 + y.I), share), 2),
        (lambda: one_state(*[lambda y, p: 3 * p.g * y.I * (1 - y.I)] * 2), 3),
        (lambda: two_states(mass, mass, disease_free=dict(S=2.0)), 12),
        (lambda: two_states(mass, mass, lambda y, p: (-p.c * y.S, 0.0), disease_free=dict(S=1.0)), 6),
    ],
)
def test_sound_models_raise_no_alarm(build, expected):
    assert hj.r0(build()) == pytest.approx(expected)


@pytest.mark.parametrize("name", hj.models.names())
def test_built_in_models_raise_no_alarm(name):
    assert hj.r0(hj.models.get(name)) > 0


def test_a_disease_free_state_that_was_left_behind():
    model = two_states(mass, mass, lambda y, p: (0.2 - (0.2 + p.c) * y.S, 0.0), disease_free=dict(S=1.0))
    with pytest.warns(hj.ResultWarning, match="not where its uninfected states settle.* 6 with it, 3 without"):
        hj.r0(model)


@pytest.mark.parametrize("total", [lambda y: 1000.0, lambda y: y.S + y.V + y.W + y.I + y.R])
def test_the_infected_return_to_partly_protected_groups_however_the_total_is_written(total):
    def infections(y, p):
        return {name: p.b * risk * y[name] * y.I / total(y) for name, risk in dict(S=1, V=0.2, W=0.001).items()}

    def new(t, y, p):
        return dict(I=sum(infections(y, p).values()))

    def rates(t, y, p):
        losses = {name: -flow for name, flow in infections(y, p).items()}
        return losses | dict(I=new(t, y, p)["I"] - 0.1 * y.I, R=0.1 * y.I)

    start = dict(S=200.0, V=200.0, W=100.0, I=300.0, R=200.0)
    model = hj.Model(rates, initial=start, parameters=dict(b=0.5), infected=["I"], new_infections=new)
    assert hj.r0(model) == pytest.approx(5 * (0.32 + 0.2 * 0.32 + 0.001 * 0.16), rel=1e-12)


def test_the_infected_return_from_a_state_that_a_share_of_them_enter():
    def rates(t, y, p):
        leaving = dict(I=mass(y, p) - 1.5 * y.I, T=p.c * y.I - p.g * y.T, R=(1 - p.c) * y.I + p.g * y.T)
        return dict(S=-mass(y, p), **leaving)

    new = dict(infected=["I", "T"], new_infections=lambda t, y, p: dict(I=mass(y, p)))
    model = hj.Model(rates, initial=dict(S=4.0, I=2.0, T=4.0, R=0.0), parameters=PARAMETERS, **new)
    assert hj.r0(model) == pytest.approx(0.6 * 10 / 1.5)


def test_r0_is_zero_where_nothing_transmits():
    kaplan = hj.models.get("kaplan")
    assert hj.r0(kaplan, dict(sharing_rate=0)) == 0
    assert hj.r0(kaplan, dict(sharing_rate=[0, 0.143])) == pytest.approx([0, 0.143 * 0.01 / 0.25 / 7.0637e-4])
    assert not np.isfinite(jax.grad(lambda rate: hj.r0(kaplan, dict(sharing_rate=rate)))(0.0))  # and never a false 0


def test_elasticities_warn_where_two_strains_tie():
    def new(t, y, p):
        return dict(I=p.contacts * p.risk * (1 - y.I.sum()) * y.I)

    model = hj.Model(
        lambda t, y, p: dict(I=new(t, y, p)["I"] - y.I),
        initial=dict(I=[0.01, 0.01]),
        parameters=dict(contacts=10.0, risk=[0.2, 0.2]),
        infected=["I"],
        new_infections=new,
    )
    with pytest.warns(hj.ResultWarning, match=r"kink in 'risk\[0\]' and 'risk\[1\]',"):
        hj.elasticities(model)
    assert hj.elasticities(model, names=["contacts"])["R0"].item() == pytest.approx(1)
    assert hj.elasticities(model, dict(risk=[0.2, 0.2001]))["R0"].values == pytest.approx([1, 0, 1])


def test_infections_of_people_and_needles_are_not_added_in_silence():
    kaplan = hj.models.get("kaplan")

    def both(t, y, p):
        return dict(kaplan.new_infections(t, y, p), needles=p.sharing_rate * p.gallery_ratio * y.infected)

    model = kaplan.replace(new_infections=both)
    hj.compare_scenarios(model, dict(same={}), times=[0, 1])
    model = model.replace(outputs=None, units=None).replace(units=dict(infected="people", needles="needles"))
    with pytest.warns(hj.ResultWarning, match="adds up needles and people.*'incidence'"):
        hj.compare_scenarios(model, dict(same={}), times=[0, 1])


def test_a_mix_that_leaves_a_stable_endemic_state():
    model = one_state(lambda y, p: share(y, p) - p.c * y.I / (1 + 20 * y.I), share)
    with pytest.warns(hj.ResultWarning, match=r"c = 0\.5, R0 is under 1, but a stable endemic state remains"):
        hj.cheapest_mix(model, dict(c=(0.3, 5)), lambda p: p.c, starts=1)
    # The fold is at the largest value of (0.5 − 0.6 I)(1 + 20 I), which is 2.341.
    assert hj.cheapest_mix(model, dict(c=(2.35, 5)), lambda p: p.c, starts=1).best == dict(c=2.35)
