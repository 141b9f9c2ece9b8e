"""Runs a model on batches of parameters. Every analysis gets its numbers here."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from hivjax.dynamics import timeless_outputs
from hivjax.engine.binding import engine_inputs, problem_for
from hivjax.engine.forward_sensitivities import CHANGE, DIRECTION, tangent_problem
from hivjax.engine.integrate import integrate
from hivjax.engine.problem import Problem, Runs, join_runs
from hivjax.errors import warn
from hivjax.model.inputs import Inputs, current_values, override, read_inputs
from hivjax.model.model import cached
from hivjax.model.types import Batch
from hivjax.model.values import OFFSET, START_TIME
from hivjax.runs.request import Request

Derivatives = Batch  # by output: [sample, (time), ..., parameter]

_TANGENTS_PER_BATCH = 2**22  # numbers that one batch of directions may return


class Runner(Request):
    """A request that can be run, on its own inputs or on others that derive from them.

    It does not warn of failed runs, so that a caller with many batches can warn once. A caller that does the same for
    the runs' cautions, or is only trying points out, asks for `quiet`.
    """

    def varying(self, varied: Batch) -> Inputs:
        """The request's inputs with the rows of a design on top. A design honours the constraints already."""
        return read_inputs(self.model, override(self.inputs.changes, varied), constrained=False)

    def run(self, inputs: Inputs, quiet: bool = False) -> Runs:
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
        warn_of_cautions(() if quiet else parts[0].cautions)
        return join_runs(parts, self.outputs, parts[0])

    def derivatives(self, inputs: Inputs, keys: Sequence[str], quiet: bool = False) -> tuple[Runs, Derivatives]:
        """The outputs, and their derivatives with respect to the scalars that the canonical `keys` name."""
        self.require_memory(inputs.size or 1, self.numbers_per_run * len(keys))
        parts = []
        if self.timed:
            parts.append(self._sensitivities(inputs, tuple(keys)))
        if self.timeless:
            parts.append(timeless_outputs.derivatives(inputs, self.timeless, tuple(keys), self.options))
        slopes = {name: slope for _, part in parts for name, slope in part.items()}
        joined = join_runs([runs for runs, _ in parts], self.outputs, parts[0][0])
        warn_of_cautions(() if quiet else joined.cautions)
        return joined, {name: slopes[name] for name in self.outputs}

    def _engine_inputs(self, inputs: Inputs) -> tuple[Batch, frozenset[str], float]:
        self.check_start(inputs.start)
        return *engine_inputs(inputs), float(inputs.fixed.get(START_TIME, self.times[0]))

    def _sensitivities(self, inputs: Inputs, keys: tuple[str, ...]) -> tuple[Runs, Derivatives]:
        arrays, shared, start = self._engine_inputs(inputs)
        size, count = inputs.size or 1, len(keys)
        # A starting value or an element that is not set follows the other inputs, so it moves by an offset.
        offsets = [key for key in keys if key not in arrays]
        arrays |= {OFFSET + key: np.zeros(size) for key in offsets}
        moving = tuple(OFFSET + key if key in offsets else key for key in keys)
        problem = problem_for(self.model, arrays, shared, self.timed, order=1)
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


def warn_of_cautions(cautions: Iterable[str]) -> None:
    for caution in sorted(cautions):
        warn(caution)


def provenance(parts: Sequence[Runs], values: Mapping[str, np.ndarray], status: np.ndarray) -> Runs:
    """These values and status, credited to every back end and method that the batches in `parts` used."""

    def union(field: str) -> str:
        return "+".join(sorted({item for part in parts for item in getattr(part, field).split("+") if item}))

    fallback = next((part.fallback for part in parts if part.fallback), "")
    return Runs(
        dict(values),
        status,
        union("backend"),
        union("solver"),
        fallback,
        frozenset().union(*(part.cautions for part in parts)),
    )
