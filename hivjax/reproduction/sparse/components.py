"""The Perron root of a sparse non-negative matrix, where roots tie or lie too close for Arnoldi's method.

Each strong component has a simple root, which Noda's (1971) inverse iteration finds however near the next one is.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, eye_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from hivjax.interrupts import checkpoint, interruptible

_TIE = 1e-12
_MOST_STEPS = 300
_VECTOR_STEPS = 6
_MOST_UNINTERRUPTED = 10_000  # entries
_LEAST = 1e-200  # of a vector's elements, which must stay positive


class Dominant(NamedTuple):
    root: float  # NaN if it was not found
    tied: list[np.ndarray]  # the components that have it


def dominant(matrix: csc_array) -> Dominant:
    count, labels = connected_components(matrix, connection="strong")
    entries = matrix.tocoo()
    inside = labels[entries.row] == labels[entries.col]
    bounds, members = np.zeros(count), np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    np.maximum.at(bounds, labels, np.bincount(entries.row[inside], entries.data[inside], len(labels)))
    roots, best = np.full(count, -1.0), 0.0
    for label in np.argsort(-bounds, kind="stable"):
        if bounds[label] < best * (1 - _TIE):
            break
        own = members[label]
        roots[label] = _root(matrix[:, own][own], bounds[label]) if len(own) > 1 else bounds[label]
        best = np.maximum(best, roots[label])
    return Dominant(best, [members[label] for label in np.flatnonzero(roots >= best * (1 - _TIE))])


def perron_vectors(matrix: csc_array, found: Dominant) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each tied component the right and the left vector, with a product of 1, as if the others were not there."""
    size = matrix.shape[0]
    others = np.setdiff1d(np.arange(size), np.concatenate(found.tied))
    beyond = _factors(matrix[:, others][others], found.root) if others.size else None
    for own in found.tied:
        right, left = np.zeros((2, size))
        right[own] = left[own] = 1.0
        if len(own) > 1:
            factors = _factors(matrix[:, own][own], found.root * (1 + _TIE))
            for _ in range(_VECTOR_STEPS):
                right[own], left[own] = _scaled(factors.solve(right[own])), _scaled(factors.solve(left[own], "T"))
        left /= left @ right
        if beyond:
            right[others], left[others] = (
                beyond.solve((matrix @ right)[others]),
                beyond.solve((left @ matrix)[others], "T"),
            )
        yield right, left


def _root(matrix: csc_array, bound: float) -> float:
    """The largest ratio of K x to x bounds the root for any positive x, and is the next shift."""
    x = np.ones(matrix.shape[0])
    for _ in range(_MOST_STEPS):
        shift = bound * (1 + 1e-14)
        try:
            y = _factors(matrix, shift).solve(x)
        except RuntimeError:  # the shift is the root
            return bound
        if not (y > 0).all() or (lower := shift - (x / y).min()) >= bound * (1 - 1e-15):
            return bound
        x, bound = _scaled(y), lower
    return np.nan


def _factors(matrix: csc_array, shift: float) -> SuperLU:
    """Pivots on the diagonal of an M-matrix keep a solution's smallest elements accurate."""
    shifted = csc_array(shift * eye_array(matrix.shape[0]) - matrix)
    checkpoint()
    factorise = interruptible(splu) if shifted.nnz > _MOST_UNINTERRUPTED else splu
    return factorise(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=dict(SymmetricMode=True))


def _scaled(vector: np.ndarray) -> np.ndarray:
    return np.maximum(vector / vector[np.abs(vector).argmax()], _LEAST)
