"""`at=` and `period=`, against closed forms and monodromy matrices from SciPy."""

import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import hivjax as hj
from hivjax.cli import main


def sis(transmission, **parameters):
    """R0 is the mean of `transmission(t, p)` over the recovery rate, which is 0.4 by default."""

    def new(t, y, p):
        return dict(I=transmission(t, p) * y.S * y.I)

    return hj.Model(
        lambda t, y, p: dict(S=p.gamma * y.I - new(t, y, p)["I"], I=new(t, y, p)["I"] - p.gamma * y.I),
        initial=dict(S=0.9, I=0.1),
        parameters=dict(beta=hj.Parameter(0.6, range=(0, 100)), gamma=0.4) | parameters,
        infected=["I"],
        new_infections=new,
    )


SEASONAL = sis(lambda t, p: p.beta * (1 + p.swing * jnp.cos(2 * jnp.pi * t)), swing=0.5)
SCALE_UP = hj.schedule(sis(lambda t, p: p.beta), dict(gamma=hj.Ramp(2010, 2020, to=0.8)))


def test_every_analysis_freezes_the_rates_at_the_same_time():
    at, space = dict(at=2015), dict(beta=(0.3, 0.9), gamma_to=(0.6, 1.0))
    assert [hj.r0(SCALE_UP, at=year) for year in (2000, 2015)] == pytest.approx([1.5, 1.0])
    assert jax.grad(lambda end: hj.r0(SCALE_UP, dict(gamma_end=end), **at))(2020.0) == pytest.approx(0.02 / 0.6)
    assert hj.next_generation(SCALE_UP, **at)["transition"].item() == pytest.approx(0.6)
    assert hj.threshold(SCALE_UP, "beta", **at) == pytest.approx(0.6)
    grid = hj.r0_grid(SCALE_UP, space, levels=2, **at)
    np.testing.assert_allclose(grid["R0"], 2 * grid["beta"] / (0.4 + grid["gamma_to"]))
    runs = hj.sweep(SCALE_UP, space, n=8, times=[2000, 2001], outputs=["I", "R0", "endemic.I"], **at)
    np.testing.assert_allclose(runs["R0"], 2 * runs["beta"] / (0.4 + runs["gamma_to"]))
    np.testing.assert_allclose(runs["endemic.I"], np.maximum(1 - 1 / runs["R0"], 0), atol=1e-12)
    np.testing.assert_allclose(runs["I"], hj.sweep(SCALE_UP, space, n=8, times=[2000, 2001], outputs=["I"])["I"])
    assert runs.attrs["at"] == 2015
    assert hj.equilibria(SCALE_UP, dict(beta=1.2), **at)["I"].values == pytest.approx([0, 0.5])
    mix = hj.cheapest_mix(SCALE_UP, dict(beta=(0, 2)), lambda p: -p.beta, starts=1, **at)
    assert mix.best["beta"] == pytest.approx(0.6)


def test_r0_is_zero_at_a_time_when_nothing_transmits():
    assert hj.r0(sis(lambda t, p: p.beta * (t > 1980)), at=1970) == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.r0(SEASONAL), "at=.*period="),
        (lambda: hj.threshold(SCALE_UP, "beta"), "give at="),
        (lambda: hj.r0(SCALE_UP, period=1), "schedule.*give at= with period="),
        (lambda: hj.r0(SEASONAL, period=0.9), "do not repeat"),
        (lambda: hj.r0(sis(lambda t, p: p.beta * (1 + (t > 2015))), period=1), "do not repeat"),
        (lambda: hj.r0(SEASONAL, period=0), "period must be one positive"),
        (lambda: hj.r0(SEASONAL, at=[1, 2]), "at must be one finite time"),
        (lambda: hj.r0(SEASONAL, dict(swing=1.5), period=1), "negative"),
        (lambda: hj.next_generation(SEASONAL, period=1), "no next-generation matrix"),
        (lambda: hj.simulate(SEASONAL, outputs=["endemic.I"], period=1), "no equilibria"),
        (lambda: hj.simulate(SEASONAL, [0, 1], at=0.5), "this call has neither"),
    ],
)
def test_refusals_name_the_keyword(call, message):
    with pytest.raises(hj.InputError, match=message):
        call()


def test_a_programme_that_an_event_starts_is_not_left_out_in_silence():
    def new(t, y, p):
        return dict(I=0.3 * (1 - 0.8 * y.on) * y.S * y.I)

    model = hj.Model(
        lambda t, y, p: dict(S=0.1 * y.I - new(t, y, p)["I"], I=new(t, y, p)["I"] - 0.1 * y.I, on=0.0),
        initial=dict(S=0.99, I=0.01, on=0.0),
        infected="I",
        new_infections=new,
        events=dict(start=hj.Event(lambda t, y, p: dict(on=1.0), at=5)),
    )
    with pytest.warns(hj.ResultWarning, match="hold 'on' at the starting value"):
        assert hj.r0(model, {"initial.on": 1}, at=10) == pytest.approx(0.6)


