"""The endemic state of models of hundreds of states and more, which never forms a Jacobian."""

import functools
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hivjax as hj
from hivjax.engine.problem import Status

TOWNS = 40
random = np.random.default_rng(0)
MIXING, SIZES = random.dirichlet(np.ones(TOWNS), TOWNS), 10 ** random.uniform(2, 5, TOWNS)
PARAMETERS = dict(
    contact=1.0, risk=np.ones(TOWNS), mixing=0.3, recovery=0.4, waning=0.1, births=0.02, deaths=0.02, renewal=0.0,
    clinics=0.0, imported=0.0, weight=1.0,
)  # fmt: skip
VARIED = dict(risk=random.uniform(0.2, 2, TOWNS))
CLOSED = dict(births=0.0, deaths=0.0)
STATES = ("S", "I", "R", "Q")
START = dict(S=0.98 * SIZES, I=0.01 * SIZES, R=0.005 * SIZES, Q=0.005 * SIZES, cases=np.zeros(TOWNS))
KEYS = ["contact", "risk[3]", "recovery", "waning", "weight", "initial.S[3]", "initial.I[5]"]


def infections(y, p):
    shares = y["I"] / SIZES
    return (p["contact"] * p["risk"] * (shares + p["mixing"] * (MIXING @ shares - shares)) + p["imported"]) * y["S"]


def rates(y, p):
    """Immunity wanes through R and Q. Q counts a person as `weight`, and clinics fill up."""
    S, ill, R, Q = (y[name] for name in STATES)
    new, cured = infections(y, p), (p["recovery"] + p["clinics"] / (1 + 100 * ill / SIZES)) * ill
    born, back = p["births"] * SIZES + p["renewal"] * (S + ill + R + Q / p["weight"]), p["waning"] * Q
    return dict(
        S=born - new + back / p["weight"] - p["deaths"] * S,
        I=new - cured - p["deaths"] * ill,
        R=cured - (p["waning"] + p["deaths"]) * R,
        Q=p["weight"] * p["waning"] * R - back - p["deaths"] * Q,
        cases=new,
    )


@functools.cache
def towns():
    return hj.Model(
        lambda t, y, p: rates(y, p),
        initial=START,
        parameters=PARAMETERS,
        infected=["I"],
        new_infections=lambda t, y, p: dict(I=infections(y, p)),
        outputs=dict(ill=lambda t, y, p: y.I.sum(), well=lambda t, y, p: y.S.sum(), ever=lambda t, y, p: y.cases.sum()),
    )


def batch(*cases):
    """Every parameter varies, so that all calls share their compiled code."""
    usual = PARAMETERS | {"initial.S": START["S"], "initial.I": START["I"]}
    return {name: np.array([(usual | case)[name] for case in cases]) for name in usual}


def endemic(*cases, names=STATES, **solver):
    found = hj.simulate(towns(), parameters=batch(*cases), outputs=[f"endemic.{it}" for it in names], **solver)
    return np.stack([found[f"endemic.{it}"].values for it in names], axis=1), found.status.values


def long_run(case):
    def flat(t, y):
        found = rates(dict(zip(STATES, y.reshape(4, -1), strict=True)), PARAMETERS | case)
        return np.concatenate([found[name] for name in STATES])

    y = np.concatenate([START[name] for name in STATES])
    return solve_ivp(flat, (0, 1500), y, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1].reshape(4, -1)


def test_matches_long_runs_in_open_and_closed_populations():
    cases = [
        VARIED,
        VARIED | CLOSED,
        VARIED | dict(births=0.0, renewal=0.02, weight=3.0),
        VARIED | dict(mixing=0.0, risk=np.where(np.arange(TOWNS) % 3, VARIED["risk"] + 1, 0.1)),
        VARIED | dict(contact=0.1, imported=1e-3),
        VARIED | dict(contact=0.1),
        VARIED | CLOSED | dict(contact=0.1),
    ]
    found, status = endemic(*cases)
    assert not status.any()
    for state, case in zip(found, cases, strict=True):
        np.testing.assert_allclose(state, long_run(case), rtol=1e-7, atol=1e-7)
    assert not found[5:7, 1].any()


