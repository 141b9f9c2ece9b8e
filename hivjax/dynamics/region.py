"""A region of a model's states: a box, perhaps cut by a condition, and random points in it."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from hivjax.compiler.interpreter import IN_HASTE
from hivjax.errors import InputError, unknown_name
from hivjax.interrupts import interruptible
from hivjax.model.checks import trace
from hivjax.model.model import Model, in_model_order
from hivjax.model.state_vector import StateVector
from hivjax.model.types import Number, Output
from hivjax.model.values import Values, real_array, states

_BLOCK = 4096
_MAX_DRAWS = 2000  # for each point that is wanted

GivenRegion = Mapping[str, ArrayLike | Sequence[ArrayLike]]  # by state: (low, high), or a fixed value


@dataclasses.dataclass(frozen=True)
class Region:
    low: np.ndarray
    high: np.ndarray
    allows: Callable[[np.ndarray], np.ndarray]

    def contains(self, y: np.ndarray) -> np.ndarray:
        """Faces are left out, since logarithms and frequencies are seldom defined on them."""
        inside = ((y > self.low) & (y < self.high)) | (self.low == self.high)
        return inside.all(axis=1) & self.allows(y)

    def sample(
        self, n: int, random: np.random.Generator, centre: np.ndarray | None = None, uniform: bool = False
    ) -> np.ndarray:
        """Unless `uniform`, a quarter crowd to the faces and a quarter to `centre`, where claims often fail."""
        kept, count = [], 0
        for _ in range(max(n, 256) * _MAX_DRAWS // _BLOCK):
            shares, kind = random.random((_BLOCK, len(self.low))), random.integers(2 * uniform, 4, (_BLOCK, 1))
            near = 10 ** random.uniform(-5, -1, shares.shape)
            moved = (kind == 0) & (random.random(shares.shape) < 0.5)
            y = self.low + (self.high - self.low) * np.where(moved, np.where(shares < 0.7, near, 1 - near), shares)
            if centre is not None:
                centre = np.clip(np.where(np.isnan(centre), y[0], centre), self.low, self.high)
                y = np.where(kind == 1, centre + (y - centre) * 10 ** random.uniform(-3, 0, (_BLOCK, 1)), y)
            kept.append(y[self.contains(y)])
            if (count := count + len(kept[-1])) >= n:
                return np.concatenate(kept)[:n]
        raise InputError(f"`where` holds at only {count:,} of the points drawn from the region; give narrower bounds")


def read_region(
    model: Model, region: GivenRegion, where: Output | None, p: Values, others: np.ndarray | None = None
) -> Region:
    """`region` maps states to (low, high) or to a fixed value. Those left out take their values in `others`."""
    if not isinstance(region, Mapping):
        raise InputError(f"region must map states to (low, high), such as {{{model.states[0]!r}: (0, 1)}}")
    for name in region:
        if name not in model.states:
            raise InputError(f"in region: {unknown_name('state', name, model.states, model.name)}")
    if others is None and (missing := [name for name in model.states if name not in region]):
        raise InputError(f"region leaves out the state {missing[0]!r}; give it (low, high) or a fixed value")
    given = (StateVector.of(model).split(others) if others is not None else {}) | dict(region)
    low, high = np.concatenate([_bounds(model, name, given[name]) for name in model.states], axis=1)
    if (low == high).all():
        raise InputError("region is a single point; give at least one state a range (low, high)")
    if where is None:
        return Region(low, high, lambda y: np.ones(len(y), bool))
    condition = scalar_function(model, "where", where, p)
    return Region(low, high, over_points(lambda y: condition(y) > 0))


def scalar_function(model: Model, label: str, function: Output, p: Values) -> Callable[[jax.Array], jax.Array]:
    """A modeller's `function(t, y, p)`, checked, as a function of the vector of states."""

    def of_vector(y: jax.Array) -> Number:
        return function(jnp.zeros(()), states(StateVector.of(model).split(y)), p)

    if not callable(function):
        raise InputError(f"{label} must be a function of (t, y, p), not {repr(function)[:80]}")
    if trace(f"{label}(t, y, p)", of_vector, np.zeros(StateVector.of(model).size)) != ():
        raise InputError(f"{label}(t, y, p) must return one number or truth value, not an array or a dict")
    return lambda y: jnp.asarray(of_vector(y), float)


def over_points(function: Callable[[jax.Array], jax.Array]) -> Callable[[np.ndarray], np.ndarray]:
    """`function` on each row, in blocks of one size so that it compiles once. A modeller's closure is never cached."""
    compiled = jax.jit(jax.vmap(function), compiler_options=IN_HASTE)

    def mapped(y: np.ndarray) -> np.ndarray:
        blocks = (np.minimum(np.arange(first, first + _BLOCK), len(y) - 1) for first in range(0, len(y), _BLOCK))
        return np.concatenate([compiled(y[rows]) for rows in blocks])[: len(y)]

    return interruptible(mapped)


def _bounds(model: Model, name: str, given: object) -> np.ndarray:
    label, shape = f"region[{name!r}]", model.shapes[name]
    pair = given if isinstance(given, tuple | list) else (given, given)
    pair = [in_model_order(model, name, end, label) or end for end in pair]
    try:
        low, high = (np.broadcast_to(real_array(end, label), shape).ravel() for end in pair)
    except ValueError:
        raise InputError(f"{label} must be (low, high) or a fixed value, each a number or of shape {shape}") from None
    if not (np.isfinite([low, high]).all() and (low <= high).all()):
        raise InputError(f"{label} must be finite with low ≤ high, not {repr(given)[:80]}")
    return np.array([low, high])
