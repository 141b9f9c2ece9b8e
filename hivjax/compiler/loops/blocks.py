"""Scalars in blocks. All members of a block come from one formula, each on its own operands.

An array is held as NumPy integers that name a block and a member. Slicing, broadcasting and indexing then cost nothing
in the compiled code, and a zero in a matrix or a mask removes its term, as it does on a scalar graph.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import numpy.typing as npt

from hivjax.compiler.graph.arithmetic import as_number
from hivjax.compiler.graph.nodes import Graph, Level, Node, Unsupported, evaluate, is_steep, substitute, walk

Names = npt.NDArray[np.int64]  # block · 2³² + member

CONSTANTS = 0  # the block of numbers
ZERO, ONE = 0, 1
FEWEST_MEMBERS = 4  # of an average array or block. A model of many scalars gains nothing from loops
MAX_BLOCKS = 20_000
MAX_TERMS = 10_000_000

_MOST_KINDS = 24  # of an operand's elements. More are stored, and read back as one kind
_FEW_KINDS = 4
_TERMS_AT_ONCE, _MANY_ROWS = 16, 48
_STORED, _NOTHING = -1, -2


@dataclasses.dataclass(eq=False)
class Block:
    size: int
    level: int
    memory: str = ""  # of a block that is given, not computed
    formula: Node | None = None  # of `argument(0)`, `argument(1)` and so on
    operands: Sequence[Names] = ()
    stored: bool = False  # it is never written out inside a formula that uses it
    bent: bool = False  # it takes a logarithm or a root of the states, or divides by them
    finite: bool = True  # whenever what is given is

    @functools.cached_property
    def parents(self) -> list[int]:
        return [number for operand in self.operands for number in blocks_in(operand)]


def block_of(names: Names) -> Names:
    return names >> 32


def member_of(names: Names) -> Names:
    return names & 0xFFFFFFFF


def blocks_in(names: Names) -> list[int]:
    numbers = block_of(names).ravel()
    return sorted(set(numbers.tolist())) if numbers.size < 64 else np.flatnonzero(np.bincount(numbers)).tolist()


class Blocks:
    def __init__(self, graph: Graph) -> None:
        self.graph, self.numbers = graph, np.array([0.0, 1.0])
        self.all = [Block(0, Level.CONSTANT, "constants")]
        self._levels = np.zeros(MAX_BLOCKS, int)
        self._apart = {CONSTANTS}

    def argument(self, index: int) -> Node:
        return self.graph.leaf("argument", index)

    def given(self, memory: str, size: int, level: int, apart: bool = False) -> Names:
        """Computed blocks share one memory with those that are given, unless these lie `apart`."""
        self._apart.update([len(self.all)] if apart else [])
        return self._add(Block(size, level, memory))

    def constants(self, values: npt.ArrayLike) -> Names:
        if (array := np.asarray(values)).dtype.kind not in "biuf" or array.size > MAX_TERMS:
            raise Unsupported(f"it holds a constant of {array.size:,} {array.dtype} values")
        flat = array.astype(float).ravel()
        if flat.size and (flat == flat[0]).all():
            flat = flat[:1]
        other, names = (flat != 0) & (flat != 1), (flat != 0).astype(np.int64)
        first, places = _distinct([flat[other].view(np.int64)])
        names[other] = len(self.numbers) + places
        self.numbers = np.concatenate([self.numbers, flat[other][first]])
        return names.reshape(array.shape) if names.size == array.size else np.broadcast_to(names[0], array.shape)

    def values(self, names: Names) -> np.ndarray | None:
        """The numbers, if all are known."""
        return None if block_of(names).any() else self.numbers[names]

    def apply(self, rule: Callable[..., Node], operands: Sequence[Names], truths: Sequence[bool] = ()) -> Names:
        """`rule` for each element. It is called once for each combination of kinds among the operands."""
        shape = np.broadcast_shapes(*(operand.shape for operand in operands))
        flat = [np.broadcast_to(operand, shape).ravel() for operand in operands]
        result, kinds = np.empty(math.prod(shape), np.int64), np.zeros(math.prod(shape), np.int64)
        for operand in flat if result.size else ():
            kinds = kinds * (_MOST_KINDS + 2) + self._kinds(operand)
            kinds = np.unique(kinds, return_inverse=True)[1] if len(flat) > 3 else kinds
        for kind in np.flatnonzero(np.bincount(kinds)):
            rows = np.flatnonzero(kinds == kind)
            chosen = [operand[rows] for operand in flat]
            nodes = self.stand_ins(chosen, truths or [False] * len(flat))
            result[rows] = self.computed(rule(*nodes), chosen)
        return result.reshape(shape)

    def stand_ins(self, operands: Sequence[Names], truths: Sequence[bool]) -> list[Node]:
        """For each operand, its number if it is one number throughout, and else its argument."""
        nodes = []
        for index, (operand, is_truth) in enumerate(zip(operands, truths, strict=True)):
            known = self.values(operand)
            node = self.argument(index) if known is None or (known != known[0]).any() else self.graph.constant(known[0])
            nodes.append(node > 0.0 if is_truth else node)
        return nodes

    def computed(self, formula: Node, operands: Sequence[Names]) -> Names:
        """The results of a formula of `stand_ins`. Equal ones are computed once."""
        formula, size = as_number(formula), len(operands[0])
        nodes = walk([formula])
        used = [node for node in nodes if node.op == "leaf"]
        operands = [operands[node.value[1]] for node in used]
        if formula.op == "leaf":
            return operands[0]
        known = [self.values(operand) for operand in operands]
        if all(values is not None for values in known):
            return np.broadcast_to(self.constants(evaluate(formula, dict(zip(used, known, strict=True)))), size)
        first, places = _distinct(operands)
        operands = [self._together(operand[first]) for operand in operands]
        parents = [self.all[number] for operand in operands for number in blocks_in(operand)]
        level = max(parent.level for parent in parents)
        moving = {node for node, it in zip(used, operands, strict=True) if self.levels(it).max() == Level.STATE}
        bent = any(parent.bent for parent in parents) or any(is_steep(node, moving.__contains__) for node in nodes)
        (formula,) = substitute([formula], {node: self.argument(index) for index, node in enumerate(used)})
        finite = formula.finite and all(parent.finite for parent in parents)
        return self._add(Block(len(first), level, "", formula, operands, bent=bent, finite=finite))[places]

    def reduce(self, combine: Callable[[Node, Node], Node], rows: Names, neutral: float, truth: bool = False) -> Names:
        """Each row's terms combined. Long rows go in stages, so that no formula grows with them."""
        padding = self.constants(neutral)
        (rows,) = packed(rows != padding, [rows], padding)
        # With many rows, as in a matrix product, partial sums would crowd the cache. Two stages then share a formula.
        is_stored = itertools.cycle([len(rows) < _MANY_ROWS, True])
        while rows.shape[1] > 1:
            parts = -(-rows.shape[1] // _TERMS_AT_ONCE)
            width = -(-rows.shape[1] // parts)
            rows = np.pad(rows, ((0, 0), (0, parts * width - rows.shape[1])), constant_values=int(padding))
            # Neighbours are the same part of successive rows, which in a matrix product read the same operands.
            columns = rows.reshape(len(rows), parts, width).T
            rows = functools.reduce(lambda a, b: self.apply(combine, [a, b], [truth] * 2), columns).T
            for number in blocks_in(rows) if next(is_stored) and parts > 1 else ():
                self.all[number].stored = True
        return rows[:, 0]

    def gathered(self, names: Names) -> Names:
        """The same values. Those of many kinds are copied into one block, so that later loops do not split by kind."""
        if len(np.unique(self._kinds(names.ravel()))) <= _FEW_KINDS:
            return names
        copy = self._together(names.ravel())
        parents = [self.all[number] for number in blocks_in(copy)]
        flags = dict(bent=any(it.bent for it in parents), finite=all(it.finite for it in parents))
        block = Block(copy.size, self.levels(copy).max(), "", self.argument(0), [copy], stored=True, **flags)
        return self._add(block).reshape(names.shape)

    def levels(self, names: Names) -> np.ndarray:
        return self._levels[block_of(names)]

    def _kinds(self, names: Names) -> Names:
        """Small numbers that tell apart zeros, what is fixed for a sample, and each block that moves."""
        kinds = np.where(self.levels(names) > Level.SAMPLE, block_of(names), _STORED)
        kinds = np.where(names == ZERO, _NOTHING, kinds) - _NOTHING
        present = np.bincount(kinds) > 0
        return (
            np.cumsum(present, dtype=np.int64)[kinds] if present.sum() <= _MOST_KINDS else (kinds > 0).astype(np.int64)
        )

    def _together(self, names: Names) -> Names:
        """The same values, in one memory. Those that lie apart are copied, if they are among others."""
        numbers, names = blocks_in(names), names.copy()
        for number in self._apart.intersection(numbers) if len(numbers) > 1 else ():
            rows = np.flatnonzero(block_of(names) == number)
            first, places = _distinct([names[rows]])
            level = max(self.all[number].level, Level.SAMPLE)
            copy = Block(len(first), level, formula=self.argument(0), operands=[names[rows][first]], stored=True)
            names[rows] = self._add(copy)[places]
        return names

    def _add(self, block: Block) -> Names:
        if (number := len(self.all)) >= MAX_BLOCKS:
            raise Unsupported(f"its arrays fall into more than {MAX_BLOCKS:,} pieces")
        self.all.append(block)
        self._levels[number] = block.level
        return (number << 32) + np.arange(block.size, dtype=np.int64)


def packed(keep: np.ndarray, arrays: Sequence[Names], padding: Names | int) -> list[Names]:
    """Of each row only the terms to keep, moved to its start. At least one column is left."""
    rows, columns = np.nonzero(keep)
    places = np.arange(len(rows)) - np.searchsorted(rows, rows)
    results = [np.full((len(keep), places.max(initial=0) + 1), padding, np.int64) for _ in arrays]
    for result, array in zip(results, arrays, strict=True):
        result[rows, places] = array[rows, columns]
    return results


def _distinct(columns: Sequence[Names]) -> tuple[np.ndarray, np.ndarray]:
    """The first of each set of equal rows, in order, and for each row which of those it equals."""
    everything, key = np.arange(len(columns[0])), np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        key = (key ^ (key >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15) + column.astype(np.uint64)
    if (key[1:] > key[:-1]).all():
        return everything, everything
    _, first, inverse = np.unique(key, return_index=True, return_inverse=True)
    if not all((column == column[first[inverse]]).all() for column in columns):  # two rows share a key by chance
        return everything, everything
    return np.sort(first), np.argsort(np.argsort(first))[inverse]
