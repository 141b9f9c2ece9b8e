"""Newton's method for non-negative equilibria, on many starts at once.

The infected states' rates are divided by the total infection. That removes the disease-free root, and leaves
growth rates per head, which are much nearer to linear. Errors are judged state by state, so units do not matter.
"""

import jax.numpy as jnp
import numpy as np

from hivjax.dynamics.conservation import Laws
from hivjax.dynamics.flat import FlatModel, infected_mask, rates_and_jacobian
from hivjax.dynamics.small_matrices import eliminate
from hivjax.engine.problem import Arrays
from hivjax.model import Model
from hivjax.values import Values

_MAX_STEPS = 64
_PATIENT_STEPS = 48
_TOLERANCE = 1e-8  # of the last step, whose own error is about the square of this
_NOISY_TOLERANCE = 1e-4  # beside a bifurcation, where round-off keeps the steps larger
_LEAST_SHRINK, _MOST_GROWTH = 0.25, 8.0  # of the total infection in one step, so that no root is leapt over
_CANCELLED = 1e-10  # a step that leaves this share of a state has taken it to zero
_EXTINCT = 1e-15

_GOING, _CONVERGED, _FAILED = 0.0, 1.0, 2.0


def find_roots(flat: FlatModel, starts: np.ndarray, size: np.ndarray, laws: Laws | None) -> np.ndarray:
    """The root that each sample reaches from its start, or NaN. `size` is that of its whole population."""
    roots, rows = np.full(starts.shape, np.nan, order="F"), np.arange(len(starts))
    fixed = dict(size=size) | (dict(weights=laws.weights, totals=laws.totals) if laws else {})
    y, outcome = starts, np.zeros(len(starts))
    for step in range(_MAX_STEPS):
        tolerance = np.broadcast_to(_TOLERANCE if step < _PATIENT_STEPS else _NOISY_TOLERANCE, len(rows))
        result = flat.call(_step, y=y, outcome=outcome, tolerance=tolerance, **fixed)
        y, outcome = result["y"], result["outcome"]
        going = np.flatnonzero(outcome == _GOING)
        if len(going) <= len(rows) // 3 or step == _MAX_STEPS - 1:
            converged = np.flatnonzero(outcome == _CONVERGED)
            roots.T[:, rows[converged]] = y.T[:, converged]
            if not len(going):
                break
            flat, rows, y, outcome = flat.select(going), rows[going], y.T[:, going].T, outcome[going]
            fixed = {name: value[going] for name, value in fixed.items()}
    return roots


def _step(model: Model, p: Values, given: Arrays) -> Arrays:
    y, identity = given["y"], np.eye(len(given["y"]))
    residual, jacobian = rates_and_jacobian(model, y, p)
    counted, scale, noise = jnp.asarray(infected_mask(model), float), y, jnp.zeros_like(y)
    if "weights" in given:
        weights = given["weights"]
        pinned = (weights * identity).sum(axis=1) != 0
        residual = jnp.where(pinned, given["totals"] - weights @ y, residual)
        jacobian = jnp.where(pinned[:, None], -weights, jacobian)
        counted, scale = jnp.where(pinned, 0.0, counted), jnp.where(pinned, jnp.abs(weights) @ y, y)
        noise = jnp.where(pinned, 1e-14 * scale, 0.0)
    infection = counted @ y
    if model.infected:
        jacobian = jacobian - jnp.outer(counted * residual / infection, counted)

    # A state at zero with no inflow stays exactly there, so a search can keep to a boundary.
    empty = (scale == 0) & (residual <= 0)
    balanced = (empty | (jnp.abs(residual) < 1e-15 * (jnp.abs(jacobian) @ y))).all()
    refilled = jnp.minimum(residual / jnp.abs(jacobian * identity).sum(axis=1), 1e-6 * given["size"])
    scale = jnp.where(empty, 0.0, jnp.where(scale > 0, scale, refilled))
    matrix = jnp.where(empty[:, None] | empty, identity, jacobian * scale)
    change = jnp.where(balanced, 0.0, scale * eliminate(matrix, jnp.where(empty, 0.0, -residual))[0][:, 0])
    converged = ((jnp.abs(change) <= given["tolerance"] * y + noise) & ~(empty & (residual < 0))).all()

    new = y + change
    new = jnp.where(jnp.abs(new) <= _CANCELLED * y + noise, 0.0, new)
    new = jnp.where(new < 0, jnp.minimum(_LEAST_SHRINK * y, -new), new)
    failed = ~(new.sum() < 1e100)
    if model.infected:
        ratio = counted @ new / infection
        least = jnp.where(infection > 1e-6 * given["size"], _LEAST_SHRINK, 1e-3)
        limited = new * jnp.minimum(1.0, _MOST_GROWTH / ratio) + jnp.maximum(least - ratio, 0.0) * y
        new = jnp.where(counted > 0, limited, new)
        failed |= ~(infection > _EXTINCT * given["size"])
    outcome = jnp.where(failed, _FAILED, jnp.where(converged, _CONVERGED, _GOING))
    finished = given["outcome"] >= _CONVERGED
    return dict(y=jnp.where(finished, y, new), outcome=jnp.where(finished, given["outcome"], outcome))
