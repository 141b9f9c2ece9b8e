import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dynamics.textbook import PREDATION, SIRS, STRAINS, TWO_LEVELS, VACCINE, sirs_prevalence, vaccine_prevalence

import hivjax as hj
from hivjax.dynamics import endemic
from hivjax.dynamics.roots.small_matrices import ROUND_OFF, grows_slower_than
from hivjax.engine.options import Options
from hivjax.model.inputs import read_inputs


def endemic_value(model, name, parameters):
    return hj.simulate(model, parameters=parameters, outputs=[f"endemic.{name}"])[f"endemic.{name}"].values


def log_uniform(seed, n, **bounds):
    random = np.random.default_rng(seed)
    return {name: np.exp(random.uniform(*np.log(ends), n)) for name, ends in bounds.items()}


def test_three_stage_over_wide_ranges():
    model, stages = hj.models.get("three_stage"), ("acute", "asymptomatic", "pre_aids")
    p = log_uniform(0, 3000, **{name: (value / 4, 1.5 * value) for name, value in model.parameters.items()})
    reaching, r0 = 1, 0
    for stage in stages:
        time = reaching / (p["exit_rate"] + p[f"progression_{stage}"])
        reaching, use = time * p[f"progression_{stage}"], p["sharing_rate"] * p["gallery_ratio"]
        needles = use / (use + p["needle_exchange"] + p[f"decay_{stage}"])
        r0 += time * needles * p[f"infectivity_{stage}"] * p["sharing_rate"] * (1 - p["cleaning"])
    found = endemic_value(model, "prevalence", p)
    assert 0.05 < np.mean(r0 < 1) < 0.95
    np.testing.assert_allclose(found, np.maximum(1 - 1 / r0, 0), rtol=1e-9)
    few = endemic_value(model, "prevalence", {name: values[5:25] for name, values in p.items()})
    np.testing.assert_array_equal(few, found[5:25])


def test_the_upper_branch_of_a_backward_bifurcation_is_found():
    p = log_uniform(1, 2000, beta=(1, 30), phi=(0.05, 5), leak=(0.01, 0.5), theta=(1e-3, 0.1), gamma=(0.3, 3))
    expected = vaccine_prevalence(**p)
    r0 = p["beta"] / (0.01 + p["gamma"]) * (0.01 + p["theta"] + p["leak"] * p["phi"]) / (0.01 + p["theta"] + p["phi"])
    assert np.sum((r0 < 1) & (expected > 0)) > 50
    np.testing.assert_allclose(endemic_value(VACCINE, "prevalence", p), expected, rtol=1e-8)


def test_the_start_does_not_matter():
    starts = {
        "initial.I": [0, 1e-9, 1, 5000, 1e4],
        "initial.S": [1e4, 1e4, 9999, 0, 0],
        "initial.V": [0, 0, 0, 5000, 0],
    }
    np.testing.assert_allclose(endemic_value(VACCINE, "I", starts), 1e4 * vaccine_prevalence(), rtol=1e-9)


def test_the_higher_of_two_stable_levels_is_chosen():
    p = log_uniform(2, 500, people=(1, 1e8), low=(1e-4, 0.1), middle=(0.12, 0.3), high=(0.4, 0.95))
    np.testing.assert_allclose(endemic_value(TWO_LEVELS, "I", p), p["high"] * p["people"], rtol=1e-9)


def test_the_fittest_strain_wins():
    beta = log_uniform(3, (200, 3), beta=(2e-11, 2e-9))["beta"]
    p = STRAINS.parameters
    alone, fittest = np.maximum(p["inflow"] / p["exit"] - p["mu"] / beta, 0), (beta / p["exit"]).argmax(axis=1)
    np.testing.assert_allclose(endemic_value(STRAINS, "I", dict(beta=beta)), alone * np.eye(3)[fittest], rtol=1e-9)


def test_each_sample_has_its_own_laws_and_status():
    p = dict(birth=[0, 0.02, 0.03, 0], death=[0, 0.02, 0.02, 0], waning=[0.05, 0.05, 0.05, 0])
    with pytest.warns(hj.ResultWarning, match="no stable equilibrium"):
        result = hj.simulate(SIRS, parameters=p, outputs=["endemic.prevalence"])
    assert result["status"].values.tolist() == [0, 0, 4, 4]
    np.testing.assert_allclose(
        result["endemic.prevalence"], [sirs_prevalence(), sirs_prevalence(death=0.02), np.nan, np.nan]
    )


def test_through_the_threshold():
    beta = 0.1 * (1 + np.array([-0.5, -1e-9, 0, 1e-14, 1e-12, 1e-9, 1e-6, 1e-3]))
    np.testing.assert_allclose(endemic_value(SIRS, "prevalence", dict(beta=beta)), sirs_prevalence(beta), 1e-6, 1e-12)


def test_a_limit_cycle_gives_nan_and_a_status():
    with pytest.warns(hj.ResultWarning, match="1 with status 4"):
        found = endemic_value(PREDATION, "predator", dict(capacity=[0.5, 2.0, 4.0]))
    np.testing.assert_allclose(found, [0, 1, np.nan])


def test_several_stable_states_cannot_be_ranked_without_infected_states():
    with pytest.raises(hj.InputError, match="several stable equilibria"):
        endemic_value(TWO_LEVELS.replace(infected=None), "I", {})


def test_a_counter_has_no_endemic_value():
    with pytest.raises(hj.InputError, match="only accumulates"):
        endemic_value(SIRS, "cases", {})


