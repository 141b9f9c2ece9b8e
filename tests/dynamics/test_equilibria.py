import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dynamics.textbook import PREDATION, SIRS, STRAINS, TWO_LEVELS, VACCINE, sirs_prevalence, vaccine_quadratic

import hivjax as hj

THREE_STAGE = [0.013500039, 0.43425940, 0.052152706, 0.012468975, 0.18154193, 0.043398237]


def states_of(model, result):
    return np.stack([result[name].values for name in model.states], axis=-1)


@pytest.mark.parametrize(
    ("name", "options", "parameters", "expected"),
    [
        ("kaplan", {}, {}, [0.63956623, 0.87650874]),
        ("greenhalgh_hay", {}, {}, [0.92414377, 0.35153604]),
        ("awareness", {}, {}, [0.53293086]),
        ("awareness", {}, dict(response_max=0.1, response_half=10), [0.63798203]),
        ("awareness", {}, dict(response_max=0.5, response_half=5), [0.62435245]),
        ("awareness_reduced", dict(response="exponential"), {}, [0.15434334]),
        ("awareness_reduced", dict(response="exponential"), dict(response_strength=2), [0.39846945]),
        ("awareness_reduced", dict(response="exponential"), dict(response_strength=5), [0.24929014]),
        ("three_stage", {}, {}, THREE_STAGE),
        ("three_stage_reduced", {}, {}, THREE_STAGE[:3]),
        ("drug_use", {}, {}, [14928.910, 18093.515, 30845.182, 19654.608, 7344.0909, 5353.5407]),
        ("treatment", {}, dict(transmission=0.03), [529.43759, 728.81516, 68.157329, 39.876167]),
        (
            "treatment_awareness",
            {},
            dict(transmission=0.03),
            [558.56607, 68.451724, 626.85616, 42.479193, 25.918991, 79.837093],
        ),
    ],
)
def test_published_endemic_states(name, options, parameters, expected):
    model = hj.models.get(name, **options)
    result = hj.equilibria(model, parameters)
    count = 4 if name == "drug_use" else 2
    assert result["stable"].values.tolist() == [False] * (count - 1) + [True]
    assert result["disease_free"].values.tolist() == [True] + [False] * (count - 1)
    np.testing.assert_allclose(states_of(model, result)[-1, : len(expected)], expected, rtol=5e-8)
    wanted = f"endemic.{model.states[0]}"
    assert hj.simulate(model, parameters=parameters, outputs=[wanted])[wanted] == pytest.approx(expected[0], rel=5e-8)


def test_variable_population():
    result = hj.equilibria(hj.models.get("three_stage_variable"))
    assert result.sizes["equilibrium"] == 2
    assert result["population"][1] == pytest.approx(3721.6465, rel=2e-8)
    assert result["asymptomatic"][1] == pytest.approx(THREE_STAGE[1], rel=2e-8)


def test_three_stage_has_an_eigenvalue_near_minus_535():
    assert hj.equilibria(hj.models.get("three_stage"))["eigenvalues"].real.min() == pytest.approx(-535, abs=0.5)


@pytest.mark.parametrize(
    ("share", "present", "absent", "growth"),
    [(0.2, "infected_users", "infected", 0.65169967), (0.8, "infected", "infected_users", 0.18110372)],
)
def test_one_group_alone_is_unstable_on_the_full_jacobian(share, present, absent, growth):
    result = hj.equilibria(hj.models.get("drug_use"), dict(non_user_share=share))
    alone = result.isel(equilibrium=(result[present] > 0) & (result[absent] == 0))
    assert alone["growth_rate"].values == pytest.approx([growth], rel=2e-8)
    assert not alone["stable"].any()


def test_people_with_hiv_in_the_five_scenarios():
    names = [f"endemic.{name}" for name in ("infected", "infected_users", "aids", "aids_users")]
    shares = dict(non_user_share=[0, 0.2, 0.5, 0.8, 1])
    result = hj.simulate(hj.models.get("drug_use"), parameters=shares, outputs=names)
    # The paper's runs at 0.2 and 0.8 start with one group uninfected, and so end on a boundary.
    np.testing.assert_allclose(sum(result[name] for name in names)[::2], [56659, 63197, 79459], atol=0.5)
    for share, absent, expected in ((0.2, "infected", 43999), (0.8, "infected_users", 62951)):
        found = hj.equilibria(hj.models.get("drug_use"), dict(non_user_share=share))
        total = sum(found[name.removeprefix("endemic.")] for name in names)
        assert total.where(found[absent] == 0).max() == pytest.approx(expected, abs=0.5)


@pytest.mark.parametrize("turnover", [0.0, 0.02])
def test_a_conserved_total_and_a_counter_do_not_hide_stability(turnover):
    result = hj.equilibria(SIRS, {"birth": turnover, "death": turnover, "initial.S": 4990.0})
    assert result["stable"].values.tolist() == [False, True]
    assert result.sizes["eigenvalue"] == 2
    np.testing.assert_allclose(result["S"] + result["I"] + result["R"], 5000, rtol=1e-12)
    assert result["prevalence"][1] == pytest.approx(sirs_prevalence(death=turnover), rel=1e-12)
    force, loss = 0.3 * sirs_prevalence(death=turnover), 0.05 + turnover
    expected = np.linalg.eigvals([[-force, -force], [0.1, -loss]])
    np.testing.assert_allclose(np.sort(result["eigenvalues"][1]), np.sort(expected), rtol=1e-9)
    assert np.isnan(result["cases"][1])


