"""Timing and reporting, shared by every benchmark."""

import math
import os
import time
from collections.abc import Callable, Mapping
from typing import Any


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def best_times(functions: Mapping[str, Callable[[], Any]], rounds: int = 5) -> dict[str, float]:
    """Each function's least time. They take turns, so that a slow spell of the machine hits all alike."""
    best = dict.fromkeys(functions, math.inf)
    for _ in range(rounds):
        for name, function in functions.items():
            best[name] = min(best[name], seconds(function))
    return best


def heading(text: str) -> None:
    print(f"\n## {text}\n", flush=True)


def report(
    measure: str, value: float, unit: str, *, at_least: float | None = None, at_most: float | None = None
) -> None:
    """Print one figure and, if it has a target, whether it meets it."""
    verdict = ""
    if at_least is not None:
        verdict = f"target ≥ {at_least:g}: {'met' if value >= at_least else 'MISSED'}"
    if at_most is not None:
        verdict = f"target ≤ {at_most:g}: {'met' if value <= at_most else 'MISSED'}"
    print(f"{measure:<72} {value:>10.4g} {unit:<8} {verdict}".rstrip(), flush=True)


def pin_to_one_core() -> Callable[[], None]:
    """Keep this thread, and those that it starts, on one core where the system allows. Returns the way back."""
    if not hasattr(os, "sched_setaffinity"):
        return lambda: None
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    return lambda: os.sched_setaffinity(0, cores)
