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
from hivjax.sensitivity.intervals import jackknife_margin, leave_one_out, with_interval

Batch = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # points, outputs, slopes [run, column, parameter], kept
Sums = TypeVar("Sums", np.ndarray, xr.DataArray)

_PARTS = 16  # of the design, which the jackknife leaves out in turn
_LEAST_N = 4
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
    for points, table, slopes, kept in batches:
        part, done = (np.arange(done, done + len(kept)) * parts // n)[kept], done + len(kept)
        if not kept.any():
            continue
        centring = centring or Centring(table[kept])
        values, squares = centring(table[kept]), np.square(slopes[kept] / centring.unit[:, None])
        weights = np.column_stack([length(x) for length, x in zip(lengths, points[kept].T, strict=True)]) ** 2
        for i in np.unique(part):
            rows = slice(*np.searchsorted(part, [i, i + 1]))
            sums[i, 0] += len(values[rows])
            sums[i, 1:3] += values[rows].sum(axis=0), np.square(values[rows]).sum(axis=0)
            sums[i, 3 : 3 + k] += squares[rows].sum(axis=0).T
            sums[i, 3 + k :] += np.einsum("rcp,rp->pc", squares[rows], weights[rows])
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
    statistics = blanked(statistics, source.constant(*centring.restored(mean[0], variance[0])))
    if (short := fails_to_bound(statistics["ST_bound_high"].sum(axis=0))).any():
        warn(
            f"the derivatives cannot account for the variance of {layout.describe(short)}, so ST_bound is no bound "
            "there: the output jumps, or n is too small to meet its steep parts; use hj.sobol"
        )
    return layout.dataset(statistics, source.names, source.attributes("dgsm", n=n, confidence=confidence))


def fails_to_bound(sum_of_bounds: Sums) -> Sums:
    """Total indices sum to at least 1, so true bounds on them do too."""
    return sum_of_bounds < _LEAST_SUM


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
