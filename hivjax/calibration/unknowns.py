"""What a calibration estimates, and the unit cube in which the search moves."""

import functools
import numbers
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.calibration.targets import Target
from hivjax.engine.binding import default_inputs, engine_inputs
from hivjax.engine.evaluate import BatchFunction
from hivjax.engine.options import Options
from hivjax.engine.result_attributes import unit_attributes
from hivjax.errors import InputError, whole_number
from hivjax.model.inputs import (
    Inputs,
    bind_with_elements,
    by_label,
    canonical_key,
    check_lengths,
    check_range,
    range_of,
)
from hivjax.model.model import Model, cached
from hivjax.model.values import START_TIME, real_array
from hivjax.sampling.distributions import as_distribution, distribution
from hivjax.sampling.domain import Domain
from hivjax.sampling.hypercube import latin_hypercube
from hivjax.sampling.marginal import Distribution
from hivjax.sampling.space import Ranges, Space, schedule_dates

SCALE, NOISE = "scale.", "noise."  # before the name of a series
MAX_UNKNOWNS = 100
MAX_STARTS = 100_000
_TAIL = 1e-9  # the probability that the search leaves out at an open end of a distribution
_LOG_RATIO = 10.0  # a positive range this wide is searched on a log scale
_SPARE_STARTS = 50  # drawn for each start that breaks a constraint
_ON_BOUND = 1e-6


class Unknowns:
    """The space's parameters, and then the scale factors that are fitted. Arrays of them are [point, unknown]."""

    def __init__(self, model: Model, space: Ranges, parameters: Mapping[str, object], targets: list[Target]) -> None:
        self.model, self.domain = model, Domain(space, model, parameters)
        self.keys = tuple(self.domain.names)
        scale_priors = fitted_priors(SCALE, {target.name: target.observed.scale for target in targets})
        self.priors = dict(zip(self.keys, self.domain.space.values(), strict=True)) | scale_priors
        self.names = tuple(self.priors)
        if len(self.names) > MAX_UNKNOWNS:
            raise InputError(f"there are {len(self.names)} unknowns and the limit is {MAX_UNKNOWNS}; fix some of them")
        self.units = {name: unit_attributes(model, name).get("units", "") for name in self.keys}
        self.low, self.high = np.array([search_range(name, prior) for name, prior in self.priors.items()]).T
        self._allowed = np.array([range_of(model, key) if key in self.keys else (0, np.inf) for key in self.names]).T
        self.low, self.high = np.clip([self.low, self.high], *self._allowed)  # removes round-off only
        self.is_time = np.array([name == START_TIME for name in self.names])
        self.latest_start = float(self.domain.fixed.get(START_TIME, self.high[self.is_time].max(initial=-np.inf)))
        self.is_date = self.is_time | np.isin(self.names, schedule_dates(model))
        self.is_log = (self.low > 0) & (self.high >= _LOG_RATIO * self.low) & ~self.is_date
        self._origin = self._warped(self.low)
        self.width = self._warped(self.high) - self._origin
        self.constraints = {**model.constraints, **self.domain.space.constraints}
        if len(self.constraints) < len(model.constraints) + len(self.domain.space.constraints):
            self.constraints |= {f"{label} (of the model)": item for label, item in model.constraints.items()}

    def values(self, points: np.ndarray) -> np.ndarray:
        warped = self._origin + self.width * points
        values = np.exp(warped, out=warped, where=self.is_log)
        values = np.where(np.abs(points - 0.5) <= 0.5, values.clip(self.low, self.high), values.clip(*self._allowed))
        return np.where(points == 0, self.low, np.where(points == 1, self.high, values))

    def widened(self) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates of bounds three times as far apart, as far as signs, allowed ranges and the data permit."""
        least = np.where((self.low >= 0) & ~self.is_date, np.maximum(self._allowed[0], 0), self._allowed[0])
        most = np.where(self.is_time, self.high, self._allowed[1])
        with np.errstate(divide="ignore"):
            low, high = ((self._warped(end) - self._origin) / self.width for end in (least, most))
        return low.clip(-1, 0), high.clip(1, 2)

    def points(self, values: np.ndarray) -> np.ndarray:
        return ((self._warped(values) - self._origin) / self.width).clip(0, 1)

    def stretch(self, values: np.ndarray) -> np.ndarray:
        """The derivative of each value in its coordinate."""
        return self.width * np.where(self.is_log, values, 1.0)

    def bounds_reached(self, point: np.ndarray) -> dict[str, str]:
        sides = np.select([point < _ON_BOUND, point > 1 - _ON_BOUND], ["lower", "upper"], "")
        return {name: str(side) for name, side in zip(self.names, sides, strict=True) if side}

    def inputs(self, model: Model, values: np.ndarray) -> Inputs:
        """Values inside the bounds need no further check."""
        return Inputs(model, self.domain.fixed, dict(zip(self.keys, np.ascontiguousarray(values.T), strict=False)))

    def drawn_starts(
        self, starts: object, seed: int, keeps_constraints: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """The values to start from: a Latin hypercube on the search's own scales."""
        if (count := whole_number("starts", starts)) > MAX_STARTS:
            raise InputError(f"starts is {count:,} and the limit is {MAX_STARTS:,}; a few hundred usually suffice")
        spread = list(self.priors.values())
        for i in np.flatnonzero(self.is_log & [prior.family == "uniform" for prior in spread]):
            spread[i] = distribution("log-uniform", low=self.low[i], high=self.high[i])
        space = Space({f"x{i}": prior for i, prior in enumerate(spread)})

        def drawn(size: int) -> np.ndarray:
            columns = latin_hypercube(space, size, seed=seed).data_vars.values()
            return np.stack([column.values for column in columns], axis=1).clip(self.low, self.high)

        # Rows that break a constraint are redrawn. If too few draws keep it, the search pulls the rest inside.
        values = drawn(count)
        if (broken := np.flatnonzero(~keeps_constraints(values))).size:
            spares = drawn(min(_SPARE_STARTS * broken.size, MAX_STARTS))
            spares = spares[keeps_constraints(spares)][: broken.size]
            values[broken[: len(spares)]] = spares
        return values

    def margins(self, values: np.ndarray, options: Options) -> tuple[np.ndarray, np.ndarray]:
        """The constraints' margins as [point, margin], and their derivatives in the values."""
        slopes = np.zeros((len(values), 0, len(self.names)))
        if not self.constraints:
            return slopes[:, :, 0], slopes
        arrays, shared = engine_inputs(self.inputs(self.model, values))
        signature = ("margins", self.keys, frozenset(arrays), shared, tuple(self.constraints.values()))
        function = functools.partial(_margins, self.model, tuple(self.constraints.values()), self.keys)
        compiled = cached(
            self.model, signature, lambda: BatchFunction(function, default_inputs(self.model, arrays), shared, 64)
        )
        found = compiled(arrays, options).values
        slopes = np.zeros((*found["margins"].shape, len(self.names)))
        slopes[:, :, : len(self.keys)] = found["slopes"]
        return np.array(found["margins"]), slopes

    def margin_labels(self) -> list[str]:
        """The constraint that each margin belongs to."""

        def margins() -> list[jax.Array]:
            p = self.domain.bind(dict(zip(self.keys, self.low, strict=False)))
            return [jnp.asarray(constraint(p)) for constraint in self.constraints.values()]

        shapes = jax.eval_shape(margins)
        return [label for label, shape in zip(self.constraints, shapes, strict=True) for _ in range(shape.size)]

    def _warped(self, values: np.ndarray) -> np.ndarray:
        return np.log(values, out=np.array(values, float), where=self.is_log)

    def given_starts(self, given: Mapping[str, object]) -> np.ndarray:
        columns = {
            name if name in self.names else canonical_key(self.model, name): np.ravel(real_array(value, repr(name)))
            for name, value in by_label(self.model, given).items()
        }
        if set(columns) != set(self.names) or not all(column.size for column in columns.values()):
            raise InputError(f"starts must be a number, or give values for exactly {', '.join(map(repr, self.names))}")
        check_lengths(columns)
        for name, low, high in zip(self.names, self.low, self.high, strict=True):
            check_range(name, columns[name], (low, high))
        return np.stack([columns[name] for name in self.names], axis=1)


