"""Chooses the part of a large model's Jacobian that its implicit steps factorise.

Any part gives the same results, but one that misses a fast flow makes the steps short. Which flows are fast differs
between samples, so the choice is the fullest part whose factors cost little.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from hivjax.compiler.graph.nodes import Unsupported
from hivjax.compiler.loops.blocks import Blocks, Names
from hivjax.compiler.loops.jacobian import Entries, sparse_jacobian
from hivjax.engine.simd.lu_plan import LUPlan

_SOLVES = 25  # in a usual step
_OPERATIONS_PER_STATE = 10  # of an iteration, besides the rates and the solve
_MOST_UPDATES = 30_000_000
_MANY, _FEW = 32, 2  # variables in a factor of a nonlinear term
# How many of those are followed, whether long linear sums are, and what the factors may cost against the rest of a
# step. Linear flows, such as travel, are the likelier to be fast. Infection seldom is.
_CHOICES = ((_MANY, True, 0.75), (_FEW, True, 2.0), (_MANY, False, 0.75))


class SparsePart(NamedTuple):
    values: Names  # the distinct entries, as the plan numbers them
    plan: LUPlan


def sparse_part(blocks: Blocks, rates: Names, states: Names, operations: int) -> SparsePart:
    """`operations` counts those of the rates."""
    size, refused = len(states), set[tuple[int, float]]()
    for most_mixed, keep_linear, share in _CHOICES:
        allowed = share * (operations + _OPERATIONS_PER_STATE * size)
        with contextlib.suppress(Unsupported):
            entries = sparse_jacobian(blocks, rates, states, most_mixed, keep_linear)
            if (count := len(entries.rows)) <= allowed and (count, share) not in refused:
                plan = (part := _planned(entries, size, min(int(allowed * _SOLVES), _MOST_UPDATES))).plan
                cost = plan.substitution().multiplications + plan.factorise.multiplications / _SOLVES
                if plan.is_exact and cost <= allowed:
                    return part
                refused.add((count, share))
    return _planned(sparse_jacobian(blocks, rates, states, _FEW), size, _MOST_UPDATES)


def _planned(entries: Entries, size: int, budget: int) -> SparsePart:
    values, labels = np.unique(entries.entries, return_inverse=True)
    return SparsePart(values, LUPlan(entries.rows, entries.columns, size, labels, budget))
