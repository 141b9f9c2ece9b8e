"""Thresholds, grids of R0 and the next-generation matrix, with their figures and study tables."""

import numpy as np
import pytest

import hivjax as hj
from hivjax.reproduction.root_finding import find_zeros
from hivjax.study.reading import read_study
from hivjax.study.running import run_analyses

THREE_STAGE, DRUG_USE, EAST_JAVA = map(hj.models.get, ("three_stage", "drug_use", "greenhalgh_hay"))
NON_USERS, USERS = 26.793651, 9.5290379  # each group's R0 in drug_use if it is the whole population


@pytest.mark.parametrize("name", ["sharing_rate", "cleaning", "progression_acute"])
def test_a_batch_reaches_one_and_no_sample_depends_on_its_neighbours(name):
    random = np.random.default_rng(0)
    samples = {key: value * random.uniform(0.95, 1.05, 5000) for key, value in THREE_STAGE.parameters.items()}
    found = hj.threshold(THREE_STAGE, name, samples)
    np.testing.assert_allclose(hj.r0(THREE_STAGE, samples | {name: found}), 1, rtol=1e-13)
    assert hj.threshold(THREE_STAGE, name, {key: value[-1] for key, value in samples.items()}) == found[-1]


def test_thresholds_far_from_the_default():
    scale = np.logspace(-9, 9, 7)
    found = hj.threshold(EAST_JAVA, "transmission", dict(exit_rate=scale))
    np.testing.assert_allclose(found, scale * 4.0158 / 3.2430, rtol=1e-12)


def test_no_crossing_is_said():
    with pytest.raises(hj.InputError, match=r"no allowed value of 'decay_pre_aids'.*no lower than about 1\.53"):
        hj.threshold(THREE_STAGE, "decay_pre_aids")
    with pytest.raises(hj.InputError, match="whatever its value"):
        hj.threshold(EAST_JAVA, "turnover")
    with pytest.warns(hj.ResultWarning, match="1 of 2 samples.*stays below 1 in 1"):
        found = hj.threshold(THREE_STAGE, "cleaning", dict(sharing_rate=[246.22, 10.0]))
    np.testing.assert_allclose(found, [0.81996837, np.nan])


def test_constraints_bound_the_search():
    crossing = 4.0158 * 0.0125 / 0.01
    with pytest.warns(hj.ResultWarning, match="1 of 2 samples"):
        found = hj.threshold(
            EAST_JAVA, "contamination", dict(transmission=0.01, turnover=crossing * np.array([1.0001, 0.9999]))
        )
    np.testing.assert_allclose(found, [crossing, np.nan])


def test_two_crossings_beside_a_kink_between_nodes():
    scale = 0.9999 * (1 / NON_USERS + 1 / USERS)
    changes, crossings = dict(transmission=1e-5 * scale), (1 - 1 / (scale * USERS), 1 / (scale * NON_USERS))
    with pytest.warns(hj.ResultWarning, match="more than one value"):
        found = hj.threshold(DRUG_USE, "non_user_share", changes | dict(non_user_share=[0.1, 0.9]))
    np.testing.assert_allclose(found, crossings, rtol=1e-7)
    assert hj.threshold(DRUG_USE, "non_user_share", changes, bounds=(0, 0.2623)) == pytest.approx(crossings[0])


def test_a_jump_or_a_pole_is_no_zero_and_a_node_can_be_one():
    def function(x, sample):
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.choose(sample.astype(int), [np.sign(x - 0.3) + 0.5, 1 / (x - 0.3), x, np.sqrt(x - 0.3) - 0.01])

    nodes = np.tile(np.linspace(0, 1, 5), (4, 1))
    samples, zeros = find_zeros(function, nodes, function(nodes, np.arange(4)[:, None]))
    assert dict(zip(samples, zeros, strict=True)) == pytest.approx({2: 0, 3: 0.3001})


def test_a_grid_is_the_closed_form_and_skips_what_a_constraint_forbids():
    space = dict(turnover=(2, 4), contamination=(0, 3))
    grid = hj.r0_grid(EAST_JAVA, space, dict(exit_rate=0.2), levels=dict(turnover=3, contamination=4))
    expected = np.tile(np.arange(4) * 0.4332 / (4.0158 * 0.2), (3, 1))
    expected[0, 3] = np.nan
    assert grid["R0"].dims == ("turnover", "contamination") and grid["status"][0, 3] == -1
    np.testing.assert_allclose(grid["R0"], expected)
    cut = hj.r0_grid(EAST_JAVA, dict(turnover=(2, 4), contamination=(0, 6)), levels=3)
    assert cut["contamination"].values.tolist() == [0, 3, 6] and (cut["status"][:, 2] == -1).all()


