"""What becomes of a small displacement from a stable equilibrium, where the Jacobian J may be singular.

Under v' = J v it tends to its conserved part P v, and the integral of the rest is the inverse of −J on it (Drazin's).
Implicit Euler steps of any lengths give both exactly. Round-off grows with them, so they lengthen only as needed.
"""

from typing import NamedTuple

import numpy as np

from hivjax.dynamics.sparse.lane_field import Linearised, Shifted
from hivjax.engine.control import EPSILON

_MOST_STEPS = 40
_FIRST_SHIFT, _LEAST_SHIFT = 1e-3, 1e-11  # as shares of the typical and of the fastest rate


class Relaxed(NamedTuple):
    """NaN in a lane that did not settle."""

    conserved: np.ndarray
    integral: np.ndarray  # it may hold a little that is conserved


def relax(linear: Linearised, vector: np.ndarray, sizes: np.ndarray, lanes: np.ndarray, transposed: bool) -> Relaxed:
    product, going, settled = linear.transposed if transposed else linear.product, lanes.copy(), ~lanes
    shift, scale = _FIRST_SHIFT * linear.typical, np.abs(vector / sizes).max(axis=0)
    integral, time, previous = np.zeros(vector.shape), np.zeros(len(lanes)), np.full(len(lanes), np.inf)
    for _ in range(_MOST_STEPS):
        if not going.any():
            break
        system, right = Shifted(linear, shift, sizes, transposed), product(vector)
        step, solved = system.solve(right, going, 1e-11)
        step += system.solve(right - system.product(step), going, 1e-4)[0]  # GMRES does not see its own round-off
        step, change = np.where(going, step, 0.0), np.abs(step / sizes).max(axis=0)
        vector, integral, time = vector - step, integral + time * step, time + 1 / shift
        noise = 10 * linear.fastest / shift * np.abs(vector / sizes).max(axis=0) + 0.1 * scale
        settled |= solved & (change <= EPSILON * noise)
        going &= solved & ~settled
        slow = change > 0.1 * previous
        shift = np.where(slow, np.maximum(0.03 * shift, _LEAST_SHIFT * linear.fastest), shift)
        previous = np.where(slow, np.inf, change)
    return Relaxed(np.where(settled, vector, np.nan), np.where(settled, integral, np.nan))
