"""The quantity that a profile holds fixed: one of the unknowns, or something derived from them."""

import dataclasses

import numpy as np

from hivjax.calibration.levenberg_marquardt import Array, FeasibleSet, Quadratic, descend
from hivjax.calibration.objective import Objective
from hivjax.dynamics import timeless_outputs
from hivjax.errors import InputError, unknown_name
from hivjax.model.elements import locate, name_of
from hivjax.runs.runner import Runner

_NEAR_THRESHOLD = (0.8, 1.0, 1.25, 1.5, 2.0)  # values of R0 that every profile of it visits
_WIDEST_RATIO = 1e9  # a derived quantity is followed no further than this factor from its estimate


class Coordinate:
    """An unknown. A position is its coordinate in the search."""

    def __init__(self, objective: Objective, name: str) -> None:
        self.objective, self.column = objective, objective.unknowns.names.index(name)
        self.is_log = bool(objective.unknowns.is_log[self.column])
        self.landmarks = np.zeros(0)

    def values(self, positions: Array) -> Array:
        unknowns = self.objective.unknowns
        return unknowns.values(np.repeat(positions[:, None], len(unknowns.names), axis=1))[:, self.column]

    def extent(self, points: Array) -> tuple[float, float]:
        return _extent(self, points) if self.objective.unknowns.constraints else (0.0, 1.0)

    def linearise(self, points: Array) -> tuple[Array, Array]:
        return points[:, self.column], np.tile(np.eye(points.shape[1])[self.column], (len(points), 1))

    def region(self, positions: Array) -> FeasibleSet:
        region = self.objective.region(len(positions))
        region.low[:, self.column] = region.high[:, self.column] = positions
        return region


class Derived:
    """R0 or an endemic value. A position is its asinh, which is a logarithm except close to zero."""

    def __init__(self, objective: Objective, name: str, best: Array) -> None:
        self.objective, (self.output, self.element) = objective, locate(objective.unknowns.model, name, scalar=True)
        self.runner = Runner.read(objective.unknowns.model, None, objective.fixed, [self.output], objective.options)
        estimate = self._with_slopes(best[None])[0].item()
        if not np.isfinite(estimate):
            raise InputError(f"{name} is not finite at the best fit, so it has no profile; check the estimates")
        # R0 matters near 1 whatever its estimate, so its scale stays logarithmic that far down.
        self.unit = 1e-3 * ((min(abs(estimate), 1.0) if self.output == "R0" else abs(estimate)) or 1.0)
        self.limit = np.arcsinh(_WIDEST_RATIO * (abs(estimate) or 1.0) / self.unit)
        self.is_log = estimate > 0
        self.landmarks = np.arcsinh(np.array(_NEAR_THRESHOLD if self.output == "R0" else []) / self.unit)

    def values(self, positions: Array) -> Array:
        return self.unit * np.sinh(positions)

    def extent(self, points: Array) -> tuple[float, float]:
        low, high = _extent(self, points)
        return max(low, -self.limit), min(high, self.limit)

    def linearise(self, points: Array) -> tuple[Array, Array]:
        value, slopes = self._with_slopes(points)
        with np.errstate(invalid="ignore"):
            return np.arcsinh(value / self.unit), slopes / np.hypot(value, self.unit)[:, None]

    def region(self, positions: Array) -> FeasibleSet:
        def margins(points: Array, rows: Array) -> tuple[Array, Array]:
            (position, slope), (others, slopes) = self.linearise(points), self.objective.margins(points)
            return np.column_stack([position - positions[rows], others]), np.concatenate([slope[:, None], slopes], 1)

        return dataclasses.replace(self.objective.region(len(positions)), margins=margins, equalities=1)

    def _with_slopes(self, points: Array) -> tuple[Array, Array]:
        unknowns = self.objective.unknowns
        values = unknowns.values(points)
        at: tuple = (slice(None), *self.element)
        runs, found = self.runner.derivatives(unknowns.inputs(unknowns.model, values), unknowns.keys, quiet=True)
        slopes = np.zeros(values.shape)
        slopes[:, : len(unknowns.keys)] = found[self.output][at]
        return runs.values[self.output][at], slopes * unknowns.stretch(values)


def read_name(objective: Objective, name: object) -> str:
    """The canonical spelling of something that can be profiled."""
    unknowns = objective.unknowns
    if not isinstance(name, str):
        raise InputError(f"profile takes one name, such as 'R0', not {name!r}")
    if name in unknowns.names:
        return name
    if name in objective.noise_priors:
        raise InputError(f"{name!r} is a noise parameter, which has no profile; fit.posterior() gives its interval")
    whole, element = locate(unknowns.model, name)
    derived = timeless_outputs.names(unknowns.model)
    if whole in derived:
        timeless_outputs.check(unknowns.model, (whole,), objective.options)
    elif name_of(unknowns.model, whole, element) not in unknowns.names:
        if whole in unknowns.model.parameters:
            raise InputError(f"{name!r} was not fitted, so it has no profile; add it to the space")
        raise InputError(unknown_name("fitted parameter or derived quantity", name, (*unknowns.names, *derived)))
    return name_of(unknowns.model, whole, element)


def _extent(quantity: Coordinate | Derived, points: Array) -> tuple[float, float]:
    """The least and the greatest position that the bounds and constraints allow, searched for from `points`."""

    def farthest(sign: int) -> float:
        def local(points: Array) -> Quadratic:
            position, slope = quantity.linearise(points)
            usable = np.isfinite(position) & np.isfinite(slope).all(axis=1)
            loss, gradient = np.where(usable, -sign * position, np.inf), np.where(usable[:, None], -sign * slope, 0)
            return Quadratic(loss, gradient, np.zeros((*slope.shape, slope.shape[1])))

        found = descend(local, quantity.objective.region(len(points)), points, lambda loss: 1e-6 + 0 * loss, 40)
        return -sign * found.loss.min()

    return farthest(-1), farthest(1)
