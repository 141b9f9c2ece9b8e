"""What is remembered of runs that are not kept: how many failed, where they lie, and how the runs were made."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Mapping

import numpy as np

from hivjax.engine.problem import Runs, Status, provenance
from hivjax.runs.datasets import count_failures, locate_failures

Extent = list[float]  # least, most, sum

_NO_STATUS = np.zeros(0, np.int8)


@dataclasses.dataclass
class Tally:
    """Plain data, so that it can be merged, sent between processes and stored as JSON."""

    counts: dict[str, int] = dataclasses.field(default_factory=dict)  # by status
    whole: dict[str, Extent] = dataclasses.field(default_factory=dict)  # by input, over the runs that were tried
    failed: dict[str, Extent] = dataclasses.field(default_factory=dict)
    made_by: list[str] = dataclasses.field(default_factory=lambda: ["", "", ""])  # back end, solver, fallback
    cautions: list[str] = dataclasses.field(default_factory=list)

    @classmethod
    def of(cls, runs: Runs, inputs: Mapping[str, np.ndarray]) -> "Tally":
        status = runs.status
        codes, counts = np.unique(status, return_counts=True) if status.any() else ([0], [len(status)])
        tried = status != Status.NOT_RUN
        return cls(
            {str(code): int(count) for code, count in zip(codes, counts, strict=True)},
            _extents(inputs, tried),
            _extents(inputs, status > 0),
            [runs.backend, runs.solver, runs.fallback],
            sorted(runs.cautions),
        )

    def merge(self, other: "Tally") -> "Tally":
        made = provenance([self.provenance, other.provenance], {}, _NO_STATUS)
        return Tally(
            dict(Counter(self.counts) + Counter(other.counts)),
            _joined(self.whole, other.whole),
            _joined(self.failed, other.failed),
            [made.backend, made.solver, made.fallback],
            sorted(made.cautions),
        )

    @property
    def provenance(self) -> Runs:
        backend, solver, fallback = self.made_by
        return Runs({}, _NO_STATUS, backend, solver, fallback, frozenset(self.cautions))

    def count(self, test: Callable[[int], bool] = lambda code: True) -> int:
        return sum(count for code, count in self.counts.items() if test(int(code)))

    def describe(self) -> str:
        """How many runs are not done or failed, why, and where in parameter space. Empty if all went well."""
        waiting, total = self.count(lambda code: code == Status.NOT_RUN), self.count()
        unfinished = f"{waiting:,} of {total:,} runs are not done (status -1); repeat the hj.sweep call to finish."
        return f"{unfinished if waiting else ''} {self._describe_failures()} {' '.join(self.cautions)}".strip()

    def _describe_failures(self) -> str:
        message = count_failures({int(code): count for code, count in self.counts.items() if int(code) >= 0})
        failures, tried = self.count(lambda code: code > 0), self.count(lambda code: code >= 0)
        if not self.failed or failures == tried:
            return message

        def separation(name: str) -> float:
            least, most, total = self.whole[name]
            return abs(self.failed[name][2] / failures - total / tried) / (most - least) if most > least else 0.0

        name = max(self.failed, key=separation)
        return message + locate_failures(name, self.failed[name][:2], self.whole[name][:2])


def _extents(inputs: Mapping[str, np.ndarray], rows: np.ndarray) -> dict[str, Extent]:
    if not rows.any():
        return {}
    chosen = inputs if rows.all() else {name: column[rows] for name, column in inputs.items()}
    return {name: [float(column.min()), float(column.max()), float(column.sum())] for name, column in chosen.items()}


def _joined(first: dict[str, Extent], second: dict[str, Extent]) -> dict[str, Extent]:
    both = {name: (first[name], extent) for name, extent in second.items() if name in first}
    return first | second | {name: [min(a[0], b[0]), max(a[1], b[1]), a[2] + b[2]] for name, (a, b) in both.items()}
