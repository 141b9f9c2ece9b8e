"""Where a run must stop, and how it crosses a switch or an event.

A switch is either held or foreseen. A held one keeps its mode through a step, so that the rates stay smooth, and
changes it only at a crossing. A foreseen one depends on time alone: steps stop a gap before it and resume a gap after.
Dates, listed or of events, are held too. Their mode is the last date passed.

A crossing at a time T that moves by dT adds (f⁻ − f⁺)·dT to the states' derivatives. Here that is no formula of its
own: the states follow the old rates up to T and the new ones back from it, and JAX differentiates that.
"""

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from hivjax.compiler.switches.kinds import Kind, Reading, bounds, margin
from hivjax.compiler.switches.piecewise import Piecewise
from hivjax.engine.control import jump_gap
from hivjax.engine.problem import GAP, MODES, Arrays, Crossing, OfState
from hivjax.model.types import Number, States

_HUGE = 1e18  # stands for an infinite margin, and can be squared in float32
_SAME_SURFACE = 1e-8
_NOTABLE_JUMP = 1e-5
_FINE_LEVEL, _FINE_LEVELS_IN_A_RUN = 64, 1000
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
    """Holds the switches numbered `held`. `piecewise` has the triggers' conditions, in order.

    `order` is how often crossings can be differentiated. If it `may_give_up`, a run ends as chatter wherever the error
    control alone would do as well far sooner, as when people are rounded to whole numbers.
    """

    def __init__(
        self,
        piecewise: Piecewise,
        held: Sequence[int],
        triggers: Sequence[Trigger],
        order: int,
        may_give_up: bool = False,
    ) -> None:
        self.piecewise, self.triggers, self.order = piecewise, triggers, order
        self.dated = [trigger for trigger in triggers if trigger.dates]
        switches = piecewise.switches
        edges = list(itertools.accumulate((math.prod(switches[i].shape) for i in held), initial=len(self.dated)))
        self.places = dict(zip(held, itertools.starmap(slice, itertools.pairwise(edges)), strict=True))
        self.mode_count = edges[-1]
        self.located = [number for number in held if not switches[number].timed]
        self.locates, self.irregular = bool(self.located), piecewise.irregular
        self.may_give_up = may_give_up
        self.bounds_steps = piecewise.irregular or piecewise.has_waves
        self.resets = any(trigger.reset for trigger in triggers)
        self._deciding = self._mask(piecewise.in_conditions.intersection(self.located))
        of_states = [
            i for i in held if may_give_up and switches[i].states and switches[i].equation.primitive.name != "rem"
        ]
        self._expendable = self._mask(of_states) & ~self._deciding

    def rates(self, t: Number, y: States, inputs: Arrays) -> States:
        return self.piecewise.values(t, y, inputs, lambda number, _: self._held(inputs, number))

    def first_modes(self, t: Array, y: States, inputs: Arrays) -> Array:
        """`t` is a gap after the start. An event there is still to come, and a jump is past."""
        readings: dict[int, Reading] = {}
        self.piecewise.read(t, y, inputs, readings.__setitem__, self.places)
        passed = [t - 3 * inputs[GAP] if trigger.reset else t for trigger in self.dated]
        return _vector([*passed, *(readings[number].mode for number in self.places)])

    def next_stop(self, t: Array, y: States, inputs: Arrays) -> tuple[Array, Array]:
        """The time of the next date, timed switch or landmark, which may be overdue; and half the shortest period."""
        switches, t, waves = self.piecewise.switches, t + inputs[GAP], list[bool]()
        timed = [number for number, switch in enumerate(switches) if switch.timed]

        def lines(t: Array) -> tuple[Array, tuple[Array, Array]]:
            readings, _, marks = self._read(t, y, inputs, timed, landmarks=True)
            waves.extend(kind is Kind.FLOOR for kind, reading in marks for _ in range(reading.operand.size))
            marks += [(switches[number].kind, readings[number]) for number in timed]
            limits = [bounds(kind, reading.mode) for kind, reading in marks]
            low, high = (_vector([pair[side] for pair in limits]) for side in (0, 1))
            return _vector([reading.operand for _, reading in marks]), (low, high)

        operand, speed, (low, high) = jax.jvp(lines, (t,), (jnp.ones_like(t),), has_aux=True)
        is_wave, stops = np.isin(np.arange(operand.size), np.flatnonzero(waves)), t + _wait(operand, speed, low, high)
        # Only a wave that is sharpened needs stops. Otherwise it is enough that no step spans a whole one.
        stops = _vector([jnp.where(is_wave & (not self.irregular), jnp.inf, stops), *self._next_dates(inputs)])
        return jnp.min(stops, initial=jnp.inf), 2 / jnp.where(is_wave, abs(stop_gradient(speed)), 0.0).max(initial=0.0)

    def margins(self, t: Number, y: States, inputs: Arrays) -> tuple[Array, Array]:
        """For the switches that steps must locate: numbers that fall through 0 as a mode ends, and their scales."""
        readings, _, _ = self._read(t, y, inputs, self.located)
        kinds, chosen = self.piecewise.switches, [(number, readings[number]) for number in self.located]
        found = _vector([margin(kinds[number].kind, reading.mode, reading.operand) for number, reading in chosen])
        sizes = _vector([reading.size for _, reading in chosen])
        finite = abs(found) < _HUGE
        return jnp.where(finite, found, jnp.where(found < 0, -_HUGE, _HUGE)), jnp.where(finite, sizes, 0.0)

    def sensitive(self, t: Number, y: States, inputs: Arrays, exhaustible: Collection[int]) -> Array:
        """What, beside the outputs, may hang on a state under atol: the resets, and the scales of located switches."""
        numbers = [number for number in self.located if number not in exhaustible]
        readings, _, _ = self._read(t, y, inputs, numbers)
        resets = [value for trigger in self.triggers if trigger.reset for value in trigger.reset(t, y, inputs).values()]
        matters: Array | bool = True
        if set(numbers) - self.piecewise.in_conditions:  # a switch in a flow of the fallen themselves does not

            def flipped(number: int, reading: Reading) -> Array | None:
                return 1 - reading.mode if number in numbers else None

            usual, other = self.piecewise.values(t, y, inputs), self.piecewise.values(t, y, inputs, flipped)
            matters = jnp.any(abs(_vector([usual[name] - other[name] for name in usual])) > _NOTABLE_JUMP)
        logs = (jnp.where(matters | (i in self.piecewise.in_conditions), jnp.log(readings[i].size), 0) for i in numbers)
        return _vector([*resets, *logs])

    def cross(self, t: Array, horizon: Array, y: States, slope: States, inputs: Arrays) -> Crossing:
        """Go past the first mode that ends within `horizon` of `t`, or else as far as that."""
        gap, modes = inputs[GAP], inputs[MODES]
        if not (self.mode_count or self.resets):
            return Crossing(t + horizon + gap, _drift(y, slope, horizon + gap), modes, jnp.array(False))
        span, due, speed, slack = self._approach(*stop_gradient((t, horizon, y, slope, inputs)))
        after, arrived, delay = t + span + gap, _drift(y, slope, span + gap), jnp.zeros_like(t)
        if self.order:  # `delay` stays 0 in value, and gains the derivatives of the crossing's time
            index = np.arange(self.mode_count)
            first = index == jnp.where(due, index, self.mode_count).min()
            due &= self._same_surface(first, speed, *stop_gradient((after, arrived, inputs)))
            follow = self._follow(t + span - gap, arrived, inputs, None if self.locates else slope)
            for _ in range(self.order if self.locates else 1):
                position = self._position(after + delay, follow(arrived, delay), inputs)
                shift = jnp.where(first, _wait(position.operand, speed, position.low, position.high), 0.0).sum()
                delay += shift - stop_gradient(shift)
            arrived = follow(arrived, delay)

        dates, held = self._next_dates(inputs), self._read(t, y, inputs, ())[1]
        changed = stop_gradient(jnp.where(due, _vector([*dates, (modes + jnp.sign(speed))[len(dates) :]]), modes))
        due_dates = list(zip(due, dates, strict=False))
        y, changed, unsettled = self._fire(after + delay, arrived, inputs | {MODES: changed}, slack, held, due_dates)
        if self.resets and self.locates:
            changed = self._rearmed(*stop_gradient((after, y, inputs | {MODES: changed}, modes, due, speed, slack)))
        if self.order:
            y = self._follow(after + delay, y, inputs | {MODES: changed})(y, -delay)
        fine = (abs(modes) > _FINE_LEVEL) & (abs(speed) * gap > _FINE_LEVELS_IN_A_RUN * jump_gap(t))
        return Crossing(after, y, changed, unsettled | jnp.any(self._expendable & due & fine))

    def _approach(self, t: Array, horizon: Array, y: States, slope: States, inputs: Arrays) -> tuple[Array, ...]:
        """The time to the crossing, the modes that end there, their operands' speeds, and how far those drift."""
        here, speed = self._moving(t, y, slope, inputs)
        waits = _wait(here.operand, speed, here.low, here.high)
        span = jnp.clip(waits.min(initial=jnp.inf), 0.0, horizon)
        if self.locates:  # a second step of Newton's method, so that one surface written in two ways is a tie
            there, speed = self._moving(t + (span := span + inputs[GAP]), _drift(y, slope, span), slope, inputs)
            waits = span + _wait(there.operand, speed, here.low, here.high)
            span = jnp.clip(waits.min(initial=jnp.inf), 0.0, horizon)
        outside = jnp.maximum(jnp.maximum(here.low - here.operand, here.operand - here.high), 0.0)
        slack = 2 * (abs(speed) * (span + inputs[GAP]) + outside) + 8 * jnp.finfo(t.dtype).eps * here.size
        return span, waits <= span + inputs[GAP] / 2, speed, slack

    def _fire(
        self, t: Array, y: States, inputs: Arrays, slack: Array, held: list[Array], dates: list[tuple[Array, Array]]
    ) -> tuple[States, Array, Array]:
        """Reset the states for each event that is due, and for those that it sets off. Also gives the new modes."""

        def near_bounds(number: int, reading: Reading, mode: Array) -> Array:
            # What plain motion can explain is left to a later crossing, which knows its time.
            (low, high), room = bounds(self.piecewise.switches[number].kind, mode), self._part(slack, number)
            return jnp.isfinite(room) & (reading.operand >= low - room) & (reading.operand <= high + room)

        def unmoved(number: int, reading: Reading, mode: Array) -> Array:
            return abs(reading.operand - operands[number]) <= 2 * jnp.finfo(t.dtype).eps * reading.size

        modes, operands, holding = self._refreshed(t, y, inputs, near_bounds)
        resets = sum(bool(trigger.reset) for trigger in self.triggers)
        for turn in range(min(resets, _MOST_CASCADES if held else 1)):
            risen, dated = (now & ~before for before, now in zip(held, holding, strict=True)), iter(dates)
            for trigger in self.triggers:
                fires, time = next(dated) if trigger.dates else (next(risen), t)
                if trigger.reset and not (trigger.dates and turn):
                    new = trigger.reset(jnp.where(fires, time, t), y, inputs)
                    y = y | {name: jnp.where(fires, value, y[name]) for name, value in new.items()}
            held, (modes, operands, holding) = holding, self._refreshed(t, y, inputs | {MODES: modes}, unmoved)
        return y, modes, jnp.any(jnp.array([now & ~before for before, now in zip(held, holding, strict=True)], bool))

    def _refreshed(
        self, t: Array, y: States, inputs: Arrays, stays: Callable[[int, Reading, Array], Array]
    ) -> tuple[Array, dict[int, Array], list[Array]]:
        """The modes, read anew wherever they do not stay; their operands; and whether each condition holds."""
        modes, operands = dict[int, Array](), dict[int, Array]()

        def choose(number: int, reading: Reading) -> Array | None:
            if (mode := self._held(inputs, number)) is not None:
                modes[number] = jnp.where(stays(number, reading, mode), mode, reading.mode)
                operands[number] = reading.operand
            return modes.get(number)

        conditions, _ = self.piecewise.read(*stop_gradient((t, y, inputs)), choose, self.places)
        return _vector([inputs[MODES][: len(self.dated)], *map(modes.__getitem__, self.places)]), operands, conditions

    def _rearmed(
        self, t: Array, y: States, inputs: Arrays, old: Array, due: Array, speed: Array, slack: Array
    ) -> Array:
        """A condition that its event has turned back, as in a bounce, holds no longer, however slight the return."""
        here, new_speed = self._moving(t, y, self.rates(t, y, inputs), inputs)
        at_bound = abs(here.operand - jnp.where(speed > 0, here.low, here.high)) <= slack
        modes = jnp.where(self._deciding & due & at_bound & (speed * new_speed < 0), old, inputs[MODES])
        now, then = (
            jnp.array(self._read(t, y, inputs | {MODES: item}, ())[1], bool) for item in (inputs[MODES], modes)
        )
        return jnp.where(jnp.any(then & ~now), inputs[MODES], modes)  # a rise is for a crossing of its own to fire

    def _same_surface(self, first: Array, speed: Array, t: Array, y: States, inputs: Arrays) -> Array:
        """Which modes end together with the first whatever the states and inputs, by their slope in one direction.

        Others that tie with it move differently, so each needs a crossing of its own.
        """
        random, moving = np.random.default_rng(0), (y, {key: inputs[key] for key in inputs.keys() - {MODES, GAP}})
        direction = jax.tree.map(lambda x: (abs(x) + 1e-3) * random.uniform(0.5, 1.5, x.shape).astype(x.dtype), moving)
        _, change = jax.jvp(lambda y, free: self._position(t, y, inputs | free).operand, moving, direction)
        shift = change / speed
        leading = jnp.where(first, shift, 0.0).sum()
        is_event = np.isin(np.arange(self.mode_count), [i for i, trigger in enumerate(self.dated) if trigger.reset])
        return first | (~is_event & (abs(shift - leading) <= _SAME_SURFACE * abs(leading)))  # events keep their order

    def _follow(
        self, t: Array, y: States, inputs: Arrays, slope: States | None = None
    ) -> Callable[[States, Array], States]:
        """(states, delay) -> the states that much later under the rates at this point, to the order that is needed."""
        fixed = stop_gradient((t, y, inputs))
        if self.order < 2 or not self.locates:
            known = slope or self.rates(*fixed)
            return lambda y, delay: _drift(y, known, delay)
        known = self.rates(t, y, inputs)
        _, bend = jax.jvp(lambda t, y: self.rates(t, y, fixed[2]), fixed[:2], (jnp.ones_like(t), stop_gradient(known)))
        return lambda y, delay: _drift(_drift(y, known, delay), bend, delay**2 / 2)

    def _moving(self, t: Array, y: States, slope: States, inputs: Arrays) -> tuple[_Position, Array]:
        position, change = jax.jvp(lambda t, y: self._position(t, y, inputs), (t, y), (jnp.ones_like(t), slope))
        return position, change.operand

    def _mask(self, numbers: Iterable[int]) -> np.ndarray:
        mask = np.zeros(self.mode_count, bool)
        for number in numbers:
            mask[self.places[number]] = True
        return mask

    def _held(self, inputs: Arrays, number: int) -> Array | None:
        return self._part(inputs[MODES], number) if number in self.places and MODES in inputs else None

    def _part(self, vector: Array, number: int) -> Array:
        return vector[self.places[number]].reshape(self.piecewise.switches[number].shape)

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
        parts = [_Position(*[jnp.zeros(0)] * 4)]
        parts += [_Position(t - date, abs(t), jnp.array(-jnp.inf), jnp.array(0.0)) for date in self._next_dates(inputs)]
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
