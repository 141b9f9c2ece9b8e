"""Rank correlations between inputs, imposed one row at a time by a Gaussian copula."""

import numbers
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from hivjax.errors import InputError

Correlations = dict[tuple[str, str], float]

_EDGE = 2.0**-53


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

    def __init__(self, names: Sequence[str], correlations: Mapping[tuple[str, str], float]) -> None:
        linked = [name for name in names if any(name in pair for pair in correlations)]
        self.columns = [names.index(name) for name in linked]
        matrix = np.eye(len(linked))
        for pair, rank_correlation in correlations.items():
            i, j = map(linked.index, pair)
            matrix[i, j] = matrix[j, i] = 2 * np.sin(np.pi * rank_correlation / 6)  # Pearson's, for normal scores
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
