"""What a search minimises or holds down: a quantile of R0, or the mean number of infections."""

import dataclasses
import math

import numpy as np

from hivjax.dynamics import timeless_outputs
from hivjax.engine.options import Options
from hivjax.engine.problem import Runs
from hivjax.interventions.derived_models import COUNT
from hivjax.interventions.levers import Arm
from hivjax.model.inputs import Inputs
from hivjax.runs.runner import Runner

_SUBSET_R0_DRAWS, _SUBSET_TAIL_DRAWS = 1000, 40
_SUBSET_RUNS = 64
_FAILED_R0 = 1e6  # finite, so that a search can still step back from it


class Measure:
    """A number that depends on a point of the levers' box."""

    tolerance = 1e-12  # changes smaller than this share of its scale are noise
    floor: float | None = None  # if set, searches follow log(value + floor), which is closer to linear

    def value(self, point: np.ndarray) -> float:
        """What the search follows. It may be smoothed."""
        raise NotImplementedError

    def gradient(self, point: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def exact(self, point: np.ndarray) -> float:
        """What an answer is judged by."""
        return self.value(point)

    def on_subset(self) -> "Measure":
        """The same on a subset of the draws, used to rank the starts."""
        return self


class R0Quantile(Measure):
    """The value that R0 stays at or under in a share `probability` of the draws. A failed draw counts as above.

    That order statistic has a kink wherever two draws swap places, so searches follow a weighted mean of its
    neighbours (a kernel quantile estimator; Sheather and Marron 1990). Only those few draws need a gradient.
    """

    floor = 0.1

    def __init__(self, arm: Arm, probability: float, options: Options) -> None:
        self.arm, self.probability, self.options = arm, probability, options
        self.size = size = arm.draws.size or 1
        self.rank = next(k for k in range(max(int(probability * size) - 1, 1), size + 1) if k / size >= probability) - 1
        reach = min(int(3 * math.sqrt(size * probability * (1 - probability))), self.rank, size - 1 - self.rank)
        self.first, self.last = self.rank - reach, self.rank + reach
        self.weights = 1 - (np.arange(-reach, reach + 1) / (reach + 1)) ** 2
        self.weights /= self.weights.sum()
        self.tolerance = 1e-5 if size > 1 else 1e-12 if options.period is None else 1e-9
        self._latest: tuple[bytes, np.ndarray, np.ndarray] = (b"", np.zeros(0), np.zeros(0))

    def runs(self, point: np.ndarray) -> Runs:
        return timeless_outputs.evaluate(self.arm.at(point), ("R0",), self.options)

    def value(self, point: np.ndarray) -> float:
        return float(self.weights @ np.minimum(self._neighbours(point)[1], _FAILED_R0))

    def exact(self, point: np.ndarray) -> float:
        return float(self._neighbours(point)[1][self.rank - self.first])

    def gradient(self, point: np.ndarray) -> np.ndarray:
        inputs = self.arm.at(point, self._neighbours(point)[0])
        slopes = timeless_outputs.derivatives(inputs, ("R0",), self.arm.keys, self.options)[1]["R0"]
        return self.weights @ np.where(np.isfinite(slopes), slopes, 0.0) * self.arm.levers.slopes(point)

    def on_subset(self) -> Measure:
        size = max(_SUBSET_R0_DRAWS, int(_SUBSET_TAIL_DRAWS / min(self.probability, 1 - self.probability)))
        return R0Quantile(self.arm.thinned(size), self.probability, self.options) if self.size > 2 * size else self

    def _neighbours(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The draws whose ranks are near the quantile's, in order, and their R0."""
        if self._latest[0] != point.tobytes():
            r0 = self.runs(point).values["R0"]
            upper = np.argpartition(r0, self.first)[self.first :]  # NaN sorts last
            rows = upper[np.argpartition(r0[upper], self.last - self.first)[: len(self.weights)]]
            rows = rows[np.argsort(r0[rows])]
            self._latest = point.tobytes(), rows, np.where(np.isnan(r0[rows]), np.inf, r0[rows])
        return self._latest[1:]


class MeanInfections(Measure):
    """Infections between the runner's two times, averaged over the draws.

    A draw that fails under a mix counts as averting nothing: leaving it out would reward mixes that make runs fail.
    """

    def __init__(self, arm: Arm, runner: Runner, baseline: np.ndarray) -> None:
        self.arm, self.runner, self.baseline = arm, runner, baseline
        self.floor, self.tolerance = 1e-6 * abs(baseline.mean()) + runner.options.atol, runner.options.rtol / 10
        self._latest = (b"", math.nan)

    def value(self, point: np.ndarray) -> float:
        if self._latest[0] != point.tobytes():
            counts = infections(self.runner, self.arm.at(point))
            self._latest = point.tobytes(), float(np.where(np.isfinite(counts), counts, self.baseline).mean())
        return self._latest[1]

    def gradient(self, point: np.ndarray) -> np.ndarray:
        slopes = self.runner.derivatives(self.arm.at(point), self.arm.keys)[1][COUNT]
        slopes = slopes[:, -1] - slopes[:, 0]
        return np.where(np.isfinite(slopes), slopes, 0.0).mean(axis=0) * self.arm.levers.slopes(point)

    def on_subset(self) -> Measure:
        if len(self.baseline) <= 2 * _SUBSET_RUNS:
            return self
        return MeanInfections(self.arm.thinned(_SUBSET_RUNS), self.runner, self.baseline[:_SUBSET_RUNS])


def infections(runner: Runner, inputs: Inputs) -> np.ndarray:
    """Each draw's infections between the runner's first and last times. NaN where the run failed."""
    counts = runner.run(dataclasses.replace(inputs, model=runner.model)).values[COUNT]
    return counts[:, -1] - counts[:, 0]
