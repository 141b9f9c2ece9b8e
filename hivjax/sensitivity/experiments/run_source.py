"""What every estimator knows of its runs, wherever they were made: their names, and an account of their failures."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from hivjax.engine.problem import Runs, Status
from hivjax.errors import InputError, listing, warn
from hivjax.sensitivity.experiments.constant_outputs import is_constant_when_finished
from hivjax.sensitivity.experiments.output_columns import OutputLayout
from hivjax.sensitivity.experiments.response import by_name, with_non_finite_failed
from hivjax.sweeps.tally import Tally
from hivjax.version import __version__

UNORDERED = 0.2  # the share of the runs that the solver's error may put out of order
_ROWS_LOOKED_AT = 1024


class Source:
    """The parameters and outputs of some runs, and an account of those that failed."""

    def __init__(self, names: Sequence[str], layout: OutputLayout, recorded: Mapping[str, object]) -> None:
        self.names, self.layout, self.recorded = tuple(names), layout, dict(recorded)
        self.tally = Tally()
        self._unmoved: dict[int, float] | None = None  # the parameters that have had one value so far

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
        first = dict(enumerate(points[0])) if self._unmoved is None else self._unmoved
        self._unmoved = {j: value for j, value in first.items() if (points[:, j] == value).all()}
        return runs.status == Status.SUCCESS

    def warn_of_unmoved(self) -> None:
        if self._unmoved:
            warn(
                f"every run has the same value of {listing(repr(self.names[j]) for j in self._unmoved)}, so an index "
                "of 0 does not show that it has no effect; raise n until its rare values are met"
            )

    def warn_of_failures(self, consequence: str) -> None:
        if self.failed:
            warn(f"{self.tally.describe()} {consequence}")
        elif self.tally.cautions:
            warn(self.tally.describe())

    def too_many_failures(self, reason: str) -> InputError:
        return InputError(
            f"{self.tally.describe()} {reason}. Narrow the space to where the model holds, or mend the model"
        )

    def constant(self, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        """Which columns are constant, given their means and standard deviations."""
        return is_constant_when_finished(mean, deviation, self.recorded, self.layout)

    def ordered_by_error(self, table: np.ndarray) -> np.ndarray:
        """The columns in which the solver's error decides the order of many runs, judged from some rows of outputs."""
        atol = cast(float, self.recorded.get("atol", 0.0))
        rows = np.abs(table[:: len(table) // _ROWS_LOOKED_AT + 1])
        return ((rows > 0) & (rows < atol)).mean(axis=0) > UNORDERED

    def attributes(self, method: str, **more: object) -> dict[str, object]:
        return self.recorded | dict(version=__version__, method=method, runs=self.runs, failed=self.failed, **more)
