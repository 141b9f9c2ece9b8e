"""Tells a guard, such as where(N > 0, I / N, 0), from a switch that a run can really reach.

Both compare people with zero. Where they leave at a rate per person they never get there, and the comparison needs no
watching. Where they leave at a fixed rate, as with doses that stop when nobody is left, it does. So does one
that makes the rates jump and protects no division, such as a cost that starts with the first client.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hivjax.compiler.switches.kinds import Kind, Reading
from hivjax.compiler.switches.piecewise import Piecewise
from hivjax.engine.discontinuities import Switching
from hivjax.engine.problem import GAP, MODES, Arrays
from hivjax.engine.simd.agreement import PROBE_COUNT, probe_inputs, run_once
from hivjax.model.state_vector import StateVector
from hivjax.model.types import States

_NEARLY_EMPTY = 1e-60
_NOTICED = 1e-20  # far over any flow per person from so few, even by a square root
_STOPS = 12


def find_guards(
    piecewise: Piecewise,
    states: StateVector,
    start: Callable[[Arrays], States],
    defaults: Arrays,
    shared: frozenset[str],
) -> tuple[set[int], set[int]]:
    """The guards, and the switches whose people can run out. Both are tried at many times and inputs."""
    switches = piecewise.switches
    candidates = [i for i, switch in enumerate(switches) if switch.filled_mode is not None]
    if not candidates or piecewise.has_callback or piecewise.is_traced:
        return set(candidates) - piecewise.in_conditions, set()
    random, times = np.random.default_rng(0), _times_between_stops(piecewise, states, defaults, shared)
    tried, time, probe = (part.ravel() for part in np.indices((len(candidates), len(times), PROBE_COUNT)))
    empty = np.array([states.mask(switches[number].states) for number in candidates])[tried]
    y = random.uniform(0.05, 0.2, empty.shape) * np.where(empty, _NEARLY_EMPTY, 1.0)
    inputs = {key: value if key in shared else value[probe] for key, value in probe_inputs(defaults, shared).items()}
    modes = random.integers(0, 2, (len(y), len(switches))) * 1.0
    modes[:, candidates] = [switches[number].filled_mode for number in candidates]

    def behaviour(inputs: Arrays, t: Array, y: Array, growth: Array, modes: Array, tried: Array) -> tuple[Array, Array]:
        """Whether the people of the candidate that is tried leave at a fixed rate, and whether the rates jump."""
        largest = abs(states.join(start(inputs))).max()
        named = states.split(y * jnp.where(largest > 1, largest * growth, 1.0))  # shares stay under 1, but people grow

        def choose(modes: Array, number: int, reading: Reading) -> Array | None:
            is_free = (switch := switches[number]).timed or switch.kind is not Kind.SIGN
            return None if is_free else jnp.full(switch.shape, modes[number])

        def people(y: States) -> list[Array]:
            readings: dict[int, Reading] = {}
            piecewise.read(t, y, inputs, lambda i, it: choose(modes, i, readings.setdefault(i, it)), candidates)
            return [readings[number].operand * (2 * modes[number] - 1) for number in candidates]

        emptied = jnp.where(np.arange(len(switches)) == jnp.array(candidates)[tried], 1 - modes, modes)
        slope, other = (piecewise.values(t, named, inputs, functools.partial(choose, it)) for it in (modes, emptied))
        falls = jnp.array([jnp.any(speed < -_NOTICED) for speed in jax.jvp(people, (named,), (slope,))[1]])
        return falls[tried], jnp.any(abs(states.join(slope) - states.join(other)) > _NOTICED)

    found = run_once(behaviour, shared, y.shape[-1], inputs, times[time], y, 10.0 ** (probe - 2), modes, tried)
    falls, jumps = (
        set(np.compress(part.reshape(len(candidates), -1).any(axis=1), candidates).tolist()) for part in found
    )
    harmless = {number for number in candidates if switches[number].divides or number not in jumps}
    return harmless - falls - piecewise.in_conditions, falls


def _times_between_stops(
    piecewise: Piecewise, states: StateVector, defaults: Arrays, shared: frozenset[str]
) -> np.ndarray:
    """A time in each of the first pieces that the rates have, from 0 and from a calendar year."""
    origins = np.array([0.0, 1950.0])
    if not (piecewise.has_landmarks or any(switch.timed for switch in piecewise.switches)):
        return origins + 0.37
    switching = Switching(piecewise, (), (), 0)

    def middles(inputs: Arrays, origin: Array) -> Array:
        def advance(t: Array, turn: None) -> tuple[Array, Array]:
            stop, _ = switching.next_stop(t, states.filled(1.0), inputs | {GAP: 1e-9, MODES: jnp.zeros(0)})
            return (stop := jnp.where(stop < jnp.inf, stop, t + 7.3)), (t + stop) / 2

        return jax.lax.scan(advance, origin, length=_STOPS)[1]

    return run_once(middles, frozenset(defaults), 0, defaults, origins).ravel()
