"""The built-in models against their papers' closed forms and reference values."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hivjax as hj
from hivjax.dynamics import timeless_outputs
from hivjax.engine.options import Options
from hivjax.model.inputs import bind, read_inputs
from hivjax.model.values import Values, states

get = hj.models.get
STAGES = ("acute", "asymptomatic", "pre_aids")
NO_DECAY = {f"decay_{stage}": 0.0 for stage in STAGES} | dict(
    infectivity_acute=0.11, infectivity_asymptomatic=0.0011, infectivity_pre_aids=0.011
)


def printed(value):
    """Reference values hold to eight digits."""
    return pytest.approx(value, rel=6e-8)


def awareness_r0(p):
    use = p.sharing_rate * (1 - p.diagnosed) + p.sharing_rate_diagnosed * p.diagnosed
    cleared = 1 - (1 - p.cleaning) * (1 - p.infect_and_flush - p.flush_only)
    return use * (1 - p.needle_spared) * (1 - p.cleaning) * (p.infect_and_flush + p.infect_only) / cleared / p.exit_rate


def three_stage_r0(p):
    total, reaching, use = 0, 1, p.sharing_rate * p.gallery_ratio
    for stage in STAGES:
        duration = reaching / (p.exit_rate + p[f"progression_{stage}"])
        total += duration * p[f"infectivity_{stage}"] / (1 + (p.needle_exchange + p[f"decay_{stage}"]) / use)
        reaching = duration * p[f"progression_{stage}"]
    return p.sharing_rate * (1 - p.cleaning) * total


def drug_use_r0(p):
    aids, users = p.mortality + p.mortality_aids, p.mortality + p.mortality_drugs
    without = (1 + p.infectivity_aids * p.progression / aids) / (p.mortality + p.progression) / p.mortality
    with_drugs = (p.infectivity_users + p.infectivity_aids_users * p.progression_users / aids) / users
    with_drugs /= users + p.progression_users
    return p.transmission * p.recruitment * np.maximum(p.non_user_share * without, (1 - p.non_user_share) * with_drugs)


def treatment_r0(given, as_printed=False):
    p = Values(dict.fromkeys(get("treatment_awareness").parameters, 0.0) | dict(given))
    d = p.mortality
    q1 = p.early_diagnosis * p.treatment_rate / (d + p.mortality_treated + p.progression + p.awareness_treated)
    q2 = (1 - p.early_diagnosis) * p.treatment_rate + p.progression * q1
    q2 /= d + p.mortality_treated_aids + p.awareness_treated_aids
    q3 = p.awareness_infected + p.awareness_treated * q1 + p.awareness_treated_aids * q2
    q3 /= d + p.forgetting_infected + p.mortality_aware
    unaware = (d + p.forgetting_susceptible) / (d + p.forgetting_susceptible + p.awareness_susceptible)
    infectious = 1 + p.infectivity_treated * q1 + p.infectivity_treated_aids * q2 + p.infectivity_aware * q3
    leaving = d + p.mortality_infected + p.treatment_rate + p.awareness_infected - p.forgetting_infected * q3
    if as_printed:
        return p.transmission * infectious / (leaving + 2 * p.forgetting_infected * q3)
    return p.transmission * unaware * infectious / leaving


# By model: R0 in closed form and at the defaults, and a state's value at a time.
REFERENCE = dict(
    kaplan=(
        lambda p: p.sharing_rate * p.infectivity / (p.exit_rate * p.flushing),
        8.0977391,
        ("infected", 3650, 0.63356739),
    ),
    greenhalgh_hay=(
        lambda p: p.contamination * p.transmission / (p.clearance * p.exit_rate),
        27.986804,
        ("infected", 7, 0.33737197),
    ),
    awareness=(awareness_r0, 8.0977391, ("infected", 365, 0.80175212)),
    awareness_reduced=(awareness_r0, 8.0977391, ("infected", 365, 0.80174936)),
    three_stage=(three_stage_r0, 1.9996487, ("asymptomatic", 15, 0.43426124)),
    three_stage_reduced=(three_stage_r0, 1.9996487, ("asymptomatic", 15, 0.43426082)),
    three_stage_variable=(three_stage_r0, 1.9996487, ("asymptomatic", 15, 0.43853821)),
    drug_use=(drug_use_r0, 13.396825, ("infected", 50, 30740.847)),
    treatment=(treatment_r0, 0.21505308, ("infected", 500, 1.4336856)),
    treatment_awareness=(treatment_r0, 0.18634628, ("infected", 500, 0.92890811)),
)


def by_scipy(model, times, **changes):
    """The states as a Values, from the model's own rates on plain NumPy numbers."""
    p = Values({name: float(value) for name, value in vars(bind(model, changes)).items()})

    def rates(t, y):
        found = model.rates(t, states(dict(zip(model.states, y, strict=True))), p)
        return [found[name] for name in model.states]

    start = [p[f"initial.{name}"] for name in model.states]
    solution = solve_ivp(rates, times[[0, -1]], start, "LSODA", times, rtol=1e-11, atol=1e-14)
    return states(dict(zip(model.states, solution.y, strict=True)))


