"""Finds where in a step a held switch's mode ends, from its margin at five even points."""

import math
from collections.abc import Sequence

from hivjax.engine.control import Namespace, S, epsilon

POINTS = (0.0, 0.25, 0.5, 0.75, 1.0)

_RESOLUTION = 0.02  # how far the margins may be from two parabolas, as a share of their sum


def first_zero(xp: Namespace, margins: Sequence[S], size: S, beyond: S, rtol: S, atol: S) -> tuple[S, S]:
    """The share of the step at which a margin first falls through 0, or infinity; and the margin's error term.

    A zero up to `beyond` past the step is foreseen. The error term is large if the points cannot tell whether there
    is one, as when the step spans a whole period or only grazes the threshold.
    """
    # Just after a crossing a margin may start a rounding error under 0.
    lift = size * (16 * epsilon(size)) - xp.minimum(margins[0], 0.0)
    a, b, c, d, e = (margin + lift for margin in margins)
    wiggle = abs(d - a + (b - c) * 3.0) + abs(e - b + (c - d) * 3.0)
    allowed = (abs(a) + abs(b) + abs(c) + abs(d) + abs(e)) * _RESOLUTION
    for start, (left, middle, right) in ((0.5, (c, d, e)), (0.0, (a, b, c))):
        bend = (left - middle * 2.0 + right) * 2.0
        slope = right - left - bend
        dips = (slope < 0.0) & (slope + bend * 2.0 > 0.0)
        lowest = left - slope * slope / (bend * 4.0)
        allowed = xp.where(dips, xp.minimum(abs(lowest) * 4.0, allowed), allowed)
        root = start + _falling_root(xp, left, slope, bend) * 0.5
        if start:
            zero = xp.where((slope + bend * 2.0 < 0.0) & (root <= beyond + 1.0), xp.maximum(root, 1.0), math.inf)
        falls = (middle < 0.0) | (right < 0.0) | (dips & (lowest * 8.0 < -wiggle))
        zero = xp.where(falls, xp.maximum(xp.minimum(root, start + 0.5), start), zero)
    ratio = wiggle / (allowed + size * rtol + atol)
    return zero, (ratio * ratio) * (ratio * ratio)


def _falling_root(xp: Namespace, value: S, slope: S, bend: S) -> S:
    """Where value + slope·s + bend·s² falls through 0, for value ≥ 0, in a form that does not cancel. NaN if never."""
    root = xp.sqrt(slope * slope - bend * value * 4.0)
    return xp.where(slope > 0.0, slope + root, value * 2.0) / xp.where(slope > 0.0, bend * -2.0, root - slope + 1e-37)
