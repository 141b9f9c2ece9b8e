"""A calibration's loss as a function of its unknowns, and the minimisation of that loss."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from hivjax.calibration.levenberg_marquardt import SAME_OPTIMUM, Array, FeasibleSet, Minima, Quadratic, descend
from hivjax.calibration.losses import NO_NOISE, Terms
from hivjax.calibration.predictor import Predictor
from hivjax.calibration.targets import Target
from hivjax.calibration.unknowns import NOISE, Unknowns, fitted_priors, search_range
from hivjax.engine.options import Options
from hivjax.engine.problem import Runs
from hivjax.model.values import CONSTRAINT_SLACK
from hivjax.sampling.distributions import distribution

_ITERATIONS = 300
_ROUNDINGS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-7)  # the corners of "mape" are sharpened in these stages
_QUICK_ROUNDINGS = (2e-3, 5e-5)
_NUMBERS_PER_BLOCK = 2**23


class Misfit(NamedTuple):
    """The loss near some values of the unknowns. The lists have one item for each series."""

    local: Quadratic
    runs: Runs
    predictions: list[Array]
    jacobians: list[Array]
    noise: list[Array]


class Objective:
    def __init__(self, unknowns: Unknowns, targets: list[Target], options: Options) -> None:
        self.unknowns, self.targets, self.fixed, self.options = unknowns, targets, unknowns.domain.fixed, options
        self.predictor = Predictor(unknowns, targets, options)
        self.is_likelihood = all(target.loss.is_likelihood for target in targets)
        self.row_count = sum(target.values.size for target in targets)
        noise = {target.name: target.observed.noise for target in targets}
        for target in targets:
            if target.loss.noise_meaning and noise[target.name] is None:
                low, high = target.loss.noise_range()
                noise[target.name] = distribution("log-uniform", low=low, high=high)
        self.noise_priors = fitted_priors(NOISE, noise)
        self.noise_ranges: dict[str, tuple[float, float]] = {}
        for target in targets:
            if (prior := self.noise_priors.get(name := NOISE + target.name)) is not None:
                low, high = search_range(name, prior)
                if prior.support()[0] <= 0:  # searched only as far down as the loss's own least noise
                    low = min(target.loss.noise_range()[0], high / 1000)
                self.noise_ranges[name] = low, high
        # The loss of predictions that are off by the solver's error alone, for data that can be fitted exactly.
        self._floor = sum(
            target.loss.terms(target.values[None] * (1 + 10 * options.rtol), NO_NOISE).loss.sum()
            for target in targets
            if not target.loss.is_likelihood
        )

    def resolution(self, loss: Any) -> Any:
        """How far apart two losses must be to count as different optima."""
        return 0.01 + 0 * loss if self.is_likelihood else 1e-3 * np.abs(loss) + self._floor + 1e-300

    def measure(self, values: Array, rounding: float = 0.0, noise: dict[str, Array] | None = None) -> Misfit:
        """The loss and its derivatives in the values. Noise parameters that are not given take their best values."""
        runs, predictions, jacobians = self.predictor.linearise(values)
        loss, gradient = np.zeros(len(values)), np.zeros(values.shape)
        curvature, used = np.zeros((*values.shape, values.shape[1])), []
        with np.errstate(all="ignore"):
            for target, predicted, jacobian in zip(self.targets, predictions, jacobians, strict=True):
                used.append(self.noise_of(target, predicted, noise or {}))
                terms = target.loss.terms(predicted, used[-1], rounding)
                loss += terms.loss.sum(axis=1)
                gradient += (terms.slope[:, None, :] @ jacobian)[:, 0]
                curvature += jacobian.transpose(0, 2, 1) @ (terms.weight[:, :, None] * jacobian)
            failed = ~np.isfinite(loss + gradient.sum(axis=1) + 1e30 * curvature.sum(axis=(1, 2)))
        loss[failed], gradient[failed], curvature[failed] = np.inf, 0.0, 0.0
        return Misfit(Quadratic(loss, gradient, curvature), runs, predictions, jacobians, used)

    def measure_slope(self, values: Array, noise: dict[str, Array]) -> Misfit:
        """`measure`, but with no curvature and no Jacobians if the gradient alone costs less."""
        if not self.predictor.has_quick_gradient:
            return self.measure(values, noise=noise)

        def terms(predictions: list[Array], rows: Array | slice) -> list[Terms]:
            given = {name: value[rows] for name, value in noise.items()}
            pairs = zip(self.targets, predictions, strict=True)
            return [target.loss.terms(it, self.noise_of(target, it, given)) for target, it in pairs]

        with np.errstate(all="ignore"):
            runs, predictions, gradient = self.predictor.gradient(
                values, lambda predictions, rows: [it.slope for it in terms(predictions, rows)]
            )
            loss = np.sum([it.loss.sum(axis=1) for it in terms(predictions, slice(None))], axis=0)
            used = [self.noise_of(target, it, noise) for target, it in zip(self.targets, predictions, strict=True)]
        failed = ~np.isfinite(loss + gradient.sum(axis=1))
        loss[failed], gradient[failed] = np.inf, 0.0
        return Misfit(
            Quadratic(loss, gradient, np.zeros((*values.shape, values.shape[1]))), runs, predictions, [], used
        )

    def noise_of(self, target: Target, predicted: Array, given: dict[str, Array]) -> Array:
        name = NOISE + target.name
        if name in given:
            return given[name][:, None]
        if name in self.noise_ranges:
            return target.loss.best_noise(predicted, *self.noise_ranges[name])
        fixed = target.observed.noise
        return np.full((1, 1), float(fixed)) if isinstance(fixed, numbers.Real) else NO_NOISE

    def local(self, points: Array, rounding: float = 0.0) -> Quadratic:
        """The loss and its derivatives in the search's coordinates."""
        values = self.unknowns.values(points)
        block = max(_NUMBERS_PER_BLOCK // (self.row_count * values.shape[1]), 1)
        parts = [self.measure(values[first : first + block], rounding).local for first in range(0, len(values), block)]
        loss, gradient, curvature = map(np.concatenate, zip(*parts, strict=True))
        stretch = self.unknowns.stretch(values)
        return Quadratic(loss, gradient * stretch, curvature * stretch[:, :, None] * stretch[:, None, :])

    def margins(self, points: Array, rows: Array | None = None) -> tuple[Array, Array]:
        values = self.unknowns.values(points)
        margins, slopes = self.unknowns.margins(values, self.options)
        return margins, slopes * self.unknowns.stretch(values)[:, None, :]

    def keeps_constraints(self, values: Array) -> Array:
        return np.all(self.unknowns.margins(values, self.options)[0] >= -CONSTRAINT_SLACK, axis=1)

    def region(self, size: int) -> FeasibleSet:
        shape = (size, len(self.unknowns.names))
        return FeasibleSet(np.zeros(shape), np.ones(shape), self.margins)

    def minimise(self, region: FeasibleSet, starts: Array, racing: bool = False, effort: float = 1.0) -> Minima:
        """An `effort` under 1 allows fewer steps and stops sooner."""

        def tolerance(loss: Array) -> Array:
            return self.resolution(loss) / (SAME_OPTIMUM * effort)

        iterations = int(effort * _ITERATIONS)
        if all(target.loss_name != "mape" for target in self.targets):
            return descend(self.local, region, starts, tolerance, iterations, racing)
        for rounding in _ROUNDINGS if effort >= 1 else _QUICK_ROUNDINGS:
            found = descend(lambda points: self.local(points, rounding), region, starts, tolerance, iterations, racing)  # noqa: B023
            starts = found.points
        return found._replace(loss=np.where(np.isfinite(found.loss), self.local(starts).loss, np.inf))
