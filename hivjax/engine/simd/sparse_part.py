"""Chooses the part of a large model's Jacobian that its implicit steps factorise."""

from typing import NamedTuple

import numpy as np

from hivjax.compiler.loops.blocks import Blocks, Names
from hivjax.compiler.loops.jacobian import sparse_jacobian
from hivjax.engine.simd.lu_plan import LUPlan


class SparsePart(NamedTuple):
    values: Names  # the distinct entries, as the plan numbers them
    plan: LUPlan


def sparse_part(blocks: Blocks, rates: Names, states: Names, operations: int) -> SparsePart:
    rows, columns, entries = sparse_jacobian(blocks, rates, states)
    values, labels = np.unique(entries, return_inverse=True)
    return SparsePart(values, LUPlan(rows, columns, len(states), labels))