def test_each_group_has_its_own_number():
    result = hj.next_generation(DRUG_USE, dict(non_user_share=[0.2, 0.5]))
    expected = np.array([[0.2 * NON_USERS, 0.8 * USERS], [0.5 * NON_USERS, 0.5 * USERS]])
    np.testing.assert_allclose(result["group_R0"].sel(group=["infected", "infected_users"]), expected, rtol=1e-7)
    np.testing.assert_allclose(result["R0"], expected.max(axis=1), rtol=1e-7)
    whole = result["transmission"].values @ np.linalg.inv(result["transition"].values)
    np.testing.assert_allclose(result["matrix"], whole[:, :2, :2], atol=1e-12)
    np.testing.assert_allclose(result["disease_free"].sel(state="susceptible"), [80_000, 200_000])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.threshold(THREE_STAGE, "cleanng"), "did you mean 'cleaning'"),
        (lambda: hj.threshold(THREE_STAGE, "cleaning", bounds=(1, 0)), "low < high"),
        (lambda: hj.threshold(THREE_STAGE, "cleaning", bounds=(0, 2)), "allowed range"),
        (lambda: hj.threshold(THREE_STAGE.replace(parameters=dict(w=[1, 2])), "w"), r"such as 'w\[0\]'"),
        (lambda: hj.r0_grid(THREE_STAGE, dict(cleaning=(0, 1))), "exactly two"),
        (lambda: hj.r0_grid(THREE_STAGE, dict(cleaning=(0, 1), exit_rate=(0, 1)), levels=10**6), "GB of memory"),
        (lambda: hj.next_generation(THREE_STAGE.replace(infected=None)), "names no infected states"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(hj.InputError, match=message):
        call()


STUDY = """
[model]
name = "drug_use"
[vary]
recruitment = [5000, 15000]
[threshold]
name = ["transmission", "mortality_aids"]
n = 1200
confidence = 0.9
[next_generation]
[r0_grid]
space = { non_user_share = [0, 1], transmission = [0, 3e-6] }
levels = 11
"""


def test_study_tables(tmp_path):
    (path := tmp_path / "study.toml").write_text(STUDY)
    sections = run_analyses(read_study(path))
    found, at_defaults = sections["threshold"].results["thresholds"], 2e-5 / NON_USERS
    assert found["transmission"]["threshold"] == pytest.approx(at_defaults, rel=1e-7)
    assert found["transmission"]["low"] == pytest.approx(at_defaults / 1.45, rel=0.01)
    assert found["mortality_aids"]["samples_without"] == 1200
    assert "No allowed value of mortality_aids" in sections["threshold"].findings[1]
    assert "13.40 for infected and 4.765 for infected_users" in sections["next_generation"].findings[1]
    assert "R0 runs from 0 to 8.04" in sections["r0_grid"].findings[0]
    assert sections["threshold"].result.attrs["backend"] == "simd"
    bar, marker = sections["threshold"].figures[0].figure.axes[0].lines[-2:]
    assert bar.get_xdata() == pytest.approx([found["transmission"][end] for end in ("low", "high")])
    assert marker.get_xydata()[0] == pytest.approx([found["transmission"]["median"], 1])
    path.write_text(STUDY.replace('"mortality_aids"', '"mortality_aid"'))
    with pytest.raises(hj.InputError, match=r"name: .*did you mean 'mortality_aids'"):
        read_study(path)


def test_a_negative_threshold_of_a_parameter_without_a_range_comes_with_a_warning():
    def infections(t, y, p):
        return dict(I=(2 + p.extra) * y.I * (1 - y.I))

    model = hj.Model(
        lambda t, y, p: dict(I=infections(t, y, p)["I"] - y.I),
        initial=dict(I=0.01),
        parameters=dict(extra=0.5),
        infected=["I"],
        new_infections=infections,
    )
    with pytest.warns(hj.ResultWarning, match="'extra' is negative"):
        assert hj.threshold(model, "extra") == pytest.approx(-1)
    assert hj.threshold(model, "extra", bounds=(-2, 2)) == pytest.approx(-1)
