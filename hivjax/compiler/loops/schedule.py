"""Decides which blocks are stored, and which are written out where they are used."""

import collections
from collections.abc import Callable

import numpy as np

from hivjax.compiler.graph.nodes import Level, Node, substitute
from hivjax.compiler.loops.blocks import Blocks, Names, block_of, blocks_in, member_of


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
                repeats = 2 if formula.op == "neg" or (formula.op == "mul" and given) else 1
                if block.stored or number in forced or len(members) > repeats * len(distinct):
                    members = stored[number] = distinct
                for operand in block.operands:
                    want(operand[members], block.level)
                if block.level > Level.SAMPLE:
                    self.operations, self.length = self.operations + len(members), self.length + 1
        self._given = wanted
        is_fixed = {number: hoist and blocks.all[number].level <= Level.SAMPLE for number in sorted(stored)}
        self.fixed, self.moving = ({k: stored[k] for k, it in is_fixed.items() if it == side} for side in (True, False))

    def read(self, number: int) -> Names:
        """The members of a given block that it needs."""
        return np.unique(np.concatenate([np.zeros(0, np.int64), *self._given[number]]))

    def _is_at_hand(self, names: Names) -> bool:
        return all(self.blocks.all[k].memory or self.blocks.all[k].level <= Level.TIME for k in blocks_in(names))


def written_out(blocks: Blocks, names: Names, read: Callable[[Names], Node | None]) -> Node:
    """The formula of these members of one block, down to the operands for which `read` gives a node."""
    block, parts = blocks.all[int(block_of(names[0]))], {}
    assert block.formula is not None
    for index, operand in enumerate(block.operands):
        leaf = read(own := operand[member_of(names)])
        parts[blocks.argument(index)] = written_out(blocks, own, read) if leaf is None else leaf
    return substitute([block.formula], parts)[0]