def test_every_built_in_is_described():
    assert hj.models.names() == list(REFERENCE)
    for name in REFERENCE:
        model = get(name)
        assert model is get(name) and model.name == name and model.description and model.source and model.time_unit
        assert list(model.outputs) == ["prevalence", "incidence"]
        assert set(model.units) == {*model.states, *model.outputs}
        assert all(item.symbol and item.description and item.range[0] == 0 for item in model.definitions.values())


@pytest.mark.parametrize("name", REFERENCE)
def test_r0_is_the_closed_form(name):
    model, (closed_form, at_defaults, _), random = get(name), REFERENCE[name], np.random.default_rng(0)
    assert hj.r0(model) == printed(at_defaults)
    samples = {
        key: np.minimum((value or 0.1) * random.uniform(0.2, 1.5, 200), model.definitions[key].range[1])
        for key, value in model.parameters.items()
    }
    if name == "greenhalgh_hay":
        samples["turnover"] += samples["contamination"]
    np.testing.assert_allclose(hj.r0(model, samples), closed_form(Values(samples)), rtol=1e-12)


@pytest.mark.parametrize("name", REFERENCE)
def test_a_run_is_accurate_on_the_simd_back_end(name):
    model, (state, end, value) = get(name), REFERENCE[name][2]
    times = np.linspace(0, end, 51)
    exact, run = by_scipy(model, times), hj.simulate(model, times)
    assert exact[state][-1] == printed(value)
    assert run.attrs["backend"] == "simd"
    for key in model.states:
        np.testing.assert_allclose(run[key], exact[key], rtol=0, atol=1e-5 * exact[key].max())
    people = [key for key in model.states if not key.startswith(("needles", "population"))]
    infected = sum(exact[key] for key in people if key in model.infected)
    everyone = sum(exact[key] for key in people) if "susceptible" in people else 1
    np.testing.assert_allclose(run["prevalence"], infected / everyone, rtol=0, atol=1e-5)
    incidence = sum(model.new_infections(0.0, exact, Values(model.parameters)).values())
    np.testing.assert_allclose(run["incidence"], incidence, rtol=0, atol=1e-4 * incidence.max())


@pytest.mark.parametrize(
    ("name", "changes", "expected"),
    [
        ("awareness", dict(cleaning=[0.4, 0.7, 0.9]), [2.2084743, 0.78365218, 0.21885781]),
        *((name, NO_DECAY, 1.9145653) for name in ("three_stage", "three_stage_reduced", "three_stage_variable")),
        ("drug_use", dict(non_user_share=[0.0, 1.0]), [9.5290379, 26.793651]),
        ("treatment", dict(transmission=0.03), 2.5806370),
        ("treatment_awareness", dict(transmission=[0.03, 0.00285]), [2.2361554, 0.21243476]),
    ],
)
def test_other_values_of_r0(name, changes, expected):
    assert np.asarray(hj.r0(get(name), changes)) == printed(expected)


@pytest.mark.parametrize(
    ("name", "changes", "expected"),
    [
        ("awareness", {}, dict(cleaning=0.63956623)),
        ("three_stage", {}, dict(sharing_rate=136.44423, cleaning=0.81996837, needle_exchange=282.69089)),
        ("three_stage", NO_DECAY, dict(sharing_rate=135.43627, cleaning=0.81196776, needle_exchange=234.20051)),
    ],
)
def test_thresholds(name, changes, expected):
    assert {key: hj.threshold(get(name), key, changes) for key in expected} == printed(expected)


ELASTICITIES = dict(
    three_stage=dict(
        cleaning=-1.777778,
        sharing_rate=1.146975,
        infectivity_acute=0.6695033,
        progression_acute=-0.6531139,
        needle_exchange=-0.05925487,
    ),
    treatment=dict(treatment_rate=0.0292189),
    treatment_awareness=dict(treatment_rate=0.01885286),
    awareness=dict(flush_only=-1, infect_only=1, exit_rate=-1, sharing_rate=1, gallery_ratio=0),
)


