"""Rank correlations between inputs, imposed one row at a time by a Gaussian copula."""

import math
import numbers
from collections.abc import Callable, Mapping

import numpy as np

from hivjax.errors import InputError
from hivjax.sampling.marginal import Distribution

Correlations = dict[tuple[str, str], float]

_EDGE = 2.0**-53
_NEAR_ENOUGH = 0.005  # ties that move a rank correlation by less are left alone, and so are their designs
_SCORES = np.linspace(-6, 6, 145)  # where a discrete input's values are looked for


def read_correlations(given: object, known_name: Callable[[object], str]) -> Correlations:
    """Spearman correlations by pair of names, checked. Zeros are left out."""
    example = "such as {('a', 'b'): 0.6}"
    if not isinstance(given, Mapping):
        raise InputError(f"correlations must map pairs of names to rank correlations, {example}")
    found: Correlations = {}
    for pair, value in given.items():
        if not (isinstance(pair, tuple) and len(pair) == 2):
            raise InputError(f"a correlation needs a pair of names, {example}, not {pair!r}")
        first, second = map(known_name, pair)
        if first == second or (first, second) in found or (second, first) in found:
            raise InputError(f"the correlation of {first!r} with {second!r} repeats a name or a pair; remove it")
        if not (isinstance(value, numbers.Real) and -1 < float(value) < 1):
            raise InputError(
                f"the correlation of {first!r} with {second!r} must be a number strictly between -1 and 1, "
                f"not {value!r}; for an exact link, compute one from the other in the model"
            )
        found[first, second] = float(value)
    return {pair: value for pair, value in found.items() if value}


class Copula:
    """Turns independent uniform columns into ones with the given rank correlations."""

    def __init__(self, distributions: Mapping[str, Distribution], correlations: Correlations) -> None:
        names = list(distributions)
        self.adjusted_for_ties: Correlations = {}  # Pearson's, for normal scores
        linked = [name for name in names if any(name in pair for pair in correlations)]
        self.columns = [names.index(name) for name in linked]
        matrix = np.eye(len(linked))
        for pair, rank_correlation in correlations.items():
            i, j = map(linked.index, pair)
            pearson = 2 * np.sin(np.pi * rank_correlation / 6)  # of normal scores, and exact without ties
            if any(distributions[name].discrete for name in pair):
                reached = _rank_correlation(*(distributions[name] for name in pair))
                if abs(reached(pearson) - rank_correlation) > _NEAR_ENOUGH:
                    pearson = self.adjusted_for_ties[pair] = _solve(reached, rank_correlation, pair)
            matrix[i, j] = matrix[j, i] = pearson
        try:
            self.factor = np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            raise InputError(
                f"the correlations among {', '.join(map(repr, linked))} cannot hold together (a pair that is not "
                "listed counts as 0); weaken them, or list the pairs that they imply"
            ) from None

    def apply(self, unit: np.ndarray) -> None:
        """Correlate `unit`, as [input, row], in place."""
        if not self.columns:
            return
        from scipy.special import ndtr, ndtri

        scores = [ndtri(unit[column]) for column in self.columns]
        for column, weights in zip(self.columns, self.factor, strict=True):
            if np.count_nonzero(weights) > 1:  # else the column keeps its exact strata
                # A matrix product would round differently for different numbers of rows.
                mixed = sum(weight * score for weight, score in zip(weights, scores, strict=True) if weight)
                unit[column] = np.clip(ndtr(mixed), _EDGE, 1 - _EDGE)


def _solve(reached: Callable[[float], float], wanted: float, pair: tuple[str, str]) -> float:
    from scipy.optimize import brentq

    end = math.copysign(1 - 1e-9, wanted)
    if abs(most := reached(end)) < abs(wanted) - _NEAR_ENOUGH:
        raise InputError(
            f"the rank correlation of {pair[0]!r} with {pair[1]!r} cannot be {wanted:g}: with the ties among their "
            f"values it lies between {reached(-1):.3f} and {reached(1):.3f}; weaken it"
        )
    # Rounded, so that every machine makes the same design.
    return end if abs(most) <= abs(wanted) else round(brentq(lambda pearson: reached(pearson) - wanted, 0, end), 9)


def _rank_correlation(first: Distribution, second: Distribution) -> Callable[[float], float]:
    """Spearman's correlation, with average ranks for ties, as a function of the correlation of the normal scores.

    A rank is a sum of steps in the score, and the covariance of two steps is the integral of the bivariate normal
    density over its correlation (Plackett 1954), here written as the sine of an angle.
    """
    (x, x_heights, x_link), (y, y_heights, y_link) = _rank_steps(first), _rank_steps(second)
    nodes, weights = np.polynomial.legendre.leggauss(48)

    def density(angle: float) -> float:
        exponent = (x[:, None] - y * np.sin(angle)) ** 2 / np.cos(angle) ** 2 + y**2
        return x_heights @ np.exp(-exponent / 2) @ y_heights / (2 * np.pi)

    def reached(pearson: float) -> float:
        half = np.arcsin(pearson * x_link * y_link) / 2
        return half * weights @ [density(angle) for angle in half * (nodes + 1)]

    return reached


def _rank_steps(distribution: Distribution) -> tuple[np.ndarray, np.ndarray, float]:
    """The normal scores at which the standardised rank steps up, the steps, and that score's link to the input's."""
    from scipy.special import ndtr, ndtri

    if not distribution.discrete:  # Φ(z) is the chance that (z − z′)/√2 is over 0, for an independent z′
        return np.zeros(1), np.array([math.sqrt(12)]), math.sqrt(0.5)
    edges = np.unique(distribution.cdf(distribution.ppf(ndtr(_SCORES))))
    edges = edges[edges < 1 - 1e-9]
    shares = np.diff([0, *edges, 1])
    deviation = math.sqrt((1 - np.sum(shares**3)) / 12)
    return ndtri(edges), (shares[:-1] + shares[1:]) / 2 / deviation, 1.0
