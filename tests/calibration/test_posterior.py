import numpy as np
import pytest
from calibration.calibration_problems import DESIGN, GROWTH, LINE, TIMES, noisy_line, series
from scipy import stats

import hivjax as hj
from hivjax.calibration.calibrate import prepare
from hivjax.calibration.uncertainty.posterior import Density
from hivjax.plots import calibration as plots
from hivjax.study.analyses.calibrate import _add_posterior
from hivjax.study.report.section import Section

pytest.importorskip("numpyro")

# A regression with known noise and a correlated normal prior has a normal posterior.
PRIOR_MEAN, PRIOR_SD, RANK_CORRELATION = np.array([1.0, 0.0]), np.array([0.3, 1.0]), 0.5
PEARSON = 2 * np.sin(np.pi * RANK_CORRELATION / 6)
PRIOR_PRECISION = np.linalg.inv(np.outer(PRIOR_SD, PRIOR_SD) * [[1, PEARSON], [PEARSON, 1]])
COVARIANCE = np.linalg.inv(PRIOR_PRECISION + DESIGN.T @ DESIGN / 4)
MEAN = COVARIANCE @ (PRIOR_PRECISION @ PRIOR_MEAN + DESIGN.T @ noisy_line() / 4)


@pytest.fixture(scope="module")
def sampled():
    priors = {
        name: stats.norm(*moments) for name, *moments in zip(("slope", "initial.y"), PRIOR_MEAN, PRIOR_SD, strict=True)
    }
    space = hj.Space(priors, correlations={("slope", "initial.y"): RANK_CORRELATION})
    fit = hj.calibrate(LINE, dict(y=hj.Observed(noisy_line(), noise=2.0)), space, loss="normal", starts=8)
    return fit, fit.posterior(chains=32, warmup=40, draws=70)


def test_the_posterior_matches_its_closed_form(sampled):
    _, posterior = sampled
    draws = np.stack([posterior.posterior[name].values.ravel() for name in ("slope", "initial.y")])
    np.testing.assert_allclose((draws.mean(axis=1) - MEAN) / np.sqrt(np.diag(COVARIANCE)), 0, atol=0.1)
    np.testing.assert_allclose(np.cov(draws), COVARIANCE, rtol=0.15)
    assert posterior.diagnostics["r_hat"].max() < 1.05 and posterior.diagnostics["ess_bulk"].min() > 400
    assert posterior.diagnostics["divergences"] == posterior.sample_stats["diverging"].sum() == 0


def test_draws_give_forecasts_and_bands(sampled):
    fit, posterior = sampled
    forecast, at = hj.simulate(LINE, [20.0], fit.draws(posterior, 1000)).y, np.array([20, 1])
    assert forecast.sizes["sample"] == 1000 and forecast.mean() == pytest.approx(at @ MEAN, rel=0.01)
    last, variance = fit.compare(posterior).iloc[-1], DESIGN[-1] @ COVARIANCE @ DESIGN[-1]
    assert last.fitted_high - last.fitted_low == pytest.approx(3.92 * np.sqrt(variance), rel=0.1)
    assert last.high - last.low == pytest.approx(3.92 * np.sqrt(variance + 4), rel=0.1)


def test_draws_are_the_draws_of_scenarios(sampled):
    fit, posterior = sampled
    model, draws = LINE.replace(outputs=dict(incidence=lambda t, y, p: p.slope)), fit.draws(posterior)
    result = hj.compare_scenarios(
        model, dict(half=dict(slope=hj.Step(14, factor=0.5))), times=[12, 20], parameters=draws
    )
    np.testing.assert_allclose(result["infections.draws"], np.outer([8, 5], draws["slope"]), rtol=1e-6)
    np.testing.assert_allclose(result["averted"][1, :3, -1], 3 * np.quantile(draws["slope"], [0.5, 0.025, 0.975]), 1e-6)


def test_the_report_and_figures_show_it(sampled):
    fit, posterior = sampled
    _add_posterior(section := Section("Calibration"), posterior, 0.9)
    assert section.results["posterior"].loc["slope", "median"] == pytest.approx(MEAN[0], rel=0.01)
    assert len(plots.pairs(posterior).axes) == 3 and len(plots.fitted(fit, posterior).axes[0].collections) == 2


@pytest.mark.parametrize("loss", ["lognormal", "negative_binomial"])
def test_the_densitys_gradient_matches_finite_differences(loss):
    data = dict(y=hj.Observed(series(np.round(9 + TIMES**2)), scale=stats.beta(5, 2), noise=(0.1, 9)))
    space = {"birth": (0.1, 0.5), "initial.y": stats.lognorm(0.5, scale=10)}
    density = Density(prepare(GROWTH, data, space, loss, None, None, dict(rtol=1e-11))[0])
    scores, step = np.array([0.3, -0.5, 0.2, -1.0]), 1e-5 * np.eye(4)
    differences = (density(scores + step)[0] - density(scores - step)[0]) / 2e-5
    np.testing.assert_allclose(density(scores[None])[1][0], differences, rtol=1e-4)
