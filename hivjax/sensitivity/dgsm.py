"""`hj.dgsm`: derivative-based global sensitivity measures (Sobol and Kucherenko 2009)."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

import numpy as np
import xarray as xr

from hivjax.errors import InputError, read_probability, warn
from hivjax.model.types import GivenOutputs, GivenParameters, GivenTimes
from hivjax.progress import progress
from hivjax.sampling.domain import Domain
from hivjax.sampling.marginal import Distribution
from hivjax.sampling.space import Ranges
from hivjax.sensitivity.experiments.constant_outputs import Centring, blanked
from hivjax.sensitivity.experiments.designs import SobolPoints, points_at, power_of_two
from hivjax.sensitivity.experiments.experiment import Experiment
from hivjax.sensitivity.experiments.response import Analysed
from hivjax.sensitivity.experiments.run_source import Source
from hivjax.sensitivity.heavy_tails import rests_on_few, warn_of_heavy_tails
from hivjax.sensitivity.intervals import jackknife_margin, leave_one_out, with_interval

Batch = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # points, outputs, slopes [run, column, parameter], kept
Sums = TypeVar("Sums", np.ndarray, xr.DataArray)

_PARTS = 16  # of the design, which the jackknife leaves out in turn
_LEAST_N = 4
_FEWEST_RUNS = 5  # fewer than for an index, since slopes and values share their extremes, which cancel in the bound
_SLIGHT = 0.01  # of the variance
_WAVES, _CHANCE = 3, 4.0
_LEAST_SUM = 0.95  # and not 1, to allow for sampling error


def dgsm(
    model: Analysed,
    space: Ranges,
    *,
    n: int,
    times: GivenTimes = None,
    parameters: GivenParameters = None,
    outputs: GivenOutputs = None,
    seed: int = 0,
    confidence: float = 0.95,
    **solver: object,
) -> xr.Dataset:
    """Mean squared derivatives at `n` scrambled Sobol points, for independent inputs and continuous outputs.

    Returns a Dataset with dims (`statistic`, `time`, `parameter`): `nu`, the mean of (∂q/∂p)², and `ST_bound`,
    the upper bound that the derivatives put on the total Sobol index. Each has `_low` and `_high`.
    """
    experiment = Experiment(model, space, times, parameters, outputs, seed, solver)
    confidence, n, k = read_probability("confidence", confidence), checked_size(experiment, n), len(experiment.names)

    def batches() -> Iterator[Batch]:
        with progress("DGSM", n) as advance:
            for _, unit in SobolPoints(k, experiment.seed).up_to(n, experiment.batch_size(k)):
                runs, by_output = experiment.response.derivatives(points := points_at(experiment.domain, unit))
                slopes = experiment.layout.table(by_output, k)
                table, succeeded = experiment.record(points, runs, slopes)
                yield points, table, slopes, succeeded
                advance(len(points))

    return measures_of(experiment, experiment.domain, batches(), n, confidence)


def checked_size(experiment: Experiment, n: object) -> int:
    require_smooth(experiment.domain, "hj.dgsm")
    experiment.require_memory(len(experiment.names), 12 * _PARTS, "ask for fewer outputs or times")
    return power_of_two(n, _LEAST_N)


def require_smooth(domain: Domain, method: str) -> None:
    domain.require_independent(method)
    for name, distribution in domain.space.items():
        if distribution.discrete:
            raise InputError(f"{name!r} is discrete, so {method} has no derivative to take; use hj.sobol or hj.morris")


def measures_of(source: Source, domain: Domain, batches: Iterable[Batch], n: int, confidence: float) -> xr.Dataset:
    layout, k, parts = source.layout, len(source.names), min(_PARTS, n)
    lengths = [_PoincareLength(name, distribution) for name, distribution in domain.space.items()]
    sums, centring, done = np.zeros((parts, 3 + 2 * k, layout.width)), None, 0
    fourth, waves = np.zeros((1 + k, layout.width)), _Waves(domain, layout.width)
    for points, table, slopes, kept in batches:
        part, done = (np.arange(done, done + len(kept)) * parts // n)[kept], done + len(kept)
        if not kept.any():
            continue
        centring = centring or Centring(table[kept])
        values, squares = centring(table[kept]), np.square(slopes[kept] / centring.unit[:, None])
        weights = np.column_stack([length(x) for length, x in zip(lengths, points[kept].T, strict=True)]) ** 2
        terms = squares * weights[:, None]
        fourth += np.vstack([np.square(np.square(values)).sum(axis=0), np.einsum("rcp,rcp->pc", terms, terms)])
        waves.add(points[kept], values)
        for i in np.unique(part):
            rows = slice(*np.searchsorted(part, [i, i + 1]))
            sums[i, 0] += len(values[rows])
            sums[i, 1:3] += values[rows].sum(axis=0), np.square(values[rows]).sum(axis=0)
            sums[i, 3 : 3 + k] += squares[rows].sum(axis=0).T
            sums[i, 3 + k :] += terms[rows].sum(axis=0).T
    if centring is None or sums[:, 0, 0].sum() < n / 2:
        raise source.too_many_failures("A derivative that is not finite also fails its run. Too few are left")
    source.warn_of_failures("The measures describe only the rest, whose values and derivatives are finite.")

    def measures(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The mean, the variance, nu and the bound."""
        means = sums[..., 1:, :] / sums[..., :1, :]
        mean, variance = means[..., :1, :], means[..., 1:2, :] - means[..., :1, :] ** 2
        return mean, variance, means[..., 2 : 2 + k, :], means[..., 2 + k :, :] / variance

    with np.errstate(all="ignore"):
        mean, variance, nu, bound = measures(sums.sum(axis=0))
        nu_margin, margin = (jackknife_margin(others, confidence) for others in measures(leave_one_out(sums))[2:])
        statistics = with_interval("nu", nu * centring.unit**2, nu_margin * centring.unit**2)
        statistics |= with_interval("ST_bound", bound, margin)
    statistics = {name: np.maximum(values, 0) for name, values in statistics.items()}
    statistics = blanked(statistics, constant := source.constant(*centring.restored(mean[0], variance[0])))
    total, high = sums.sum(axis=0), statistics["ST_bound_high"]
    # Failed runs tie the parameters together, which would show as effects that they do not have.
    exceeded = (waves.least_shares(mean[0], variance[0]) > high) & (not source.failed)
    if (short := fails_to_bound(high.sum(axis=0)) | exceeded.any(axis=0)).any():
        warn(
            f"the derivatives cannot account for the variance of {layout.describe(short)}, so ST_bound is no bound "
            "there: the output jumps, a distribution has a gap, or n is too small to meet the steep parts; use hj.sobol"
        )
    for name in ("ST_bound", "ST_bound_low", "ST_bound_high"):
        statistics[name][exceeded] = np.nan
    # A bound that is over 1, or next to nothing, says the same whatever its tail adds.
    steep = (
        rests_on_few(total[3 + k :], fourth[1:], total[0], _FEWEST_RUNS)
        & (bound > _SLIGHT)
        & (statistics["ST_bound_low"] < 1)
    )
    heavy = rests_on_few(total[0] * variance[0], fourth[0], total[0], _FEWEST_RUNS) | steep.any(axis=0)
    warn_of_heavy_tails(layout, heavy & ~short & ~constant)
    return layout.dataset(statistics, source.names, source.attributes("dgsm", n=n, confidence=confidence))


