"""Runs a model on batches of parameters. Every analysis gets its numbers here."""

from collections.abc import Iterable, Sequence

import numpy as np

from hivjax.dynamics import timeless_outputs
from hivjax.engine.binding import engine_inputs, problem_for
from hivjax.engine.integrate import integrate
from hivjax.engine.problem import Runs, join_runs
from hivjax.errors import warn
from hivjax.model.inputs import Inputs, override, read_inputs
from hivjax.model.types import Batch
from hivjax.runs.request import Request
from hivjax.runs.sensitivities import Sums, every_slope, slopes_of_sums

Derivatives = Batch  # by output: [sample, (time), ..., parameter]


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
            self.check_start(inputs.start)
            (arrays, shared), start = engine_inputs(inputs), self.usual_start(inputs)
            parts.append(
                integrate(problem_for(self.model, arrays, shared, self.timed), self.times, arrays, self.options, start)
            )
        if self.timeless:
            parts.append(timeless_outputs.evaluate(inputs, self.timeless, self.options))
        warn_of_cautions(() if quiet else parts[0].cautions)
        return join_runs(parts, self.outputs, parts[0])

    def derivatives(
        self, inputs: Inputs, keys: Sequence[str], quiet: bool = False, relative: bool = False
    ) -> tuple[Runs, Derivatives]:
        """The outputs, and their derivatives with respect to the scalars that the canonical `keys` name.

        If only `relative` changes matter, the derivative by a value of 0 may be anything.
        """
        self.require_memory(inputs.size or 1, self.numbers_per_run * len(keys))
        parts = []
        if self.timed:
            self.check_start(inputs.start)
            parts.append(every_slope(self, inputs, tuple(keys), relative))
        if self.timeless:
            parts.append(timeless_outputs.derivatives(inputs, self.timeless, tuple(keys), self.options))
        slopes = {name: slope for _, part in parts for name, slope in part.items()}
        joined = join_runs([runs for runs, _ in parts], self.outputs, parts[0][0])
        warn_of_cautions(() if quiet else joined.cautions)
        return joined, {name: slopes[name] for name in self.outputs}

    def derivatives_of_sums(
        self, inputs: Inputs, keys: Sequence[str], sums: Sums, quiet: bool = False
    ) -> tuple[Runs, np.ndarray]:
        """The outputs, which must all change over time, and the derivatives of the sums as [sample, sum, key]."""
        self.require_memory(inputs.size or 1, sums.count * len(keys))
        self.check_start(inputs.start)
        runs, slopes = slopes_of_sums(self, inputs, tuple(keys), sums)
        warn_of_cautions(() if quiet else runs.cautions)
        return runs, slopes


def warn_of_cautions(cautions: Iterable[str]) -> None:
    for caution in sorted(cautions):
        warn(caution)
