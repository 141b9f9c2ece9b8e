"""What `solver="auto"` does: it orders the methods by what their runs cost at the model's defaults."""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

from hivjax.compiler.graph.nodes import Unsupported
from hivjax.engine.methods import ESDIRK5, RODAS5P, TSIT5
from hivjax.engine.methods.method import Method
from hivjax.engine.simd.array_workspace import ArrayWorkspace
from hivjax.engine.simd.kernel import Kernel

Attempts = list[tuple[Method, int]]  # methods to try in turn, each with its step limit

_UNLIMITED = sys.maxsize
_TYPICAL_STEPS = 100
_PILOT_STEPS = 20_000
_USUAL_DEARNESS = 8  # of an ESDIRK step against an explicit one, when the factors fill in little
_LEAST_DEARNESS = 4  # when the rates are all of the cost
_TIME_PER_OPERATION = 0.5  # as `Kernel.operations` counts them, of an ESDIRK step against an explicit one
_PATIENCE = 3  # times the defaults' explicit steps, which costs a little less than an ESDIRK run
_NEAR = 1.5  # a ratio of costs that is not worth another pilot
_HAMPERED_STEPS = 1000
_AT_ANY_COST = ESDIRK5._replace(at_any_cost=True)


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
        return _explicit_first(int(_PATIENCE * max(explicit, _TYPICAL_STEPS)))
    if not isinstance(pilot.kernel(ESDIRK5), Kernel):
        return [(TSIT5, _UNLIMITED), (ESDIRK5, _UNLIMITED)]
    while limit < _PILOT_STEPS:
        failed_at, limit = limit, 4 * limit
        method, cost = _implicit_pilot(pilot, limit // _USUAL_DEARNESS)
        if cost > _NEAR * failed_at:
            explicit = pilot.steps(TSIT5, int(min(cost, _PILOT_STEPS)) if cost < math.inf else limit)
        if explicit < math.inf:
            return _explicit_first(int(min(_PATIENCE * explicit, max(cost, _NEAR * explicit))))
        if cost < math.inf:
            break
    first = plan_for_solver(ESDIRK5, pilot) if method is ESDIRK5 else [(method, _UNLIMITED)]
    return [*first, (TSIT5, _UNLIMITED)]


def plan_for_solver(method: Method, pilot: Pilot) -> Attempts:
    """If cheap factors miss a flow, a run that takes many steps starts again with dearer ones."""
    kernel = pilot.kernel(method) if method is ESDIRK5 else None
    workspace = kernel.workspace if isinstance(kernel, Kernel) else None
    if isinstance(workspace, ArrayWorkspace) and not workspace.sparse_part.has_all_flows:
        return [(method, _HAMPERED_STEPS), (_AT_ANY_COST, _UNLIMITED)]
    return [(method, _UNLIMITED)]


def _implicit_pilot(pilot: Pilot, limit: int) -> tuple[Method, float]:
    """The first kind of factors with which a run ends, and its cost in explicit steps."""
    for method, _ in plan_for_solver(ESDIRK5, pilot):
        slow, quick = pilot.kernel(method), pilot.kernel(TSIT5)
        if isinstance(slow, Kernel) and isinstance(quick, Kernel) and (steps := pilot.steps(method, limit)) < math.inf:
            return method, steps * max(_TIME_PER_OPERATION * slow.operations / quick.operations, _LEAST_DEARNESS)
    return ESDIRK5, math.inf


def _explicit_first(budget: int) -> Attempts:
    """Cheap factors may miss the fast flow, and full ones may be dear. So explicit steps get a second turn."""
    second = budget * _USUAL_DEARNESS
    return [(TSIT5, budget), (ESDIRK5, budget), (TSIT5, second), (_AT_ANY_COST, _UNLIMITED), (TSIT5, _UNLIMITED)]
