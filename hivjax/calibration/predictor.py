"""What a model predicts for each row of data, and the derivatives of that."""

import functools
import numbers
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np

from hivjax.calibration.targets import Source, Target
from hivjax.calibration.unknowns import SCALE, Unknowns
from hivjax.engine.options import Options
from hivjax.engine.problem import Runs
from hivjax.model.model import Model, cached
from hivjax.model.running_totals import with_totals
from hivjax.model.types import Batch
from hivjax.model.values import START_TIME, Values, element_name
from hivjax.runs.runner import Runner
from hivjax.runs.sensitivities import Sums, gain_in_reverse

BySeries = list[np.ndarray]


class Predictor:
    def __init__(self, unknowns: Unknowns, targets: list[Target], options: Options) -> None:
        self.unknowns, self.targets = unknowns, targets
        integrated = tuple(dict.fromkeys(item.source for item in targets if item.is_integrated))
        self.model = model = unknowns.model
        if integrated:
            self.model = cached(model, ("totals", integrated), lambda: _with_totals(model, integrated))
        self.sources = [(_total_name(item.source), ()) if item.is_integrated else item.source for item in targets]
        start = unknowns.latest_start
        edges = [np.maximum([item.opens, item.closes], start) for item in targets]  # round-off can put one before it
        times = np.unique(np.concatenate(edges, axis=1))
        self.edges = [np.searchsorted(times, pair) for pair in edges]
        self.runner = Runner.read(
            self.model,
            times,
            {START_TIME: start} | unknowns.domain.fixed,
            [name for name, _ in self.sources],
            options.for_runs,
        )
        closing = np.concatenate([self.runner.times[closes] for _, closes in self.edges]) - start
        sweeps = float(closing.sum() / (closing.max() or 1.0))
        self._each_row = Sums(self._row_weights, len(closing), sweeps, len(closing))
        whole = Sums(self._row_weights, 1, 1.0, len(times))
        self._rows_in_reverse, self.has_quick_gradient = (
            gain_in_reverse(self.runner, len(unknowns.keys), sums) > 0 for sums in (self._each_row, whole)
        )

    def predict(self, values: np.ndarray) -> tuple[Runs, list[np.ndarray]]:
        """For each series, predictions as [point, row]."""
        runs = self.runner.run(self.unknowns.inputs(self.model, values), quiet=True)
        return runs, [self._scale(i, values) * self._rows(i, runs.values) for i in range(len(self.targets))]

    def linearise(self, values: np.ndarray) -> tuple[Runs, list[np.ndarray], list[np.ndarray]]:
        """The predictions, and their derivatives as [point, row, unknown]."""
        names, keys = self.unknowns.names, self.unknowns.keys
        inputs, predictions, jacobians = self.unknowns.inputs(self.model, values), [], []
        if self._rows_in_reverse:
            runs, by_row = self.runner.derivatives_of_sums(inputs, keys, self._each_row, quiet=True)
            slopes = self._by_series(by_row)
        else:
            runs, by_output = self.runner.derivatives(inputs, keys, quiet=True)
            slopes = [self._rows(i, by_output) for i in range(len(self.targets))]
        for i, target in enumerate(self.targets):
            scale, unscaled = self._scale(i, values), self._rows(i, runs.values)
            jacobian = np.zeros((*unscaled.shape, len(names)))
            jacobian[:, :, : len(keys)] = scale[:, :, None] * slopes[i]
            if SCALE + target.name in names:
                jacobian[:, :, names.index(SCALE + target.name)] = unscaled
            predictions.append(scale * unscaled)
            jacobians.append(jacobian)
        return runs, predictions, jacobians

    def gradient(
        self, values: np.ndarray, slopes_of: Callable[[BySeries, np.ndarray], BySeries]
    ) -> tuple[Runs, BySeries, np.ndarray]:
        """The predictions, and a loss's gradient. `slopes_of(predictions, points)` gives its slope in each."""
        names, keys, series = self.unknowns.names, self.unknowns.keys, range(len(self.targets))

        def predicted(outputs: Batch, points: np.ndarray) -> BySeries:
            return [self._scale(i, values[points]) * self._rows(i, outputs) for i in series]

        def weights(outputs: Batch, points: np.ndarray) -> Batch:
            slopes = slopes_of(predicted(outputs, points), points)
            return self._spread([(self._scale(i, values[points]) * slopes[i])[:, None] for i in series])

        sums, points = Sums(weights, 1, 1.0, len(self.runner.times)), np.arange(len(values))
        runs, found = self.runner.derivatives_of_sums(self.unknowns.inputs(self.model, values), keys, sums, quiet=True)
        gradient, predictions = np.zeros(values.shape), predicted(runs.values, points)
        gradient[:, : len(keys)] = found[:, 0]
        for i, slope in enumerate(slopes_of(predictions, points)):
            if (scale := SCALE + self.targets[i].name) in names:
                gradient[:, names.index(scale)] = (slope * self._rows(i, runs.values)).sum(axis=1)
        return runs, predictions, gradient

    def _row_weights(self, outputs: Batch, points: np.ndarray) -> Batch:
        return self._spread([it.swapaxes(1, 2) for it in self._by_series(np.eye(self._each_row.count)[None])])

    def _by_series(self, by_row: np.ndarray) -> BySeries:
        return np.split(by_row, np.cumsum([len(closes) for _, closes in self.edges])[:-1], axis=1)

    def _spread(self, weights: Sequence[np.ndarray]) -> Batch:
        """The transpose of `_rows`: from each series' weights [point, sum, row] to those of the outputs."""
        spread = {name: np.zeros((*weights[0].shape[:2], *self.runner.shape(name))) for name in self.runner.timed}
        for i, ((name, element), (opens, closes)) in enumerate(zip(self.sources, self.edges, strict=True)):
            series, by_row = np.moveaxis(spread[name], (0, 1, 2), (-1, -2, -3))[element], weights[i].T
            np.add.at(series, closes, by_row)
            if self.targets[i].observed.interval:
                np.subtract.at(series, opens, by_row)
        return spread

    def _rows(self, i: int, outputs: dict) -> np.ndarray:
        (name, element), (opens, closes) = self.sources[i], self.edges[i]
        series = outputs[name][:, :, *element]
        return series[:, closes] - series[:, opens] if self.targets[i].observed.interval else series[:, closes]

    def _scale(self, i: int, values: np.ndarray) -> np.ndarray:
        given = self.targets[i].observed.scale
        if given is None or isinstance(given, numbers.Real):
            return np.full((1, 1), 1.0 if given is None else float(given))
        return values[:, [self.unknowns.names.index(SCALE + self.targets[i].name)]]


def _total_name(source: Source) -> str:
    return "running total of " + element_name(*source).replace("[", "(").replace("]", ")")


def _with_totals(model: Model, sources: tuple[Source, ...]) -> Model:
    def value(name: str, element: tuple[int, ...], t: float, y: Values, p: Values) -> jnp.ndarray:
        return jnp.asarray(y[name] if name in model.states else model.outputs[name](t, y, p), float)[element]

    return with_totals(model, {_total_name(source): functools.partial(value, *source) for source in sources})