def test_towns_whose_oscillations_barely_decay():
    risk = 1 + VARIED["risk"]
    found, status = endemic(dict(contact=60.0, recovery=20.0, waning=0.0, mixing=0.0, risk=risk))
    assert not status.any()
    np.testing.assert_allclose(found[0, 0], SIZES * 20.02 / (60 * risk), rtol=1e-10)


@pytest.mark.parametrize("population", [{}, CLOSED])
def test_beside_the_threshold(population):
    p, r0 = PARAMETERS | population, 1 + np.array([1e-2, 1e-4, 1e-6, 0, -1e-6, -1e-2])
    leaving, onward = p["recovery"] + p["deaths"], p["waning"] + p["deaths"]
    found, status = endemic(*(population | dict(contact=it * leaving) for it in r0))
    exact = np.maximum(1 - 1 / r0, 0) / (1 + p["recovery"] / onward * (1 + p["waning"] / onward))
    assert not status.any()
    np.testing.assert_allclose(found[:, 1], exact[:, None] * SIZES, rtol=1e-6)


@pytest.mark.parametrize("population", [{}, CLOSED])
def test_a_backward_bifurcation_gives_the_upper_state_until_its_fold(population):
    p = PARAMETERS | population | dict(recovery=0.02, clinics=3.0, waning=4.0)
    onward, contacts = p["waning"] + p["deaths"], np.array([2.0, 0.5, 0.3, 0.25, 0.24, 0.2, 0.15, 0.1])
    found, status = endemic(*(p | dict(contact=it) for it in contacts))
    share = np.polynomial.Polynomial([0, 1])
    crowding, immune = 1 + 100 * share, (1 + p["waning"] / onward) / onward
    cure = p["recovery"] * crowding + p["clinics"]
    roots = [
        (it * (crowding * (1 - share) - immune * cure * share) - cure - p["deaths"] * crowding).roots()
        for it in contacts
    ]
    exact = np.array([it.real[it.imag == 0].max(initial=0) for it in roots])
    assert not status.any()
    assert 2 < np.count_nonzero(exact) < 8
    np.testing.assert_allclose(found[:, 1], exact[:, None] * SIZES, rtol=1e-8)


def test_one_town_that_cycles_or_an_epidemic_that_burns_out_has_no_equilibrium():
    # A town's eigenvalues cross at a risk just over 3. There the growth rate is 0.0002, and at 2.5 it is 0.0056.
    calm = CLOSED | dict(mixing=0.0, recovery=1.0, clinics=0.2, waning=0.05, risk=np.linspace(3.2, 5, TOWNS))
    cycling = [calm | dict(risk=np.where(np.arange(TOWNS) == 7, it, calm["risk"])) for it in (2.5, 3.0)]
    with pytest.warns(hj.ResultWarning, match="no stable equilibrium"):
        found, status = endemic(calm, *cycling, CLOSED | dict(waning=0.0))
    assert status.tolist() == [Status.SUCCESS, *[Status.NO_EQUILIBRIUM] * 3]
    assert np.isnan(found[1:]).all()


def test_a_sample_does_not_depend_on_its_neighbours():
    cases = [VARIED, CLOSED, dict(contact=0.1), VARIED | dict(contact=3.0), CLOSED | dict(contact=0.1)]
    together = endemic(*cases, *cases[::-1], threads=2)[0]
    np.testing.assert_array_equal(together[:5], together[:4:-1])
    np.testing.assert_array_equal(together[:5], [endemic(case)[0][0] for case in cases])


def test_accumulators_have_no_endemic_value():
    with pytest.raises(hj.InputError, match="only accumulates"):
        endemic({}, names=["cases"])
    with pytest.warns(hj.ResultWarning, match="not finite"):
        found, status = endemic({}, dict(contact=0.1), names=["ever"])
    assert status.tolist() == [Status.NOT_FINITE, Status.SUCCESS]
    assert found[1] == 0


