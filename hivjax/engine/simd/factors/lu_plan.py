"""Plans the sparse LU factors of shift·I − J as tables, once for a pattern of J.

The matrix is put in block-triangular order, so only its diagonal blocks fill in (Duff, Erisman and Reid 1986).
Blocks with the same entries, as a stratified model has many, share their factors. Pivots stay on the diagonal.
"""

import graphlib
import heapq
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

# Registers. The values of J follow these, and then the factors.
ZERO, ONE, SHIFT, FIRST_VALUE = range(4)

MOST_UPDATES = 3_000_000  # multiplications to factorise one block, and by default all
_UPDATES_PER_ENTRY = 20  # that any block may take
_SMALL_PIVOT = 64  # updates. In incomplete factors a pivot with more changes only the diagonal


class Program(NamedTuple):
    """In order, target = (source + Σ first · second) · scale. A scale of SHIFT means 1 / (shift − that sum).

    A step's terms run from `start` to `stop`, and count from its `base`. Blocks of one pattern share them.
    """

    steps: np.ndarray  # [step, (target, source, scale, base, start, stop)]
    terms: np.ndarray  # [term, (first, second)]

    @property
    def multiplications(self) -> int:
        return int((self.steps[:, 5] - self.steps[:, 4]).sum()) + len(self.steps)


class _Block(NamedTuple):
    """The factors for one pattern of a diagonal block, in its own numbering."""

    rank: np.ndarray  # of each row among the pivots
    rows: np.ndarray  # with `columns`, the places of the factors' entries, diagonal first
    columns: np.ndarray
    given: np.ndarray  # which of those each entry of the pattern is
    program: Program
    is_exact: bool


