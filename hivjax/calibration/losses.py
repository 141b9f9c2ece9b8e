"""How far predictions are from data: the seven losses, with the derivatives that the search needs.

Predictions are [run, row] and a noise parameter is [run, 1]. A likelihood's loss is the negative log-likelihood with
all its constants, so losses of different likelihoods for the same data can be compared.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

Array = np.ndarray

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_LEAST = 1e-12  # added to a prediction whose logarithm is taken, so that zero gives finite values and slopes
_FINEST_NOISE = 1e-5  # relative; below it the solver's error would pass for signal
NO_NOISE = np.full((1, 1), np.nan)  # for a loss that has no noise parameter


class Terms(NamedTuple):
    """Each row's loss, its slope in the prediction, and its expected curvature there."""

    loss: Array
    slope: Array
    weight: Array


class Loss:
    is_likelihood = True
    is_for_counts = False
    noise_meaning = ""  # empty if there is no noise parameter

    def __init__(self, values: Array, trials: Array | None = None) -> None:
        self.values, self.trials = values, np.ones_like(values) if trials is None else trials
        self.size = float(np.sqrt(np.mean(values**2))) or 1.0

    def terms(self, predicted: Array, noise: Array, rounding: float = 0.0) -> Terms:
        """`rounding` is the width over which a loss with a corner is smoothed."""
        raise NotImplementedError

    def information(self, predicted: Array, noise: Array) -> Array:
        """The inverse of each row's variance."""
        return self.terms(predicted, noise).weight

    def residuals(self, predicted: Array, noise: Array) -> Array:
        terms = self.terms(predicted, noise)
        return -terms.slope / np.sqrt(terms.weight)

    def rules_out(self, predicted: Array) -> Array:
        """The rows that have no chance under these predictions, so that only `_LEAST` keeps their loss finite."""
        return self.is_for_counts & (predicted <= _LEAST) & (self.values > 0)

    def noise_range(self) -> tuple[float, float]:
        raise NotImplementedError

    def best_noise(self, predicted: Array, low: float, high: float) -> Array:
        raise NotImplementedError

    def noise_slope(self, predicted: Array, noise: Array) -> Array:
        """The derivative of the summed loss in the logarithm of the noise parameter."""
        raise NotImplementedError

    def draw(self, generator: np.random.Generator, predicted: Array, noise: Array) -> Array:
        """Data as they might have been observed."""
        raise NotImplementedError


class SquaredError(Loss):
    is_likelihood = False

    def terms(self, predicted: Array, noise: Array, rounding: float = 0.0) -> Terms:
        error = predicted - self.values
        return Terms(error**2, 2 * error, np.full_like(error, 2.0))

    def information(self, predicted: Array, noise: Array) -> Array:
        return _inverse_mean_square(predicted - self.values, self.size)

    def residuals(self, predicted: Array, noise: Array) -> Array:
        return self.values - predicted


class PercentageError(Loss):
    is_likelihood = False

    def terms(self, predicted: Array, noise: Array, rounding: float = 0.0) -> Terms:
        error, each = predicted / self.values - 1, 100 / self.values.size
        size = np.hypot(error, rounding)
        weight = each / np.maximum(size, _LEAST)  # iteratively reweighted least squares
        return Terms(each * size, weight * error / self.values, weight / self.values**2)

    def information(self, predicted: Array, noise: Array) -> Array:
        return _inverse_mean_square(predicted / self.values - 1, 1.0) / self.values**2

    def residuals(self, predicted: Array, noise: Array) -> Array:
        return 100 * (1 - predicted / self.values)


class Normal(Loss):
    noise_meaning = "standard deviation"

    def _errors(self, predicted: Array) -> Array:
        return predicted - self.values

    def terms(self, predicted: Array, noise: Array, rounding: float = 0.0) -> Terms:
        error = self._errors(predicted)
        weight = np.broadcast_to(noise**-2.0, error.shape)
        return Terms(weight * error**2 / 2 + np.log(noise) + _LOG_ROOT_TWO_PI, weight * error, weight)

    def noise_range(self) -> tuple[float, float]:
        return _FINEST_NOISE * self.size, 100 * self.size

    def best_noise(self, predicted: Array, low: float, high: float) -> Array:
        return np.sqrt(np.mean(self._errors(predicted) ** 2, axis=1, keepdims=True)).clip(low, high)

    def noise_slope(self, predicted: Array, noise: Array) -> Array:
        return np.sum(1 - (self._errors(predicted) / noise) ** 2, axis=1, keepdims=True)

    def draw(self, generator: np.random.Generator, predicted: Array, noise: Array) -> Array:
        return generator.normal(predicted, noise)


