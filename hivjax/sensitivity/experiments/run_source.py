"""What every estimator knows of its runs, wherever they were made: their names, and an account of their failures."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from hivjax.engine.problem import Runs, Status
from hivjax.errors import InputError, warn
from hivjax.sensitivity.experiments.constant_outputs import is_constant_when_finished
from hivjax.sensitivity.experiments.output_columns import OutputLayout
from hivjax.sensitivity.experiments.response import by_name, with_non_finite_failed
from hivjax.sweeps.tally import Tally
from hivjax.version import __version__


class Source:
    """The parameters and outputs of some runs, and an account of those that failed."""

    def __init__(self, names: Sequence[str], layout: OutputLayout, recorded: Mapping[str, object]) -> None:
        self.names, self.layout, self.recorded = tuple(names), layout, dict(recorded)
        self.tally = Tally()

    @property
    def runs(self) -> int:
        return self.tally.count()

    @property
    def failed(self) -> int:
        return self.tally.count(lambda code: code != Status.SUCCESS)

    def note(self, points: np.ndarray, runs: Runs, *tables: np.ndarray) -> np.ndarray:
        """Count a batch of runs, and return which of them succeeded with finite values in every table."""
        runs = dataclasses.replace(runs, status=with_non_finite_failed(runs.status, *tables))
        self.tally = self.tally.merge(Tally.of(runs, by_name(self.names, points)))
        return runs.status == Status.SUCCESS

    def warn_of_failures(self, consequence: str) -> None:
        if self.failed:
            warn(f"{self.tally.describe()} {consequence}")

    def too_many_failures(self, reason: str) -> InputError:
        return InputError(
            f"{self.tally.describe()} {reason}. Narrow the space to where the model holds, or mend the model"
        )

    def constant(self, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        """Which columns are constant, given their means and standard deviations."""
        return is_constant_when_finished(mean, deviation, self.recorded, self.layout)

    def attributes(self, method: str, **more: object) -> dict[str, object]:
        return self.recorded | dict(version=__version__, method=method, runs=self.runs, failed=self.failed, **more)
