"""Sobol indices from running sums, so that a design of any size is analysed in the memory of one batch.

First-order indices are those of Saltelli et al. (2010), total ones of Jansen (1999), and second-order ones of
Saltelli (2002). A base row holds the runs A, AB₁ ... ABₖ, (BA₁ ... BAₖ,) B, where ABⱼ is A with factor j from B.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from hivjax.errors import require_memory, warn
from hivjax.sensitivity.experiments.constant_outputs import Centring, is_constant
from hivjax.sensitivity.experiments.output_columns import OutputLayout
from hivjax.sensitivity.experiments.run_source import Source
from hivjax.sensitivity.heavy_tails import rests_on_few
from hivjax.sensitivity.intervals import bootstrap_margin, jackknife_margin, leave_one_out, with_interval

# Base rows are resampled within strata of this many, so that intervals do not depend on the size of a batch.
STRATUM = 256
_LEAST_KEPT = 0.5  # of the base rows


@dataclass(frozen=True)
class SobolPlan:
    """What is estimated, and how its intervals are made."""

    factors: tuple[str, ...]
    second_order: bool
    replicates: int
    bootstrap: int  # 0 with several replicates
    confidence: float
    seed: int

    @property
    def runs_per_row(self) -> int:
        return len(self.factors) * (1 + self.second_order) + 2

    @property
    def pairs(self) -> tuple[np.ndarray, ...]:
        return np.triu_indices(len(self.factors) if self.second_order else 0, 1)

    @property
    def terms(self) -> int:
        return 2 + 2 * len(self.factors) + len(self.pairs[0])

    def require_memory(self, columns: int) -> None:
        size = 8.0 * columns * (self.terms * (STRATUM + 6 * (self.bootstrap + self.replicates)))
        size += 8.0 * columns * 3 * STRATUM * self.runs_per_row
        require_memory(size, f"analysing {columns:,} values a run", "ask for fewer outputs, times or resamples")


class SobolSums:
    def __init__(self, plan: SobolPlan, layout: OutputLayout) -> None:
        plan.require_memory(layout.width)
        self.plan, self.layout = plan, layout
        self.counts, self._count_shifts = np.zeros(plan.replicates), np.zeros(plan.bootstrap)
        self._sums = np.zeros((plan.replicates, plan.terms, layout.width))
        # How far each resample's sums lie from the whole design's. Only their spread is used, so float32 is ample.
        self._shifts = np.zeros((plan.bootstrap, plan.terms * layout.width), np.float32)
        self._work = np.empty((STRATUM, plan.terms, layout.width))
        self._run_sums = np.zeros((plan.replicates, plan.runs_per_row, layout.width))
        self._centring: Centring | None = None
        self._fourth_powers = np.zeros(layout.width)  # of the runs A and B
        self.heavy_tailed = np.zeros(layout.width, bool)  # as of the last `dataset`

    def add(self, table: np.ndarray, succeeded: np.ndarray, replicate: int, first: int) -> None:
        """Add the runs of the base rows from number `first` on. A row counts only if all its runs succeeded."""
        rows = table.reshape(-1, self.plan.runs_per_row, self.layout.width)
        kept = np.asarray(succeeded.reshape(len(rows), -1).all(axis=1))
        for start in range(0, len(rows), STRATUM):
            keep = kept[start : start + STRATUM]
            if not keep.any():
                continue
            stratum = rows[start : start + STRATUM][slice(None) if keep.all() else keep]
            self._centring = self._centring or Centring(stratum[:, [0, -1]].reshape(-1, self.layout.width))
            centred = self._centring(np.ascontiguousarray(stratum))
            terms = self._terms(centred)
            self.counts[replicate] += len(terms)
            self._sums[replicate] += terms.sum(axis=0)
            self._run_sums[replicate] += centred.sum(axis=0)
            squares = np.square(centred[:, :: self.plan.runs_per_row - 1])
            self._fourth_powers += np.einsum("rij,rij->j", squares, squares)
            if self.plan.bootstrap:
                extra = self._times_drawn(len(keep), first + start)[:, keep] - np.float32(1)
                self._count_shifts += extra.sum(axis=1)
                with np.errstate(over="ignore", invalid="ignore"):
                    self._shifts += extra @ terms.reshape(len(terms), -1).astype(np.float32)

    def dataset(self, source: Source, n: int) -> xr.Dataset:
        plan, layout, count = self.plan, self.layout, self.counts.sum()
        if self._centring is None or count < _LEAST_KEPT * source.runs / plan.runs_per_row:
            lost = 1 - count * plan.runs_per_row / source.runs
            raise source.too_many_failures(f"They spoil {lost:.0%} of the matched rows, too many for Sobol indices")
        sums = self._recentred()
        variance, partial = self._variances(sums.sum(axis=0), count)
        mean = sums[:, 0].sum(axis=0) / (2 * count)
        constant = source.constant(*self._centring.restored(mean, variance))
        self.heavy_tailed = rests_on_few(2 * count * variance, self._fourth_powers, 2 * count) & ~constant
        largest_total = partial[len(plan.factors) : 2 * len(plan.factors)].max(axis=0)
        if (unseen := (variance == 0) & ~is_constant(*self._centring.restored(mean, largest_total))).any():
            warn(f"n = {n} is too small for {layout.describe(unseen)}, which changes too rarely and holds NaN; raise n")
        if plan.bootstrap:
            resampled = self._sums + self._shifts.reshape(plan.bootstrap, plan.terms, -1)
            other_variances, other_partials = self._variances(resampled, count + self._count_shifts)
        else:
            other_variances, other_partials = self._variances(leave_one_out(sums), leave_one_out(self.counts))

        def indices(combine: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
            """The estimates and their margins, as [index, ...], for variances combined in some way."""
            with np.errstate(all="ignore"):
                estimate = combine(partial) / combine(variance)
                others = combine(other_partials) / combine(other_variances)[:, None]
                if plan.bootstrap:
                    return estimate, bootstrap_margin(others, plan.confidence, int(count))
                return estimate, jackknife_margin(others, plan.confidence)

        estimate, margin = indices(lambda values: np.where(constant, np.nan, values))
        intervals = "bootstrap" if plan.bootstrap else "replicates" if plan.replicates > 1 else "none"
        settings = dict(bootstrap=plan.bootstrap, replicates=plan.replicates, confidence=plan.confidence)
        settings |= dict(seed=plan.seed) if plan.bootstrap else {}
        attributes = source.attributes("sobol", n=n, rows_used=int(count), intervals=intervals, **settings)
        result = layout.dataset(self._statistics(estimate, margin), plan.factors, attributes)
        for name, dims in layout.dims.items():
            if plan.second_order:
                result = result.assign(self._interactions(name, estimate, margin))
            if "time" in dims:
                overall = self._statistics(*indices(self._over_time(name, constant, self._centring.unit)))
                stacked = np.moveaxis(np.stack(list(overall.values())), 1, -1)
                result[f"{name}.overall"] = (("statistic", *dims[1:], "parameter"), stacked)
        return result.assign_coords(parameter_2=list(plan.factors)) if plan.second_order else result

    def _terms(self, rows: np.ndarray) -> np.ndarray:
        """What each base row adds to the sums, as [row, term, column]."""
        k, a, b = len(self.plan.factors), rows[:, 0], rows[:, -1]
        terms = self._work[: len(rows)]
        terms[:, 0], terms[:, 1] = a + b, a * a + b * b
        change = np.subtract(rows[:, 1 : k + 1], a[:, None], out=terms[:, k + 2 : 2 * k + 2])
        np.multiply(change, b[:, None], out=terms[:, 2 : k + 2])
        np.square(change, out=change)
        if self.plan.second_order:
            i, j = self.plan.pairs
            np.multiply(rows[:, 1 + k + i], rows[:, 1 + j], out=terms[:, 2 * k + 2 :])
            terms[:, 2 * k + 2 :] -= (a * b)[:, None]
        return terms

    def _times_drawn(self, size: int, first: int) -> np.ndarray:
        """How often each resample draws each row of a stratum. A resample's sums are then one matrix product."""
        resamples = self.plan.bootstrap
        draws = np.random.default_rng([self.plan.seed, first, 1]).integers(size, size=(resamples, size))
        draws += size * np.arange(resamples)[:, None]
        return np.bincount(draws.ravel(), minlength=resamples * size).reshape(resamples, size).astype(np.float32)

    def _recentred(self) -> np.ndarray:
        """The sums as if centred on the mean of all runs, which was not known while they were added."""
        k, (i, j), runs, sums = len(self.plan.factors), self.plan.pairs, self._run_sums, self._sums.copy()
        mean = runs.sum(axis=(0, 1)) / (self.counts.sum() * self.plan.runs_per_row)
        sums[:, 2 : k + 2] -= mean * (runs[:, 1 : k + 1] - runs[:, :1])
        sums[:, 2 * k + 2 :] -= mean * (runs[:, 1 + k + i] + runs[:, 1 + j] - runs[:, :1] - runs[:, -1:])
        return sums

    def _variances(self, sums: np.ndarray, count: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whole variance [..., column], and its first-order, total and second-order parts [..., index, column]."""
        k, (i, j) = len(self.plan.factors), self.plan.pairs
        with np.errstate(all="ignore"):
            means = sums / np.asarray(count)[..., None, None]
        partial = means[..., 2:, :]
        partial[..., k : 2 * k, :] /= 2
        partial[..., 2 * k :, :] -= partial[..., i, :] + partial[..., j, :]
        return means[..., 1, :] / 2 - (means[..., 0, :] / 2) ** 2, partial

    def _statistics(self, estimate: np.ndarray, margin: np.ndarray) -> dict[str, np.ndarray]:
        k = len(self.plan.factors)
        first, total = slice(k), slice(k, 2 * k)
        return with_interval("S1", estimate[first], margin[first]) | with_interval("ST", estimate[total], margin[total])

    def _over_time(self, name: str, constant: np.ndarray, unit: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Sums one output's variances over time, each weighted by the spacing of the times around it."""
        layout, times = self.layout, self.layout.times
        own = layout.part(name, np.where(constant, 0.0, unit))
        spacing = np.gradient(times) if len(times) > 1 else np.ones(1)
        weights = (own / np.maximum(own.max(axis=0), np.finfo(float).tiny)) ** 2
        weights *= spacing.reshape(-1, *[1] * (own.ndim - 1))
        return lambda values: (layout.part(name, values) * weights).sum(axis=-own.ndim)

    def _interactions(
        self, name: str, estimate: np.ndarray, margin: np.ndarray
    ) -> dict[str, tuple[Sequence[str], np.ndarray]]:
        k, (i, j) = len(self.plan.factors), self.plan.pairs
        dims: Sequence[str] = (*self.layout.dims[name], "parameter", "parameter_2")
        variables = {}
        for statistic, values in with_interval("S2", estimate[2 * k :], margin[2 * k :]).items():
            matrix = np.full((*self.layout.shapes[name], k, k), np.nan)
            matrix[..., i, j] = matrix[..., j, i] = np.moveaxis(self.layout.part(name, values), 0, -1)
            variables[f"{name}.{statistic}"] = (dims, matrix)
        return variables
