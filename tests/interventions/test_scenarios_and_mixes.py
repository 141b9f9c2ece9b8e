"""On pure growth, I' = (a b − 1) I, whose R0 and infections have closed forms."""

import io

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import hivjax as hj
from hivjax.dynamics import timeless_outputs
from hivjax.interventions.no_effect_warnings import warn_of_cancelled_schedules, warn_of_uncertain_levers
from hivjax.interventions.paired_intervals import share_difference
from hivjax.model.inputs import read_inputs
from hivjax.plots import interventions as plots


def infections(t, y, p):
    return dict(I=p.a * p.b * p.c * y.I)


GROWTH = hj.Model(
    lambda t, y, p: dict(I=infections(t, y, p)["I"] - y.I),
    initial=dict(I=1.0),
    parameters=dict(a=hj.Parameter(2.0, range=(0, 5)), b=2.0, c=1.0, idle=2.0),
    infected=["I"],
    new_infections=infections,
)
LEVERS, SPACE = dict(a=(0.1, 2), b=(0.1, 2)), hj.Space(dict(c=(0.6, 1.4)))


def cost(p):
    """For a given product a b, it is least at b = 2 a."""
    return 1 / p.a + 2 / p.b - 1.5


def infected_by(end, before, after, start=1.0):
    early = before * np.expm1((before - 1) * start) / (before - 1)
    return early + np.exp((before - 1) * start) * after * np.expm1((after - 1) * (end - start)) / (after - 1)


def test_scenarios_are_paired_draw_by_draw():
    scenarios = {"$cut": dict(a=hj.Step(1, to=0.45)), "nothing": {}}
    result = hj.compare_scenarios(GROWTH, scenarios, times=[0, 1, 2], space=SPACE, n=200, rtol=1e-9)
    c, cut = hj.latin_hypercube(SPACE, 200)["c"].values, result.sel(scenario="$cut", time=2)
    averted = infected_by(2, 4 * c, 4 * c) - infected_by(2, 4 * c, 0.9 * c)
    np.testing.assert_allclose(cut["averted"][:4], [*np.quantile(averted, [0.5, 0.025, 0.975]), averted.mean()], 1e-6)
    np.testing.assert_allclose(cut["R0.draws"], 0.9 * c)
    test = stats.binomtest(int((0.9 * c < 1).sum()), 200)
    np.testing.assert_allclose(cut["probability"][:3], [test.statistic, *test.proportion_ci()])
    assert not result["averted"].sel(scenario="nothing").any()
    plots.scenarios(result, "I").savefig(io.BytesIO(), format="svg")


def test_a_failed_draw_is_left_out_of_every_scenario():
    with pytest.warns(hj.ResultWarning, match="1 of 3 runs failed"):
        result = hj.compare_scenarios(GROWTH, dict(low=dict(a=0.01)), times=[0, 2], parameters=dict(c=[1, 1, 200]))
    assert result.attrs["failed"] == 1
    assert result["R0"].sel(scenario="low", statistic="high") == pytest.approx(0.02)


def test_the_paired_interval_matches_the_statpsych_example():
    events, reference = np.repeat([[0, 0, 1, 1], [0, 1, 0, 1]], [12, 4, 26, 6], axis=1).astype(bool)
    np.testing.assert_allclose(share_difference(events, reference, 0.95, True)[1:3], [0.2548067, 0.6251933], 1e-6)


def test_the_cheapest_mix_matches_its_closed_form():
    mix = hj.cheapest_mix(GROWTH, LEVERS, cost)
    assert mix.feasible and mix.probability == 1 and hj.r0(GROWTH, mix.best) < 1
    assert mix.best == pytest.approx(dict(a=0.5**0.5, b=2**0.5), rel=1e-5)
    traced = mix.frontier([0.6, 1, 2])
    np.testing.assert_allclose(traced["R0"].sel(statistic="estimate"), 8 / (traced["budget"] + 1.5) ** 2, rtol=1e-7)


def test_a_changed_price_list_is_not_taken_for_the_last_one():
    for price in (1.0, 5.0):
        prices = np.full(2000, price / 2000)  # so many that JAX may keep them out of a program's text
        mix = hj.cheapest_mix(GROWTH, dict(a=(0, 2)), lambda p, prices=prices: jnp.sum(prices * (2 - p.a)))
        assert mix.cost == pytest.approx(1.5 * price)


def test_a_mix_shows_itself_and_names_stay_text():
    model = GROWTH.replace(parameters={"<b>$": hj.Parameter(1.0, unit="per year")})
    mix = hj.cheapest_mix(model, {"a": (0, 2), "<b>$": (1, 1)}, lambda p: 2 - p.a)
    assert repr(mix).startswith("The cheapest mix that brings R0 under 1 costs 1.5\n  a = 0.5\n")
    assert "<td>&lt;b&gt;<span>$</span></td><td>1</td><td>per year</td>" in mix._repr_html_()


def test_one_lever_gives_the_threshold():
    assert hj.cheapest_mix(GROWTH, dict(a=(0, 2)), cost).best["a"] == pytest.approx(hj.threshold(GROWTH, "a"), 1e-9)


