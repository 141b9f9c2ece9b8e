"""Mergeable summaries of many runs: exact moments and counts, and quantiles with a certain bound on their error."""

from collections.abc import Sequence

import numpy as np

_TRANSPOSED_NUMBERS = 16_384  # at a time, so that both sides stay in cache
_FAN_IN = 4


class QuantileSketch:
    """Evenly spaced order statistics in place of the values (after Manku, Rajagopalan and Lindsay 1998).

    Values are held as [cell, item], by the number of runs that an item stands for. Keeping the middle one of every s
    sorted items of weight w moves no rank by more than s w / 2, and `error` is the sum of those moves.
    """

    def __init__(self, capacity: int, turn: int = 0) -> None:
        self.capacity, self.error = capacity, 0
        self._held: dict[int, list[np.ndarray]] = {}
        self._turns = {1: turn}

    def add_sorted(self, items: np.ndarray, weight: int = 1) -> None:
        size, stride = items.shape[1], 1
        while size // stride > self.capacity:
            stride *= 2
        whole = size - size % stride if stride > 1 else 0
        if whole < size:
            self._hold(items[:, whole:].copy(), weight)
        if whole:
            # A group of even length has two middles. Taking turns keeps the errors from adding up on one side.
            self._turns[weight] = turn = self._turns.get(weight, 0) + 1
            self.error += weight * stride // 2
            self._hold(items[:, stride // 2 - turn % 2 : whole : stride].copy(), weight * stride)

    def merge(self, other: "QuantileSketch") -> None:
        self.error += other.error
        for weight, parts in other._held.items():
            for part in parts:
                self._hold(part, weight)

    def at_ranks(self, cell: int, ranks: np.ndarray) -> np.ndarray:
        """The values whose ranks, counted from 1, are within `error` of these. NaN past the last."""
        parts = [(part[cell], weight) for weight, parts in self._held.items() for part in parts]
        values = np.concatenate([*(values for values, _ in parts), [np.nan]])
        weights = np.repeat([*(weight for _, weight in parts), 1], [*(len(values) for values, _ in parts), 1])
        order = np.argsort(values, kind="stable")  # quick on sorted runs
        return values[order[np.minimum(np.searchsorted(np.cumsum(weights[order]), ranks), len(values) - 1)]]

    def _hold(self, items: np.ndarray, weight: int) -> None:
        parts = self._held.setdefault(weight, [])
        parts.append(items)
        if sum(part.shape[1] for part in parts) >= _FAN_IN * self.capacity:
            joined = np.concatenate(self._held.pop(weight), axis=1)
            joined.sort(axis=1)
            self.add_sorted(joined, weight)


class Summary:
    """One output over some runs. Each of its cells (a time, an element) counts only its own finite values."""

    def __init__(self, values: np.ndarray, thresholds: Sequence[float], capacity: int, turn: int) -> None:
        """`values` is [run, ...]. `turn` should differ in parity from one chunk to the next."""
        table, self.count = _sorted_by_cell(values.reshape(len(values), -1))
        cells, last = np.arange(len(table)), np.maximum(self.count - 1, 0)
        self.least, self.most = table[:, 0].copy(), table[cells, last]
        self.above = np.array([[np.count_nonzero(row > level) for row in table] for level in thresholds], np.int64)
        self.sketch = QuantileSketch(capacity, turn)
        self.sketch.add_sorted(table[:, : self.count.max()])
        # Measured from the median, a large offset costs no digits and a constant has no variance at all.
        centre = np.nan_to_num(table[cells, last // 2])
        table -= centre[:, None]
        if (self.count < table.shape[1]).any():
            table[np.isnan(table)] = 0
        shift = table.sum(axis=1) / np.maximum(self.count, 1)
        self.mean = centre + shift
        self.squares = np.maximum(np.square(table, out=table).sum(axis=1) - self.count * shift**2, 0)

    def merge(self, other: "Summary") -> None:
        """The pairwise update of Chan, Golub and LeVeque (1979)."""
        share, gap = other.count / np.maximum(self.count + other.count, 1), other.mean - self.mean
        self.squares = self.squares + other.squares + (gap * share) * (gap * self.count)
        self.mean = self.mean + gap * share
        self.count, self.above = self.count + other.count, self.above + other.above
        self.least, self.most = np.fmin(self.least, other.least), np.fmax(self.most, other.most)
        self.sketch.merge(other.sketch)

    def statistics(self) -> dict[str, np.ndarray]:
        variance = np.where(self.count > 1, self.squares / np.maximum(self.count - 1, 1), np.nan)
        mean = np.where(self.count > 0, self.mean, np.nan)
        return dict(count=self.count, mean=mean, variance=variance, sd=np.sqrt(variance), min=self.least, max=self.most)

    def exceedance(self) -> np.ndarray:
        return np.where(self.count > 0, self.above / np.maximum(self.count, 1), np.nan)

    def rank_error(self) -> float:
        """The most by which a quantile's probability can be off, in the cell with the fewest values."""
        return min(self.sketch.error / self.count[self.count > 0].min(), 1.0) if self.count.any() else 0.0

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """[estimate, low, high] by [probability, cell]; `numpy.quantile` of all the values lies from low to high."""
        result = np.full((3, len(probabilities), len(self.count)), np.nan)
        moves = np.array([0, -1, 1])[:, None, None] * self.sketch.error
        for cell in np.flatnonzero(self.count).tolist():
            count, least, most = self.count[cell], self.least[cell], self.most[cell]
            fraction, position = np.modf(probabilities * (count - 1))
            exact = np.stack([position + 1, position + 2])
            ranks = np.where((exact == 1) | (exact >= count), exact, exact + moves)  # the extremes are known
            values = np.fmin(self.sketch.at_ranks(cell, ranks), most)
            values = np.where(ranks <= 1, least, np.where(ranks >= count, most, values))
            result[:, :, cell] = values[:, 0] + fraction * (values[:, 1] - values[:, 0])
        return result


def _sorted_by_cell(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[run, cell] as a new array [cell, run], sorted with NaN last for what is not finite, and the finite counts."""
    table, block = np.empty(values.shape[::-1]), max(_TRANSPOSED_NUMBERS // values.shape[1], 64)
    for start in range(0, len(values), block):
        table[:, start : start + block] = values[start : start + block].T
    table.sort(axis=1)
    count = np.full(len(table), len(values))
    for cell in np.flatnonzero(~np.isfinite(table[:, 0]) | ~np.isfinite(table[:, -1])):
        finite = table[cell, np.isfinite(table[cell])]
        count[cell] = len(finite)
        table[cell, : len(finite)], table[cell, len(finite) :] = finite, np.nan
    return table, count
