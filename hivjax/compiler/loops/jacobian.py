"""The sparse part of the Jacobian of blocks.

Transitions between compartments are sparse. A force of infection makes the Jacobian dense, but only through a few long
sums. Those are held constant here, which leaves S in J = S + a matrix of low rank.
"""

import operator
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hivjax.compiler.graph.derivative import jacobian
from hivjax.compiler.graph.nodes import Level, Node, Unsupported
from hivjax.compiler.loops.blocks import MAX_TERMS, ONE, ZERO, Blocks, Names, block_of, blocks_in, member_of

_MOST_ALIKE = 32  # variables in the terms of a sum that share a formula. More make it a long sum
_MOST_IN_ALL = 128  # variables in a sum of unlike terms
# A variable that is in this many terms of a long sum, as a shared pool is, keeps its entry, unless many are.
_RECURRING, _MOST_RECURRING = 4, 8


class Entries(NamedTuple):
    """A sparse matrix of names, sorted by row."""

    rows: Names
    columns: Names
    entries: Names

    def select(self, which: np.ndarray) -> "Entries":
        return Entries(self.rows[which], self.columns[which], self.entries[which])


def sparse_jacobian(
    blocks: Blocks, results: Names, variables: Names, most_mixed: int = _MOST_IN_ALL, keep_linear: bool = False
) -> Entries:
    """∂results[row]/∂variables[column], with long sums held constant. The variables are members of given blocks.

    A result that is itself a long sum keeps its diagonal entry. With `keep_linear`, a long sum is held only where it
    enters a nonlinear term. So is anything there that depends on more than `most_mixed` variables.
    """
    derivatives = _Derivatives(blocks, variables.ravel(), most_mixed, keep_linear)
    for number, members in needed_members(blocks, results.ravel()).items():
        derivatives.add_block(number, members)
    return derivatives.of(results.ravel(), is_linear=True, keep_diagonal=True)


def needed_members(blocks: Blocks, results: Names) -> dict[int, Names]:
    """The members that `results` depend on, of each computed block in order."""
    wanted, needed = dict[int, list[Names]](), {}

    def want(names: Names) -> None:
        for number in blocks_in(names):
            wanted.setdefault(number, []).append(member_of(names[block_of(names) == number]))

    want(results)
    for number in reversed(range(len(blocks.all))):
        if number in wanted and blocks.all[number].formula is not None:
            members = needed[number] = np.flatnonzero(np.bincount(np.concatenate(wanted.pop(number))))
            for operand in blocks.all[number].operands:
                want(operand[members])
    return dict(reversed(needed.items()))


class _Derivatives:
    """A sum is kept as a list of its terms until something else uses it, since only then is its length known."""

    def __init__(self, blocks: Blocks, variables: Names, most_mixed: int, keep_linear: bool) -> None:
        self.most_mixed, self.keep_linear = most_mixed, keep_linear
        self.blocks, self.slopes, self.sums = blocks, dict[int, Entries](), dict[int, Entries]()
        for number in blocks_in(variables):
            columns = np.flatnonzero(block_of(variables) == number)
            self.slopes[number] = _joined([Entries(member_of(variables[columns]), columns, np.full_like(columns, ONE))])

    def add_block(self, number: int, members: Names) -> None:
        blocks, block = self.blocks, self.blocks.all[number]
        moving = [i for i, it in enumerate(block.operands) if any(map(self._moves, blocks_in(it[members])))]
        if not moving or block.formula is None:
            return
        partials = jacobian([block.formula], [blocks.argument(i) for i in moving])
        is_sum, parts = all(it.equals(1) or it.equals(-1) for it in partials.values()), []
        for (_, position), partial in partials.items():
            operand = block.operands[moving[position]][members]
            if is_sum:
                rows, columns, signs = self._terms(operand)
                parts.append(Entries(members[rows], columns, signs * int(partial.value)))
            else:
                outer = blocks.computed(partial, [it[members] for it in block.operands])
                rows, columns, inner = self.of(operand, is_linear=blocks.levels(outer).max() < Level.STATE)
                parts.append(Entries(members[rows], columns, _products(blocks, outer[rows], inner)))
        if len((whole := _joined(parts)).rows):
            (self.sums if is_sum else self.slopes)[number] = whole if is_sum else _merged(blocks, whole)

    def of(self, names: Names, is_linear: bool, keep_diagonal: bool = False) -> Entries:
        """The derivatives of each name, as a row."""
        distinct, places = (names, None) if keep_diagonal else np.unique(names, return_inverse=True)
        owners, terms, signs = self._terms(distinct)
        term, columns, entries = _looked_up(self.slopes, terms)
        rows, kinds = owners[term], block_of(terms)[term]
        keep = np.ones(len(rows), bool)
        if not (is_linear and self.keep_linear):
            keep = _is_local(rows * len(self.blocks.all) + kinds, columns, _MOST_ALIKE, term)
            keep[keep] = _is_local(rows[keep], columns[keep], _MOST_IN_ALL if is_linear else self.most_mixed)
        found = Entries(rows, columns, entries).select(keep := keep | (keep_diagonal & (rows == columns)))
        negative = signs[term[keep]] < 0
        found.entries[negative] = self.blocks.apply(operator.neg, [found.entries[negative]])
        return _merged(self.blocks, found) if places is None else _rows_of(_merged(self.blocks, found), places)

    def _moves(self, number: int) -> bool:
        return number in self.slopes or number in self.sums

    def _terms(self, names: Names) -> Entries:
        """For each name the terms that it adds up, as columns, with their signs as entries."""
        plain = np.flatnonzero(np.isin(block_of(names), [it for it in blocks_in(names) if it in self.slopes]))
        return _joined([_looked_up(self.sums, names), Entries(plain, names[plain], np.ones_like(plain))])


