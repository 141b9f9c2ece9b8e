"""Splits the variance along one of eFAST's search curves between the parameter under study and the others."""

from typing import NamedTuple

import numpy as np

from hivjax.sensitivity.experiments.designs import fast_frequency
from hivjax.sensitivity.rank_sums import ranks

_FIT_STEPS, _SWEEPS = 30, 8
_SLIGHT = 0.005  # of the variance: so little outside the usual bands needs no second look
_MATERIAL = 0.02  # of the variance: a smaller correction leaves the published estimator as it is
_MOST_LEFT = 0.25  # of what looked like interactions, in an output that is in truth nearly additive
_MOST_BINS, _LEAST_WIDTH = 40, 24


class Variances(NamedTuple):
    """By column."""

    whole: np.ndarray
    first: np.ndarray  # due to the parameter alone
    total: np.ndarray  # with its interactions
    missed: np.ndarray  # about what `first` lacks, in harmonics too high to read
    stray: np.ndarray  # spread over the whole spectrum, so that `total` may hold it wrongly
    uncorrected: np.ndarray  # `total` as the published estimator has it


class Bands:
    """The frequencies that belong to the parameter under study and to the others, on a curve of `n` points."""

    def __init__(self, n: int, harmonics: int) -> None:
        self.n, self.harmonics, self.fast = n, harmonics, fast_frequency(n, harmonics)
        self._every = every = np.arange(n // 2 + 1)
        self.varying = (every > 0) & (2 * every < n)
        self.own = np.isin(every, self._folded(np.arange(1, harmonics + 1)))
        self.others = (every > 0) & (every <= self.fast // 2)
        between = (np.abs(every % self.fast - self.fast / 2) <= self.fast / 8) & ~self.others
        self._floor = between & (4 * every > n)
        self._outside = between | (np.isin(every, self._folded(np.arange(8 * harmonics))) & ~self.own & ~self.others)
        self._weights = np.array([self.varying, self.own, self.varying & ~self.others], float)

    def split(self, values: np.ndarray, points: np.ndarray, studied: int) -> Variances:
        """For centred outputs [point, column] at `points` [point, parameter]."""
        found, power = np.zeros((len(Variances._fields), values.shape[1])), self._power(values)
        found[:3] = self._weights @ power
        found[5] = found[2]
        if (wide := np.flatnonzero(self._outside @ power > _SLIGHT * found[0])).size:
            better = self._with_more_harmonics(values[:, wide], power[:, wide], points, studied)
            moved = _distance(better, found[:, wide]) > _MATERIAL
            found[:3, wide[moved]], found[3:5, wide] = better[:3, moved], better[3:]
        return Variances(*found)

    def split_with_gaps(self, values: np.ndarray, kept: np.ndarray) -> Variances:
        varying = np.where(kept[:, None], values - values[kept].mean(axis=0), 0.0)
        whole = varying[kept].var(axis=0)
        first, total = whole - _unexplained(varying, kept, self.own), _unexplained(varying, kept, self.others)
        return Variances(whole, first, total, np.zeros_like(whole), np.zeros_like(whole), total)

    def _folded(self, harmonics: np.ndarray) -> np.ndarray:
        """Where these multiples of the fast frequency lie. Those past the end of the spectrum fold back into it."""
        return np.minimum(self.fast * harmonics % self.n, -self.fast * harmonics % self.n)

    def _power(self, values: np.ndarray) -> np.ndarray:
        return 2 * np.abs(np.fft.rfft(values, axis=0) / self.n) ** 2

    def _floor_weights(self, frequencies: np.ndarray) -> np.ndarray:
        """Extends the power between the bands to the whole spectrum, without plain interactions' sidebands."""
        offsets, every = np.outer(frequencies[frequencies < self.fast], np.arange(self.harmonics + 1)), self._every
        floor = self._floor & ~np.isin(np.minimum(every % self.fast, -every % self.fast), offsets)
        # Twice over, since it is measured far from the slow frequencies, and is thickest next to them.
        return 2 * floor * self.varying.sum() / max(floor.sum(), 1)

    def _with_more_harmonics(
        self, values: np.ndarray, power: np.ndarray, points: np.ndarray, studied: int
    ) -> np.ndarray:
        """Each fold shifts the harmonics a little. They are the parameter's own until they near a slow frequency."""
        frequencies = np.abs(np.fft.rfft(ranks(points))).argmax(axis=1)
        fold = 2 * self.harmonics
        folds = frequencies.min() // (2 * (self.n - fold * self.fast))
        where = self._folded(self.harmonics + 1 + np.arange(folds * fold))
        higher = power[where].reshape(folds, fold, power.shape[1])
        # Harmonics fade, so a peak among them is an interaction that fell on the same frequency.
        peaks = np.where(self.others[where].reshape(folds, fold, 1), 0, higher).max(axis=1)
        higher = np.minimum(higher, np.minimum.accumulate(peaks)[:, None]).reshape(-1, power.shape[1])
        whole, first, total = self._weights @ power
        stray = (floor := self._floor_weights(frequencies)) @ power
        missed = folds * higher[-fold:].sum(axis=0) if folds else stray  # if they go on fading as a jump's do
        found = np.array([whole, first + higher.sum(axis=0), total + self.others[where] @ higher, missed, stray])
        if (wide := np.flatnonzero(np.maximum(missed, stray) > _MATERIAL / 2 * whole)).size:
            fitted = self._with_bins(values[:, wide], points, studied, floor)
            # Narrow bins take in interactions too, so they count only if there are few to take.
            before, after = found[2, wide] - found[1, wide], fitted[2] - fitted[1]
            additive = after < np.maximum(_MOST_LEFT * before, _MATERIAL * fitted[0])
            found[:, wide[additive]] = fitted[:, additive]
        return found

    def _with_bins(self, values: np.ndarray, points: np.ndarray, studied: int, floor: np.ndarray) -> np.ndarray:
        """A long tail needs still more harmonics. Their sum is a function of one parameter, and is fitted as such.

        The fit is by means in bins of each parameter, in turn with the two bands (backfitting).
        """
        left = values - values.mean(axis=0)
        own, others, whole = np.zeros_like(left), np.zeros_like(left), left.var(axis=0)
        binnings = [_Bins(column) for column in points.T]
        for _ in range(_SWEEPS):
            spectrum, before = np.fft.rfft(left, axis=0), left.var(axis=0)
            for part, band in ((own, self.own), (others, self.others)):
                part += (found := np.fft.irfft(spectrum * band[:, None], self.n, axis=0))
                left -= found
            for j, bins in enumerate(binnings):
                means = bins.means(left)
                # Many idle parameters would together fit the interactions by chance.
                chance = 2 * len(bins.sizes) * np.einsum("ij,ij->j", left, left) / self.n
                means *= bins.sizes @ means**2 > np.maximum(chance, 1e-4 * self.n * whole)
                if means.any():
                    part = own if j == studied else others
                    part += (found := means[bins.of_point])
                    left -= found
            if (before - left.var(axis=0) < _SLIGHT / 2 * whole).all():
                break
        first, power = own.var(axis=0), self._power(left)
        total = first + (self.varying & ~self.others) @ power
        return np.array([first + others.var(axis=0) + left.var(axis=0), first, total, floor @ power, floor @ power])


def _distance(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The most by which an index differs between two sets of `Variances`."""
    return np.abs(one[1:3] / one[0] - other[1:3] / other[0]).max(axis=0)


class _Bins:
    """Of one parameter's values. They narrow to single points at both ends, where a skewed effect changes fastest."""

    def __init__(self, values: np.ndarray) -> None:
        from scipy.sparse import csr_array

        n, ordered = len(values), np.sort(values)
        width = max(n // _MOST_BINS, _LEAST_WIDTH)
        ends = np.unique(np.geomspace(1, width, 2 * width.bit_length()).astype(int))
        edges = ordered[np.concatenate([ends, n - ends, np.linspace(width, n - width, n // width - 1).astype(int)])]
        if len(distinct := np.unique(ordered)) <= len(edges):
            edges = distinct
        self.of_point = np.unique(np.searchsorted(np.sort(edges), values, "right"), return_inverse=True)[1]
        self.sizes = np.bincount(self.of_point)
        self._averaging = csr_array((1 / self.sizes[self.of_point], (self.of_point, np.arange(n))))

    def means(self, table: np.ndarray) -> np.ndarray:
        return self._averaging @ table


def _unexplained(values: np.ndarray, kept: np.ndarray, band: np.ndarray) -> np.ndarray:
    """The variance that a least-squares fit of a band of frequencies leaves in a curve with gaps, where `values` is 0.

    Gaps spoil the Fourier transform, so conjugate gradients solve the normal equations instead.
    """
    n, kept = len(values), kept[:, None]
    band = np.append(True, band[1:])[:, None]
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