def test_the_goal_is_met_on_the_draws_and_reported_on_fresh_ones():
    mix = hj.cheapest_mix(GROWTH, LEVERS, cost, space=SPACE, n=3000, probability=0.9)
    c = np.sort(hj.latin_hypercube(SPACE, 3000)["c"].values)
    assert np.mean(mix.best["a"] * mix.best["b"] * c < 1) == 0.9
    assert mix.cost == pytest.approx(np.sqrt(8 * c[2699]) - 1.5, rel=1e-4)
    assert mix.interval[0] < 0.9 < mix.interval[1]
    given = hj.cheapest_mix(GROWTH, LEVERS, cost, parameters=dict(c=c), probability=0.9)
    assert given.attrs["n_fresh"] == 1500 and given.cost == pytest.approx(mix.cost, rel=0.02)


@pytest.mark.parametrize("shape", [lambda x, xp: xp.sqrt(x), lambda x, xp: x**2 + 0.8 * (x > 0)], ids=["scale", "lump"])
def test_awkward_costs_are_no_dearer_than_a_grid(shape):
    a, b = np.meshgrid(*[np.linspace(0.1, 2, 400)] * 2)
    for weight in np.random.default_rng(0).uniform(0.3, 3, 3):
        mix = hj.cheapest_mix(
            GROWTH, LEVERS, lambda p: p.idle * shape(2 - p.a, jnp) + shape(2 - p.b, jnp), parameters=dict(idle=weight)
        )
        assert mix.best["a"] * mix.best["b"] < 1
        assert mix.cost <= (weight * shape(2 - a, np) + shape(2 - b, np))[a * b < 1].min()


def test_a_lever_with_a_bulk_discount_is_also_tried_unmoved():
    def groups(t, y, p):
        return dict(I=y.I * jnp.stack([5.57 * (1 - p.a) * (1 - 0.616 * p.b), 2.15 * (1 - 0.616 * p.c)]))

    def price(p):
        return 1.94 * p.a**0.75 + 2.27 * jnp.minimum(p.b, 0.2 * p.b + 0.47) + 1.77 * p.c**2

    model = hj.Model(
        lambda t, y, p: dict(I=groups(t, y, p)["I"] - y.I),
        initial=dict(I=[1.0, 1.0]),
        parameters=dict(a=0.0, b=0.0, c=0.0),
        infected=["I"],
        new_infections=groups,
    )
    mix = hj.cheapest_mix(model, dict.fromkeys("abc", (0, 0.9)), price, starts=1)
    assert mix.best == pytest.approx(dict(a=1 - 1 / 5.57, b=0, c=(1 - 1 / 2.15) / 0.616), abs=1e-3)


def test_an_unreachable_goal_gives_the_best_and_wastes_nothing():
    mix = hj.cheapest_mix(GROWTH, dict(a=(1, 2), idle=(0, 2)), lambda p: 4 - p.a - p.idle)
    assert (mix.feasible, mix.best, mix.R0, mix.probability) == (False, dict(a=1, idle=2), 2, 0)


def test_a_mix_keeps_the_constraints_of_the_model():
    mix = hj.cheapest_mix(GROWTH.replace(constraints={"b ≤ a": lambda p: p.a - p.b}), LEVERS, cost)
    assert mix.best == pytest.approx(dict(a=1, b=1), rel=1e-6)


def test_the_best_mix_for_a_budget_matches_its_closed_form():
    mix = hj.best_mix(GROWTH, LEVERS, cost, budget=2.5, times=[0, 2], start=1)
    assert mix.feasible and mix.cost <= 2.5
    assert mix.best == pytest.approx(dict(a=0.5, b=1), rel=2e-3)
    assert mix.averted == pytest.approx(infected_by(2, 4, 4) - infected_by(2, 4, 0.5), rel=1e-4)
    poor = hj.best_mix(GROWTH, LEVERS, cost, budget=-1, times=[0, 2], start=1)
    assert not poor.feasible and "No mix keeps to a budget of -1" in poor._repr_html_()


def test_a_lever_that_the_baseline_draws_is_named():
    with pytest.warns(hj.ResultWarning, match="baseline takes 'b' from the draws"):
        warn_of_uncertain_levers(read_inputs(GROWTH, dict(b=[1, 2], c=[1, 2])), ["a", "b"])


def test_the_best_mix_under_uncertainty_averts_as_much_as_a_grid():
    def spent(a, b):
        return (2 - a) ** 2 + 1.5 * (2 - b)

    def infected(a, b):
        return infected_by(2, 4 * c, np.multiply.outer(a * b, c)).mean(axis=-1)

    c = hj.latin_hypercube(SPACE, 40)["c"].values
    a, b = np.meshgrid(*[np.linspace(0.1, 2, 300)] * 2)
    mix = hj.best_mix(GROWTH, LEVERS, lambda p: spent(p.a, p.b), budget=1.5, times=[0, 2], start=1, space=SPACE, n=40)
    traced, grid = mix.frontier([0.3, 2.5]), infected(a, b)
    for budget, found in [(1.5, mix.best.values()), *zip(traced["budget"].values, traced["mix"].values, strict=True)]:
        assert spent(*found) <= budget
        assert 0.98 < infected(*found) / grid[spent(a, b) <= budget].min() <= 1 + 1e-6


