"""Checks the `times=` and `outputs=` of a call."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hivjax.dynamics import timeless_outputs
from hivjax.errors import InputError, unknown_name
from hivjax.model.model import Model
from hivjax.model.values import START_TIME, real_array

MAX_TIMES = 1_000_000


def read_names(outputs: Any) -> tuple[str, ...]:
    """One name or several, without repeats."""
    try:
        names = (outputs,) if isinstance(outputs, str) else tuple(dict.fromkeys(outputs))
    except TypeError:
        names = ()
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"outputs must list at least one name, such as ['prevalence'], not {repr(outputs)[:80]}")
    return names


def read_outputs(model: Model, outputs: Any) -> tuple[str, ...]:
    """The names to keep: by default, all states and the model's outputs."""
    own = (*model.states, *model.outputs)
    if outputs is None:
        return own
    names, known = read_names(outputs), (*own, *timeless_outputs.names(model))
    for name in names:
        if name not in known:
            raise InputError(unknown_name("output", name, known, model.name))
    return names


def over_time(model: Model, names: tuple[str, ...]) -> tuple[str, ...]:
    """Those of `names` that need a run."""
    return tuple(name for name in names if name in model.shapes)


def read_times(times: Any) -> np.ndarray:
    array = np.atleast_1d(real_array(times, "times"))
    if array.ndim != 1 or not 0 < array.size <= MAX_TIMES:
        raise InputError(f"times must be a list of 1 to {MAX_TIMES:,} numbers, but it has shape {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"times must be finite, but times[{np.argmin(np.isfinite(array))}] is not")
    if (backward := np.flatnonzero(np.diff(array) <= 0)).size:
        i = backward[0]
        raise InputError(f"times must increase, but {array[i + 1]:g} follows {array[i]:g}; sort them and drop repeats")
    return np.array(array)


def require_times(times: Any, names: tuple[str, ...]) -> None:
    if times is None:
        raise InputError(f"{names[0]!r} changes over time; give times=, such as times=np.linspace(0, 10, 11)")


def start_time(times: Any, changes: Mapping[str, Any]) -> Any:
    """When a run starts: at "initial.time", or else at the first of `times`."""
    if START_TIME in changes:
        return changes[START_TIME]
    if len(times) == 1:
        raise InputError(
            "a single time does not say when the run starts; "
            f"give times=[start, end] or parameters={{{START_TIME!r}: start}}"
        )
    return times[0]


def with_start(changes: Mapping[str, Any], times: Any) -> dict[str, Any]:
    """`changes` with the start time that `times` imply, if they imply one."""
    return {START_TIME: times[0, ...], **changes} if np.ndim(times) == 1 and len(times) > 1 else dict(changes)


def check_start(start: Any, times: np.ndarray) -> None:
    if np.max(start) > times[0]:
        raise InputError(
            f"{START_TIME!r} is {np.max(start):g}, after the first of the times, {times[0]:g}; start earlier"
        )
