"""Partial rank correlations from running sums of ranks: one inverse serves every parameter and output."""

import numpy as np
import xarray as xr

from hivjax.errors import InputError, listing, warn
from hivjax.sensitivity.experiments.constant_outputs import blanked, mean_and_deviation
from hivjax.sensitivity.experiments.output_columns import OutputLayout, Statistics
from hivjax.sensitivity.experiments.run_source import Source

_ROUND_OFF = 1e-13  # of the ranks' variance
_ROWS_AT_ONCE = 8192
_NUMBERS_AT_ONCE = 2**22

# A response turns if it both rises and falls by this many standard errors, and this much of its ranks' deviation.
_TURN_ERRORS, _TURN_SIZE = 5.0, 0.15
_LEAST_EXPLAINED = 0.4


def prcc_of_table(source: Source, points: np.ndarray, table: np.ndarray, confidence: float) -> xr.Dataset:
    """PRCC from the runs that succeeded."""
    sums = RankSums(source, len(points))
    inputs, moments, block = ranks(points), [], max(_NUMBERS_AT_ONCE // len(points), 1)
    for first in range(0, table.shape[1], block):
        columns = np.asfortranarray(table[:, first : first + block])
        sums.add(inputs, ranks(columns), first)
        moments.append(mean_and_deviation(columns))
    return sums.dataset(source.constant(*np.concatenate(moments, axis=1)), table, confidence)


def require_enough_runs(runs: int, parameters: int) -> None:
    if runs < parameters + 3:
        raise InputError(
            f"n is {runs}, but PRCC for {parameters} parameters needs at least {parameters + 3} runs, "
            f"and hundreds to be useful; raise n"
        )


def ranks(table: np.ndarray) -> np.ndarray:
    """Each column's ranks, as [column, run], centred and divided by the number of runs. Ties get their average."""
    size = len(table)
    result, steps = np.empty(table.shape[::-1]), (np.arange(size) + 0.5) / size - 0.5
    for column, out in zip(table.T, result, strict=True):
        column = np.ascontiguousarray(column)
        order = np.argsort(column)
        ordered = column[order]
        changes = ordered[1:] != ordered[:-1]
        if changes.all():
            out[order] = steps
        else:
            edges = np.concatenate([[0], np.flatnonzero(changes) + 1, [size]])
            out[order] = np.repeat((edges[:-1] + edges[1:]) / (2 * size) - 0.5, np.diff(edges))
    return result


class RankSums:
    """Sums of products of ranks, and sums of ranks within bins of each parameter, over `size` runs in all."""

    def __init__(self, source: Source, size: int) -> None:
        k, columns = len(source.names), source.layout.width
        require_enough_runs(source.runs, k)
        if size < k + 3:
            raise source.too_many_failures(f"PRCC needs at least {k + 3} that succeed")
        self.source, self.names, self.size, self.bins = source, list(source.names), size, 5 if size < 400 else 10
        self._products = np.zeros((k, k + columns))
        self._squares = np.zeros(columns)
        self._binned = np.zeros((k, self.bins, k + columns))
        self._in_bin = np.zeros((k, self.bins))

    def add(self, inputs: np.ndarray, outputs: np.ndarray, first: int = 0) -> None:
        """Add ranks [column, run], of the output columns from number `first` on. Inputs count when that is 0."""
        k = len(self.names)
        span = slice(first, first + len(outputs))
        for start in range(0, inputs.shape[1], _ROWS_AT_ONCE):
            x, y = inputs[:, start : start + _ROWS_AT_ONCE], outputs[:, start : start + _ROWS_AT_ONCE]
            bins = np.minimum(((x + 0.5) * self.bins).astype(np.int8), self.bins - 1)
            member = (bins[:, None] == np.arange(self.bins, dtype=np.int8)[:, None]).reshape(k * self.bins, -1)
            weights = member.astype(float)
            self._products[:, k:][:, span] += x @ y.T
            self._squares[span] += np.einsum("ij,ij->i", y, y)
            self._binned[..., k:][..., span] += (weights @ y.T).reshape(k, self.bins, -1)
            if not first:
                self._products[:, :k] += x @ x.T
                self._binned[..., :k] += (weights @ x.T).reshape(k, self.bins, k)
                self._in_bin += np.count_nonzero(member, axis=1).reshape(k, self.bins)

    def dataset(self, constant: np.ndarray, table: np.ndarray, confidence: float, **more: object) -> xr.Dataset:
        """The coefficients, with a warning where they mislead. `table` holds the outputs of some or all runs."""
        k, inverse = len(self.names), self._inverse()
        layout = self.source.layout
        attributes = self.source.attributes("prcc", n=self.source.runs, confidence=confidence, **more)
        self.source.warn_of_failures("The coefficients describe only the runs that succeeded.")
        constant = constant | (self._squares == 0)
        squares = np.where(constant, 1.0, self._squares)
        slopes = inverse @ self._products[:, k:]
        unexplained = np.maximum(1 - np.sum(slopes * self._products[:, k:], axis=0) / squares, 0)
        own = slopes**2 / np.diag(inverse)[:, None] / squares  # the share of variance that only this parameter explains
        # Where the other parameters explain everything, the definition gives 0/0: this one has no effect.
        whole = own + unexplained
        prcc = np.sign(slopes) * np.sqrt(np.divide(own, whole, out=np.zeros_like(own), where=whole > _ROUND_OFF)) + 0.0
        result = layout.dataset(blanked(self._statistics(prcc, confidence), constant), self.names, attributes)

        turning = self._turning(slopes, unexplained, squares / self.size) & ~constant
        # Ties lower the share that a straight line can explain, as they lower the ranks' variance from 1/12.
        poor = ((1 - unexplained) < _LEAST_EXPLAINED * 12 * squares / self.size) & ~constant & ~turning.any(axis=0)
        for name in layout.dims:
            if (flagged := layout.part(name, turning).reshape(k, -1).any(axis=1)).any():
                result[name].attrs["non_monotone"] = ", ".join(np.array(self.names)[flagged])
        if (noisy := self.source.ordered_by_error(table) & ~constant).any():
            warn(
                f"the solver's error decides the order of many runs in {layout.describe(noisy)}, as when they die out, "
                "so PRCC understates the effects there; lower atol, or analyse an earlier time"
            )
        self._warn(layout, turning & ~noisy, poor & ~noisy)
        return result

    def _inverse(self) -> np.ndarray:
        products = self._products[:, : len(self.names)]
        if (still := np.diag(products) == 0).any():
            raise InputError(f"{self.names[np.argmax(still)]!r} has one value in every run; leave it out")
        sizes, directions = np.linalg.eigh(products)
        if sizes[0] < 1e-11 * sizes[-1]:
            tied = [repr(name) for name, part in zip(self.names, directions[:, 0], strict=True) if abs(part) > 1e-3]
            raise InputError(f"the ranks of {listing(tied)} determine each other; leave one out, or raise n")
        return (directions / sizes) @ directions.T

    def _statistics(self, prcc: np.ndarray, confidence: float) -> Statistics:
        from scipy.special import ndtri, stdtr

        degrees = self.size - 2 - (len(self.names) - 1)
        with np.errstate(divide="ignore"):
            # Fisher's transformation, with the variance that Bonett and Wright (2000) give for ranks.
            z, margin = np.arctanh(prcc), ndtri(0.5 + confidence / 2) * np.sqrt((1 + prcc**2 / 2) / (degrees - 1))
            t = np.abs(prcc) * np.sqrt(degrees / (1 - prcc**2))
        return dict(prcc=prcc, low=np.tanh(z - margin), high=np.tanh(z + margin), p_value=2 * stdtr(degrees, -t))

    def _turning(self, slopes: np.ndarray, unexplained: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """[parameter, column]: whether the mean rank, with the other parameters' trends removed, goes up and down."""
        k, turning = len(self.names), np.zeros(slopes.shape, bool)
        for j in range(k):
            counts = self._in_bin[j][self._in_bin[j] > 0]
            means = self._binned[j][self._in_bin[j] > 0] / counts[:, None]
            others = np.arange(k) != j
            curve = means[:, k:] - means[:, :k][:, others] @ slopes[others]
            # Noise is what is left after this parameter's own curve, not after its straight line.
            bend = counts @ (curve - np.outer(means[:, j], slopes[j])) ** 2 / self.size
            noise = np.maximum(unexplained * variance - bend, 0) * self.size / max(self.size - k - len(counts), 1)
            early, late = np.triu_indices(len(counts), 1)
            errors = np.sqrt(np.outer(1 / counts[early] + 1 / counts[late], noise))
            steps, needed = curve[late] - curve[early], np.maximum(_TURN_ERRORS * errors, _TURN_SIZE * variance**0.5)
            turning[j] = (steps > needed).any(axis=0) & (steps < -needed).any(axis=0)
        return turning & (self.size - k >= 4 * self.bins)

    def _warn(self, layout: OutputLayout, turning: np.ndarray, poor: np.ndarray) -> None:
        if turning.any():
            culprits = listing([repr(name) for name, row in zip(self.names, turning, strict=True) if row.any()])
            places = layout.describe(np.asarray(turning.any(axis=0)))
            warn(
                f"the response is not monotone in {culprits}, for {places}: it rises "
                "and falls, so PRCC understates that effect and its sign means little; use hj.sobol"
            )
        if poor.any():
            warn(
                f"monotone trends explain little of {layout.describe(poor)}: the response may be non-monotone, "
                "noisy or ruled by interactions, which PRCC misses; use hj.sobol"
            )
