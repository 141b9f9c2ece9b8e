"""Where a run must stop, and how it crosses a switch or an event.

A switch is either held or foreseen. A held one keeps its mode through a step, so that the rates stay smooth, and
changes it only at a crossing. A foreseen one depends on time alone: steps stop a gap before it and resume a gap after.
Dates, listed or of events, are held too. Their mode is the last date passed.

A crossing at a time T that moves by dT adds (f⁻ − f⁺)·dT to the states' derivatives. Here that is no formula of its
own: the states follow the old rates up to T and the new ones back from it, and JAX differentiates that.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from hivjax.compiler.switches.kinds import Reading, bounds, margin
from hivjax.compiler.switches.piecewise import Piecewise
from hivjax.engine.problem import GAP, MODES, Arrays, Crossing, OfState
from hivjax.model.types import Number, States

_HUGE = 1e18  # stands for an infinite margin, and can be squared in float32
_SAME_SURFACE = 1e-8
_MOST_CASCADES = 4  # of one event setting off another at the same instant


class Trigger(NamedTuple):
    """An event, with dates or a condition; or the listed jumps, which reset nothing."""

    reset: OfState | None = None
    dates: Callable[[Arrays], Array] | None = None
    when: Callable[[Number, States, Arrays], Number] | None = None


class _Position(NamedTuple):
    """Of every mode, as one vector."""

    operand: Array
    size: Array
    low: Array
    high: Array


class Switching:
    """`order` is how often crossings can be differentiated. `piecewise` has the triggers' conditions, in order."""

    def __init__(self, piecewise: Piecewise, held: Sequence[int], triggers: Sequence[Trigger], order: int) -> None:
        self.piecewise, self.triggers, self.order = piecewise, triggers, order
        self.dated = [trigger for trigger in triggers if trigger.dates]
        switches = piecewise.switches
        edges = list(itertools.accumulate((math.prod(switches[i].shape) for i in held), initial=len(self.dated)))
        self.places = dict(zip(held, itertools.starmap(slice, itertools.pairwise(edges)), strict=True))
        self.mode_count = edges[-1]
        self.located = [number for number in held if not switches[number].timed]
        self.locates, self.irregular = bool(self.located), piecewise.irregular
        self.resets = any(trigger.reset for trigger in triggers)

    def rates(self, t: Number, y: States, inputs: Arrays) -> States:
        return self.piecewise.values(t, y, inputs, lambda number, _: self._held(inputs, number))

    def first_modes(self, t: Array, y: States, inputs: Arrays) -> Array:
        """`t` is a gap after the start. An event there is still to come, and a jump is past."""
        readings: dict[int, Reading] = {}
        self.piecewise.read(t, y, inputs, readings.__setitem__, self.places)
        passed = [t - 3 * inputs[GAP] if trigger.reset else t for trigger in self.dated]
        return _vector([*passed, *(readings[number].mode for number in self.places)])

    def next_stop(self, t: Array, y: States, inputs: Arrays) -> Array:
        """The time of the next date, timed switch or landmark. That of a held one may be overdue."""
        switches, t = self.piecewise.switches, t + inputs[GAP]
        timed = [number for number, switch in enumerate(switches) if switch.timed]

        def lines(t: Array) -> tuple[Array, tuple[Array, Array]]:
            readings, _, marks = self._read(t, y, inputs, timed, landmarks=True)
            marks += [(switches[number].kind, readings[number]) for number in timed]
            limits = [bounds(kind, reading.mode) for kind, reading in marks]
            low, high = (_vector([pair[side] for pair in limits]) for side in (0, 1))
            return _vector([reading.operand for _, reading in marks]), (low, high)

        operand, speed, (low, high) = jax.jvp(lines, (t,), (jnp.ones_like(t),), has_aux=True)
        stops = _vector([t + _wait(operand, speed, low, high), *self._next_dates(inputs)])
        return jnp.min(stops, initial=jnp.inf)

    def margins(self, t: Number, y: States, inputs: Arrays) -> tuple[Array, Array]:
        """For the switches that steps must locate: numbers that fall through 0 as a mode ends, and their scales."""
        readings, _, _ = self._read(t, y, inputs, self.located)
        kinds, chosen = self.piecewise.switches, [(number, readings[number]) for number in self.located]
        found = _vector([margin(kinds[number].kind, reading.mode, reading.operand) for number, reading in chosen])
        sizes = _vector([reading.size for _, reading in chosen])
        finite = abs(found) < _HUGE
        return jnp.where(finite, found, jnp.where(found < 0, -_HUGE, _HUGE)), jnp.where(finite, sizes, 0.0)

    def cross(self, t: Array, horizon: Array, y: States, slope: States, inputs: Arrays) -> Crossing:
        """Go past the first mode that ends within `horizon` of `t`, or else as far as that."""
        gap, fixed = inputs[GAP], stop_gradient((t, y, slope, inputs))
        if not self.mode_count:
            return Crossing(t + horizon + gap, _drift(y, slope, horizon + gap), inputs[MODES], jnp.array(False))

        def operand_after(span: Array) -> tuple[Array, _Position]:
            t, y, slope, inputs = fixed
            position = self._position(t + span, _drift(y, slope, span), inputs)
            return position.operand, position

        _, speed, here = jax.jvp(operand_after, (jnp.zeros_like(t),), (jnp.ones_like(t),), has_aux=True)
        waits = _wait(here.operand, speed, here.low, here.high)
        span = jnp.clip(waits.min(), 0.0, stop_gradient(horizon))
        if self.locates:  # a second step of Newton's method, so that one surface written in two ways is a tie
            waits = span + _wait(operand_after(span)[0], speed, here.low, here.high)
            span = jnp.clip(waits.min(), 0.0, stop_gradient(horizon))
        due, after, arrived = waits <= span + gap / 2, t + span + gap, _drift(y, slope, span + gap)
        delay: Number = 0.0  # 0 in value, with the derivatives of the crossing's time
        if self.order:
            index = np.arange(self.mode_count)
            first = index == jnp.where(due, index, self.mode_count).min()
            due &= self._same_surface(first, speed, fixed[0] + span, _drift(*fixed[1:3], span), fixed[3])
            follow = self._follow(t, y, slope, inputs)
            for _ in range(self.order if self.locates else 1):
                there = self._position(t + span + delay, follow(_drift(y, slope, span), delay), inputs)
                shift = jnp.where(first, _wait(there.operand, speed, here.low, here.high), 0.0).sum()
                delay += shift - stop_gradient(shift)
            arrived = follow(arrived, delay)

        dates = self._next_dates(inputs)
        changed = _vector([*dates, (inputs[MODES] + jnp.sign(speed))[len(dates) :]])
        # Whatever plain motion can explain is left to a later crossing, which knows its time.
        outside = jnp.maximum(jnp.maximum(here.low - here.operand, here.operand - here.high), 0.0)
        slack = 2 * (abs(speed) * (span + gap) + outside) + 8 * jnp.finfo(gap.dtype).eps * here.size
        passed = inputs | {MODES: stop_gradient(jnp.where(due, changed, inputs[MODES]))}
        held = self._read(t, y, inputs, ())[1]
        y, modes, unsettled = self._fire(
            after + delay, arrived, passed, slack, held, list(zip(due, dates, strict=False))
        )
        if self.order:
            point = (after + delay, y, inputs | {MODES: modes})
            point = point if self.order > 1 and self.locates else stop_gradient(point)
            y = self._follow(*point[:2], self.rates(*point), point[2])(y, -delay)
        return Crossing(after, y, modes, unsettled)

    def _fire(
        self, t: Array, y: States, inputs: Arrays, slack: Array, held: list[Array], dates: list[tuple[Array, Array]]
    ) -> tuple[States, Array, Array]:
        """Reset the states for each event that is due, and for those that it sets off."""
        modes, holding = self._refreshed(t, y, inputs, slack)
        resets = sum(bool(trigger.reset) for trigger in self.triggers)
        for turn in range(min(resets, _MOST_CASCADES) if held else min(resets, 1)):
            risen, dated = (now & ~before for before, now in zip(held, holding, strict=True)), iter(dates)
            for trigger in self.triggers:
                fires, time = next(dated) if trigger.dates else (next(risen), t)
                if trigger.reset and not (trigger.dates and turn):
                    new = trigger.reset(jnp.where(fires, time, t), y, inputs)
                    y = y | {name: jnp.where(fires, value, y[name]) for name, value in new.items()}
            held, (modes, holding) = holding, self._refreshed(t, y, inputs | {MODES: modes}, slack)
        return y, modes, jnp.any(jnp.array([now & ~before for before, now in zip(held, holding, strict=True)], bool))

    def _refreshed(self, t: Array, y: States, inputs: Arrays, slack: Array) -> tuple[Array, list[Array]]:
        """The modes once those whose operands have jumped are read anew, and whether each condition holds."""
        modes: dict[int, Array] = {}

        def choose(number: int, reading: Reading) -> Array | None:
            if (mode := self._held(inputs, number)) is not None:
                low, high = bounds(self.piecewise.switches[number].kind, mode)
                room = slack[self.places[number]].reshape(mode.shape)
                stays = jnp.isfinite(room) & (reading.operand >= low - room) & (reading.operand <= high + room)
                modes[number] = jnp.where(stays, mode, reading.mode)
            return modes.get(number)

        conditions, _ = self.piecewise.read(*stop_gradient((t, y, inputs)), choose, self.places)
        return _vector([inputs[MODES][: len(self.dated)], *map(modes.__getitem__, self.places)]), conditions

    def _same_surface(self, first: Array, speed: Array, t: Array, y: States, inputs: Arrays) -> Array:
        """Which modes end together with the first whatever the states and inputs, by their slope in one direction.

        Others that tie with it move differently, so each needs a crossing of its own.
        """
        random, moving = np.random.default_rng(0), (y, {key: inputs[key] for key in inputs.keys() - {MODES, GAP}})
        direction = jax.tree.map(
            lambda x: (abs(x) + 1e-3) * random.uniform(0.5, 1.5, jnp.shape(x)).astype(x.dtype), moving
        )
        _, change = jax.jvp(lambda y, free: self._position(t, y, inputs | free).operand, moving, direction)
        shift = change / speed
        leading = jnp.where(first, shift, 0.0).sum()
        is_event = np.isin(np.arange(self.mode_count), [i for i, trigger in enumerate(self.dated) if trigger.reset])
        return first | (~is_event & (abs(shift - leading) <= _SAME_SURFACE * abs(leading)))  # events keep their order

    def _follow(self, t: Array, y: States, slope: States, inputs: Arrays) -> Callable[[States, Number], States]:
        """(states, delay) -> the states that much later, to the order that derivatives need."""
        if self.order < 2 or not self.locates:
            return lambda y, delay: _drift(y, slope, delay)
        t, y, speed, inputs = stop_gradient((t, y, slope, inputs))
        _, bend = jax.jvp(lambda t, y: self.rates(t, y, inputs), (t, y), (jnp.ones_like(t), speed))
        return lambda y, delay: _drift(_drift(y, slope, delay), bend, delay**2 / 2)

    def _held(self, inputs: Arrays, number: int) -> Array | None:
        if number not in self.places or MODES not in inputs:
            return None
        return inputs[MODES][self.places[number]].reshape(self.piecewise.switches[number].shape)

    def _read(
        self, t: Number, y: States, inputs: Arrays, numbers: Sequence[int], landmarks: bool = False
    ) -> tuple[dict[int, Reading], list[Array], list]:
        """Readings, in which a held switch has its held mode; conditions; landmarks."""
        readings = {}

        def choose(number: int, reading: Reading) -> Array | None:
            mode = self._held(inputs, number)
            readings[number] = reading if mode is None else reading._replace(mode=mode)
            return mode

        return readings, *self.piecewise.read(t, y, inputs, choose, numbers, landmarks)

    def _position(self, t: Array, y: States, inputs: Arrays) -> _Position:
        readings, _, _ = self._read(t, y, inputs, list(self.places))
        parts = [_Position(t - date, abs(t), jnp.array(-jnp.inf), jnp.array(0.0)) for date in self._next_dates(inputs)]
        for number in self.places:
            operand, size, mode = readings[number]
            parts.append(_Position(operand, size, *bounds(self.piecewise.switches[number].kind, mode)))
        return _Position(*map(_vector, zip(*parts, strict=True)))

    def _next_dates(self, inputs: Arrays) -> list[Array]:
        listed = [trigger.dates(inputs) for trigger in self.dated if trigger.dates]
        later = (jnp.where(dates > inputs[MODES][i] + inputs[GAP], dates, jnp.inf) for i, dates in enumerate(listed))
        return [jnp.min(dates, initial=jnp.inf) for dates in later]


def _wait(operand: Array, speed: Array, low: Array, high: Array) -> Array:
    """The time until a straight line meets the bound ahead of it, or infinity."""
    distance = jnp.where(speed > 0, high, low) - operand
    meets = (speed != 0) & jnp.isfinite(distance) & jnp.isfinite(speed)
    return jnp.where(meets, jnp.where(meets, distance, 0.0) / jnp.where(meets, speed, 1.0), jnp.inf)


def _drift(y: States, slope: Mapping[str, Array], span: Number) -> States:
    return {name: value + span * slope[name] for name, value in y.items()}


def _vector(parts: Sequence[Number]) -> Array:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(part) for part in parts)])
