"""`hj.efast`: the extended Fourier amplitude sensitivity test (Saltelli et al. 1999)."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import xarray as xr

from hivjax.errors import read_probability, warn, whole_number
from hivjax.model.types import GivenOutputs, GivenParameters, GivenTimes
from hivjax.progress import progress
from hivjax.sampling.space import Ranges
from hivjax.sensitivity.experiments.constant_outputs import Centring, blanked
from hivjax.sensitivity.experiments.designs import fast_curves, fast_frequency, points_at
from hivjax.sensitivity.experiments.experiment import Experiment
from hivjax.sensitivity.experiments.response import Analysed
from hivjax.sensitivity.experiments.run_source import Source
from hivjax.sensitivity.heavy_tails import rests_on_few, warn_of_heavy_tails
from hivjax.sensitivity.intervals import jackknife_margin, leave_one_out, read_replicates
from hivjax.sensitivity.ranking import warn_if_unranked
from hivjax.sensitivity.search_curve import Bands

Curve = tuple[np.ndarray, np.ndarray, np.ndarray]  # points, outputs [point, column], and which runs succeeded

_LEAST_KEPT = 0.5  # of a curve's points
_MOST_BIAS = 0.08  # as a share of the variance
_MOST_SPREAD = 0.5  # among single curves' estimates of one variance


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
    `harmonics` sets the frequencies. More are read where a skewed or jumping output needs them.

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
                points = points_at(experiment.domain, unit[:, :-1])
                yield np.column_stack([points, unit[:, -1]]), *experiment.run(points)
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
    bands, centring, parts = Bands(n, harmonics), None, []
    for i, (points, table, succeeded) in enumerate(curves):
        if succeeded.mean() < _LEAST_KEPT:
            raise source.too_many_failures("Over half of a search curve is lost, too much for eFAST")
        centring = centring or Centring(table[succeeded])
        centred, whole = centring(table), succeeded.all()
        found = bands.split(centred, points, i % len(names)) if whole else bands.split_with_gaps(centred, succeeded)
        kept = centred if whole else centred[succeeded]
        mean = kept.mean(axis=0)
        squares = np.square(kept - mean)
        fourth = np.einsum("ij,ij->j", squares, squares) / len(kept)
        parts.append(succeeded.mean() * np.array([np.ones_like(mean), mean, mean**2 + found.whole, *found[1:], fourth]))
    source.warn_of_unmoved()
    source.warn_of_failures(
        "The indices describe only the rest of the space, and the gaps bias them: by a few hundredths, or more "
        "if an output is skewed."
    )
    assert centring is not None
    sums = np.array(parts).reshape(-1, len(names), *np.shape(parts[0]))  # [replicate, parameter, sum, column]

    def pooled(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean, the variance, and the shares of it that are listed in `Variances`."""
        count, mean, square, *shares, _ = np.moveaxis(sums, -2, 0)
        variance = square / count - (mean / count) ** 2
        return mean / count, variance, np.stack(shares, axis=-3) / (count * variance)[..., None, :, :]

    with np.errstate(all="ignore"):
        mean, variance, estimate = pooled(sums.sum(axis=0))
        margin = jackknife_margin(pooled(leave_one_out(sums))[2], confidence)
    constant = source.constant(*centring.restored(mean.mean(axis=0), variance.mean(axis=0)))
    first, total, missed, stray, uncorrected = estimate
    leaked, lost = stray, stray / (2 * harmonics)  # into the total from the others' band, and the other way
    if len(names) > len(source.names):  # the last is a dummy, whose total has all leaked
        leaked = np.minimum(np.maximum(total[-1], np.minimum(stray, uncorrected[-1])), total)
    statistics = dict(S1=first, S1_low=first - margin[0], S1_high=first + margin[0] + missed)
    statistics |= dict(ST=total, ST_low=total - margin[1] - leaked, ST_high=total + margin[1] + lost)
    attributes = source.attributes("efast", n=n, harmonics=harmonics, replicates=len(sums), confidence=confidence)
    result = source.layout.dataset(blanked(statistics, constant), names, attributes)
    count, fourth = sums[:, :, 0].sum(axis=0), sums[:, :, -1].sum(axis=0)
    heavy = rests_on_few(n * count * variance, n * fourth, n * count).any(axis=0) & ~constant
    biased = (np.max([missed, leaked, lost], axis=(0, 1)) > _MOST_BIAS) & (not source.failed)
    if len(sums) == 1:
        biased |= np.ptp(variance, axis=0) > _MOST_SPREAD * variance.mean(axis=0)
    warn_of_heavy_tails(source.layout, heavy)
    if (biased := biased & ~heavy & ~constant).any():
        warn(
            f"the search curves cannot resolve {source.layout.describe(biased)}, so the indices there can be off by "
            "0.05 or more: the output is skewed or jumps, or n is too small; use hj.sobol, or raise n and harmonics"
        )
    warn_if_unranked(result, n)
    return result
