"""Estimates and intervals over paired draws."""

import numpy as np
from scipy import special

STATISTICS = ("estimate", "low", "high", "mean", "standard_error")


def spread(values: np.ndarray, confidence: float, uncertain: bool) -> np.ndarray:
    """STATISTICS of values[draw, ...]: the median, the central range that holds `confidence` of them, the mean."""
    if not len(values):
        return np.full((len(STATISTICS), *values.shape[1:]), np.nan)
    tail = (1 - confidence) / 2
    error = _standard_error(values) if uncertain else 0 * values[0]
    return np.stack([*np.quantile(values, [0.5, tail, 1 - tail], axis=0), values.mean(axis=0), error])


def share(events: np.ndarray, confidence: float, uncertain: bool) -> np.ndarray:
    """STATISTICS of the share of draws with an event. The interval is Clopper and Pearson's."""
    if not (len(events) and uncertain):
        return spread(events.astype(float), confidence, uncertain)
    hits, count, tail = int(events.sum()), len(events), (1 - confidence) / 2
    low = special.betaincinv(hits, count - hits + 1, tail) if hits else 0.0
    high = special.betaincinv(hits + 1, count - hits, 1 - tail) if hits < count else 1.0
    return np.array([hits / count, low, high, hits / count, _standard_error(events)])


def share_difference(events: np.ndarray, reference: np.ndarray, confidence: float, uncertain: bool) -> np.ndarray:
    """STATISTICS of the difference between two shares of the same draws.

    The interval is Bonett and Price's (2012) adjusted Wald interval, which has a width even if no pair disagrees.
    """
    differences = events.astype(float) - reference
    if not (len(events) and uncertain):
        return spread(differences, confidence, uncertain)
    count = len(events) + 2
    gained, lost = (np.sum(differences > 0) + 1) / count, (np.sum(differences < 0) + 1) / count
    half = special.ndtri((1 + confidence) / 2) * np.sqrt((gained + lost - (gained - lost) ** 2) / count)
    mean = differences.mean()
    low, high = max(min(gained - lost - half, mean), -1.0), min(max(gained - lost + half, mean), 1.0)
    return np.array([mean, low, high, mean, _standard_error(differences)])


def _standard_error(values: np.ndarray) -> np.ndarray:
    return values.std(axis=0, ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan * values[0]
