"""The Perron root and vector of a non-negative matrix K that is known by its products, by Arnoldi's method.

Let u be the part of the start vector b along the Ritz vector of the rightmost Ritz value θ, and r = K u − θ u. For the
left Perron vector v, (ρ − θ) vᵀu = vᵀr, and vᵀu is near vᵀb or larger. With b all ones, θ is then within max |r| of the
radius ρ, however K is scaled. Near a defective root u is huge, and so is r: such a lane is left to `components`.
"""

import itertools
import threading
from typing import NamedTuple

import numpy as np

from hivjax.engine.control import EPSILON
from hivjax.engine.simd.functions.krylov import Basis, Operator, dot
from hivjax.reproduction.sparse.ritz_pairs import ritz_pair

_TOLERANCE, _LEFT_TOLERANCE = 1e-12, 1e-10  # the left vector serves only the slopes
_MOST_STEPS = 250
_MOST_UNTESTED = 7  # steps in a row, unless the Krylov space has nearly closed
_NEARLY_CLOSED = 1e-6
_FEWEST_FOR_ESTIMATES = 24
_KEPT = threading.local()
_LEAST_LINK, _LEAST_WEIGHT, _WEIGHT_LEFT = 1e-7, 1e-13, 1e-6


class Perron(NamedTuple):
    root: np.ndarray  # NaN where it was not found
    vector: np.ndarray
    scale: np.ndarray | float = 1.0  # the units in which it was sought


def perron(product: Operator, size: int, lanes: np.ndarray) -> Perron:
    found = _arnoldi(product, ones := np.ones((size, len(lanes))), None, _TOLERANCE, lanes)
    if not (failed := lanes & np.isnan(found.root)).any():
        return found
    # Millions of mosquitoes beside hundreds of people need units of their own.
    powers = list(itertools.accumulate(range(4), lambda x, _: product(x), initial=ones * failed))
    growth = np.sqrt(dot(powers[4], ones) / dot(powers[2], ones))
    scale = np.add.reduce([np.abs(power) / growth**k for k, power in enumerate(powers)])
    failed &= scale.max(axis=0) > 100 * scale.min(axis=0)
    scale = np.where(failed, scale, 1.0)
    again = _arnoldi(lambda x: product(x * scale) / scale, ones, None, _TOLERANCE, failed)
    pairs = zip((again.root, again.vector * scale, scale), found, strict=True)
    return Perron(*(np.where(failed, new, old) for new, old in pairs))


def left_vector(transpose: Operator, right: Perron, lanes: np.ndarray) -> Perron:
    """Its root is NaN unless it is that of `right`."""
    scale, above = right.scale, right.root * (1 + 1e-3)
    left = _arnoldi(lambda x: transpose(x / scale) * scale, right.vector / scale, above, _LEFT_TOLERANCE, lanes)
    agrees = np.abs(left.root / right.root - 1) < 100 * _LEFT_TOLERANCE
    return Perron(np.where(agrees, left.root, np.nan), left.vector / scale)


def is_simple(product: Operator, right: Perron, left: Perron, lanes: np.ndarray) -> np.ndarray:
    """Whether no other root ties: infection from one state reaches all that matter to both vectors."""
    weights = np.maximum(right.vector, 0) * np.maximum(left.vector, 0)
    weights /= weights.sum(axis=0)
    reached, simple = np.zeros(weights.shape, bool), np.zeros(len(lanes), bool)
    reached[weights.argmax(axis=0), np.arange(len(lanes))] = True
    least = np.where(weights > _LEAST_WEIGHT, _LEAST_LINK * right.root * right.vector, np.inf)
    going, covered = lanes.copy(), np.zeros(len(lanes))
    while going.any():
        reached |= product(right.vector * (reached & going)) > least
        before, covered = covered, dot(weights, reached.astype(float))
        simple |= going & (covered >= 1 - _WEIGHT_LEFT)
        going &= ~simple & (covered > before)
    return simple


def _arnoldi(
    product: Operator, start: np.ndarray, bound: np.ndarray | None, tolerance: float, lanes: np.ndarray
) -> Perron:
    """The root is sought from `bound` down."""
    (size, width), going = start.shape, lanes.copy()
    basis, most = _basis(np.where(lanes, start, 0.0)), min(size, _MOST_STEPS)
    root, weights, regular = np.full(width, np.nan), np.zeros((most, width)), 1
    estimate, change = np.full((2, width), np.inf)
    while going.any():
        image = product(basis.last)
        if bound is None:  # the largest row sum, with room for a Ritz value that is still too high
            bound = 1.05 * image.max(axis=0) * basis.length
        below, count = basis.extend(image)[-1], basis.count
        if count in (regular, most):
            due, regular = going, count + 1 + min(count // 4, _MOST_UNTESTED)
        elif not (due := going & (below < _NEARLY_CLOSED * bound)).any():
            continue
        # Near the last estimate Newton's method is quick, but only from the bound is it sure of the rightmost root.
        ending = due & (~(below > EPSILON * bound) | (count == most))
        near = np.where(ending | (count < _FEWEST_FOR_ESTIMATES), bound, np.fmin(estimate + 2 * change, bound))
        found = ritz_pair(basis, np.where(due, near, np.nan), tolerance)
        if (again := found.converged & (near < bound)).any():
            found = ritz_pair(basis, np.where(again, bound, np.where(due, near, np.nan)), tolerance)
        change, estimate = np.where(due, [np.abs(found.value - estimate), found.value], [change, estimate])
        if found.converged.any():
            round_off = EPSILON * np.abs(basis.columns[:count, : count + 1]).max(axis=(0, 1)) * found.length
            accurate = found.converged & (round_off <= 100 * tolerance * found.value * np.minimum(found.length, 1))
            root[accurate], weights[:count, accurate] = found.value[accurate], found.vector[:, accurate]
        going = going & ~(found.converged | ending)
        basis.last[:, due & ~going] = 0.0  # so that no solve works for them, or fails
    vector = basis.combine(weights[: basis.count])
    largest, residual = vector.max(axis=0), np.abs(product(vector) - root * vector).max(axis=0)
    is_sound = (vector.min(axis=0) >= -1e4 * tolerance * largest) & (residual <= 1e3 * tolerance * root * largest)
    return Perron(np.where(is_sound, root, np.nan), vector)


def _basis(start: np.ndarray) -> Basis:
    """Each thread keeps its last, since new pages of memory would cost as much as the arithmetic."""
    if (basis := getattr(_KEPT, "basis", None)) and basis.last.shape == start.shape:
        basis.restart(start)
    else:
        basis = _KEPT.basis = Basis(start, min(len(start), _MOST_STEPS), passes=1)
    return basis