def fails_to_bound(sum_of_bounds: Sums) -> Sums:
    """Total indices sum to at least 1, so true bounds on them do too."""
    return sum_of_bounds < _LEAST_SUM


class _Waves:
    """The variance that cosines of one parameter's quantile explain. It needs no derivative, so it sees jumps."""

    def __init__(self, domain: Domain, columns: int) -> None:
        self.distributions, self.runs = list(domain.space.values()), 0
        self._products = np.zeros((len(self.distributions), _WAVES, columns))
        self._sums = np.zeros((len(self.distributions), _WAVES, 1))

    def add(self, points: np.ndarray, values: np.ndarray) -> None:
        quantiles = np.array([item.cdf(x) for item, x in zip(self.distributions, points.T, strict=True)])
        waves = np.sqrt(2) * np.cos(np.pi * np.arange(1, _WAVES + 1)[:, None] * quantiles[:, None])
        self._products += waves @ values
        self._sums += waves.sum(axis=2, keepdims=True)
        self.runs += len(points)

    def least_shares(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """[parameter, column]: a lower bound on the first-order index, after a wide allowance for chance."""
        with np.errstate(all="ignore"):
            shares = np.square((self._products - self._sums * mean) / self.runs).sum(axis=1) / variance
        return np.maximum(np.sqrt(shares) - _CHANCE / np.sqrt(self.runs), 0) ** 2


class _PoincareLength:
    """L(x) such that Var g(X) ≤ E[(L g′)²] for every smooth g.

    X is a smooth function of a uniform variable, whose Poincaré constant is 1/π², and also of a normal one, whose
    constant is 1. The first is sharp for a uniform X but poor in thin tails; the second is sharp for a normal X.
    """

    def __init__(self, name: str, distribution: Distribution) -> None:
        self.name, self.distribution = name, distribution
        x = distribution.ppf((np.arange(1024) + 0.5) / 1024)
        with np.errstate(all="ignore"):
            tighter = np.mean(self._through_uniform(x) ** 2) < 1.5 * np.mean(self._through_normal(x) ** 2)
        self.through_uniform = tighter and np.isfinite(distribution.support()).all()

    def __call__(self, x: np.ndarray) -> np.ndarray:
        low, high = self.distribution.support()
        if x.min() < low or x.max() > high:
            raise InputError(
                f"the design has {self.name!r} outside [{low:g}, {high:g}]; give the space it was made for"
            )
        with np.errstate(all="ignore"):
            length = self._through_uniform(x) if self.through_uniform else self._through_normal(x)
        return np.where(np.isfinite(length), length, 0.0)  # only at an end of the support, which has no weight

    def _through_uniform(self, x: np.ndarray) -> np.ndarray:
        return 1 / (np.pi * self.distribution.pdf(x))

    def _through_normal(self, x: np.ndarray) -> np.ndarray:
        from scipy.special import ndtri

        return np.exp(-(ndtri(self.distribution.cdf(x)) ** 2) / 2) / (np.sqrt(2 * np.pi) * self.distribution.pdf(x))
