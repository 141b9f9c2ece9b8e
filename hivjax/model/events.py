"""Events: states that are reset at given times, or when a condition is met."""

import dataclasses
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from hivjax.errors import InputError
from hivjax.model.types import Output, Rates, TimesAt
from hivjax.model.values import Values, real_array

MAX_EVENT_TIMES = 10_000


@dataclasses.dataclass(frozen=True, eq=False)
class Event:
    """States take new values at the times `at`, or whenever `when` rises through 0.

    Args:
        reset: a function of `(t, y, p)` that returns the new values of the states that change.
        at: a time, a list of times, or a function of `p` that returns them.
        when: a function of `(t, y, p)` that returns one number, or one truth value.

    An output at an event's time has the new values. Events at one instant act in the order of the model's `events`.
    """

    reset: Rates
    _: dataclasses.KW_ONLY
    at: npt.ArrayLike | TimesAt | None = None
    when: Output | None = None

    def __post_init__(self) -> None:
        if not callable(self.reset):
            raise InputError("an Event takes a function of (t, y, p) first, such as lambda t, y, p: dict(S=0.7 * y.S)")
        if (self.at is None) == (self.when is None):
            raise InputError("an Event needs either at= (its times) or when= (its condition), and not both")
        if self.when is not None and not callable(self.when):
            raise InputError("when= takes a function of (t, y, p), such as lambda t, y, p: y.I - p.limit")
        if self.at is not None and not callable(self.at):
            times = real_array(list(self.at) if isinstance(self.at, range) else self.at, "at= of an Event").ravel()
            if not (0 < times.size <= MAX_EVENT_TIMES and np.isfinite(times).all()):
                raise InputError(f"at= takes 1 to {MAX_EVENT_TIMES:,} finite times, not {repr(self.at)[:80]}")
            object.__setattr__(self, "at", tuple(times.tolist()))


def map_event(event: Event, change: Callable[[Callable], Callable]) -> Event:
    """With `change` made to its functions of (t, y, p)."""
    return Event(change(event.reset), at=event.at, when=event.when and change(event.when))


def event_times(events: Iterable[Event], p: Values) -> jax.Array:
    """The times of those events that have any, as one vector."""
    return as_times([event.at(p) if callable(event.at) else np.array(event.at or ()) for event in events])


def as_times(listed: object) -> jax.Array:
    """Numbers and arrays, however nested, as one vector."""
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(jnp.asarray(time, float)) for time in jax.tree.leaves(listed))])
