"""Forward sensitivities as a problem of their own, so that either back end integrates them.

Each sample carries one direction in which its inputs move. A lane then holds twice the states however many
parameters there are, and one kernel serves them all.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np

from hivjax.engine.problem import Arrays, Crossing, Discontinuities, Problem
from hivjax.model.state_vector import StateVector
from hivjax.model.types import Number, States
from hivjax.model.values import START_TIME

T = TypeVar("T")

DIRECTION = "direction/"  # before an input's name: its part of the direction
CHANGE = "change/"  # before an output's name: its derivative along the direction


def tangent_problem(problem: Problem, moving: Sequence[str]) -> Problem:
    """The problem whose outputs also have their derivatives along a direction in the inputs `moving`."""
    along = functools.partial(_along, moving)

    def start(inputs: Arrays) -> States:
        return _joined(*along(problem.start, inputs))

    def of_state(function: Callable[[Number, States, Arrays], States]) -> Callable[[Number, States, Arrays], States]:
        return lambda t, state, inputs: _joined(*along(functools.partial(function, t), inputs, state))

    def started_later(inputs: Arrays) -> States:
        state, delay = start(inputs), inputs[DIRECTION + START_TIME]
        slope = problem.rates(inputs[START_TIME], _values(state), _undirected(inputs))
        return state | {CHANGE + name: state[CHANGE + name] - slope[name] * delay for name in slope}

    def observe_values(t: Number, state: States, inputs: Arrays) -> States:
        return problem.watch.observe(t, _values(state), _undirected(inputs))

    return dataclasses.replace(
        problem,
        defaults=problem.defaults | {DIRECTION + name: np.zeros_like(problem.defaults[name]) for name in moving},
        states=StateVector(_joined(problem.states.shapes, problem.states.shapes)),
        start=started_later if START_TIME in moving else start,
        rates=of_state(problem.rates),
        observe=of_state(problem.observe),
        watch=problem.watch._replace(observe=observe_values),
        switching=problem.switching and _TangentSwitching(problem.switching, moving),
    )


class _TangentSwitching:
    """A run stops where its values say, and their derivatives cross with them."""

    def __init__(self, switching: Discontinuities, moving: Sequence[str]) -> None:
        self.switching, self.moving, self.may_give_up = switching, moving, False
        self.mode_count, self.locates = switching.mode_count, switching.locates
        self.resets, self.irregular, self.bounds_steps = switching.resets, switching.irregular, switching.bounds_steps

    def first_modes(self, t: jax.Array, y: States, inputs: Arrays) -> jax.Array:
        return self.switching.first_modes(t, _values(y), _undirected(inputs))

    def next_stop(self, t: jax.Array, y: States, inputs: Arrays) -> tuple[jax.Array, jax.Array]:
        return self.switching.next_stop(t, _values(y), _undirected(inputs))

    def margins(self, t: Number, y: States, inputs: Arrays) -> tuple[jax.Array, jax.Array]:
        return self.switching.margins(t, _values(y), _undirected(inputs))

    def cross(self, t: jax.Array, horizon: jax.Array, y: States, slope: States, inputs: Arrays) -> Crossing:
        crossing, change = _along(self.moving, functools.partial(self.switching.cross, t, horizon), inputs, y, slope)
        return crossing._replace(y=_joined(crossing.y, change.y))


def _along(moving: Sequence[str], function: Callable[..., T], inputs: Arrays, *states: States) -> tuple[T, T]:
    """`function(*states, inputs)` and its derivative, where each of `states` holds values and their changes."""
    values = tuple(map(_values, states))
    changes = tuple({name: state[CHANGE + name] for name in own} for state, own in zip(states, values, strict=True))
    point, direction = ({name: inputs[prefix + name] for name in moving} for prefix in ("", DIRECTION))
    fixed = _undirected(inputs)
    return jax.jvp(lambda values, point: function(*values, fixed | point), (values, point), (changes, direction))


def _values(state: States) -> States:
    return {name: value for name, value in state.items() if not name.startswith(CHANGE)}


def _undirected(inputs: Arrays) -> Arrays:
    return {name: value for name, value in inputs.items() if not name.startswith(DIRECTION)}


def _joined(values: dict[str, T], changes: dict[str, T]) -> dict[str, T]:
    return values | {CHANGE + name: change for name, change in changes.items()}