def test_events_are_refused_or_left_out():
    def cure(t, y, p):
        return dict(S=y.S + y.I / 2, I=y.I / 2)

    plain = sis(lambda t, p: p.beta)
    timed = plain.replace(events=dict(campaign=hj.Event(cure, at=[5])))
    for call in (hj.r0, hj.equilibria):
        with pytest.raises(hj.InputError, match=r"events .* depend on time.*at="):
            call(timed)
    with pytest.raises(hj.InputError, match="period= cannot allow for the event 'campaign'"):
        hj.r0(timed, period=1)
    alarmed = plain.replace(events=dict(alarm=hj.Event(cure, when=lambda t, y, p: y.I - 0.2)))
    assert [hj.r0(timed, at=5), hj.r0(alarmed), hj.r0(alarmed, period=1)] == pytest.approx([1.5] * 3)
    with pytest.warns(hj.ResultWarning, match="without 'alarm'"):
        assert hj.equilibria(alarmed)["I"].values == pytest.approx([0, 1 / 3])
    with pytest.warns(hj.ResultWarning, match="without 'alarm'"):
        assert hj.simulate(alarmed, outputs=["endemic.I"])["endemic.I"] == pytest.approx(1 / 3)


def test_one_infected_state_has_the_r0_of_its_mean_rates():
    beta, gamma = np.array([0.6, 0.0, 900.0 / 10, 1e-4]), np.array([0.4, 0.4, 3000.0, 1e-5])
    np.testing.assert_allclose(hj.r0(SEASONAL, dict(beta=beta, gamma=gamma), period=1), beta / gamma, rtol=1e-8)
    assert hj.threshold(SEASONAL, "beta", period=1) == pytest.approx(0.4, rel=1e-8)
    slopes = jax.jit(jax.vmap(jax.grad(lambda x: hj.r0(SEASONAL, dict(beta=x[0], gamma=x[1]), period=2))))
    np.testing.assert_allclose(slopes(jnp.array([[0.6, 0.4], [1.0, 2.0]])), [[2.5, -3.75], [0.5, -0.25]], rtol=1e-7)


def test_seasons_with_a_scale_up_in_scenarios_and_mixes():
    scenarios = dict(faster=dict(gamma=hj.Step(5, to=0.5)))
    with pytest.warns(hj.ResultWarning, match="keep rising and falling.*period="):
        hj.compare_scenarios(SEASONAL, scenarios, times=[0, 10.5])
    for keywords, expected in ((dict(period=1), [1.5, 1.2]), (dict(at=3), [2.25, 2.25])):
        result = hj.compare_scenarios(SEASONAL, scenarios, times=[0, 10.5], **keywords)
        assert result["R0"].sel(statistic="estimate").values == pytest.approx(expected, rel=1e-8)
    mix = hj.cheapest_mix(SEASONAL, dict(gamma=(0.4, 2)), lambda p: p.gamma, starts=1, period=1)
    assert mix.feasible and mix.best["gamma"] == pytest.approx(0.6, rel=1e-7)


@pytest.mark.parametrize("length", [0.7, 0.004])
def test_school_terms_and_the_derivative_by_their_length(length):
    model = sis(lambda t, p: p.beta * (t % 1 < p.length), length=length)
    found = hj.elasticities(model, period=1, names=["beta", "gamma", "length"])
    assert hj.r0(model, period=1) == pytest.approx(1.5 * length, rel=1e-8)
    assert found["R0"].values == pytest.approx([1, -1, 1], rel=1e-6)


def by_monodromy(transmission, transition, breaks=(0, 1)):
    def log_radius(r0):
        w = np.eye(len(transition))
        for span in itertools.pairwise(breaks):

            def slope(t, w, span=span):
                inside = np.clip(t, span[0] + 1e-12, span[1] - 1e-12)
                return ((transmission(inside) / r0 - transition) @ w.reshape(transition.shape)).ravel()

            w = solve_ivp(slope, span, w.ravel(), "DOP853", rtol=1e-11, atol=1e-30, first_step=1e-6).y[:, -1]
        return np.log(np.abs(np.linalg.eigvals(w.reshape(transition.shape))).max())

    return brentq(log_radius, 0.3, 40, xtol=1e-12)


def test_measles_with_school_terms():
    breaks = [0, 0.02, 0.27, 0.32, 0.55, 0.69, 0.97, 1]

    def contact(t):
        return 1 + 0.6 * (-1.0) ** sum(t >= edge for edge in breaks[:-1])

    def new(t, y, p):
        return dict(E=p.beta * (1 + 0.6 * (2 * (sum(t % 1 >= edge for edge in breaks[1:-1]) % 2) - 1)) * y.S * y.I)

    def rates(t, y, p):
        cases = new(t, y, p)["E"]
        return dict(S=0.02 * (1 - y.S) - cases, E=cases - 45.02 * y.E, I=45 * y.E - 73.02 * y.I)

    start = dict(S=0.06, E=0.001, I=0.001)
    model = hj.Model(rates, initial=start, parameters=dict(beta=1000.0), infected=["E", "I"], new_infections=new)
    transition = np.array([[45.02, 0], [-45, 73.02]])
    expected = by_monodromy(lambda t: np.array([[0, 1000 * contact(t)], [0, 0]]), transition, breaks)
    assert hj.r0(model, period=1) == pytest.approx(expected, rel=1e-7)


