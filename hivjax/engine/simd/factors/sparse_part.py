"""Chooses the part of a large model's Jacobian that its implicit steps factorise.

Any part meets the tolerance, but one that misses a fast flow makes the steps short. Which flows are fast differs
between samples, so the choice is the fullest part whose factors cost little.
"""

import bisect
import contextlib
import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hivjax.compiler.graph.nodes import Level, Unsupported, evaluate
from hivjax.compiler.loops.blocks import CONSTANTS, Blocks, Names, block_of, blocks_in, member_of
from hivjax.compiler.loops.jacobian import Entries, needed_members, sparse_jacobian
from hivjax.engine.problem import Arrays
from hivjax.engine.simd.factors.lu_plan import LUPlan

_SOLVES = 25  # in a usual step
_OPERATIONS_PER_STATE = 10  # of an iteration, besides the rates and the solve
_MOST_UPDATES = 30_000_000
_MANY, _FEW = 32, 2  # variables in a factor of a nonlinear term. With few, infection no longer links the groups


class SparsePart(NamedTuple):
    values: Names  # the distinct entries, as the plan numbers them
    plan: LUPlan
    has_all_flows: bool  # whether the factors are exact for all that is linear, such as travel


def sparse_part(
    blocks: Blocks, rates: Names, states: Names, operations: int, inputs: Arrays, defaults: Arrays, at_any_cost: bool
) -> SparsePart:
    """`operations` counts those of the rates. `inputs` holds the names of the `defaults`."""
    size, jacobian = len(states), functools.cache(functools.partial(sparse_jacobian, blocks, rates, states))
    allowed, refused = operations + _OPERATIONS_PER_STATE * size, set[int]()

    def if_cheap(entries: Entries, has_all_flows: bool = False) -> SparsePart | None:
        if (count := len(entries.rows)) <= allowed and count not in refused:
            part = _planned(entries, size, min(allowed * _SOLVES, _MOST_UPDATES), has_all_flows)
            if part.plan.is_exact and _cost(part.plan) <= allowed:
                return part
            refused.add(count)
        return None

    with contextlib.suppress(Unsupported):
        if part := if_cheap(jacobian(_MANY, True), True) or if_cheap(jacobian(_FEW, True), True):
            return part
        if at_any_cost and (part := _planned(jacobian(_FEW, True), size, _MOST_UPDATES, True)).has_all_flows:
            return part
    if part := if_cheap(jacobian(_MANY)) or if_cheap(jacobian(_FEW)):
        return part
    if at_any_cost:
        return _planned(jacobian(_FEW), size, _MOST_UPDATES, False)
    # Leave out the flows that are slowest at the defaults, and as few as will do.
    entries = jacobian(_FEW)
    speeds = np.where(entries.rows == entries.columns, np.inf, _speeds(blocks, entries.entries, inputs, defaults))
    without = functools.cache(lambda limit: if_cheap(entries.select((speeds > limit) | (speeds == np.inf))))
    limits = np.unique(speeds[speeds < np.inf]).tolist()
    if (first := bisect.bisect_left(limits, True, key=lambda limit: bool(without(limit)))) < len(limits):
        part = without(limits[first])
    return part or _planned(entries, size, 0, False)


def _planned(entries: Entries, size: int, budget: int, has_all_flows: bool) -> SparsePart:
    values, labels = np.unique(entries.entries, return_inverse=True)
    plan = LUPlan(entries.rows, entries.columns, size, labels, budget)
    return SparsePart(values, plan, has_all_flows and plan.is_exact)


def _cost(plan: LUPlan) -> float:
    """Of a solve and its share of the factorisation. Factors that no blocks share must also be fetched."""
    fetched = plan.registers - plan.first_factor
    return plan.substitution().multiplications + 2 * fetched + plan.factorise.multiplications / _SOLVES


def _speeds(blocks: Blocks, entries: Names, inputs: Mapping[str, Names], defaults: Arrays) -> np.ndarray:
    """The binary exponent of each entry at the defaults, or infinity if it changes during a run."""
    values = {number: np.full(block.size, np.nan) for number, block in enumerate(blocks.all) if block.memory}
    values[CONSTANTS], is_fixed = blocks.numbers, blocks.levels(entries) <= Level.SAMPLE
    for key, names in inputs.items():
        for number in blocks_in(np.ravel(names)):
            values[number][member_of(names)] = defaults[key]

    def read(names: Names) -> np.ndarray:
        found = np.empty(len(names))
        for number in blocks_in(names):
            found[block_of(names) == number] = values[number][member_of(names[block_of(names) == number])]
        return found

    speeds = np.full(len(entries), np.inf)
    with np.errstate(all="ignore"):
        for number, members in needed_members(blocks, entries[is_fixed]).items():
            block, values[number] = blocks.all[number], np.empty(blocks.all[number].size)
            operands = {blocks.argument(i): read(operand[members]) for i, operand in enumerate(block.operands)}
            assert block.formula is not None
            values[number][members] = evaluate(block.formula, operands)
        speeds[is_fixed] = np.floor(np.log2(abs(read(entries[is_fixed]))))
    return np.where(np.isnan(speeds), np.inf, speeds)
