"""Collects like terms in each loop, and computes their coefficients apart. `graph/like_terms.py` says who may."""

import numpy as np

from hivjax.compiler.graph.like_terms import collect_like_terms
from hivjax.compiler.graph.nodes import Level, Node, substitute, walk
from hivjax.compiler.graph.shortcuts import with_reciprocals
from hivjax.compiler.loops.blocks import Blocks, Names, block_of, blocks_in, member_of
from hivjax.compiler.loops.schedule import Schedule, written_out


def with_coefficients(blocks: Blocks, results: Names) -> Names:
    """The same results but for rounding. A product that the first pass has shortened can join a sum in the second."""
    for slow in (Level.TIME, Level.SAMPLE):
        results = _collected(blocks, results, slow)
    return results


def _collected(blocks: Blocks, results: Names, slow: Level) -> Names:
    """Whatever changes no more often than `slow` is a coefficient."""
    graph, renamed = blocks.graph, dict[int, Names]()

    def current(names: Names) -> Names:
        names, numbers, members = names.copy(), block_of(names), member_of(names)
        for number in renamed.keys() & blocks_in(names):
            names[numbers == number] = renamed[number][members[numbers == number]]
        return names

    def rewritten(names: Names) -> Names:
        leaves, operands = dict[bytes, Node](), list[Names]()

        def operand(names: Names) -> Node:
            if (key := names.tobytes()) not in leaves:
                level = Level.SAMPLE if blocks.levels(names).max() <= slow else Level.STATE
                leaves[key] = graph.leaf("operand", len(operands), level)
                operands.append(names)
            return leaves[key]

        def read(names: Names) -> Node | None:
            block = blocks.all[number := int(block_of(names[0]))]
            is_kept = number in stored or block.memory or block.level <= slow
            return operand(current(names)) if is_kept else None

        def computed(formula: Node) -> Names:
            used = {node: blocks.argument(node.value[1]) for node in walk([formula]) if node.op == "leaf"}
            return blocks.computed(substitute([formula], used)[0], operands)

        (formula,) = collect_like_terms(with_reciprocals([written_out(blocks, names, read)]))
        fixed = [node for node in walk([formula], _is_coefficient) if node.args and _is_coefficient(node)]
        return computed(substitute([formula], {node: operand(computed(node)) for node in fixed})[0])

    stored = Schedule(blocks, results).moving
    for number, members in stored.items():
        if blocks.all[number].level > slow:
            new = np.zeros(blocks.all[number].size, np.int64)
            new[members] = rewritten((number << 32) + members)
            for part in blocks_in(new[members]):
                blocks.all[part].stored |= blocks.all[number].stored
            renamed[number] = new
    found = current(results)
    for number in blocks_in(results):
        if number not in stored and blocks.all[number].formula is not None and blocks.all[number].level > slow:
            rows = block_of(results) == number
            found[rows] = rewritten(results[rows])
    return found


def _is_coefficient(node: Node) -> bool:
    return node.level <= Level.SAMPLE and not node.is_truth
