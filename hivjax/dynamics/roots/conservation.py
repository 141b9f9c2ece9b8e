"""Finds a model's conserved totals and the states that only accumulate. Both make its Jacobian singular.

They can depend on the parameters (births that equal deaths, a rate of zero), so each sample has its own.
"""

from typing import NamedTuple

import numpy as np

from hivjax.dynamics.roots.small_matrices import plainly_regular
from hivjax.dynamics.roots.vector_field import VectorField

_NULL = 1e-12  # a singular value under this is round-off
_SMALLEST_WEIGHT = 1e-8


class Laws(NamedTuple):
    """Row k of `weights` is zero, or replaces state k's equation by weights[k] · y = totals[k].

    Each such pinned state has the weight 1 in its own row and 0 in the others. An accumulator is pinned at zero.
    """

    weights: np.ndarray  # [sample, state, state]
    totals: np.ndarray  # [sample, state]
    accumulates: np.ndarray  # [sample, state]

    @property
    def pinned(self) -> np.ndarray:
        return np.diagonal(self.weights, axis1=1, axis2=2) != 0

    def select(self, rows: np.ndarray | slice) -> "Laws":
        return Laws(*(part[rows] for part in self))

    def restrict(self, jacobian: np.ndarray) -> np.ndarray:
        """The Jacobian of the states that are not pinned, with the totals held. The pinned ones decay on their own."""
        free = ~self.pinned
        jacobian = np.where(self.accumulates[:, :, None], 0, jacobian)
        reduced = (jacobian - jacobian @ self.weights) * free[:, :, None] * free[:, None, :]
        rate = np.abs(np.diagonal(reduced, axis1=1, axis2=2)).max(axis=1)
        return reduced - (np.where(rate > 0, rate, 1.0)[:, None] * ~free)[:, :, None] * np.eye(free.shape[1])


def generic_points(start: np.ndarray) -> list[np.ndarray]:
    """Positive states with nothing special about them, of the sizes that the starting values suggest."""
    count, size = start.shape[1], np.abs(start)
    total = np.maximum(size.sum(axis=1, keepdims=True), 1.0)
    own = np.where(size > 1e-9 * total, size, 1 / count)
    factors = np.random.default_rng(0).uniform(0.3, 0.9, (3, count))
    return [own * factors[0], total / count * factors[1], np.sqrt(own * total / count) * factors[2] / 10]


def may_have_laws(field: VectorField) -> np.ndarray:
    """False for the samples whose Jacobian is plainly regular."""
    return ~plainly_regular(_level_jacobian(field), field.options)


def find_laws(field: VectorField, start: np.ndarray) -> Laws:
    """A total is conserved if it is orthogonal to the rates and their Jacobians at several generic points."""
    columns, depends = [], np.zeros((*start.shape, start.shape[1]), bool)
    points = generic_points(start)
    for point in points:
        found = field.at(point)
        depends |= found["/jacobian"] != 0
        columns.append(np.concatenate([found["/jacobian"] * point[:, None], found["/rates"][:, :, None]], axis=2))
    directions = np.stack(columns, axis=2)  # [sample, state, point, column]
    directions = np.where(np.isfinite(directions).all(axis=1, keepdims=True), directions, 0)
    accumulates = accumulators(depends) & directions.any(axis=(2, 3))
    directions[accumulates] = 0
    # Flows that cancel, as births and deaths do in μN − μS, leave round-off of their own size and not of the net rate.
    gross = _typical_rate(field)[:, None] * np.max(points, axis=2).T
    directions /= _positive(np.fmax(np.abs(directions).max(axis=(1, 3)), gross))[:, None, :, None]
    directions = directions.reshape(*start.shape, -1)
    scale = _positive(np.abs(directions).max(axis=2))
    vectors, sizes, _ = np.linalg.svd(directions / scale[:, :, None], full_matrices=False)
    null = vectors * (sizes < _NULL)[:, None, :]
    infected = field.infected
    weights = _pinning_uninfected(_echelon(null @ null.transpose(0, 2, 1), infected), infected)
    weights *= scale[:, :, None] / scale[:, None, :]
    # Most weights are whole numbers, and should not carry the round-off of a decomposition.
    weights = np.where(np.abs(weights - np.rint(weights)) < 1e-9 * np.abs(weights), np.rint(weights), weights)
    return Laws(weights, np.where(accumulates, 0, np.einsum("sij,sj->si", weights, start)), accumulates)


