"""Runs a design over a space for a global method, and keeps what the result must record."""

import functools
import json
from collections.abc import Mapping

import numpy as np

from hivjax.engine.options import read_options
from hivjax.engine.problem import Runs
from hivjax.engine.result_attributes import attributes
from hivjax.errors import require_memory
from hivjax.model.types import GivenOutputs, GivenParameters, GivenTimes
from hivjax.sampling.keyed import read_seed
from hivjax.sampling.space import Ranges
from hivjax.sensitivity.experiments.constant_outputs import is_constant
from hivjax.sensitivity.experiments.response import Analysed, read_response
from hivjax.sensitivity.experiments.run_source import UNORDERED, Source

_PROBES = 64  # runs that are repeated at a tighter tolerance
_NUMBERS_PER_BATCH = 2**21


class Experiment(Source):
    def __init__(
        self,
        model: Analysed,
        space: Ranges,
        times: GivenTimes,
        parameters: GivenParameters,
        outputs: GivenOutputs,
        seed: object,
        solver: Mapping[str, object],
    ) -> None:
        self.seed = read_seed(seed)
        self.response, self.domain = read_response(model, space, times, parameters, outputs, read_options(solver))
        super().__init__(self.domain.names, self.response.layout, {})
        self._probes = np.zeros((0, len(self.names)))

    def batch_size(self, tables: int = 1) -> int:
        """How many items make a batch, if each brings this many rows of outputs."""
        return max(_NUMBERS_PER_BATCH // (tables * (self.layout.width + len(self.names))), 1)

    def require_memory(self, runs: int, copies: float, fix: str = "lower n, or ask for fewer outputs or times") -> None:
        require_memory(8.0 * copies * runs * (self.layout.width + len(self.names)), f"analysing {runs:,} runs", fix)

    def run(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.record(points, self.response.run(points))

    def record(self, points: np.ndarray, runs: Runs, *more: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outputs of these runs as a table, and which runs succeeded."""
        table = self.layout.table(runs.values)
        succeeded = self.note(points, runs, table, *more)
        if (wanted := _PROBES - len(self._probes)) > 0 and (rows := np.flatnonzero(succeeded)).size:
            spaced = np.unique(np.linspace(0, len(rows) - 1, wanted).astype(int))
            self._probes = np.concatenate([self._probes, points[rows[spaced]]])
        return table, succeeded

    def constant(self, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        moved = np.abs(self._repeated[0] - self._repeated[1])
        return is_constant(mean, deviation, np.max(moved, axis=0, where=np.isfinite(moved), initial=0.0))

    def ordered_by_error(self, table: np.ndarray) -> np.ndarray:
        usual, exact = np.take_along_axis(self._repeated, self._repeated[0].argsort(axis=0)[None], axis=1)
        swapped = (np.diff(usual, axis=0) > 0) & (np.diff(exact, axis=0) < 0)
        return 2 * swapped.sum(axis=0) > UNORDERED * len(usual)  # half of all neighbours in a random order are swapped

    @functools.cached_property
    def _repeated(self) -> np.ndarray:
        return self.response.at_two_tolerances(self._probes, self.tally.provenance.solver)

    def attributes(self, method: str, **more: object) -> dict[str, object]:
        made = attributes(self.response.options, self.tally.provenance, self.seed)
        space = json.dumps(self.domain.space.describe())
        return dict(model=self.response.label, **made, space=space) | super().attributes(method, **more)