@pytest.mark.parametrize("name", ELASTICITIES)
def test_elasticities_of_r0(name):
    model, keys = get(name), tuple(ELASTICITIES[name])
    runs, slopes = timeless_outputs.derivatives(read_inputs(model), ("R0",), keys, Options())
    found = slopes["R0"][0] * [model.parameters[key] for key in keys] / runs.values["R0"]
    assert runs.backend == "simd"
    assert found == pytest.approx(list(ELASTICITIES[name].values()), rel=2e-6)


def test_saha_and_roys_equation_9_gives_another_number():
    assert treatment_r0(get("treatment_awareness").parameters, as_printed=True) == printed(0.20367984)


def test_east_java_error():
    cases = np.array([11585, 15681, 20030, 26433, 32646, 36881, 44949, 53641])
    share = hj.simulate(get("greenhalgh_hay"), np.arange(8), rtol=1e-11, atol=1e-14)["infected"].values
    assert 100 * np.abs(share / share[0] * cases[0] / cases - 1).mean() == printed(1.7212902)


def test_people_with_hiv_in_the_five_scenarios():
    starts = {"initial.infected": [0, 0, 1, 1, 1], "initial.infected_users": [1, 1, 1, 0, 0]}
    model = get("drug_use")
    runs = hj.simulate(model, [0, 1000], starts | dict(non_user_share=[0, 0.2, 0.5, 0.8, 1]), outputs=model.infected)
    total = sum(runs[name].values[:, -1] for name in model.infected)
    assert total == pytest.approx([56659, 43999, 63197, 62951, 79459], abs=0.6)


def test_awareness_changes_after_500_days():
    without, aware = (hj.simulate(get(name), [0, 500]) for name in ("treatment", "treatment_awareness"))
    changes = [100 * float(aware[key][-1] / without[key][-1] - 1) for key in get("treatment").states]
    assert changes == pytest.approx([-10.14, -35.21, -63.63, -56.30], abs=0.005)


@pytest.mark.parametrize("cleans", ["before", "after"])
def test_awareness_options_give_the_papers_equations(cleans):
    changes = dict(cleaning=0.3, needle_spared=0.2, needle_cleared=0.1, diagnosed=0.5, sharing_rate_diagnosed=0.057)
    sigma, tau, nu = dict(before=(0.08, 0.093, 0.001001), after=(0.056, 0.093, 0.00143))[cleans]
    rho, y = 0.143 * (1 - 0.7 * 0.75), states(dict(infected=0.25, needles=0.5))
    for response, factor in (("saturating", 0.82), ("exponential", np.exp(-2.5)), (lambda x: 1 - x**2, 15 / 16)):
        model = get("awareness", cleans=cleans, response=response)
        assert jax.tree.map(float, model.rates(0.0, y, Values(model.parameters | changes))) == pytest.approx(
            dict(
                infected=factor * 0.75 * nu * 0.5 - 7.0637e-4 * 0.25,
                needles=factor * (0.25 * (sigma - tau * 0.5) - 0.75 * rho * 0.5),
            )
        )
    assert get("awareness", cleans="before") is get("awareness")


def test_an_option_displays_its_text_as_text():
    option = hj.models.options("awareness")["response"]
    assert "saturating (the default), exponential, a function" in option._repr_html_()
    assert "<script>" not in type(option)(("<script>",), "<script>")._repr_html_()


def test_r0_beside_a_rate_of_zero_that_leaves_it_undefined():
    with pytest.raises(hj.InputError, match=r"singular.*tiny value"):
        hj.r0(get("kaplan"), dict(gallery_ratio=0))
    assert hj.r0(get("kaplan"), dict(gallery_ratio=1e-12)) == printed(8.0977391)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: get("three_stag"), "did you mean 'three_stage'"),
        (lambda: get(["kaplan"]), "no built-in model"),
        (lambda: get("awareness", clean="after"), "did you mean 'cleans'"),
        (lambda: get("awareness", cleans=print), "choose from 'before', 'after'"),
        (lambda: get("kaplan", sharing_rate=1), "is a parameter of kaplan, not an option"),
        (lambda: get("awareness", response=lambda x: x), r"response\(0\) must be 1"),
        (lambda: get("awareness", response=lambda x: np.exp(-x)), "use jax.numpy"),
        (lambda: hj.r0(get("greenhalgh_hay"), dict(contamination=9.0)), "contamination ≤ turnover"),
        (lambda: hj.r0(get("awareness"), dict(infect_only=0.8)), "infect_only ≤ 1"),
        (lambda: hj.r0(get("three_stage"), dict(cleaning=1.1)), r"range is \[0, 1\]"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(hj.InputError, match=message):
        call()
