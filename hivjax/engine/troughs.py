"""Watches states that fall under atol, where the solver no longer follows their relative changes.

Most never matter again. A run in which one rises again, or in which an output hangs on one, is repeated with every
state held to rtol alone. Each state has a band, and a step only tests that it is inside.
"""

import enum
import functools
import math
import operator
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

from hivjax.engine.control import EPSILON, Namespace, S, epsilon
from hivjax.engine.problem import A

T = TypeVar("T")

_DEEPEST, _DEEPEST_IN_FLOAT32 = (1e-280, 1e-240), (1e-32, 1e-26)  # the atol of careful runs
LEVEL = 1e4  # times atol: a state under this has fallen
NOISE = 100.0  # times atol: what an explicit method can leave of a state that has decayed
_RETURNING_FOLDS = 10.0  # of e, in the length of a run


class Care(enum.IntEnum):
    ORDINARY = 0  # a run ends as soon as it is in doubt
    CAREFUL = 1
    LESS_DEEP = 2  # a careful run with a higher atol, to see whether that matters
    REGARDLESS = 3  # an ordinary run that goes on


class Doubt(enum.IntEnum):
    NONE = 0
    RISEN = 1  # perhaps by an inflow, which forgets the trough
    SURE = 2


class Band(NamedTuple, Generic[T]):
    """`high` is finite for a state that has fallen."""

    low: T
    high: T


def careful_tolerance(xp: Namespace, atol: S, care: S) -> S:
    deepest, less_deep = _DEEPEST if epsilon(atol) == EPSILON else _DEEPEST_IN_FLOAT32
    return xp.where(is_careful(care), xp.where(care < float(Care.LESS_DEEP), deepest, less_deep), atol)


def is_careful(care: S) -> S:
    return (care > float(Care.ORDINARY)) & (care < float(Care.REGARDLESS))


def differ(first: A, second: A, atol: float | A) -> A:
    """Whether the results of careful runs at the two depths disagree."""
    return abs(first - second) > abs(first) * 1e-3 + atol * LEVEL  # type: ignore[return-value]


def is_faint(y: S, slope: S, least_atol: S, span: S) -> S:
    """Whether an empty state has an inflow too weak to lift it over the level, as a rare mutant does."""
    inflow = abs(slope) * span
    return (abs(y) <= 0.0) & (inflow > 0.0) & (inflow < least_atol * LEVEL)


def as_fallen(xp: Namespace, faint: S, atol: S, band: Band[S]) -> Band[S]:
    return Band(xp.where(faint, -math.inf, band.low), xp.where(faint, atol * LEVEL, band.high))


def follow(xp: Namespace, y: S, slope: S, atol: S, band: Band[S], depth: S) -> tuple[Band[S], S]:
    """A state's new band, and whether it has risen after a fall. Under −`depth` it is watched no more."""
    fallen, level = band.high < math.inf, atol * LEVEL
    risen, under = fallen & (abs(y) > band.high), (y < band.low) & ((slope < 0.0) | (y < 0.0))
    sinking, below_zero = under & (abs(y) <= level), under & (y < -level)
    high = xp.where(sinking, abs(y) * 4.0 + atol * NOISE, xp.where(below_zero, math.inf, band.high))
    low = xp.where(sinking, xp.where(y > atol * 10.0, atol * 10.0, -high), band.low)
    low = xp.where(below_zero, xp.where(y < -depth, -math.inf, y * 2.0), low)
    return Band(xp.where(risen, level, low), xp.where(risen, math.inf, high)), risen


def trend(xp: Namespace, before: S, after: S, slope: S, span: S) -> S:
    """A slope for `follow` across an event. A state that was reset to a trace counts as falling."""
    return xp.where((abs(after - before) > abs(slope) * span * 2.0) & (after > 0.0), -1.0, 0.0)


def is_returning(y: S, slope: S, high: S, span: S) -> S:
    """Whether a fallen state grows apace. Long explicit steps understate that, and may keep it inside its band."""
    return (high < math.inf) & (abs(y) > 0.0) & (slope / y * span > _RETURNING_FOLDS)


def negative_depth(people: S, rtol: S, atol: S) -> S:
    """How far under zero solver error cannot take a count, where all counts sum to `people` in size."""
    return people * rtol * 10.0 + atol * LEVEL


def nudged(xp: Namespace, y: S, atol: S, high: S, times: float) -> S:
    return xp.where(high < math.inf, y + atol * (NOISE * times), y)


def hangs_on_fallen(outputs: Sequence[Sequence[S]], rtol: S, atol: S) -> S:
    """Whether an output bends within the noise, as a logarithm or a ratio does. Each is `nudged` 0, 1 and 2 times."""

    def bends(first: S, second: S, third: S) -> S:
        allowed = abs(third) * rtol + abs(third - second) * 1e-3 + atol
        return ~(abs(first - second * 2.0 + third) <= allowed) & (abs(third) < math.inf)

    return functools.reduce(operator.or_, map(bends, *outputs))
