"""The levers of a mix, and the unit box in which they are searched."""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np

from hivjax.engine.result_attributes import unit_attributes
from hivjax.errors import InputError
from hivjax.interventions.draws import select, with_changes
from hivjax.model.inputs import Inputs, check_range, range_of, scalar_key
from hivjax.model.model import Model
from hivjax.model.types import Changes
from hivjax.model.values import real_array

MAX_LEVERS = 20
_LOG_RATIO = 100  # bounds further apart than this are searched on a log scale


@dataclasses.dataclass(frozen=True, eq=False)
class Levers:
    """Named bounds. A `point` holds each lever's place between its bounds, from 0 to 1."""

    names: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray
    units: tuple[str, ...]

    @property
    def movable(self) -> np.ndarray:
        return self.high > self.low

    def values(self, point: np.ndarray) -> np.ndarray:
        """At 0 and 1, exactly the bounds."""
        logarithmic, growth = self._growth()
        inside = np.where(logarithmic, self.low * np.exp(growth * point), self.low + (self.high - self.low) * point)
        return np.where(point >= 1, self.high, np.minimum(np.maximum(inside, self.low), self.high))

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """The derivative of `values`."""
        logarithmic, growth = self._growth()
        return np.where(logarithmic, self.low * growth * np.exp(growth * point), self.high - self.low)

    def point(self, values: np.ndarray) -> np.ndarray:
        """The point nearest to `values`."""
        (logarithmic, growth), values = self._growth(), np.clip(values, self.low, self.high)
        with np.errstate(all="ignore"):
            place = np.where(
                logarithmic, np.log(values / self.low) / growth, (values - self.low) / (self.high - self.low)
            )
        return np.where(self.movable, np.clip(place, 0, 1), 0.0)

    def mix(self, point: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, self.values(point).tolist(), strict=True))

    def describe(self, point: np.ndarray) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in self.mix(point).items())

    def _growth(self) -> tuple[np.ndarray, np.ndarray]:
        logarithmic = (self.low > 0) & (self.high > _LOG_RATIO * self.low)
        return logarithmic, np.log(np.divide(self.high, self.low, out=np.ones(len(self.names)), where=logarithmic))


@dataclasses.dataclass(frozen=True)
class Arm:
    """Draws with levers on top. `keys` are the levers' parameters in the draws' model."""

    draws: Inputs
    levers: Levers
    keys: tuple[str, ...]

    @classmethod
    def of(cls, draws: Inputs, model: Model, levers: Levers, keys: Iterable[str], settings: Changes) -> "Arm":
        changes = {**settings, **dict(zip(keys, levers.low, strict=True))}
        return cls(with_changes(draws, model, changes), levers, tuple(keys))

    def at(self, point: np.ndarray, rows: np.ndarray | None = None) -> Inputs:
        draws = self.draws if rows is None else select(self.draws, rows)
        changes = dict(zip(self.keys, self.levers.values(point), strict=True))
        return Inputs(draws.model, draws.fixed | changes, draws.varied)

    def thinned(self, size: int) -> "Arm":
        """The first draws, which are in random order."""
        return dataclasses.replace(self, draws=select(self.draws, slice(size)))


def read_levers(model: Model, levers: Mapping[str, tuple[float, float]]) -> Levers:
    if not hasattr(levers, "items") or not 0 < len(levers) <= MAX_LEVERS:
        raise InputError(
            f"levers must map 1 to {MAX_LEVERS} parameters to (low, high), such as dict(name=(0.5, 0.9)), "
            f"not {levers!r:.80}"
        )
    bounds: dict[str, np.ndarray] = {}
    for given, pair in levers.items():
        key = scalar_key(model, given)
        if key in bounds:
            raise InputError(f"the lever {key!r} is given twice")
        bounds[key] = ends = real_array(pair, f"the bounds of the lever {key!r}")
        if ends.shape != (2,):
            raise InputError(f"the lever {key!r} needs the bounds (low, high), not {pair!r:.80}")
        for end in ends:
            try:
                check_range(key, np.asarray(end), range_of(model, key))
            except InputError as error:
                raise InputError(f"in the bounds of the levers: {error}") from None
        if ends[0] > ends[1]:
            raise InputError(f"the bounds of the lever {key!r} are reversed; give ({ends[1]:g}, {ends[0]:g})")
    low, high = np.array(list(bounds.values())).T
    return Levers(tuple(bounds), low, high, tuple(unit_attributes(model, key).get("units", "") for key in bounds))
