"""Step-size control, shared by both back ends."""

import math
from collections.abc import Iterable
from typing import Any, Protocol, TypeVar

import jax

from hivjax.compiler.graph.nodes import Node
from hivjax.engine.problem import Status

EPSILON = 2.0**-52
RUNNING = -2.0
_TINY = 1e-37  # near the least float32

S = TypeVar("S", Node, jax.Array)


class Namespace(Protocol):
    """`jax.numpy`, or a scalar graph."""

    def where(self, condition: Any, chosen: Any, otherwise: Any, /) -> Any: ...
    def minimum(self, first: Any, second: Any, /) -> Any: ...
    def maximum(self, first: Any, second: Any, /) -> Any: ...
    def sqrt(self, x: Any, /) -> Any: ...


SAFETY = 0.9
_MOST_SUMMED = 64  # states
_LEAST_FACTOR, _MOST_FACTOR = 0.2, 8.0
_STRETCH = 1.05  # a step may grow this much to land on a stop, which saves a sliver of a step


def epsilon(number: S) -> float:
    return 2.0**-23 if getattr(number, "dtype", None) == "float32" else EPSILON


def jump_gap(time: S) -> float:
    """Steps stop this share of the time scale short of a jump and resume as far past it.

    A rate is then on the intended side however the model rounds the jump's time.
    """
    return 1024 * EPSILON if epsilon(time) == EPSILON else 8 * epsilon(time)


def run_end(xp: Namespace, start: S, last_time: S) -> S:
    """A run of no length gets a sliver, so that it is no special case."""
    shortest = xp.maximum(abs(start), abs(last_time)) * (4 * jump_gap(start))
    return xp.where(
        last_time > start + shortest, last_time, start + xp.maximum(abs(start), 1.0) * (8 * jump_gap(start))
    )


def absolute_tolerance(xp: Namespace, start: S, rtol: S, atol: S) -> S:
    """`atol`, or less for a state that starts small but not at zero: a tiny seed sets when an epidemic takes off."""
    return xp.where(abs(start) > 0.0, xp.maximum(xp.minimum(abs(start) * rtol, atol), atol * 1e-12), atol)


def error_term(errors: Iterable[S], inverse_tolerance: S) -> S:
    """One state's share of a step's error: the fourth power of its error over its tolerance.

    A root mean square would let idle states excuse a busy one.
    """
    first, *others = (error * inverse_tolerance for error in errors)
    square = sum((other * other for other in others), first * first)
    return square * square  # type: ignore[return-value]


def judges_worst(states: int) -> bool:
    """Whether a step's error is its largest term, not their sum, which would hold many states far inside tolerance."""
    return states > _MOST_SUMMED


def error_limit(states: int) -> float:
    """The most that a step's error may be. No state then passes its tolerance by more than √2."""
    return float(min(states, 4))


def exponent(order: int) -> float:
    """The power of the summed error terms by which a step changes."""
    return -0.25 / order


def first_step(xp: Namespace, size_squared: S, slope_squared: S, start: S, end: S) -> S:
    """A guess from the squared norms of the state and its slope. NaN if either is NaN."""
    guess, span = 0.05 * xp.sqrt(size_squared / (slope_squared + _TINY)), end - start
    bounded = xp.where(guess > span * 1e-6, xp.minimum(guess, span * 1e-2), span * 1e-6)
    known = size_squared + slope_squared >= 0.0
    return xp.where(known, xp.maximum(bounded, abs(start) * (64 * epsilon(start))), math.nan)


def step_end(xp: Namespace, t: S, proposal: S, stop: S) -> tuple[S, S]:
    """Where a step ends, and its length."""
    lands = proposal >= (stop - t) * (1 / _STRETCH)
    return xp.where(lands, stop, t + proposal), xp.where(lands, stop - t, proposal)


def next_proposal(
    xp: Namespace, h: S, proposal: S, power: S, accepted: S, landed: S | bool, least: S | float = 0.0
) -> S:
    """`power` is SAFETY times the error over its limit, to the `exponent`; it may be NaN after a rejection."""
    factor = xp.minimum(xp.where(power > _LEAST_FACTOR, power, _LEAST_FACTOR), _MOST_FACTOR)
    # A step that was cut short to land on a stop says little about the next.
    return xp.maximum(xp.where(accepted & landed, proposal, least), h * factor)


def is_vanishing(t: S, proposal: S) -> S:
    return ~(proposal > abs(t) * (4 * epsilon(t)) + _TINY)


def status_after(xp: Namespace, t: S, proposal: S, finished: S, finite: S, out_of_steps: S) -> S:
    failure = xp.where(finite, float(Status.VANISHING_STEP), float(Status.NOT_FINITE))
    going = xp.where(is_vanishing(t, proposal), failure, xp.where(out_of_steps, float(Status.STEP_LIMIT), RUNNING))
    return xp.where(finished, float(Status.SUCCESS), going)
