"""`hj.efast`: the extended Fourier amplitude sensitivity test (Saltelli et al. 1999)."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import xarray as xr

from hivjax.errors import read_probability, whole_number
from hivjax.model.types import GivenOutputs, GivenParameters, GivenTimes
from hivjax.progress import progress
from hivjax.sampling.space import Ranges
from hivjax.sensitivity.experiments.constant_outputs import Centring, blanked
from hivjax.sensitivity.experiments.designs import fast_curves, fast_frequency, points_at
from hivjax.sensitivity.experiments.experiment import Experiment
from hivjax.sensitivity.experiments.response import Analysed
from hivjax.sensitivity.experiments.run_source import Source
from hivjax.sensitivity.intervals import jackknife_margin, leave_one_out, read_replicates, with_interval
from hivjax.sensitivity.ranking import warn_if_unranked

Curve = tuple[np.ndarray, np.ndarray]  # the outputs [point, column], and which runs succeeded

_LEAST_KEPT = 0.5  # of a curve's points
_FIT_STEPS = 30


def efast(
    model: Analysed,
    space: Ranges,
    *,
    n: int,
    times: GivenTimes = None,
    parameters: GivenParameters = None,
    outputs: GivenOutputs = None,
    harmonics: int = 4,
    replicates: int = 5,
    seed: int = 0,
    confidence: float = 0.95,
    **solver: object,
) -> xr.Dataset:
    """First-order and total indices from search curves of `n` points, for independent inputs.

    Each of the k parameters has `replicates` curves, and so has a dummy that the model never sees
    (Marino et al. 2008): n (k + 1) `replicates` runs in all. An index no larger than the dummy's is noise.

    Returns a Dataset with dims (`statistic`, `time`, `parameter`): `S1` and `ST`, each with `_low` and `_high`.
    The last parameter is the dummy.
    """
    experiment = Experiment(model, space, times, parameters, outputs, seed, solver)
    n, harmonics, replicates = checked_size(experiment, n, harmonics, replicates)
    confidence, dummy = read_probability("confidence", confidence), "dummy"
    while dummy in experiment.names:
        dummy += "_"
    names = (*experiment.names, dummy)

    def curves() -> Iterator[Curve]:
        with progress("eFAST", len(names) * replicates) as advance:
            for unit in fast_curves(len(names), n, harmonics, replicates, experiment.seed):
                yield experiment.run(points_at(experiment.domain, unit[:, :-1]))
                advance(1)

    return indices_of(experiment, curves(), names, n, harmonics, confidence).assign_attrs(dummy=dummy)


def checked_size(experiment: Experiment, n: object, harmonics: object, replicates: object) -> tuple[int, int, int]:
    n, harmonics = whole_number("n", n), whole_number("harmonics", harmonics)
    fast_frequency(n, harmonics)
    experiment.domain.require_independent("hj.efast")
    experiment.require_memory(n, 6)
    return n, harmonics, read_replicates(replicates)


def indices_of(
    source: Source, curves: Iterable[Curve], names: Sequence[str], n: int, harmonics: int, confidence: float
) -> xr.Dataset:
    """Indices from curves in the order of `fast_curves`. Replicates are pooled before variances are divided."""
    frequency, centring, parts = fast_frequency(n, harmonics), None, []
    own, others = frequency * np.arange(1, harmonics + 1), np.arange(1, frequency // 2 + 1)
    for table, succeeded in curves:
        if succeeded.mean() < _LEAST_KEPT:
            raise source.too_many_failures("Over half of a search curve is lost, too much for eFAST")
        centring = centring or Centring(table[succeeded])
        centred = centring(table)
        mean = centred[succeeded].mean(axis=0)
        if succeeded.all():
            power = 2 * np.abs(np.fft.rfft(centred, axis=0)[: (n + 1) // 2] / n) ** 2
            whole, first, rest = (power[band].sum(axis=0) for band in (slice(1, None), own, others))
        else:
            varying = np.where(succeeded[:, None], centred - mean, 0.0)
            whole = varying[succeeded].var(axis=0)
            first, rest = (whole - _unexplained(varying, succeeded, band) for band in (own, others))
        parts.append(succeeded.mean() * np.array([np.ones_like(mean), mean, mean**2 + whole, first, whole - rest]))
    source.warn_of_failures(
        "The indices describe only the rest of the space, and the gaps bias them by a few hundredths."
    )
    assert centring is not None
    sums = np.array(parts).reshape(-1, len(names), *np.shape(parts[0]))  # [replicate, parameter, sum, column]

    def pooled(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean, the variance, and the first-order and total indices."""
        count, mean, square, first, total = np.moveaxis(sums, -2, 0)
        variance = square / count - (mean / count) ** 2
        return mean / count, variance, np.stack([first, total], axis=-3) / (count * variance)[..., None, :, :]

    with np.errstate(all="ignore"):
        mean, variance, estimate = pooled(sums.sum(axis=0))
        margin = jackknife_margin(pooled(leave_one_out(sums))[2], confidence)
    constant = source.constant(*centring.restored(mean.mean(axis=0), variance.mean(axis=0)))
    statistics = with_interval("S1", estimate[0], margin[0]) | with_interval("ST", estimate[1], margin[1])
    attributes = source.attributes("efast", n=n, harmonics=harmonics, replicates=len(sums), confidence=confidence)
    result = source.layout.dataset(blanked(statistics, constant), names, attributes)
    warn_if_unranked(result, n)
    return result


def _unexplained(values: np.ndarray, kept: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """The variance that a least-squares fit of these frequencies leaves in a curve with gaps, where `values` is 0.

    Gaps spoil the Fourier transform, so conjugate gradients solve the normal equations instead.
    """
    n, kept = len(values), kept[:, None]
    band = np.isin(np.arange(n // 2 + 1), [0, *frequencies])[:, None]
    residual, direction, before = values.copy(), np.zeros_like(values), np.ones(values.shape[1])
    settled = 1e-12 * np.square(values).sum(axis=0)
    for _ in range(_FIT_STEPS):
        gradient = np.fft.irfft(np.fft.rfft(residual, axis=0) * band, n, axis=0)
        size = np.square(gradient).sum(axis=0)
        if not (active := size > settled).any():
            break
        direction, before = kept * gradient + size / before * direction, np.where(active, size, 1.0)
        residual -= direction * np.divide(size, np.square(direction).sum(axis=0), out=np.zeros_like(size), where=active)
    return np.square(residual).sum(axis=0) / kept.sum()