class LUPlan:
    """J[rows[k], columns[k]] is the value numbered `labels[k]`, or k. No place may occur twice.

    Where exact factors would pass `budget`, they are incomplete, and serve only to precondition.
    """

    def __init__(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        size: int,
        labels: np.ndarray | None = None,
        budget: int = MOST_UPDATES,
    ) -> None:
        rows, columns = np.asarray(rows, np.int64), np.asarray(columns, np.int64)
        sources = FIRST_VALUE + (np.arange(len(rows)) if labels is None else labels)
        self.size, self.first_factor = size, int(sources.max(initial=FIRST_VALUE - 1)) + 1
        self._level, group = _triangular_order(rows, columns, size)
        inside = group[rows] == group[columns]
        copies = _alike(group, rows[inside], columns[inside], sources[inside])
        total = sum(len(entries) for _, entries in copies)
        self.registers, self.is_exact = self.first_factor, True
        self.inverse_pivots, self._rank = np.zeros(size, np.int64), np.zeros(size, np.int64)
        places, steps, terms = [np.stack([rows, columns, sources])[:, ~inside]], [], []
        blocks, term_count = dict[bytes, tuple[_Block, int]](), 0
        for members, entries in copies:
            if (key := entries[:, :2].tobytes()) not in blocks:
                share = len(entries) * max(budget // max(total, 1), _UPDATES_PER_ENTRY)
                block = _factorised(members.shape[1], entries[:, :2], min(share, MOST_UPDATES))
                blocks[key], term_count = (block, term_count), term_count + len(block.program.terms)
                terms.append(block.program.terms)
            block, first_term = blocks[key]
            registers = self.registers + np.arange(len(block.rows))
            self.inverse_pivots[members], self._rank[members] = registers[: members.shape[1]], block.rank
            whole = np.broadcast_arrays(members[:, block.rows], members[:, block.columns], registers)
            places.append(np.stack(whole)[:, :, members.shape[1] :].reshape(3, -1))
            steps.append(_placed(block, entries[:, 2], self.registers, first_term))
            self.registers, self.is_exact = self.registers + len(registers), self.is_exact and block.is_exact
        self.factorise = Program(np.concatenate(steps), np.concatenate(terms))
        self._places = np.concatenate(places, axis=1)

    def substitution(self, transposed: bool = False) -> Program:
        """Solves in place. Targets, sources and second factors number the unknowns, and the rest registers."""
        (rows, columns, registers), size, rank = self._places, self.size, self._rank
        rows, columns, level = (columns, rows, -self._level) if transposed else (rows, columns, self._level)
        backward = (level[rows] == level[columns]) & (rank[columns] > rank[rows])
        unknowns, ones = np.tile(np.arange(size), 2), np.full(size, ONE)
        scales = np.concatenate([self.inverse_pivots, ones] if transposed else [ones, self.inverse_pivots])
        owners = rows + size * backward
        counts = np.bincount(owners, minlength=2 * size)
        # With nothing to add on the way back, one step does for both.
        lone = np.flatnonzero(counts[size:] == 0) if transposed else _last_pivots(rows, columns, level, backward, size)
        scales[lone], scales[lone + size] = self.inverse_pivots[lone], ONE
        # Independent blocks take turns, so that no step waits for the one before.
        order = np.lexsort((counts, np.concatenate([rank, 2 * size - rank]), np.tile(level, 2)))
        order = order[(counts[order] > 0) | (scales[order] != ONE)]
        steps = np.stack([unknowns, unknowns, scales], axis=1)
        return _program(steps, order, owners, np.stack([registers, columns], axis=1))


def _last_pivots(
    rows: np.ndarray, columns: np.ndarray, level: np.ndarray, backward: np.ndarray, size: int
) -> np.ndarray:
    """The unknowns that nothing in their block reads on the way forward, or changes on the way back."""
    forward = (level[rows] == level[columns]) & ~backward
    return np.setdiff1d(np.arange(size), np.concatenate([rows[backward], columns[forward]]))


def _program(steps: np.ndarray, order: np.ndarray, owners: np.ndarray, terms: np.ndarray) -> Program:
    """The steps in `order`, each with the terms that it owns."""
    position = np.zeros(len(steps), np.int64)
    position[order] = np.arange(len(order))
    stops = np.cumsum(counts := np.bincount(owners, minlength=len(steps))[order])
    steps = np.column_stack([steps[order], np.zeros_like(stops), stops - counts, stops])
    return Program(steps, terms[np.argsort(position[owners], kind="stable")])


def _triangular_order(rows: np.ndarray, columns: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's level and block. A block reads only itself and blocks of lower levels."""
    count, group = connected_components(coo_array((np.ones(len(rows)), (rows, columns)), (size, size)), True, "strong")
    group, sorter = group.astype(np.int64), graphlib.TopologicalSorter[int](dict.fromkeys(range(count), ()))
    for link in np.unique((group[rows] * count + group[columns])[group[rows] != group[columns]]).tolist():
        sorter.add(*divmod(link, count))
    sorter.prepare()
    levels, level = np.zeros(count, np.int64), 0
    while ready := sorter.get_ready():
        levels[list(ready)], level = level, level + 1
        sorter.done(*ready)
    return levels[group], group


def _alike(
    group: np.ndarray, rows: np.ndarray, columns: np.ndarray, sources: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each distinct block, the rows of its copies as [copy, row], and its entries as (row, column, register)."""
    members, sizes, local = np.argsort(group, kind="stable"), np.bincount(group), np.zeros_like(group)
    local[members] = np.arange(len(group)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    entries = np.stack([local[rows], local[columns], sources], axis=1)[np.lexsort((columns, rows, group[rows]))]
    parts = np.split(entries, np.cumsum(np.bincount(group[rows], minlength=len(sizes)))[:-1])
    found = dict[bytes, tuple[list[np.ndarray], np.ndarray]]()
    for own, part in zip(np.split(members, np.cumsum(sizes)[:-1]), parts, strict=True):
        found.setdefault(part.tobytes(), ([], part))[0].append(own)
    return [(np.array(copies), part) for copies, part in found.values()]


def _factorised(size: int, entries: np.ndarray, budget: int) -> _Block:
    """In Crout's order: each entry is written once, from a sum that stays in a register."""
    pattern = [(i, j) for i, j in entries.tolist() if i != j]
    pivots = (exact := _eliminated(size, pattern, budget)) or _eliminated(size, pattern, None)
    rank = np.argsort([k for k, _, _ in pivots])
    places = [(i, i) for i in range(size)]
    places += [(i, k) for k, below, _ in pivots for i in below] + [(k, j) for k, _, right in pivots for j in right]
    rows, columns = np.array(places).T
    by_key = np.argsort(keys := rows * size + columns)

    def entry_at(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return by_key[np.searchsorted(keys[by_key], i * size + j)]

    heights, widths = np.array([(len(below), len(right)) for _, below, right in pivots]).T
    counts = heights * widths * (bool(exact) | (heights * widths <= _SMALL_PIVOT))
    pivot = np.repeat(np.arange(size), counts)
    down, across = np.divmod(np.arange(len(pivot)) - (np.cumsum(counts) - counts)[pivot], widths[pivot])
    left = size + (np.cumsum(heights) - heights)[pivot] + down
    top = size + heights.sum() + (np.cumsum(widths) - widths)[pivot] + across
    large = (it for it, count in zip(pivots, counts, strict=True) if not count)
    i, k = np.array([(i, k) for k, below, right in large for i in below & right], np.int64).reshape(-1, 2).T
    owners = np.concatenate([entry_at(rows[left], columns[top]), i])
    terms = np.concatenate([[left, top], [entry_at(i, k), entry_at(k, i)]], axis=1).T
    order = np.lexsort((rows != columns, np.minimum(rank[rows], rank[columns])))
    program = _program(np.arange(len(rows))[:, None].repeat(3, 1), order, owners, terms)
    return _Block(rank, rows, columns, entry_at(*entries.T), program, bool(exact))


def _eliminated(size: int, pattern: list[tuple[int, int]], budget: int | None) -> list[tuple[int, set[int], set[int]]]:
    """Pivots in Markowitz's order, with the rows below and the columns right of each, or none past the budget.

    Without a budget, large pivots fill nothing in.
    """
    below, right = [set[int]() for _ in range(size)], [set[int]() for _ in range(size)]
    for i, j in pattern:
        right[i].add(j)
        below[j].add(i)
    costs = {k: len(below[k]) * len(right[k]) for k in range(size)}
    queue, pivots, work = sorted((cost, k) for k, cost in costs.items()), [], 0
    while costs:
        cost, k = heapq.heappop(queue)
        if costs.get(k) != cost:
            continue
        if budget is not None and (work := work + cost) > budget:
            return []
        del costs[k]
        pivots.append((k, below[k], right[k]))
        for own, other in ((below, right), (right, below)):
            for i in own[k]:
                if budget is not None or cost <= _SMALL_PIVOT:
                    other[i] |= other[k]
                other[i] -= {i, k}
        for i in below[k] | right[k]:
            costs[i] = len(below[i]) * len(right[i])
            heapq.heappush(queue, (costs[i], i))
    return pivots


def _placed(block: _Block, sources: np.ndarray, first: int, first_term: int) -> np.ndarray:
    """The steps for a block whose entries are in the registers `sources`, and whose factors start at `first`."""
    steps, given = (
        block.program.steps + np.array([first, 0, 0, first, first_term, first_term]),
        np.full(len(block.rows), ZERO),
    )
    given[block.given], entry = sources, block.program.steps[:, 0]
    i, j = block.rank[block.rows[entry]], block.rank[block.columns[entry]]
    steps[:, 1], steps[:, 2] = given[entry], np.where(i == j, SHIFT, np.where(i > j, first + block.columns[entry], ONE))
    return steps
