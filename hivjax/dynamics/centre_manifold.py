"""The direction of the bifurcation at R0 = 1, by Theorem 4.1 of Castillo-Chavez and Song (2004)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from hivjax.compiler.interpreter import IN_HASTE
from hivjax.dynamics.roots.multistart import Multistart
from hivjax.dynamics.roots.vector_field import vector_rates
from hivjax.interrupts import interruptible
from hivjax.model.inputs import bind
from hivjax.model.model import Model
from hivjax.model.per_model import per_model
from hivjax.model.state_vector import StateVector
from hivjax.model.types import Changes
from hivjax.reproduction.dependence import JUST_POSITIVE
from hivjax.reproduction.disease_free import disease_free_state

_TIED = 1e-9  # of the largest eigenvalue
_CANCELLED = 1e-9


class Crossing(NamedTuple):
    """Near it, the total infection m and the parameter's distance φ from the crossing obey m' = a m²/2 + b φ m."""

    a: float
    b: float
    direction: str


def crossing(search: Multistart, changes: Changes, key: str) -> Crossing:
    """For one sample at which R0 = 1. The right null vector's infected states sum to 1, and v · w = 1."""
    model, infected = search.field.model, search.infected
    jacobian = search.jacobian(search.field.disease_free())[0]
    block, rest = jacobian[np.ix_(infected, infected)], jacobian[np.ix_(~infected, ~infected)]
    left, _, right = np.linalg.svd(block)
    v, w = np.zeros((2, len(infected)))
    w[infected] = right[-1] / right[-1].sum()
    v[infected] = left[:, -1] / (left[:, -1] @ w[infected])
    sizes = np.sort(np.abs([*np.linalg.eigvals(block), *np.linalg.eigvals(rest)]))
    simple = len(sizes) == 1 or sizes[1] > _TIED * sizes[-1]  # else groups tie, or the disease-free states form a line
    if simple:
        w[~infected] = -np.linalg.solve(rest, jacobian[np.ix_(~infected, infected)] @ w[infected])
    if search.laws:
        w -= search.laws.weights[0] @ w
    curvatures, drift = map(np.asarray, _derivatives(model, key)(JUST_POSITIVE * w, changes[key], dict(changes), v, w))
    a = float(curvatures @ w) if simple else np.nan
    decided = abs(a) > _CANCELLED * (np.abs(curvatures) @ np.abs(w))
    return Crossing(a, float(drift), ("backward" if a > 0 else "forward") if decided else "degenerate")


@per_model
def _derivatives(model: Model, key: str) -> Callable[..., tuple[jax.Array, jax.Array]]:
    def growth(offset: jax.Array, value: jax.Array, changes: Changes, v: jax.Array, w: jax.Array) -> jax.Array:
        """v · J w at the disease-free state, which may itself move with the parameter."""
        p = bind(model, {**changes, key: value})
        y = StateVector.of(model).join(disease_free_state(model, p)[0]) + offset
        return v @ jax.jvp(lambda y: vector_rates(model, y, p), (y,), (w,))[1]

    return interruptible(jax.jit(jax.jacfwd(growth, (0, 1)), compiler_options=IN_HASTE))