def test_a_counter_that_grows_without_infection_has_no_value_there_either():
    model = hj.Model(
        lambda t, y, p: dict(S=1 - y.S - p.beta * y.S * y.I, I=(p.beta * y.S - 1) * y.I, years=y.S + y.I),
        initial=dict(S=1.0, I=0.01, years=0.0),
        parameters=dict(beta=0.5),
        infected=["I"],
        outputs=dict(days=lambda t, y, p: 365 * y.years, prevalence=lambda t, y, p: jnp.stack([y.I, y.I])),
    )
    assert endemic_value(model, "S", {}) == pytest.approx(1)
    with pytest.warns(hj.ResultWarning, match="status 2"):
        assert np.isnan(endemic_value(model, "days", {}))
    assert hj.equilibria(model).attrs["headline"] == "I"  # prevalences by group must not be summed


def test_derivatives_against_the_closed_form():
    inputs = read_inputs(SIRS, dict(beta=[0.3, 0.05]))
    keys = ("beta", "waning", "initial.S", "birth")
    _, slopes = endemic.derivatives(inputs, ("endemic.I", "endemic.S"), keys, Options())
    step = 1e-6
    expected = [
        1000 * (sirs_prevalence(beta=0.3 + step) - sirs_prevalence(beta=0.3 - step)) / (2 * step),
        1000 * (sirs_prevalence(waning=0.05 + step) - sirs_prevalence(waning=0.05 - step)) / (2 * step),
        sirs_prevalence(),
        np.nan,  # with more births than deaths there is no equilibrium
    ]
    np.testing.assert_allclose(slopes["endemic.I"][0], expected, rtol=1e-7)
    np.testing.assert_allclose(slopes["endemic.I"][1, :3], 0)
    np.testing.assert_allclose(slopes["endemic.S"][1, :3], [0, 0, 1], atol=1e-9)


def test_under_jit_vmap_and_hessian_with_a_total_whose_weights_move():
    def rates(t, y, p):
        net = p.beta * y.S * y.I - y.I
        return dict(S=-p.weight * net, I=net)

    model = hj.Model(rates, initial=dict(S=2.0, I=1.0), parameters=dict(beta=1.0, weight=2.0), infected=["I"])

    def infected(beta, weight):
        return hj.solve(model, parameters=dict(beta=beta, weight=weight), outputs=["endemic.I"])["endemic.I"]

    def everything(beta):
        return *jax.value_and_grad(infected, (0, 1))(beta, 2.0), jax.hessian(infected)(beta, 2.0)

    compiled = jax.jit(jax.vmap(everything), compiler_options={"xla_backend_optimization_level": 0})
    value, (by_beta, by_weight), curvature = compiled(jnp.array([1.0, 4.0, 0.1]))
    beta, endemic = np.array([1.0, 4.0, 0.1]), np.array([1, 1, 0])
    np.testing.assert_allclose(value, endemic * (1 + (2 - 1 / beta) / 2), rtol=1e-12)
    np.testing.assert_allclose(by_beta, endemic / (2 * beta**2), rtol=1e-10)
    np.testing.assert_allclose(by_weight, -endemic * (2 - 1 / beta) / 4, rtol=1e-9)
    np.testing.assert_allclose(curvature, -endemic / beta**3, rtol=1e-9)


def test_the_quick_stability_test_agrees_with_eigenvalues():
    random = np.random.default_rng(4)
    matrices = (random.normal(size=(4000, 6, 6)) - 2 * np.eye(6)) * 10 ** random.uniform(-3, 3, (4000, 6, 1))
    matrices[:100, 0] = -matrices[:100, 1:].sum(axis=1)  # a conserved total is never strictly stable
    expected = np.linalg.eigvals(matrices).real.max(axis=1) < 0
    expected[:100] = False
    assert 0.1 < expected.mean() < 0.9
    np.testing.assert_array_equal(grows_slower_than(matrices, -ROUND_OFF, Options()), expected)


def test_grad_is_nan_only_for_a_parameter_that_breaks_a_total():
    def infected(p):
        return hj.solve(SIRS, parameters=p, outputs=["endemic.I"])["endemic.I"]

    slopes = jax.jit(jax.grad(infected))(dict(beta=0.3, birth=0.0))
    # I = N (1 − γ/β) w / (w + γ)
    assert np.isnan(slopes["birth"]) and slopes["beta"] == pytest.approx(1000 * 0.1 / 0.3**2 * 0.05 / 0.15)


def test_births_that_replace_deaths_conserve_a_population_of_any_size():
    def infections(t, y, p):
        return dict(I=p.b * y.S * y.I / (y.S + y.I))

    def rates(t, y, p):
        new = infections(t, y, p)["I"]
        return dict(S=p.mu * (y.S + y.I) - new - p.mu * y.S + p.g * y.I, I=new - (p.mu + p.g) * y.I)

    model = hj.Model(
        rates,
        initial=dict(S=3e7, I=1.0),
        parameters=dict(b=0.3, g=0.1, mu=0.02),
        infected=["I"],
        new_infections=infections,
    )
    drawn = log_uniform(0, 2000, mu=(1e-5, 0.05), g=(0.05, 0.5), excess=(1e-4, 10), size=(1e2, 1e11))
    r0, size = 1 + drawn.pop("excess"), drawn.pop("size")
    batch = drawn | {"b": r0 * (drawn["mu"] + drawn["g"]), "initial.S": size - 1}
    np.testing.assert_allclose(endemic_value(model, "I", batch), size * (1 - 1 / r0), rtol=1e-7)
