"""Writes the loops of a schedule."""

import collections
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hivjax.compiler.graph.nodes import Node, count_operations, substitute, walk
from hivjax.compiler.graph.shortcuts import with_shortcuts
from hivjax.compiler.llvm.vector_math import expand
from hivjax.compiler.llvm.writer import Memory, Writer
from hivjax.compiler.loops.blocks import Blocks, Names, block_of, blocks_in, member_of
from hivjax.compiler.loops.schedule import written_out

_LONGEST_TILE = 16  # rows in one turn of a loop
_TILE_OPERATIONS = 256
# Rows of a long formula that read the same operands go a few at a time, an operation of each in turn.
_LONG_FORMULA, _SHARING_ROWS = 64, 5
_LONGEST_PERIOD, _FEWEST_PERIODS, _MOST_RUNS = 32, 4, 16
_MOST_FUSED = 4  # blocks in one loop

Stream = tuple[str, np.ndarray]  # a memory, and an address in it for each row


class Place(NamedTuple):
    """Where a block's members lie, in order."""

    memory: str
    first: int


def place_blocks(stored: Mapping[int, Names], first: int) -> tuple[dict[int, Place], int]:
    """Room for these members of each block in the memory `lanes`, from `first` on, and where that room ends."""
    places = {}
    for number, members in stored.items():
        places[number] = Place("lanes", first - int(members[0]))
        first += int(np.ptp(members)) + 1
    return places, first


class _Column(NamedTuple):
    """Names that share a formula, and where they go."""

    names: Names
    target: Stream
    compute: bool = False  # although they have a place