def fitted_priors(prefix: str, given: Mapping[str, object]) -> dict[str, Distribution]:
    """The distributions of those scale factors or noise parameters that are given as ranges."""
    priors = {}
    for name, item in given.items():
        if item is None or isinstance(item, numbers.Real):
            continue
        try:
            priors[prefix + name] = prior = as_distribution(item)
        except InputError as error:
            raise InputError(f"the range of {prefix + name!r}: {error}") from None
        if prior.support()[0] < 0:
            raise InputError(f"{prefix + name!r} cannot be negative; raise its lower bound, or truncate it")
    return priors


def search_range(name: str, prior: Distribution) -> tuple[float, float]:
    if prior.discrete:
        raise InputError(f"{name!r} has a discrete distribution, which has no gradient; give a continuous one")
    low, high = prior.support()
    if not (np.isfinite(low) and np.isfinite(high)):
        low, high = prior.ppf(np.array([_TAIL, 1 - _TAIL]))
    if not low < high:
        raise InputError(f"{name!r} has no range to search; widen it, or fix it with parameters=")
    return float(low), float(high)


def _margins(
    model: Model, constraints: tuple[Callable, ...], keys: tuple[str, ...], inputs: dict
) -> dict[str, jax.Array]:
    def margins(values: jax.Array) -> jax.Array:
        p = bind_with_elements(model, inputs | dict(zip(keys, values, strict=True)))
        found = [jnp.ravel(jnp.asarray(constraint(p))) for constraint in constraints]
        return jnp.concatenate([jnp.where(item, 1.0, -1.0) if item.dtype == bool else item for item in found])

    values = jnp.stack([inputs[key] for key in keys])
    return dict(margins=margins(values), slopes=jax.jacfwd(margins)(values))
