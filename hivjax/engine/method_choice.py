"""What `solver="auto"` does: it orders the methods by what their runs cost at the model's defaults."""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

from hivjax.compiler.graph.nodes import Unsupported
from hivjax.engine.methods import ESDIRK5, RODAS5P, TSIT5
from hivjax.engine.methods.method import Method
from hivjax.engine.simd.kernel import Kernel

Attempts = list[tuple[Method, int]]  # methods to try in turn, each with its step limit

_UNLIMITED = sys.maxsize
_TYPICAL_STEPS = 100
_PILOT_STEPS = 20_000
_USUAL_DEARNESS = 8  # of an ESDIRK step against an explicit one, when the factors fill in little
_PATIENCE = 3  # times the defaults' explicit steps, which costs a little less than an ESDIRK run


class Pilot(NamedTuple):
    steps: Callable[[Method, int], float]  # of a run at the defaults, or infinity if it fails within that limit
    kernel: Callable[[Method], Kernel | Unsupported | None]


def plan_for_scalars(pilot: Pilot, size: int) -> Attempts:
    """Explicit runs get as many steps as cost one implicit run, unless the defaults already need more."""
    dearer = 3 + size / 6 + size**2 / 1000  # a Rosenbrock step against an explicit one
    explicit = pilot.steps(TSIT5, _PILOT_STEPS)
    # Compiled explicit steps beat implicit ones that could not be compiled.
    stiff = explicit > dearer * _TYPICAL_STEPS and type(pilot.kernel(RODAS5P)) is type(pilot.kernel(TSIT5))
    if stiff and dearer * pilot.steps(RODAS5P, _PILOT_STEPS) < explicit:
        return [(RODAS5P, _UNLIMITED), (TSIT5, _UNLIMITED)]
    budget = int(dearer * max(explicit if explicit < math.inf else 0, _TYPICAL_STEPS))
    return [(TSIT5, budget), (RODAS5P, _UNLIMITED), (TSIT5, _UNLIMITED)]


def plan_for_loops(pilot: Pilot) -> Attempts:
    """A large model's pilots are dear, so each runs only as long as it could still win."""
    limit = _USUAL_DEARNESS * _TYPICAL_STEPS
    if (explicit := pilot.steps(TSIT5, limit)) < math.inf:
        return _explicit_first(int(_PATIENCE * max(explicit, _TYPICAL_STEPS)), _USUAL_DEARNESS)
    slow, quick = pilot.kernel(ESDIRK5), pilot.kernel(TSIT5)
    if not (isinstance(slow, Kernel) and isinstance(quick, Kernel)):
        return [(TSIT5, _UNLIMITED), (ESDIRK5, _UNLIMITED)]
    dearer = max(slow.operations / quick.operations, _USUAL_DEARNESS)
    while limit < _PILOT_STEPS:
        limit *= 4
        implicit = dearer * pilot.steps(ESDIRK5, int(max(limit / dearer, limit / 16)))
        if (explicit := pilot.steps(TSIT5, int(min(limit, implicit)))) < math.inf:
            return _explicit_first(int(min(_PATIENCE * explicit, max(implicit, 1.5 * explicit))), dearer)
        if implicit < math.inf:
            break
    return [(ESDIRK5, _UNLIMITED), (TSIT5, _UNLIMITED)]


def _explicit_first(budget: int, dearer: float) -> Attempts:
    """If the factors miss a fast flow, implicit steps are short as well as dear. So explicit ones get a second turn."""
    second = int(budget * dearer)
    return [(TSIT5, budget), (ESDIRK5, budget), (TSIT5, second), (ESDIRK5, _UNLIMITED), (TSIT5, _UNLIMITED)]
