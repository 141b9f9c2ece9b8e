"""Every zero of a function of one variable, for many samples at once.

A scan over given nodes finds the changes of sign. Two further searches look between the nodes: in each dip towards
zero, and towards each edge of the region where the function is defined.
"""

from collections.abc import Callable

import numpy as np

# f(x, sample), elementwise, with NaN where it is not defined
Function = Callable[[np.ndarray, np.ndarray], np.ndarray]
Brackets = tuple[np.ndarray, np.ndarray, np.ndarray]  # sample, one end, the other end

EXACT = 1e-15
_CONTINUOUS = 1e-7  # a change of sign that leaves more than this is a jump, not a zero
HALVINGS = 54
_MAX_ITERATIONS = 120


def find_zeros(
    function: Function, nodes: np.ndarray, values: np.ndarray, exact: float = EXACT, halvings: int = HALVINGS
) -> tuple[np.ndarray, np.ndarray]:
    """The sample and the place of each zero, from increasing `nodes` and the `values` there, both [sample, node].

    A value within `exact` is zero. An edge is approached by so many `halvings`.
    """
    from scipy.optimize.elementwise import find_root

    values = np.where(np.abs(values) <= exact, 0.0, values)
    rows, left = np.nonzero(values[:, :-1] * values[:, 1:] < 0)
    brackets = [(rows, nodes[rows, left], nodes[rows, left + 1]), *_in_dips(function, nodes, values)]
    brackets += [_at_edges(function, nodes[:, ::way], values[:, ::way], halvings) for way in (1, -1)]
    samples, first, second = map(np.concatenate, zip(*brackets, strict=True))
    hit_samples, hits = np.nonzero(values == 0)[0], nodes[values == 0]
    if not samples.size:
        return hit_samples, hits
    ends = np.minimum(first, second), np.maximum(first, second)
    root = find_root(function, ends, args=(samples,), tolerances=dict(fatol=exact), maxiter=_MAX_ITERATIONS)
    real = np.abs(root.f_x) <= _CONTINUOUS
    return np.append(hit_samples, samples[real]), np.append(hits, root.x[real])


def _in_dips(function: Function, nodes: np.ndarray, values: np.ndarray) -> list[Brackets]:
    """Pairs of zeros that lie between two nodes of the same sign."""
    from scipy.optimize.elementwise import find_minimum

    sign = np.sign(values[:, 1:-1])
    before, here, after = values[:, :-2] * sign, values[:, 1:-1] * sign, values[:, 2:] * sign
    # A dip as shallow as round-off on a plateau cannot reach zero.
    rows, left = np.nonzero((here < before) & (here <= after) & (np.maximum(before, after) > 1.05 * here))
    if not rows.size:
        return []
    three = tuple(nodes[rows, left + offset] for offset in range(3))
    lowest = find_minimum(
        lambda x, sample, side: np.maximum(function(x, sample) * side, -_CONTINUOUS),
        three,
        args=(rows, sign[rows, left]),
        maxiter=_MAX_ITERATIONS,
    )
    crosses = lowest.f_x < 0
    return [(rows[crosses], end[crosses], lowest.x[crosses]) for end in (three[0], three[2])]


def _at_edges(function: Function, nodes: np.ndarray, values: np.ndarray, halvings: int) -> Brackets:
    """Zeros between a node and the next one, where the function has ended, unless it is heading away from zero."""
    rows, last = np.nonzero(~np.isnan(values[:, :-1]) & np.isnan(values[:, 1:]))
    sign = np.sign(values[rows, last])
    earlier = np.where(last > 0, values[rows, last - 1] * sign, np.nan)
    promising = (sign != 0) & ~(earlier * 0.999 <= values[rows, last] * sign)
    rows, last, sign = rows[promising], last[promising], sign[promising]
    inside, outside, crossed = nodes[rows, last], nodes[rows, last + 1], np.zeros(len(rows), bool)
    for _ in range(halvings):
        if not (going := np.flatnonzero(~crossed)).size:
            break
        middle = (inside[going] + outside[going]) / 2
        found = function(middle, rows[going]) * sign[going]
        inside[going] = np.where(found > 0, middle, inside[going])
        outside[going] = np.where(found > 0, outside[going], middle)
        crossed[going] = found <= 0
    return rows[crossed], inside[crossed], outside[crossed]
