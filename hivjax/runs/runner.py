"""Runs a model on batches of parameters. Every analysis gets its numbers here."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hivjax.dynamics import timeless_outputs
from hivjax.engine.binding import engine_inputs, problem_for
from hivjax.engine.forward_sensitivities import CHANGE, DIRECTION, tangent_problem
from hivjax.engine.integrate import integrate
from hivjax.engine.options import Options
from hivjax.engine.problem import Problem, Runs, join_runs
from hivjax.errors import require_memory
from hivjax.model.inputs import Inputs, check_constraints, current_values, override, read_inputs
from hivjax.model.model import Model, axes_of, cached
from hivjax.model.values import OFFSET, START_TIME
from hivjax.runs import request

Derivatives = dict[str, np.ndarray]  # by output: [sample, (time), ..., parameter]

_TANGENTS_PER_BATCH = 2**22  # numbers that one batch of directions may return


class Runner:
    """A checked request for some outputs of a model. Nothing runs until `run` or `derivatives`.

    Neither warns of failed runs, so that a caller with many batches can warn once.
    """

    def __init__(self, model: Model, times: Any, parameters: Any, outputs: Any, options: Options) -> None:
        self.model, self.options, self.given = model, options, read_inputs(model, parameters, constrained=False)
        self.outputs = request.read_outputs(model, outputs)
        self.timed = request.over_time(model, self.outputs)
        self.timeless = tuple(name for name in self.outputs if name not in self.timed)
        if self.timed:
            request.require_times(times, self.timed)
        self.times = np.zeros(0) if times is None else request.read_times(times)
        if self.timeless:
            timeless_outputs.check(model, self.timeless)

    def dims(self, name: str) -> tuple[str, ...]:
        """The axes of an output in one run."""
        if name in self.timed:
            return ("time", *axes_of(self.model, name))
        return axes_of(self.model, source) if (source := timeless_outputs.shaped_like(name)) else ()

    def shape(self, name: str) -> tuple[int, ...]:
        if name in self.timed:
            return (len(self.times), *self.model.shapes[name])
        return self.model.shapes[source] if (source := timeless_outputs.shaped_like(name)) else ()

    @property
    def numbers_per_run(self) -> int:
        return sum(math.prod(self.shape(name)) for name in self.outputs)

    def require_memory(self, runs: int, numbers_each: int = 0) -> None:
        """Refuse to keep the outputs of `runs` runs, and further numbers for each, if they do not fit."""
        size = 8.0 * runs * (self.numbers_per_run + numbers_each + 2)
        require_memory(size, f"keeping {runs:,} runs", "keep fewer outputs, times or samples, or sweep into a store")

    def inputs(self, varied: Any = None, constrained: bool = True) -> Inputs:
        """The call's parameters with `varied` on top, checked. R0 and constraints see the runs' start time too."""
        inputs = self.given
        if varied is not None:
            inputs = read_inputs(self.model, override(inputs.changes, varied), constrained=False)
        if START_TIME not in inputs.varied:
            inputs = dataclasses.replace(inputs, fixed=request.with_start(inputs.fixed, self.times))
        if constrained:
            check_constraints(inputs)
        return inputs

    def run(self, inputs: Inputs) -> Runs:
        """The outputs of each sample. A single run is a batch of one."""
        self.require_memory(inputs.size or 1)
        parts = []
        if self.timed:
            arrays, shared, start = self._engine_inputs(inputs)
            parts.append(
                integrate(problem_for(self.model, arrays, shared, self.timed), self.times, arrays, self.options, start)
            )
        if self.timeless:
            parts.append(timeless_outputs.evaluate(inputs, self.timeless, self.options))
        return join_runs(parts, self.outputs, parts[0])

    def derivatives(self, inputs: Inputs, keys: Sequence[str]) -> tuple[Runs, Derivatives]:
        """The outputs, and their derivatives with respect to the scalars that the canonical `keys` name."""
        self.require_memory(inputs.size or 1, self.numbers_per_run * len(keys))
        parts = []
        if self.timed:
            parts.append(self._sensitivities(inputs, tuple(keys)))
        if self.timeless:
            parts.append(timeless_outputs.derivatives(inputs, self.timeless, tuple(keys), self.options))
        slopes = {name: slope for _, part in parts for name, slope in part.items()}
        joined = join_runs([runs for runs, _ in parts], self.outputs, parts[0][0])
        return joined, {name: slopes[name] for name in self.outputs}

    def _engine_inputs(self, inputs: Inputs) -> tuple[dict[str, np.ndarray], frozenset[str], float]:
        start = request.start_time(self.times, inputs.changes)
        request.check_start(start, self.times)
        if START_TIME in inputs.varied:
            return *engine_inputs(inputs), float(self.times[0])
        return *engine_inputs(dataclasses.replace(inputs, fixed=inputs.fixed | {START_TIME: start})), float(start)

    def _sensitivities(self, inputs: Inputs, keys: tuple[str, ...]) -> tuple[Runs, Derivatives]:
        arrays, shared, start = self._engine_inputs(inputs)
        size, count = inputs.size or 1, len(keys)
        # A starting value or an element that is not set follows the other inputs, so it moves by an offset.
        offsets = [key for key in keys if key not in arrays]
        arrays |= {OFFSET + key: np.zeros(size) for key in offsets}
        moving = tuple(OFFSET + key if key in offsets else key for key in keys)
        problem = problem_for(self.model, arrays, shared, self.timed)
        tangent: Problem = cached(self.model, ("tangent", problem, moving), lambda: tangent_problem(problem, moving))
        # Directions of each parameter's own size put the sensitivities on the scale that atol is meant for.
        scales = np.abs(current_values(inputs, keys))
        scales = np.where((scales > 0) & [key != START_TIME for key in keys], scales, 1.0)

        values = {name: np.empty((size, *self.shape(name))) for name in self.timed}
        slopes = {name: np.empty((size, count, *self.shape(name))) for name in self.timed}
        status, parts = np.empty(size, np.int8), []
        block = max(_TANGENTS_PER_BATCH // (count * max(self.numbers_per_run, len(arrays))), 1)
        for first in range(0, size, block):
            rows = slice(first, first + block)
            batch = {
                name: value if name in shared else np.repeat(value[rows], count, 0) for name, value in arrays.items()
            }
            directions = (scales[rows, :, None] * np.eye(count)).reshape(-1, count)
            batch |= {DIRECTION + name: directions[:, j] for j, name in enumerate(moving)}
            runs = integrate(tangent, self.times, batch, self.options, start)
            status[rows] = runs.status.reshape(-1, count).max(axis=1)
            for name in self.timed:
                values[name][rows] = runs.values[name][::count]
                changes = runs.values[CHANGE + name].reshape(-1, count, *self.shape(name))
                slopes[name][rows] = changes / scales[rows].reshape(-1, count, *[1] * len(self.shape(name)))
            parts.append(dataclasses.replace(runs, values={}))
        for array in (*values.values(), *slopes.values()):
            array[status != 0] = np.nan
        return provenance(parts, values, status), {name: np.moveaxis(slope, 1, -1) for name, slope in slopes.items()}


def provenance(parts: Sequence[Runs], values: Mapping[str, np.ndarray], status: np.ndarray) -> Runs:
    """These values and status, credited to every back end and method that the batches in `parts` used."""

    def union(field: str) -> str:
        return "+".join(sorted({item for part in parts for item in getattr(part, field).split("+") if item}))

    fallback = next((part.fallback for part in parts if part.fallback), "")
    return Runs(dict(values), status, union("backend"), union("solver"), fallback)