STEPPED = hj.schedule(GROWTH, dict(a=hj.Step(1, to=1.0)))


def test_a_lever_that_a_schedule_replaces_is_named():
    with pytest.warns(hj.ResultWarning, match="lever 'a' no longer acts.*use 'a_to'"):
        assert hj.cheapest_mix(STEPPED, LEVERS, cost, times=[0, 2]).best == pytest.approx(dict(a=2, b=1))
    with pytest.warns(hj.ResultWarning, match="lever 'a_to' does not change 'a' at the horizon, 0.5"):
        assert not hj.cheapest_mix(STEPPED, dict(a_to=(0, 1)), lambda p: -p.a_to, times=[0, 0.5]).feasible
    assert hj.cheapest_mix(STEPPED, dict(a_to=(0, 1)), lambda p: -p.a_to, times=[0, 2]).cost == pytest.approx(-0.5)


def test_a_lever_that_cancels_a_schedule_is_named():
    draws, schedules = read_inputs(STEPPED), STEPPED.schedules
    warn_of_cancelled_schedules(draws, schedules, dict(a=1.0, b=2.0), 1.5, 2)
    with pytest.warns(hj.ResultWarning, match="replaces its schedule.*gives 1, but the cheapest mix has 2"):
        warn_of_cancelled_schedules(draws, schedules, dict(a=2.0, b=2.0), 0.5, 2)


@pytest.mark.parametrize(
    ("model", "changes", "message"),
    [
        (STEPPED, dict(a=0.5), "'a' no longer acts.*use 'a_to'"),
        (GROWTH, dict(a=hj.Step(2025, to=1)), "outside the run"),
    ],
)
def test_a_scenario_that_cannot_act_is_named(model, changes, message):
    with pytest.warns(hj.ResultWarning, match=f"scenario 'x'.*{message}"):
        hj.compare_scenarios(model, dict(x=changes), times=[0, 1, 2], space=SPACE, n=200)


def test_a_date_from_zero_in_a_run_of_calendar_years_is_named():
    with pytest.warns(hj.ResultWarning, match="at 15 comes long before"):
        hj.compare_scenarios(GROWTH, dict(x=dict(a=hj.Step(15, to=1))), times=[2000, 2001, 2002])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.cheapest_mix(GROWTH, dict(a=(2, 1)), cost), "reversed"),
        (lambda: hj.cheapest_mix(GROWTH, dict(a=(1, 9)), cost), "allowed range"),
        (lambda: hj.cheapest_mix(GROWTH, dict(idel=(0, 1)), cost), "did you mean"),
        (lambda: hj.cheapest_mix(GROWTH, LEVERS, lambda p: np.exp(p.a)), "jax.numpy"),
        (lambda: hj.cheapest_mix(GROWTH, LEVERS, lambda p: jnp.ones(2)), "one number"),
        (lambda: hj.cheapest_mix(GROWTH, LEVERS, lambda p: jnp.log(p.a - 1)), "NaN at a ="),
        (lambda: hj.cheapest_mix(GROWTH, LEVERS, cost, probability=95), "between 0 and 1"),
        (lambda: hj.best_mix(GROWTH, LEVERS, cost, budget=np.nan, times=[0, 1]), "budget"),
        (lambda: hj.compare_scenarios(GROWTH, dict(x=dict(a=hj.Step(1, factor=3))), times=[0, 2]), "scenario 'x'"),
        (lambda: hj.compare_scenarios(GROWTH, dict(baseline={}), times=[0, 2]), "baseline="),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(hj.InputError, match=message):
        call()


def test_scheduled_arms_take_r0_from_the_model_itself(monkeypatch):
    models, plain = set(), timeless_outputs.check
    monkeypatch.setattr(timeless_outputs, "check", lambda model, *rest: (models.add(id(model)), plain(model, *rest)))
    arms = dict(ramp=dict(c=hj.Ramp(1, 3, factor=0.5)), set=dict(c=hj.Step(1, to=0.1)))
    found = hj.compare_scenarios(GROWTH, arms, times=[0, 2], parameters=dict(c=[1.0, 0.5]))
    np.testing.assert_allclose(found["R0.draws"], [[4, 2], [3, 1.5], [0.4, 0.4]])
    assert models == {id(GROWTH)}


def test_a_scheduled_arms_starting_values_follow_the_usual_value():
    model = hj.Model(
        lambda t, y, p: dict(S=-p.a * y.S * y.I, I=p.a * y.S * y.I - y.I),
        initial=lambda p: dict(S=p.a, I=0.0),
        parameters=dict(a=2.0),
        infected=["I"],
        new_infections=lambda t, y, p: dict(I=p.a * y.S * y.I),
    )
    found = hj.compare_scenarios(model, dict(less=dict(a=hj.Step(1, to=0.5))), times=[0, 2])
    np.testing.assert_allclose(found.R0.isel(statistic=0), [4, 1])
