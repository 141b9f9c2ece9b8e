"""The posterior of a calibration, by NumPyro's No-U-Turn sampler (Hoffman and Gelman 2014).

The sampler moves in normal scores: a parameter is its prior's quantile at Φ(z). The prior is then a multivariate
normal whatever its distributions are, which also gives the space's Gaussian copula exactly. Gradients come from
the forward sensitivities, for all chains in one call.
"""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from hivjax.calibration.levenberg_marquardt import Array, Minima
from hivjax.calibration.objective import Objective
from hivjax.calibration.uncertainty.nuts import NutsSettings, run_chains
from hivjax.calibration.unknowns import NOISE
from hivjax.errors import InputError, require_memory, warn

_FARTHEST_SCORE = 8.0  # Φ cannot be told from 1 much beyond this
_NUDGE = 1e-4
_GOOD_R_HAT, _GOOD_ESS = 1.05, 100


class Density:
    """The negative log posterior, up to a constant, of scores as [chain, unknown]. Noise parameters come last."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.count = objective, len(objective.unknowns.names)
        self.priors = objective.unknowns.priors | objective.noise_priors
        copula, correlation = objective.unknowns.domain.copula, np.eye(len(self.priors))
        correlation[np.ix_(copula.columns, copula.columns)] = copula.factor @ copula.factor.T
        self.precision = np.linalg.inv(correlation)

    def values(self, scores: Array) -> Array:
        shares = special.ndtr(scores.clip(-_FARTHEST_SCORE, _FARTHEST_SCORE))
        return np.stack([prior.ppf(shares[..., i]) for i, prior in enumerate(self.priors.values())], axis=-1)

    def scores(self, values: Array) -> Array:
        shares = np.stack([prior.cdf(values[:, i]) for i, prior in enumerate(self.priors.values())], axis=1)
        return special.ndtri(shares).clip(-_FARTHEST_SCORE, _FARTHEST_SCORE)

    def __call__(self, scores: Array, curved: bool = False) -> tuple[Array, Array, Array]:
        """The value, gradient and, if `curved`, Gauss-Newton curvature. It is infinite outside the constraints."""
        objective, count = self.objective, self.count
        beyond = ~(np.abs(scores) <= _FARTHEST_SCORE).all(axis=1)
        scores = np.where(beyond[:, None], 0.0, scores)
        below, values, above = self.values(scores + _NUDGE * np.array([-1, 0, 1])[:, None, None])
        stretch = (above - below) / (2 * _NUDGE)  # far quicker than SciPy's densities, and it only guides the steps
        noise = dict(zip(objective.noise_priors, values[:, count:].T, strict=True))
        measure = (objective.measure if curved else objective.measure_slope)(values[:, :count], noise=noise)
        gradient, curvature = np.zeros(scores.shape), np.zeros((*scores.shape, scores.shape[1]))
        loss, gradient[:, :count], curvature[:, :count, :count] = measure.local
        with np.errstate(all="ignore"):
            for target, predicted, spread in zip(objective.targets, measure.predictions, measure.noise, strict=True):
                if NOISE + target.name in noise:
                    i = list(self.priors).index(NOISE + target.name)
                    slope, nearby = (target.loss.noise_slope(predicted, spread * factor) for factor in (1.0, 1.01))
                    gradient[:, i] = (slope / spread)[:, 0]
                    curvature[:, i, i] = (np.maximum(100 * (nearby - slope), 0) / spread**2)[:, 0]
            gradient = gradient * stretch + scores @ self.precision
            curvature = curvature * stretch[:, :, None] * stretch[:, None, :] + self.precision
        usable = ~beyond & objective.keeps_constraints(values[:, :count]) & np.isfinite(gradient).all(axis=1)
        potential = np.where(usable, loss + np.einsum("bi,ij,bj->b", scores, self.precision, scores) / 2, np.inf)
        return potential, np.where(usable[:, None], gradient, 0.0), curvature


def require_sampler(objective: Objective) -> tuple[Any, Any]:
    """NumPyro and ArviZ, if this fit can have a posterior."""
    for target in objective.targets:
        if not target.loss.is_likelihood:
            raise InputError(
                f"the loss {target.loss_name!r} is not a likelihood, so there is no posterior; fit with 'normal', "
                "'lognormal', 'poisson', 'negative_binomial' or 'binomial'"
            )
    if taken := {"chain", "draw"} & set(objective.unknowns.names):
        raise InputError(f"a posterior uses the name {taken.pop()!r}; give this parameter another name")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version on import
            import arviz
            import numpyro
    except ImportError:
        raise InputError("a posterior needs NumPyro and ArviZ: pip install 'hivjax[posterior]'") from None
    return numpyro, arviz


def sample(objective: Objective, found: Minima, settings: NutsSettings, attrs: dict[str, object]) -> Any:
    numpyro, arviz = require_sampler(objective)
    density, total = Density(objective), settings.chains * settings.draws
    require_memory(64.0 * total * (len(density.priors) + 8), f"keeping {total:,} draws", "ask for fewer draws")
    starts, covariance = _starting_points(density, found, settings)
    scores, statistics = run_chains(density, starts, covariance, settings)

    axes, values = ("chain", "draw"), density.values(scores)
    coordinates = dict(chain=np.arange(settings.chains), draw=np.arange(settings.draws))
    attrs = attrs | dict(seed=settings.seed, warmup=settings.warmup, sampler=f"NumPyro {numpyro.__version__} NUTS")
    units = {name: dict(units=unit) for name, unit in objective.unknowns.units.items() if unit}
    variables = {name: (axes, values[..., i], units.get(name)) for i, name in enumerate(density.priors)}
    drawn = xr.Dataset(variables, coordinates, attrs)
    observed = {
        target.name: xr.DataArray(target.loss.values, {f"{target.name}.time": target.times})
        for target in objective.targets
    }
    groups = dict(
        posterior=drawn,
        sample_stats=xr.Dataset({name: (axes, value) for name, value in statistics.items()}, coordinates),
        observed_data=xr.Dataset(observed),
        diagnostics=_diagnose(arviz, drawn, int(statistics["diverging"].sum())),
    )
    _warn_of_poor_mixing(groups["diagnostics"], total, bool(objective.unknowns.constraints))
    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)


def _starting_points(density: Density, found: Minima, settings: NutsSettings) -> tuple[Array, Array]:
    """Scores scattered round the good optima, so that R-hat sees modes that no chain leaves, and a covariance."""
    objective, generator = density.objective, np.random.default_rng(settings.seed)
    order = np.argsort(found.loss)
    good = order[found.loss[order] < found.loss.min() + 3.0]
    values = objective.unknowns.values(found.points[good[np.linspace(0, good.size - 1, settings.chains).astype(int)]])
    used = zip(objective.targets, objective.measure(values).noise, strict=True)
    noise = [spread for target, spread in used if NOISE + target.name in objective.noise_priors]
    scores = density.scores(np.concatenate([values, *noise], axis=1))
    potential, _, curvature = density(scores, curved=True)
    covariances = np.linalg.inv(
        np.where(np.isfinite(curvature).all(axis=(1, 2))[:, None, None], curvature, density.precision)
    )
    spreads, axes = np.linalg.eigh(covariances)
    roots, placed = axes * np.sqrt(np.abs(spreads))[:, None, :], np.zeros(settings.chains, bool)
    for reach in np.geomspace(1, 1e-3, 20):
        trial = scores + reach * np.einsum("bij,bj->bi", roots, generator.standard_normal(scores.shape))
        moved = density(trial)[0]
        accepted = ~placed & (moved < potential + 3 * scores.shape[1])
        scores[accepted], potential[accepted], placed = trial[accepted], moved[accepted], placed | accepted
        if placed.all():
            break
    if not np.isfinite(potential).any():
        raise InputError("the posterior is zero all round the best fit; loosen the constraints or the priors")
    winner = np.argmin(potential)
    scores[~np.isfinite(potential)] = scores[winner]
    return scores, roots[winner] @ roots[winner].T + 1e-12 * np.diag(np.diag(covariances[winner]))


def _diagnose(arviz: Any, drawn: xr.Dataset, divergences: int) -> xr.Dataset:
    with np.errstate(all="ignore"):
        found = dict(
            r_hat=arviz.rhat(drawn),
            ess_bulk=arviz.ess(drawn, method="bulk"),
            ess_tail=arviz.ess(drawn, method="tail", prob=(0.05, 0.95)),
        )
    names = list(drawn.data_vars)
    variables = {key: ("parameter", [float(result[name]) for name in names]) for key, result in found.items()}
    return xr.Dataset(variables | dict(divergences=divergences), dict(parameter=names))


def _warn_of_poor_mixing(diagnostics: xr.Dataset, total: int, constrained: bool) -> None:
    problems, r_hat, ess = [], diagnostics.r_hat.fillna(np.inf), diagnostics.ess_bulk.fillna(0)
    if r_hat.max() > _GOOD_R_HAT:
        problems.append(f"R-hat is {r_hat.max().item():.2f} for {r_hat.idxmax().item()}")
    if ess.min() < _GOOD_ESS:
        problems.append(f"the effective sample size is {ess.min().item():.0f} for {ess.idxmin().item()}")
    if divergences := int(diagnostics.divergences):
        cause = " (meeting a constraint counts as one)" if constrained else ""
        problems.append(f"{divergences:,} of {total:,} draws ended in a divergence{cause}")
    if problems:
        warn(
            f"the posterior may be unreliable: {'; '.join(problems)}. Raise warmup, draws or target_accept, "
            "or fix parameters that the data do not determine"
        )