def differences(case, key):
    """The elasticity of S, whose values the tests above check."""
    name, _, index = key.rstrip("]").partition("[")
    value = batch(case)[name][0]
    step = 1e-4 * value * (np.arange(TOWNS) == int(index) if index else 1)
    up, middle, down = endemic(*(case | {name: value + it * step} for it in (1, 0, -1)), names=["S"])[0][:, 0]
    return (up - down) / (2e-4 * middle)


CASES = [VARIED, VARIED | CLOSED | dict(weight=2.0), dict(contact=0.1), CLOSED | dict(contact=0.1, weight=2.0)]


def test_elasticities_match_differences():
    found = hj.elasticities(towns(), batch(*CASES), outputs=["endemic.S"], names=KEYS)["endemic.S"]
    expected = [[differences(case, key) for key in KEYS] for case in CASES]
    np.testing.assert_allclose(found.transpose("sample", "parameter", ...), expected, atol=2e-6)


def test_elasticities_beside_the_threshold_of_a_closed_population():
    excess = np.array([1e-2, 1e-4, 1e-6])
    cases = batch(*(CLOSED | dict(contact=0.4 * (1 + it)) for it in excess))
    found = hj.elasticities(towns(), cases, outputs=["endemic.S"], names=KEYS)["endemic.S"]
    np.testing.assert_allclose(found.sel(parameter="contact"), -1, rtol=1e-6)  # S = N / R0
    np.testing.assert_allclose(found.sel(parameter="waning"), 0, atol=1e-9)


def test_solve_under_jit_and_grad():
    def well(changes):
        return hj.solve(towns(), parameters=changes, outputs=["endemic.well"])["endemic.well"]

    cases = [*CASES, VARIED | dict(births=0.0, renewal=0.02)]
    with jax.enable_x64():
        values, slopes = jax.tree.map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(well)))(batch(*cases)))
    states = endemic(*cases, names=["S"])[0][:, 0]
    np.testing.assert_allclose(values, states.sum(axis=1), rtol=1e-12)
    for key in ("contact", "waning", "weight"):
        expected = [differences(case, key) @ state for case, state in zip(cases, states, strict=True)]
        np.testing.assert_allclose(slopes[key] * batch(*cases)[key], expected, atol=2e-6 * SIZES.sum())
    # In a closed population, any deaths beyond the births would end it.
    assert np.isnan(slopes["deaths"][[0, 1, 4]]).tolist() == [False, True, True]


def test_of_two_strains_that_exclude_each_other_the_one_with_more_infection():
    def strains(t, y, p):
        shares = y.I @ MIXING.T
        new = p.contact[:, None] * shares * (1 + 10 * shares) * y.S
        return dict(S=0.3 * (1 - y.S) - new.sum(0), I=new - 0.3 * y.I, virus=1e9 * y.I.sum() - 20 * y.virus, R=-y.R)

    start = dict(S=np.ones(TOWNS), I=np.full((2, TOWNS), 1e-3), virus=0.0, R=np.ones(TOWNS))
    model = hj.Model(strains, initial=start, parameters=dict(contact=np.ones(2)), infected=["I", "virus"])
    contacts = np.array([[0.15, 0.2], [1.1, 1.0], [1.0, 1.1]])
    found = hj.simulate(model, parameters=dict(contact=contacts), outputs=["endemic.I"])["endemic.I"]
    upper = (9 + np.sqrt(121 - 12 / contacts)) / 20  # contact (1 + 10 I)(1 − I) = 0.3
    exact = np.where(contacts == contacts.max(axis=1, keepdims=True), upper, 0.0)
    np.testing.assert_allclose(found, np.repeat(exact[..., None], TOWNS, axis=2), rtol=1e-10)