def test_groups_with_opposite_seasons_of_which_one_cannot_infect_the_other():
    def new(t, y, p):
        return dict(I=(1 + jnp.array([1, -1]) * wave(t)) * (1 - y.I) * (p.contact @ y.I))

    model = hj.Model(
        lambda t, y, p: dict(I=new(t, y, p)["I"] - 300 * y.I),
        initial=dict(I=[0.01, 0.01]),
        parameters=dict(contact=[[600.0, 50], [0, 750]]),
        infected=["I"],
        new_infections=new,
    )
    contact = [[[600, 0], [0, 450]], [[600, 50], [0, 450]], [[600, 50], [0, 750]], [[0, 5], [0, 0]]]
    assert hj.r0(model, dict(contact=contact), period=1) == pytest.approx([2, 2, 2.5, 0], rel=1e-8)


def wave(t):
    return jnp.cos(2 * jnp.pi * t)


@pytest.mark.parametrize(
    "demography",
    [
        lambda t, m, size: 10 * (size * (1 + 0.9 * wave(t)) - m),
        lambda t, m, size: 3 * m * (1 - m / (size * (1 + 0.5 * wave(t)))),
        lambda t, m, size: 4 * size * wave(t) * m,
    ],
    ids=["emergence", "logistic", "births balance deaths"],
)
def test_around_a_seasonal_population_of_mosquitoes(demography):
    def new(t, y, p):
        return dict(I=30 * y.V * (1 - y.I), V=(8 + 6 * wave(t - 0.2)) * y.M * y.I)

    def rates(t, y, p):
        cases = new(t, y, p)
        return dict(M=demography(t, y.M, p.size) - cases["V"], V=cases["V"] - 10 * y.V, I=cases["I"] - 6 * y.I)

    def expected(size):
        slope = jax.jit(demography)
        run = solve_ivp(slope, (0, 12), [0.1], "DOP853", args=(size,), rtol=1e-12, atol=1e-14, dense_output=True).sol

        def transmission(t):
            return np.array([[0, 30], [(8 + 6 * np.cos(2 * np.pi * (t - 0.2))) * run(11 + t)[0], 0]])

        return by_monodromy(transmission, np.diag([6.0, 10.0]))

    start = dict(M=0.09, V=0.01, I=0.0)
    model = hj.Model(rates, initial=start, parameters=dict(size=2.0), infected=["I", "V"], new_infections=new)
    below, above = expected(1.9999), expected(2.0001)
    value, slope = jax.value_and_grad(lambda size: hj.r0(model, dict(size=size), period=1))(2.0)
    assert value == pytest.approx((below + above) / 2, rel=1e-6)
    assert slope == pytest.approx((above - below) / 2e-4, rel=1e-4)


def test_a_closed_population_with_seasonal_protection_keeps_its_total():
    def new(t, y, p):
        return dict(I=p.beta * y.S * y.I)

    def rates(t, y, p):
        protected, cases = (1 + wave(t)) * y.S - (1 - wave(t)) * y.P, new(t, y, p)["I"]
        return dict(S=y.I - cases - protected, P=protected + p.inflow, I=cases - y.I, years=y.S)

    start, parameters = dict(S=7.0, P=2.0, I=1.0, years=0.0), dict(beta=0.3, inflow=0.0)
    model = hj.Model(rates, initial=start, parameters=parameters, infected=["I"], new_infections=new)
    value, slope = jax.value_and_grad(lambda start: hj.r0(model, {"initial.P": start}, period=1))(2.0)
    assert (value, slope) == pytest.approx((1.5, 0.15), rel=1e-7)  # on average half are susceptible
    with pytest.raises(hj.InputError, match="do not settle on a cycle"):
        hj.r0(model, dict(inflow=0.1), period=1)


def test_study_tables_take_both_keywords(tmp_path):
    (tmp_path / "model.py").write_text(f"from {__name__} import SEASONAL as model")
    tables = (
        '[simulate]\nperiod = 1\noutputs = "R0"\n[next_generation]\nat = 0.5\n[threshold]\nname = "beta"\nperiod = 1'
    )
    (tmp_path / "study.toml").write_text(f'model.file = "model.py"\n{tables}')
    assert main(["run", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")]) == 0
    found = json.loads((tmp_path / "out/results.json").read_text("utf-8"))["analyses"]
    assert found["next_generation"]["results"]["R0"] == pytest.approx(0.75)
    assert found["threshold"]["results"]["thresholds"]["beta"]["threshold"] == pytest.approx(0.4)
    assert "Wang and Zhao 2008" in (tmp_path / "out/report.html").read_text("utf-8")
