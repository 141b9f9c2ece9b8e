"""What a model predicts for each row of data, and the derivatives of that."""

import functools
import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np

from hivjax.calibration.targets import Target
from hivjax.calibration.unknowns import SCALE, Unknowns
from hivjax.engine.options import Options
from hivjax.engine.problem import Runs
from hivjax.model.model import Model, cached
from hivjax.model.running_totals import with_totals
from hivjax.model.values import START_TIME, Values, element_name
from hivjax.runs.runner import Runner

Source = tuple[str, tuple[int, ...]]  # an output, and one of its elements


class Predictor:
    def __init__(self, unknowns: Unknowns, targets: list[Target], fixed: dict[str, Any], options: Options) -> None:
        self.unknowns, self.targets, self.fixed = unknowns, targets, fixed
        integrated = tuple(dict.fromkeys((item.output, item.element) for item in targets if item.is_integrated))
        model = unknowns.model
        self.model = (
            cached(model, ("totals", integrated), lambda: _with_totals(model, integrated)) if integrated else model
        )
        self.sources = [
            (_total_name((item.output, item.element)), ()) if item.is_integrated else (item.output, item.element)
            for item in targets
        ]
        start = unknowns.latest_start
        edges = [np.maximum([item.opens, item.closes], start) for item in targets]  # round-off can put one before it
        times = np.unique(np.concatenate(edges, axis=1))
        self.edges = [np.searchsorted(times, pair) for pair in edges]
        self.runner = Runner.read(
            self.model, times, {START_TIME: start} | fixed, [name for name, _ in self.sources], options
        )

    def predict(self, values: np.ndarray) -> tuple[Runs, list[np.ndarray]]:
        """For each series, predictions as [point, row]."""
        runs = self.runner.run(self.unknowns.inputs(self.model, self.fixed, values))
        return runs, [self._scale(i, values) * self._rows(i, runs.values) for i in range(len(self.targets))]

    def linearise(self, values: np.ndarray) -> tuple[Runs, list[np.ndarray], list[np.ndarray]]:
        """The predictions, and their derivatives as [point, row, unknown]."""
        names, keys = self.unknowns.names, self.unknowns.keys
        runs, slopes = self.runner.derivatives(self.unknowns.inputs(self.model, self.fixed, values), keys)
        predictions, jacobians = [], []
        for i, target in enumerate(self.targets):
            scale, unscaled = self._scale(i, values), self._rows(i, runs.values)
            jacobian = np.zeros((*unscaled.shape, len(names)))
            jacobian[:, :, : len(keys)] = scale[:, :, None] * self._rows(i, slopes)
            if SCALE + target.name in names:
                jacobian[:, :, names.index(SCALE + target.name)] = unscaled
            predictions.append(scale * unscaled)
            jacobians.append(jacobian)
        return runs, predictions, jacobians

    def _rows(self, i: int, outputs: dict[str, Any]) -> np.ndarray:
        (name, element), (opens, closes) = self.sources[i], self.edges[i]
        course = outputs[name][:, :, *element]
        return course[:, closes] - course[:, opens] if self.targets[i].observed.interval else course[:, closes]

    def _scale(self, i: int, values: np.ndarray) -> np.ndarray:
        given = self.targets[i].observed.scale
        if given is None or isinstance(given, numbers.Real):
            return np.full((1, 1), 1.0 if given is None else float(given))
        return values[:, [self.unknowns.names.index(SCALE + self.targets[i].name)]]


def _total_name(source: Source) -> str:
    return "running total of " + element_name(*source).replace("[", "(").replace("]", ")")


def _with_totals(model: Model, sources: tuple[Source, ...]) -> Model:
    def value(name: str, element: tuple[int, ...], t: Any, y: Values, p: Values) -> Any:
        return jnp.asarray(y[name] if name in model.states else model.outputs[name](t, y, p), float)[element]

    return with_totals(model, {_total_name(source): functools.partial(value, *source) for source in sources})