class LoopWriter:
    """`table` gives a pointer to integers. With `quick`, smooth operations may lose their last bits."""

    def __init__(
        self, writer: Writer, blocks: Blocks, places: Mapping[int, Place], table: Callable[[object], str], quick: bool
    ) -> None:
        self.writer, self.blocks, self.places, self.table, self.quick = writer, blocks, places, table, quick
        self._firsts = np.zeros(len(blocks.all), np.int64)
        self._firsts[list(places)] = [place.first for place in places.values()]

    def store_blocks(self, members: Mapping[int, Names]) -> None:
        """Blocks of one size that do not wait for each other share a loop, since they often read the same values."""
        depths, groups = np.zeros(len(self.blocks.all), int), collections.defaultdict[tuple, list[_Column]](list)
        for number in range(min(members, default=0), max(members, default=-1) + 1):
            parents = self.blocks.all[number].parents
            depths[number] = depths[parents].max(initial=0) + (number in members)
        for number, chosen in members.items():
            memory, first = self.places[number]
            groups[depths[number], len(chosen)].append(_Column((number << 32) + chosen, (memory, first + chosen), True))
        for _, columns in sorted(groups.items()):
            for first in range(0, len(columns), _MOST_FUSED):
                self._loop(columns[first : first + _MOST_FUSED])

    def store_results(self, names: Names, memory: str) -> None:
        """In order where their formulas repeat, so that memory is passed once, and else formula by formula."""
        left, groups = np.ones(len(names), bool), collections.defaultdict[int | str, list[int]](list)
        for rows in _periodic_runs(block_of(names)):
            self._loop([_Column(names[column], (memory, column)) for column in rows.T])
            left[rows] = False
        for number in blocks_in(names[left]):  # those that lie in the same memory already are copied together
            groups[self.places[number].memory if number in self.places else number].append(number)
        for numbers in groups.values():
            rows = np.flatnonzero(np.isin(block_of(names), numbers) & left)
            self._loop([_Column(names[rows], (memory, rows))])

    def _loop(self, columns: Sequence[_Column]) -> None:
        graph, reads = self.blocks.graph, dict[tuple[str, bytes], int]()

        def read(names: Names) -> Node | None:
            if (place := self.places.get(int(block_of(names[0])))) is None:
                return None
            addresses = self._firsts[block_of(names)] + member_of(names)
            return graph.leaf("read", reads.setdefault((place.memory, addresses.tobytes()), len(reads)))

        body = [(None if it.compute else read(it.names), it.names) for it in columns]
        formulas = [written_out(self.blocks, names, read) if leaf is None else leaf for leaf, names in body]
        formulas = substitute(with_shortcuts(formulas) if self.quick else formulas, {}, expand)
        streams = [(name, np.frombuffer(addresses, np.int64)) for name, addresses in reads]
        streams, count = streams + [it.target for it in columns], len(columns[0].names)
        operations, still = count_operations(formulas) + len(columns), sum(not np.ptp(it) for _, it in streams)
        shares = len(columns) == 1 and operations >= _LONG_FORMULA and 3 * still > len(streams)
        longest = _SHARING_ROWS if shares else min(max(_TILE_OPERATIONS // operations, 1), _LONGEST_TILE)
        size = next(_tile_sizes([addresses for _, addresses in streams], longest))
        order = walk(formulas) if shares else _side_by_side(formulas) if columns[0].compute else []
        if size == count:
            self._tile(formulas, streams, size, None, order)
        else:
            with self.writer.loop(count // size) as turn:
                self._tile(formulas, streams, size, turn, order)

    def _tile(
        self, formulas: Sequence[Node], streams: Sequence[Stream], size: int, turn: str | None, order: Sequence[Node]
    ) -> None:
        """Streams that advance alike share a pointer, so a tile needs few indices."""
        writer, graph, leaves = self.writer, self.blocks.graph, []
        moves = dict[tuple[str, bytes], str]()
        for name, addresses in streams:
            if (advance := addresses[::size] - addresses[0]).any():
                name = moves.setdefault((name, advance.tobytes()), f"pointer {len(moves)}")
            leaves.append([graph.leaf(name, address) for address in addresses[:size].tolist()])
        steps = {
            name: np.frombuffer(key[1], np.int64) * int(writer.memory[key[0]].stride) for key, name in moves.items()
        }
        uneven = [name for name, step in steps.items() if np.diff(step, 2).any()]
        if turn and uneven:
            row = writer.offset(self.table(np.transpose([steps[name] for name in uneven])), turn, len(uneven), "i32")
        for (source, _), name in moves.items():
            assert turn
            base = writer.memory[source]
            distance = (
                (writer.load(row, uneven.index(name), "i32"), 1) if name in uneven else (turn, int(steps[name][1]))
            )
            writer.memory[name] = Memory(writer.offset(base.pointer, *distance), base.stride, base.uniform)
        reads, targets = leaves[: -len(formulas)], leaves[-len(formulas) :]
        rows = [{graph.leaf("read", index): it[row] for index, it in enumerate(reads)} for row in range(size)]
        for node in order:  # instructions come in the order in which nodes are made
            for done in rows:
                done.setdefault(node, graph.rebuild(node, [done[arg] for arg in node.args]) if node.args else node)
        writer.assign(
            (target[row], value)
            for row, done in enumerate(rows)
            for target, value in zip(targets, substitute(formulas, done), strict=True)
        )


def _side_by_side(formulas: Sequence[Node]) -> list[Node]:
    """An order in which all use a read soon after the first does, so that it need not stay in a register."""
    leading = walk(formulas[:1])
    turns = {node: turn for turn, node in enumerate(leading)}
    if len(formulas) == 1 or count_operations(leading) < _LONG_FORMULA:
        return []
    for node in (nodes := walk(formulas)):
        turns.setdefault(node, max((turns[arg] for arg in node.args), default=0))
    return sorted(nodes, key=turns.__getitem__)


def _periodic_runs(kinds: np.ndarray) -> Iterator[np.ndarray]:
    """Long stretches, as [turn, position], in which a pattern of several kinds repeats."""
    count, periods = len(kinds), np.arange(1, _LONGEST_PERIOD + 1)
    lengths = np.zeros((len(periods), count), int)
    for period in periods[periods * _FEWEST_PERIODS <= count]:
        breaks = np.append(np.flatnonzero(kinds[period:] != kinds[:-period]) + period, count)
        starts = np.arange(count - period)
        turns = (breaks[np.searchsorted(breaks, starts + period)] - starts) // period
        lengths[period - 1, starts] = np.where(turns >= _FEWEST_PERIODS, turns * period, 0)
    end, longest = 0, lengths.max(axis=0, initial=0)
    for start in np.flatnonzero(longest * _MOST_RUNS >= max(count, 1)).tolist():
        if start >= end:
            end, period = start + longest[start], periods[lengths[:, start].argmax()]
            if period > 1:
                yield np.arange(start, end).reshape(-1, period)


def _tile_sizes(streams: list[np.ndarray], longest: int) -> Iterator[int]:
    """The lengths, longest first, after which every stream repeats its pattern."""
    count = len(streams[0])
    for size in range(min(longest, count), 0, -1):
        if count % size == 0 and not any(
            np.diff(np.diff(it.reshape(-1, size), axis=1), axis=0).any() for it in streams
        ):
            yield size