def accumulators(depends: np.ndarray) -> np.ndarray:
    """States that no rate depends on, save the rates of other such states. `depends` is [sample, rate, state]."""
    found = np.zeros(depends.shape[:2], bool)
    while ((more := ~(depends & ~found[:, :, None]).any(axis=1)) != found).any():
        found = more
    return found


def still_counting(field: VectorField, y: np.ndarray, accumulates: np.ndarray, disease_free: np.ndarray) -> np.ndarray:
    """The accumulators that have no value at the equilibria `y`: all but those that rest at a disease-free state."""
    counting = accumulates.copy()
    if (rows := np.flatnonzero(disease_free & accumulates.any(axis=1))).size:
        counting[rows] &= field.select(rows).at(y[rows])["/rates"] != 0
    return counting


def same_laws(first: Laws | None, second: Laws | None) -> bool:
    """Whether they conserve the same totals, whichever states they pin."""
    if first is None or second is None:
        return first is second
    return all(
        (np.abs(one - one @ other) <= 1e-7 * np.abs(one) @ np.abs(other)).all()
        for one, other in ((first.weights, second.weights), (second.weights, first.weights))
    )


def _level_jacobian(field: VectorField) -> np.ndarray:
    """Where the states are alike, so that no flow is lost in another's round-off, and small enough to be shares."""
    point = generic_points(np.zeros((1, field.states.size)))[1]
    return field.at(np.repeat(point, len(field), axis=0))["/jacobian"]


def _typical_rate(field: VectorField) -> np.ndarray:
    """The middle one of each sample's rates of turnover."""
    rates = np.nan_to_num(np.abs(np.diagonal(_level_jacobian(field), axis1=1, axis2=2)), posinf=0)
    return np.sort(rates, axis=1)[:, rates.shape[1] // 2]


def _echelon(projector: np.ndarray, infected: np.ndarray) -> np.ndarray:
    """Rows that span the projector's range, each with a state of its own: an uninfected one where it has any."""
    samples, weights = np.arange(len(projector)), np.zeros_like(projector)
    while (diagonal := np.diagonal(projector, axis1=1, axis2=2)).max() > 1e-6:
        best = np.argmax(np.where(diagonal > 1e-6, diagonal + ~infected, 0), axis=1)
        pivot = diagonal[samples, best]
        row = projector[samples, best] / np.where(pivot > 1e-6, pivot, np.inf)[:, None]
        projector = projector - projector[samples, :, best][:, :, None] * row[:, None, :]
        weights -= weights[samples, :, best][:, :, None] * row[:, None, :]
        weights[samples, best] += row
    return np.where(np.abs(weights) > _SMALLEST_WEIGHT, weights, 0)


def _pinning_uninfected(weights: np.ndarray, infected: np.ndarray) -> np.ndarray:
    """The same totals, pinning an infected state only if it must: their block of the Jacobian decides invasion.

    A slow uninfected state can be too small a part of a scaled total for `_echelon` to choose it.
    """
    for state in np.flatnonzero(infected):
        candidates = np.abs(weights[:, state]) * ~infected
        if (rows := np.flatnonzero(candidates.any(axis=1))).size:
            best = candidates[rows].argmax(axis=1)
            row = weights[rows, state] / weights[rows, state, best][:, None]
            part = weights[rows] - weights[rows, :, best][:, :, None] * row[:, None, :]
            weights[rows] = np.where(np.abs(part) > _SMALLEST_WEIGHT * np.abs(weights[rows]), part, 0)
            weights[rows, best] = row
    return weights


def _positive(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1.0)