class LogNormal(Normal):
    """The prediction is the median."""

    noise_meaning = "standard deviation of the logarithm"

    def _errors(self, predicted: Array) -> Array:
        return np.log(_positive(predicted, self.values) / self.values)

    def terms(self, predicted: Array, noise: Array, rounding: float = 0.0) -> Terms:
        loss, slope, weight = super().terms(predicted, noise)
        median = _positive(predicted, self.values)
        return Terms(loss + np.log(self.values), slope / median, weight / median**2)

    def rules_out(self, predicted: Array) -> Array:
        return predicted <= _LEAST * self.values

    def noise_range(self) -> tuple[float, float]:
        return _FINEST_NOISE, 100.0

    def draw(self, generator: np.random.Generator, predicted: Array, noise: Array) -> Array:
        return predicted * generator.lognormal(0.0, noise, predicted.shape)


class Poisson(Loss):
    is_for_counts = True

    def terms(self, predicted: Array, noise: Array, rounding: float = 0.0) -> Terms:
        mean, counts = _positive(predicted), self.values
        return Terms(mean - counts * np.log(mean) + special.gammaln(counts + 1), 1 - counts / mean, 1 / mean)

    def draw(self, generator: np.random.Generator, predicted: Array, noise: Array) -> Array:
        return generator.poisson(_positive(predicted))


class NegativeBinomial(Loss):
    """The variance is mean + mean² / k."""

    is_for_counts = True
    noise_meaning = "dispersion k"

    def terms(self, predicted: Array, noise: Array, rounding: float = 0.0) -> Terms:
        mean, counts = _positive(predicted), self.values
        ways = -special.betaln(noise, counts + 1) - np.log(noise + counts)
        weight = 1 / (mean + mean**2 / noise)
        loss = noise * np.log1p(mean / noise) + counts * np.log1p(noise / mean) - ways
        return Terms(loss, weight * (mean - counts), weight)

    def noise_range(self) -> tuple[float, float]:
        return 0.01, 1e6

    def best_noise(self, predicted: Array, low: float, high: float) -> Array:
        """The root of the slope in log k: bisection, and then false position."""
        ends = [np.full((len(predicted), 1), math.log(end)) for end in (low, high)]
        slopes = [self.noise_slope(predicted, np.exp(end)) for end in ends]
        at_low, at_high = slopes[0] >= 0, slopes[1] <= 0
        for step in range(10):
            share = 0.5 if step < 7 else np.nan_to_num(slopes[0] / (slopes[0] - slopes[1])).clip(0, 1)
            middle = ends[0] + share * (ends[1] - ends[0])
            slope = self.noise_slope(predicted, np.exp(middle))
            for side, moved in enumerate((slope < 0, slope >= 0)):
                ends[side], slopes[side] = np.where(moved, middle, ends[side]), np.where(moved, slope, slopes[side])
        return np.where(at_low, low, np.where(at_high, high, np.exp(middle)))

    def noise_slope(self, predicted: Array, noise: Array) -> Array:
        mean, counts = _positive(predicted), self.values
        ways = special.digamma(counts + noise) - special.digamma(noise)
        return noise * np.sum(np.log1p(mean / noise) + (counts - mean) / (mean + noise) - ways, axis=1, keepdims=True)

    def draw(self, generator: np.random.Generator, predicted: Array, noise: Array) -> Array:
        return generator.negative_binomial(noise, noise / (noise + _positive(predicted)))


class Binomial(Loss):
    """The prediction is the probability that a trial is positive."""

    is_for_counts = True

    def terms(self, predicted: Array, noise: Array, rounding: float = 0.0) -> Terms:
        chance, counts, trials = predicted.clip(_LEAST, 1 - _LEAST), self.values, self.trials
        ways = -special.betaln(trials - counts + 1, counts + 1) - np.log(trials + 1)
        weight = trials / (chance * (1 - chance))
        loss = -counts * np.log(chance) - (trials - counts) * np.log1p(-chance) - ways
        return Terms(loss, weight * (chance - counts / trials), weight)

    def rules_out(self, predicted: Array) -> Array:
        return super().rules_out(predicted) | ((predicted >= 1 - _LEAST) & (self.values < self.trials))

    def draw(self, generator: np.random.Generator, predicted: Array, noise: Array) -> Array:
        return generator.binomial(self.trials.astype(int), predicted.clip(0, 1)) / self.trials


LOSSES: dict[str, type[Loss]] = dict(
    sse=SquaredError,
    mape=PercentageError,
    normal=Normal,
    lognormal=LogNormal,
    poisson=Poisson,
    negative_binomial=NegativeBinomial,
    binomial=Binomial,
)


def _positive(predicted: Array, unit: Array | float = 1.0) -> Array:
    return np.maximum(predicted, 0.0) + _LEAST * unit


def _inverse_mean_square(errors: Array, size: float) -> Array:
    mean_square = np.maximum(np.mean(errors**2, axis=1, keepdims=True), (_FINEST_NOISE * size) ** 2)
    return np.broadcast_to(1 / mean_square, errors.shape)