def ring(count, mixing):
    """Counts of the infected alone, in towns that meet their neighbours."""

    def new(t, y, p):
        shares = y.I / sizes
        return dict(I=p.contact * (shares + mixing(shares)) * (sizes - y.I))

    sizes = np.linspace(500, 2000, count)
    return sizes, hj.Model(
        lambda t, y, p: dict(I=new(t, y, p)["I"] - p.recovery * y.I),
        initial=dict(I=np.ones(count)),
        parameters=dict(contact=1.0, recovery=0.5),
        infected=["I"],
        new_infections=new,
    )


def test_matches_the_dense_route_and_has_second_derivatives():
    sizes, model = ring(150, lambda shares: jnp.roll(shares, 1))
    sparse, dense = (hj.simulate(model, outputs=["endemic.I"], backend=it)["endemic.I"] for it in ("auto", "diffrax"))
    np.testing.assert_allclose(sparse, dense, rtol=1e-10)

    def first_town(contact):
        return hj.solve(model, parameters=dict(contact=contact, recovery=0.5), outputs=["endemic.I"])["endemic.I"][0]

    with jax.enable_x64():  # of N (1 − recovery / (2 contact))
        np.testing.assert_allclose(jax.jit(jax.hessian(first_town))(2.0), -0.5 * sizes[0] / 2**3, rtol=1e-8)


def test_thousands_of_states_need_no_matrix_and_other_searches_point_here():
    sizes, model = ring(6000, jnp.mean)
    hj.simulate(model, outputs=["endemic.I"])
    tracemalloc.start()
    found = hj.simulate(model, outputs=["endemic.I"])["endemic.I"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(found, 0.75 * sizes, rtol=1e-10)
    assert peak < len(sizes) ** 2 * 8 / 2
    with pytest.raises(hj.InputError, match=r"at most 500.*endemic\.<name>"):
        hj.equilibria(model)
    with pytest.raises(hj.InputError, match="limited to 50,000 states"):
        hj.simulate(ring(50_001, jnp.mean)[1], outputs=["endemic.I"])


def test_towns_that_nobody_enters_stay_empty():
    def change(t, y, p):
        shares = jnp.where(y.S + y.I > 0, y.I / (y.S + y.I), 0)
        new = p.contact * y.needles.mean() * y.S
        return dict(S=p.births - new - 0.1 * y.S, I=new - 0.1 * y.I, needles=100 * (shares - y.needles))

    lived_in = np.arange(60) >= 15
    model = hj.Model(
        change,
        initial=dict(S=100.0 * lived_in, I=1.0 * (np.arange(60) == 20), needles=np.zeros(60)),
        parameters=dict(contact=0.4, births=10.0 * lived_in),
        infected=["I", "needles"],
    )
    changes = dict(contact=np.array([0.4, 0.12, 0.4]), births=10.0 * np.array([lived_in, lived_in, np.ones(60)]))
    found = hj.simulate(model, parameters=changes, outputs=["endemic.S"])["endemic.S"]
    # S = N / R0, where R0 counts the share of towns that are lived in.
    np.testing.assert_allclose(found, [100 / 3 * lived_in, 100 * lived_in, np.full(60, 25)], rtol=1e-10)


def test_a_large_mix_that_leaves_an_epidemic_is_warned_of():
    """Treatment saturates, so an established epidemic outlasts R0 < 1."""

    def new(t, y, p):
        return dict(I=(1 - y.I) * y.I.mean())

    model = hj.Model(
        lambda t, y, p: dict(I=new(t, y, p)["I"] - p.treatment * y.I / (1 + 20 * y.I) - 0.1 * y.I),
        initial=dict(I=np.full(510, 0.3)),
        parameters=dict(treatment=0.3),
        infected=["I"],
        new_infections=new,
    )
    with pytest.warns(hj.ResultWarning, match="a stable endemic state remains"):
        mix = hj.cheapest_mix(model, dict(treatment=(0.3, 5)), lambda p: p.treatment, starts=2)
    assert mix.best["treatment"] == pytest.approx(0.9, rel=1e-3)