def _is_local(groups: Names, columns: Names, most: int, terms: Names | None = None) -> np.ndarray:
    """Which entries to keep, of groups that may hold `most` columns. A group of one term is no sum, and stays."""
    _, groups, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    if sizes.max(initial=0) <= most:
        return np.ones(len(groups), bool)
    pairs, pair, repeats = np.unique((groups << 32) + columns, return_inverse=True, return_counts=True)
    short = np.bincount(pairs >> 32) <= most
    if terms is not None:
        short |= np.bincount(np.unique((groups << 32) + terms) >> 32) == 1
    recurring = repeats >= _RECURRING
    few = np.bincount(pairs >> 32, recurring) <= _MOST_RECURRING
    return short[groups] | (recurring[pair] & few[groups])


def _products(blocks: Blocks, outer: Names, inner: Names) -> Names:
    result, both = np.where(inner == ONE, outer, inner), (inner != ONE) & (outer != ONE) & (outer != ZERO)
    result[both] = blocks.apply(Node.__mul__, [outer[both], inner[both]])
    return np.where(outer == ZERO, ZERO, result)


def _merged(blocks: Blocks, matrix: Entries) -> Entries:
    """With the entries at each place added up, and none that is always zero."""
    matrix = matrix.select(matrix.entries != ZERO)
    matrix = matrix.select(np.argsort(key := (matrix.rows << 32) + matrix.columns, kind="stable"))
    counts = np.unique(key, return_counts=True)[1]
    first = np.cumsum(counts) - counts
    merged, classes = matrix.select(first), np.ceil(np.log2(counts) / 4)  # so that one long sum pads no short ones
    for size in np.unique(classes[counts > 1]):
        chosen = np.flatnonzero(classes == size)
        reach = np.arange(counts[chosen].max())
        terms = matrix.entries.take(first[chosen, None] + reach, mode="clip")
        merged.entries[chosen] = blocks.reduce(operator.add, np.where(reach < counts[chosen, None], terms, ZERO), 0.0)
    return merged.select(merged.entries != ZERO)


def _looked_up(matrices: dict[int, Entries], names: Names) -> Entries:
    """The row of each name, in the matrix of its block."""
    parts = []
    for number in filter(matrices.__contains__, blocks_in(names)):
        places = np.flatnonzero(block_of(names) == number)
        part = _rows_of(matrices[number], member_of(names[places]))
        parts.append(part._replace(rows=places[part.rows]))
    return _joined(parts)


def _rows_of(matrix: Entries, rows: Names) -> Entries:
    first = np.searchsorted(matrix.rows, rows)
    counts = np.searchsorted(matrix.rows, rows, "right") - first
    if counts.sum() > MAX_TERMS:
        raise Unsupported(f"its Jacobian has over {MAX_TERMS:,} terms")
    owners = np.repeat(np.arange(len(rows)), counts)
    return matrix.select(np.arange(len(owners)) + (first + counts - np.cumsum(counts))[owners])._replace(rows=owners)


def _joined(parts: Iterable[Entries]) -> Entries:
    whole = Entries(*map(np.concatenate, zip([np.zeros(0, np.int64)] * 3, *parts, strict=True)))
    return whole.select(np.argsort(whole.rows, kind="stable"))
