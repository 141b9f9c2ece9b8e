"""Sparse Gaussian elimination of shift·I − J, planned once from the pattern of J.

The plan is a list of instructions on numbered registers. Pivots stay on the diagonal, so that every lane does
the same work. That is safe because the shift grows as a step shrinks, and a small pivot rejects the step.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Generic, NamedTuple, TypeVar

import jax

from hivjax.compiler.graph.nodes import Node, Unsupported

# A pivot under this share of the shift would let round-off grow too far.
SMALLEST_PIVOT = 1e-3
_MAX_INSTRUCTIONS = 3_000_000
TOO_DENSE = "its Jacobian is too large and dense to factorise lane by lane"

ZERO = -1
Instruction = tuple[int, int, int, int]  # register[0] = register[1] + register[2] · register[3]
Entry = TypeVar("Entry", Node, jax.Array)


class Elimination(NamedTuple):
    """Registers 0 to size − 1 hold the right-hand side and then the solution. The rest hold J − shift·I."""

    size: int
    registers: dict[tuple[int, int], int]  # of each entry, fill-in included
    pivots: list[tuple[int, list[Instruction]]]  # a register to replace by −1/itself, then what follows
    solve: list[Instruction]


def plan_elimination(pattern: Iterable[tuple[int, int]], size: int) -> Elimination:
    """Eliminates in Markowitz's order, which keeps fill-in low."""
    registers: dict[tuple[int, int], int] = {}
    right_of: list[set[int]] = [set() for _ in range(size)]
    below: list[set[int]] = [set() for _ in range(size)]

    def register(i: int, j: int) -> int:
        if (i, j) not in registers:
            registers[i, j] = size + len(registers)
            if i != j:
                right_of[i].add(j)
                below[j].add(i)
        return registers[i, j]

    for place in (*((i, i) for i in range(size)), *pattern):
        register(*place)
    pivots, forward, scale, backward = [], [], [], []
    remaining, work = set(range(size)), 0
    while remaining:
        k = min(remaining, key=lambda i: (len(right_of[i]) * len(below[i]), i))
        remaining.remove(k)
        pivot = registers[k, k]
        column = {i: registers[i, k] for i in sorted(below[k] & remaining)}
        row = {j: registers[k, j] for j in sorted(right_of[k] & remaining)}
        if (work := work + len(column) * len(row)) > _MAX_INSTRUCTIONS:
            raise Unsupported(TOO_DENSE)
        updates = [(entry := register(i, j), entry, left, top) for i, left in column.items() for j, top in row.items()]
        scaled = [[(entry, ZERO, entry, pivot) for entry in part.values()] for part in (column, row)]
        pivots.append((pivot, scaled[0] + updates + scaled[1]))
        forward += [(i, i, entry, k) for i, entry in column.items()]
        scale.append((k, ZERO, k, pivot))
        backward += [(k, k, entry, j) for j, entry in row.items()]
        for i in column:
            right_of[i].discard(k)
        for j in row:
            below[j].discard(k)
    rank = {instruction[0]: position for position, instruction in enumerate(scale)}
    backward.sort(key=lambda instruction: -rank[instruction[3]])  # by column, so that neighbours are independent
    return Elimination(size, registers, pivots, forward + scale + backward)


class Factors(NamedTuple, Generic[Entry]):
    """Call it on a right-hand side to solve for it."""

    plan: Elimination
    values: dict[int, Entry]  # by register

    def __call__(self, right: Iterable[Entry]) -> list[Entry]:
        values = self.values | dict(enumerate(right))
        _run(self.plan.solve, values)
        return [values[i] for i in range(self.plan.size)]

    @property
    def growing(self) -> Entry:
        """Whether a pivot has changed sign, as one does if the states have a mode that grows faster than the shift."""
        size = self.plan.size
        return functools.reduce(operator.or_, (self.values[size + i] < 0.0 for i in range(size)))


def eliminate(
    plan: Elimination, entries: Mapping[tuple[int, int], Entry], divisor: Callable[[int, Entry], Entry]
) -> Factors[Entry]:
    """The factors of minus the matrix with these entries. `divisor(row, pivot)` sees each pivot, and may replace it."""
    values = {plan.registers[place]: entry for place, entry in entries.items()}
    for pivot, instructions in plan.pivots:
        values[pivot] = -1.0 / divisor(pivot - plan.size, values[pivot])
        _run(instructions, values)
    return Factors(plan, values)


def factorise(
    plan: Elimination, jacobian: Mapping[tuple[int, int], Entry], shift: Entry
) -> tuple[Factors[Entry], Entry]:
    """The factors of shift·I − J, and whether every pivot was sound."""
    diagonal = {(i, i): jacobian[i, i] - shift if (i, i) in jacobian else -shift for i in range(plan.size)}
    smallest, pivots = shift * SMALLEST_PIVOT, dict[int, Entry]()
    factors = eliminate(plan, {**jacobian, **diagonal}, pivots.setdefault)  # keeps each pivot, and changes none
    return factors, functools.reduce(operator.and_, (abs(pivot) >= smallest for pivot in pivots.values()))


def _run(instructions: list[Instruction], values: dict[int, Entry]) -> None:
    for target, source, first, second in instructions:
        term = values[first] * values[second]
        values[target] = values[source] + term if source in values else term
