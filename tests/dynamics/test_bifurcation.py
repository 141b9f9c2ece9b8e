import jax.numpy as jnp
import numpy as np
import pytest
from dynamics.textbook import PREDATION, SIRS, VACCINE, sirs_prevalence, vaccine_quadratic
from scipy.optimize import brentq

import hivjax as hj
from hivjax.plots import stability


@pytest.fixture(scope="module")
def backward():
    return hj.bifurcation(VACCINE, "beta", (0, 12), levels=20)


def test_the_branch_passes_through_its_fold(backward):
    endemic = backward.isel(point=~backward["disease_free"])
    assert np.unique(endemic["branch"]).size == 1
    a, b, c = vaccine_quadratic(beta=endemic["beta"].values)
    x = endemic["prevalence"].values
    np.testing.assert_allclose(a * x**2 + b * x + c, 0, atol=1e-11)

    def discriminant(beta):
        a, b, c = vaccine_quadratic(beta=beta)
        return b * b - 4 * a * c

    fold = endemic.isel(point=endemic["fold"])
    assert fold["beta"].values == pytest.approx([brentq(discriminant, 3, 7)], rel=1e-9)
    np.testing.assert_array_equal(endemic["stable"], x > fold["prevalence"].item())
    assert endemic["R0"].where(endemic["stable"]).min() < 0.7
    assert x.min() < 1e-5
    assert endemic["beta"].max() == pytest.approx(12)


def test_the_coefficients_give_the_slope_of_the_branch(backward):
    critical = 1.01 * 0.52 / 0.07
    assert backward["critical_value"].values == pytest.approx([critical], rel=1e-12)
    assert backward["direction"].values.tolist() == ["backward"]
    slope = 1e4 * (1.01 * 0.52 / critical**2) / vaccine_quadratic(beta=critical)[1]
    assert (-2 * backward["coefficient_b"] / backward["coefficient_a"]).item() == pytest.approx(slope, rel=1e-9)
    healthy = backward.isel(point=backward["disease_free"])
    np.testing.assert_array_equal(healthy["stable"], healthy["beta"] < backward["critical_value"].item())


def test_a_forward_bifurcation_in_a_closed_population():
    result = hj.bifurcation(SIRS, "beta", (0, 1), levels=10)
    assert result["direction"].values.tolist() == ["forward"]
    assert not result["fold"].any()
    assert result["coefficient_a"].item() == pytest.approx(-2 * 0.1 * 3 / 1000)
    assert result["coefficient_b"].item() == pytest.approx(1)
    endemic = result.isel(point=~result["disease_free"])
    np.testing.assert_allclose(endemic["prevalence"], sirs_prevalence(endemic["beta"].values), atol=1e-12)
    assert endemic["stable"].all()


def test_a_jump_of_r0_across_one_is_no_crossing():
    """Any waning at all returns the recovered to S, which lifts R0 from 0.84 to 1.2."""
    result = hj.bifurcation(SIRS, "waning", (0, 0.5), {"beta": 0.12, "initial.S": 690, "initial.R": 300}, levels=10)
    assert result.sizes["crossing"] == 0
    assert (result["R0"].min(), result["R0"].max()) == pytest.approx((0.84, 1.2))


def test_slopes_are_those_on_the_positive_side_of_a_clamp():
    def rates(t, y, p):
        new, cured = p.beta * y.S * jnp.maximum(y.I, 0), 0.1 * y.I + jnp.minimum(p.capacity, y.I)
        waning = 0.05 * jnp.maximum(y.R, 0)
        return dict(S=waning - new, I=new - cured, R=cured - waning)

    initial, parameters = dict(S=0.99, I=0.01, R=0.0), dict(beta=0.15, capacity=0.0)
    model = hj.Model(rates, initial=initial, parameters=parameters, infected=["I"], disease_free=dict(S=1.0))
    np.testing.assert_allclose(hj.equilibria(model)["eigenvalues"][0], [0.05, -0.05])
    result = hj.bifurcation(model, "beta", (0, 0.5), levels=10)
    found = [result[name].item() for name in ("critical_value", "coefficient_a", "coefficient_b")]
    assert found == pytest.approx([0.1, -0.6, 1])


def test_boundary_branches_and_a_hopf_point():
    result = hj.bifurcation(PREDATION, "capacity", (0.2, 5), levels=15)
    assert np.unique(result["branch"]).size == 3
    inner = result.isel(point=result["predator"] > 0)
    np.testing.assert_array_equal(inner["stable"], inner["capacity"] < 3)
    assert result.sizes["crossing"] == 0


def test_the_figure_draws_stable_parts_solid(backward):
    lines = stability.bifurcation(backward).axes[0].lines
    solid = [line for line in lines if line.get_linestyle() == "-"]
    assert sorted(round(max(line.get_ydata()), 1) for line in solid) == [0, 0.9]
    with pytest.raises(hj.InputError, match="did you mean 'prevalence'"):
        stability.bifurcation(backward, "prevalance")


@pytest.mark.parametrize(
    ("name", "bounds", "message"),
    [
        ("betta", (0, 1), "did you mean 'beta'"),
        ("beta", (2, 1), "low < high"),
        ("beta", (0, np.nan), "low < high"),
        ("beta", (0, np.inf), "finite"),
        ("beta", (-1, 1), "allowed range"),
    ],
)
def test_bad_input(name, bounds, message):
    with pytest.raises(hj.InputError, match=message):
        hj.bifurcation(VACCINE, name, bounds)


def _closed_stages(t, y, p):
    new = p.beta * y.S * (8 * y.A + y.C) / (y.S + y.A + y.C)
    return dict(
        S=0.07 * y.A + 0.17 * y.C - new, A=new - (p.progression + 0.07) * y.A, C=p.progression * y.A - 0.17 * y.C
    )


CLOSED_STAGES = hj.Model(
    _closed_stages, initial=dict(S=999.0, A=1.0, C=0.0), parameters=dict(beta=1.0, progression=4.0), infected=["A", "C"]
)


@pytest.mark.parametrize("progression", [4.0, 1e3, 2e4])
def test_a_fast_stage_in_a_closed_population_leaves_the_coefficients_right(progression):
    result = hj.bifurcation(CLOSED_STAGES, "beta", (0, 1), dict(progression=progression), levels=10)
    # With S = N − A − C the infected block is the whole model, and its null vectors have closed forms.
    beta = 1 / (8 / (progression + 0.07) + progression / (progression + 0.07) / 0.17)
    w, v = np.array([0.17, progression]) / (progression + 0.17), np.array([1, beta / 0.17])
    b = (8 * w[0] + w[1]) / (v @ w)
    found = [result[name].item() for name in ("critical_value", "coefficient_a", "coefficient_b")]
    np.testing.assert_allclose(found, [beta, -2 * beta * b / 1000, b], rtol=1e-6)
    assert result["direction"].item() == "forward"
