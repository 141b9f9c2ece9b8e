"""Decides which blocks are stored and which are written out where they are used, and writes the loops."""

import collections
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from hivjax.compiler.graph.nodes import Level, Node, substitute, walk
from hivjax.compiler.graph.shortcuts import with_shortcuts
from hivjax.compiler.llvm.vector_math import expand
from hivjax.compiler.llvm.writer import Memory, Writer
from hivjax.compiler.loops.blocks import Blocks, Names, block_of, blocks_in, member_of

_LONGEST_TILE = 16  # members in one turn of a loop
_TILE_OPERATIONS = 256


class Schedule:
    """What it takes to compute `results`. Blocks that are `fixed` for a sample are computed once, apart."""

    def __init__(self, blocks: Blocks, results: Names, hoist: bool = True) -> None:
        self.blocks, self.results, self.operations, self.length = blocks, results, 0, 0
        wanted, forced, stored = collections.defaultdict[int, list[Names]](list), set[int](), dict[int, Names]()

        def want(names: Names, level: int, apart: bool = False) -> None:
            for number in (numbers := blocks_in(names)):
                wanted[number].append(member_of(names[block_of(names) == number]))
                if (len(numbers) > 1 and not apart) or (hoist and blocks.all[number].level <= Level.SAMPLE < level):
                    forced.add(number)

        want(results, Level.STATE, apart=True)
        for number in reversed(range(len(blocks.all))):
            if number in wanted and (formula := (block := blocks.all[number]).formula) is not None:
                members = np.concatenate(wanted.pop(number))
                distinct = np.flatnonzero(np.bincount(members))
                # One product of stored values is quicker to repeat than to store.
                given = all(self._is_at_hand(operand) for operand in block.operands)
                repeats = 2 if formula.op == "mul" and given else 1
                if block.stored or number in forced or len(members) > repeats * len(distinct):
                    members = stored[number] = distinct
                for operand in block.operands:
                    want(operand[members], block.level)
                if block.level > Level.SAMPLE:
                    self.operations, self.length = self.operations + len(members), self.length + 1
        is_fixed = {number: hoist and blocks.all[number].level <= Level.SAMPLE for number in sorted(stored)}
        self.fixed, self.moving = ({k: stored[k] for k, it in is_fixed.items() if it == side} for side in (True, False))

    def _is_at_hand(self, names: Names) -> bool:
        return all(self.blocks.all[k].memory or self.blocks.all[k].level <= Level.SAMPLE for k in blocks_in(names))


class Place(NamedTuple):
    """Where a block's members lie, in order."""

    memory: str
    first: int


class LoopWriter:
    """`table` gives a pointer to integers. With `quick`, smooth operations may lose their last bits."""

    def __init__(
        self, writer: Writer, blocks: Blocks, places: Mapping[int, Place], table: Callable[[object], str], quick: bool
    ) -> None:
        self.writer, self.blocks, self.places, self.table, self.quick = writer, blocks, places, table, quick
        self._firsts = np.zeros(len(blocks.all), np.int64)
        self._firsts[list(places)] = [place.first for place in places.values()]

    def store_blocks(self, members: Mapping[int, Names]) -> None:
        for number, chosen in members.items():
            memory, first = self.places[number]
            self._loop((number << 32) + chosen, memory, first + chosen, compute=True)

    def store_results(self, names: Names, memory: str) -> None:
        """Results that lie in the same memory already are copied together."""
        groups = collections.defaultdict[int | str, list[int]](list)
        for number in blocks_in(names):
            groups[self.places[number].memory if number in self.places else number].append(number)
        for numbers in groups.values():
            rows = np.flatnonzero(np.isin(block_of(names), numbers))
            self._loop(names[rows], memory, rows, compute=False)

    def _loop(self, names: Names, memory: str, targets: np.ndarray, compute: bool) -> None:
        graph, reads = self.blocks.graph, dict[tuple[str, bytes], int]()

        def formula_of(names: Names, compute: bool = False) -> Node:
            if (number := int(block_of(names[0]))) in self.places and not compute:
                addresses = self._firsts[block_of(names)] + member_of(names)
                return graph.leaf(
                    "read", reads.setdefault((self.places[number].memory, addresses.tobytes()), len(reads))
                )
            block = self.blocks.all[number]
            assert block.formula is not None
            parts = {self.blocks.argument(i): formula_of(it[member_of(names)]) for i, it in enumerate(block.operands)}
            return substitute([block.formula], parts)[0]

        body = [formula_of(names, compute)]
        (formula,) = substitute(with_shortcuts(body) if self.quick else body, {}, expand)
        streams = [*((name, np.frombuffer(addresses, np.int64)) for name, addresses in reads), (memory, targets)]
        size = next(_tile_sizes([addresses for _, addresses in streams], len(walk([formula]))))
        if size == len(names):
            self._tile(formula, streams, size, None)
        else:
            with self.writer.loop(len(names) // size) as turn:
                self._tile(formula, streams, size, turn)

    def _tile(self, formula: Node, streams: list[tuple[str, np.ndarray]], size: int, turn: str | None) -> None:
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
        writer.assign(
            (target, substitute([formula], {graph.leaf("read", i): leaf for i, leaf in enumerate(operands)})[0])
            for *operands, target in zip(*leaves, strict=True)
        )


def _tile_sizes(streams: list[np.ndarray], operations: int) -> Iterator[int]:
    """The lengths, longest first, after which every stream repeats its pattern."""
    count = len(streams[0])
    for size in range(min(max(_TILE_OPERATIONS // operations, 1), _LONGEST_TILE, count), 0, -1):
        if count % size == 0 and not any(
            np.diff(np.diff(it.reshape(-1, size), axis=1), axis=0).any() for it in streams
        ):
            yield size
