"""Tells a guard, such as where(N > 0, I / N, 0), from a switch that a run can really reach.

Both compare people with zero. Where they leave at a rate per person they never get there, and the comparison needs no
watching. Where they leave at a fixed rate, as with doses that stop when nobody is left, it does.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.compiler.switches.kinds import Kind, Reading
from hivjax.compiler.switches.piecewise import Piecewise
from hivjax.engine.discontinuities import Switching
from hivjax.engine.problem import GAP, MODES, Arrays
from hivjax.engine.simd.agreement import PROBE_COUNT, probe_inputs, run_once
from hivjax.model.state_vector import StateVector
from hivjax.model.types import States

_NEARLY_EMPTY = 1e-60
_FIXED_OUTFLOW = 1e-20  # far over any flow per person from so few, even by a square root
_STOPS = 12


def find_guards(
    piecewise: Piecewise,
    states: StateVector,
    start: Callable[[Arrays], States],
    defaults: Arrays,
    shared: frozenset[str],
) -> set[int]:
    """The switches whose people, when nearly gone, leave at no fixed rate at any of many times and inputs."""
    switches = piecewise.switches
    candidates = [
        i for i, switch in enumerate(switches) if switch.filled_mode is not None and i not in piecewise.in_conditions
    ]
    if not candidates or piecewise.has_callback or piecewise.is_traced:
        return set(candidates)
    groups = sorted({switches[number].states for number in candidates}, key=sorted)
    random, times = np.random.default_rng(0), _times_between_stops(piecewise, states, defaults, shared)
    group, time, probe = (part.ravel() for part in np.indices((len(groups), len(times), PROBE_COUNT)))
    empty = np.array([states.mask(names) for names in groups])[group]
    y = random.uniform(0.05, 0.2, empty.shape) * np.where(empty, _NEARLY_EMPTY, 1.0)
    inputs = {key: value if key in shared else value[probe] for key, value in probe_inputs(defaults, shared).items()}

    def falling(inputs: Arrays, t: jax.Array, y: jax.Array, growth: jax.Array, coins: jax.Array) -> jax.Array:
        largest = abs(states.join(start(inputs))).max()
        y = y * jnp.where(largest > 1, largest * growth, 1.0)  # shares stay under 1, but numbers of people grow

        def choose(number: int, reading: Reading) -> jax.Array | None:
            if (switch := switches[number]).timed or switch.kind is not Kind.SIGN:
                return None
            return jnp.full(switch.shape, coins[number] if switch.filled_mode is None else switch.filled_mode)

        def people(y: States) -> list[jax.Array]:
            readings: dict[int, Reading] = {}
            piecewise.read(t, y, inputs, lambda i, it: choose(i, readings.setdefault(i, it)), candidates)
            return [readings[number].operand * (1 if switches[number].filled_mode else -1) for number in candidates]

        _, speeds = jax.jvp(people, (states.split(y),), (piecewise.values(t, states.split(y), inputs, choose),))
        return jnp.array([jnp.any(speed < -_FIXED_OUTFLOW) for speed in speeds])

    falls = run_once(
        falling,
        shared,
        inputs,
        times[time],
        y,
        10.0 ** (probe - 2),
        random.integers(0, 2, (len(y), len(switches))) * 1.0,
    )
    own = [group == groups.index(switches[number].states) for number in candidates]
    return {number for number, column, rows in zip(candidates, falls.T, own, strict=True) if not column[rows].any()}


def _times_between_stops(
    piecewise: Piecewise, states: StateVector, defaults: Arrays, shared: frozenset[str]
) -> np.ndarray:
    """A time in each of the first pieces that the rates have, from 0 and from a calendar year."""
    origins = np.array([0.0, 1950.0])
    if not (piecewise.has_landmarks or any(switch.timed for switch in piecewise.switches)):
        return origins + 0.37
    switching = Switching(piecewise, (), (), 0)

    def middles(inputs: Arrays, origin: jax.Array) -> jax.Array:
        def advance(t: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            stop = switching.next_stop(t, states.filled(1.0), inputs | {GAP: 1e-9, MODES: jnp.zeros(0)})
            return (stop := jnp.where(stop < jnp.inf, stop, t + 7.3)), (t + stop) / 2

        return jax.lax.scan(advance, origin, length=_STOPS)[1]

    return run_once(middles, frozenset(defaults), defaults, origins).ravel()
