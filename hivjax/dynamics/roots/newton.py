"""Newton's method for non-negative equilibria, on many starts at once.

The infected states' rates are divided by the total infection. That removes the disease-free root, and leaves
growth rates per head, which are much nearer to linear. Errors are judged state by state, so units do not matter.
"""

from collections.abc import Mapping

import numpy as np

from hivjax.dynamics.roots.compiled_iteration import FieldGraph, run_loop
from hivjax.dynamics.roots.conservation import Laws
from hivjax.dynamics.roots.small_matrices import solve
from hivjax.dynamics.roots.vector_field import VectorField
from hivjax.engine.simd.functions.iteration import Loop, as_lanes, every, least, where
from hivjax.model.types import Batch

_MAX_STEPS = 64
_PATIENT_STEPS = 48
_TOLERANCE = 1e-8  # of the last step, whose own error is about the square of this
_NOISY_TOLERANCE = 1e-4  # beside a bifurcation, where round-off keeps the steps larger
_LEAST_SHRINK, _MOST_GROWTH = 0.25, 8.0  # of the total infection in one step, so that no root is leapt over
_CANCELLED = 1e-10  # a step that leaves this share of a state has taken it to zero
_EXTINCT = 1e-15

_CONVERGED = -1.0  # in place of the count of steps; a failure uses them all up

Lanes = Mapping[str, np.ndarray]  # numbers or nodes, with the samples last


def find_roots(field: VectorField, starts: np.ndarray, size: np.ndarray, laws: Laws | None) -> np.ndarray:
    """The root that each sample reaches from its start, or NaN. `size` is that of its whole population."""
    given = {"/y": starts, "/size": size} | ({"/weights": laws.weights, "/totals": laws.totals} if laws else {})
    last = run_loop(_as_loop, field, given) or _under_numpy(field, given)
    last["y"].T[:, last["steps"] != _CONVERGED] = np.nan
    return last["y"]


def _step(state: Lanes, residual: np.ndarray, slopes: np.ndarray, given: Lanes, infected: np.ndarray) -> Batch:
    y, size, diagonal = state["y"], given["/size"], (range(len(infected)),) * 2
    counted = infected[:, None] * 1.0
    scale, noise = y, 0.0
    if "/weights" in given:
        weights = given["/weights"]
        pinned, total = weights[diagonal] > 0, (abs(weights) * y).sum(axis=1)
        residual = where(pinned, given["/totals"] - (weights * y).sum(axis=1), residual)
        slopes = where(pinned[:, None], -weights, slopes)
        counted, scale, noise = where(pinned, 0.0, counted), where(pinned, total, y), 1e-14 * total
    infection = (counted * y).sum(axis=0)
    if infected.any():
        slopes = slopes - (counted * residual * (1 / infection))[:, None] * counted

    # A state at zero with no inflow stays exactly there, so a search can keep to a boundary.
    empty = (scale <= 0) & (residual <= 0)
    refilled = least(residual * (1 / abs(slopes[diagonal]).sum(axis=0)), 1e-6 * size)
    scale = where(scale > 0, scale, where(empty, 0.0, refilled))
    matrix = where(empty[:, None] | empty, np.eye(len(y))[:, :, None], slopes * scale)
    # On a continuum of roots the matrix is singular, so only the residual can tell.
    balanced = every(empty | ((y > 0) & (abs(residual) < 1e-15 * abs(matrix).sum(axis=1))))
    change = where(balanced, 0.0, scale * solve(matrix, where(empty, 0.0, -residual)))
    tolerance = where(state["steps"] < _PATIENT_STEPS, _TOLERANCE, _NOISY_TOLERANCE)
    converged = every((abs(change) <= tolerance * y + noise) & ~(empty & (residual < 0)))

    new = y + change
    new = where(abs(new) <= _CANCELLED * y + noise, 0.0, where(new < 0, least(-new, _LEAST_SHRINK * y), new))
    alive = new.sum(axis=0) < 1e100
    if infected.any():
        ratio = (counted * new).sum(axis=0) / infection
        lift = where(infection > 1e-5 * size, _LEAST_SHRINK, 1e-3) - ratio
        limited = new * least(_MOST_GROWTH / ratio, 1.0) + where(lift > 0, lift, 0.0) * y
        new, alive = new + counted * (limited - new), alive & (infection > _EXTINCT * size)
    return dict(y=new, steps=where(alive, where(converged, _CONVERGED, state["steps"] + 1), _MAX_STEPS))


def _going(state: Lanes) -> np.ndarray:
    return (state["steps"] >= 0) & (state["steps"] < _MAX_STEPS)


def _under_numpy(field: VectorField, given: Batch) -> Batch:
    given = {name: np.moveaxis(value, 0, -1) for name, value in given.items()}
    state = dict(y=np.array(given["/y"]), steps=np.zeros(len(given["/size"])))
    while (rows := np.flatnonzero(_going(state))).size:
        now, fixed = ({name: value[..., rows] for name, value in part.items()} for part in (state, given))
        found = field.select(rows).at(now["y"].T)
        slopes = np.moveaxis(found["/jacobian"], 0, -1)
        for name, value in _step(now, found["/rates"].T, slopes, fixed, field.infected).items():
            state[name][..., rows] = value
    return dict(y=state["y"].T, steps=state["steps"])


def _as_loop(unrolled: FieldGraph) -> Loop:
    given, graph = unrolled.given, unrolled.graph
    state = Loop.state(graph, y=(len(given["/y"]),), steps=())
    following = _step(state, *unrolled.linearised(state["y"]), given, unrolled.infected)
    first = dict(y=given["/y"], steps=as_lanes(graph.constant(0)))
    return Loop(unrolled.inputs, unrolled.shared, state, first, following, _going(state)[0])