@pytest.mark.parametrize("beta", [0.05, 0.3])
def test_a_line_of_disease_free_states_is_listed_once(beta):
    result = hj.equilibria(SIRS, dict(waning=0, beta=beta))
    assert result["growth_rate"].values == pytest.approx([beta - 0.1])
    assert result["stable"].item() == (beta < 0.1)
    assert not result["isolated"].item()


def test_imported_infection_leaves_no_disease_free_state():
    result = hj.equilibria(SIRS, dict(imported=1e-3, beta=0.05))
    assert result["disease_free"].values.tolist() == [False]
    assert result["stable"].item()


def test_both_endemic_states_of_a_backward_bifurcation():
    result = hj.equilibria(VACCINE)
    np.testing.assert_allclose(result["prevalence"], [0, *np.sort(np.roots(vaccine_quadratic()))], rtol=1e-10)
    assert result["stable"].values.tolist() == [True, False, True]


@pytest.mark.parametrize("backend", ["auto", "diffrax"])
def test_boundary_states_of_badly_scaled_arrays(backend):
    result = hj.equilibria(STRAINS, backend=backend)
    p = STRAINS.parameters
    infected = np.diag(p["inflow"] / p["exit"] - p["mu"] / p["beta"])[[1, 0, 2]]
    assert result["I"].dims == ("equilibrium", "strain")
    np.testing.assert_allclose(result["I"][1:], infected, rtol=1e-12)
    np.testing.assert_allclose(result["load"][1:], 2e-17 * infected.sum(axis=1), rtol=1e-12)
    assert result["stable"].values.tolist() == [False, False, False, True]


def test_a_model_need_not_name_infected_states():
    result = hj.equilibria(PREDATION)
    assert sorted(np.round(states_of(PREDATION, result), 12).tolist()) == [[0, 0], [1, 1], [2, 0]]
    assert result["prey"].values[result["stable"].values] == pytest.approx([1])


def test_rates_that_underflow_are_not_equilibria():
    np.testing.assert_allclose(hj.equilibria(TWO_LEVELS)["I"], [0, 1e4, 2e5, 6e5], rtol=1e-12)


def test_a_root_with_more_than_everyone_infected_is_left_out():
    def infections(t, y, p):
        return dict(I=y.I * (1 - y.I) * (1 - y.I / 2))

    model = hj.Model(
        lambda t, y, p: dict(I=infections(t, y, p)["I"] - 0.375 * y.I),
        initial=dict(I=0.1),
        infected=["I"],
        new_infections=infections,
    )
    assert hj.equilibria(model)["I"].values == pytest.approx([0, 0.5])  # 2.5 solves the equation too


def test_a_continuum_is_reported():
    with pytest.warns(hj.ResultWarning, match="continuum"):
        result = hj.equilibria(STRAINS, {"beta[0]": 4e-10})
    mixed = (result["I"][:, 0] > 0) & (result["I"][:, 2] > 0)
    assert not result["isolated"][mixed].any()
    assert result.sizes["equilibrium"] <= 5


def test_a_line_of_equilibria_without_infected_states_is_reported():
    epidemic = hj.Model(lambda t, y, p: dict(S=-y.S * y.I, I=(y.S - 0.3) * y.I), initial=dict(S=0.99, I=0.01))
    with pytest.warns(hj.ResultWarning, match="infected="):
        assert not hj.equilibria(epidemic)["isolated"].any()


def test_a_search_that_finds_nothing_returns_no_root():
    growing = hj.Model(lambda t, y, p: dict(x=1 + y.x**2), initial=dict(x=1.0))
    with pytest.raises(hj.InputError, match="no non-negative equilibrium"):
        hj.equilibria(growing)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.equilibria(SIRS, dict(beta=[0.1, 0.2])), "one set of parameters"),
        (lambda: hj.equilibria(SIRS, dict(betta=1)), "did you mean 'beta'"),
        (lambda: hj.equilibria(SIRS, starts=0), "starts"),
        (lambda: hj.equilibria(SIRS, starts=1e9), "at most"),
        (lambda: jax.jit(lambda beta: hj.equilibria(SIRS, dict(beta=beta)))(0.3), "cannot trace"),
        (lambda: hj.equilibria(hj.Model(lambda t, y, p: dict(x=jnp.sin(t) - y.x), initial=dict(x=1.0))), "on time"),
        (lambda: hj.equilibria(hj.Model(lambda t, y, p: dict(x=-y.x), initial=dict(x=np.ones(501)))), "at most 500"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(hj.InputError, match=message):
        call()


def test_a_disease_free_state_that_is_not_found_is_reported():
    def infections(t, y, p):
        return dict(I=0.5 * y.S * y.I)

    def rates(t, y, p):  # without infection, S grows for ever
        new = infections(t, y, p)["I"]
        return dict(S=1.0 - new, I=new - y.I)

    model = hj.Model(rates, initial=dict(S=1.0, I=0.1), infected=["I"], new_infections=infections)
    with pytest.warns(hj.ResultWarning, match="no disease-free state is listed"):
        result = hj.equilibria(model)
    np.testing.assert_allclose(states_of(model, result), [[2.0, 1.0]])
