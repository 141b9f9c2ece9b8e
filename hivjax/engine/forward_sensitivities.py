"""Forward sensitivities as a problem of their own, so that either back end integrates them.

Each sample carries one direction in which its inputs move. A lane then holds twice the states however many
parameters there are, and one kernel serves them all.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from hivjax.engine.control import JUMP_GAP
from hivjax.engine.problem import Arrays, Problem
from hivjax.model.state_vector import StateVector
from hivjax.model.types import Number, States
from hivjax.model.values import START_TIME

T = TypeVar("T")

DIRECTION = "direction/"  # before an input's name: its part of the direction
CHANGE = "change/"  # before an output's name: its derivative along the direction

# Jumps at the same instant that the direction moves apart must be crossed one by one, so the inputs
# move this far along it first.
_UNTIE = 1e-9


def tangent_problem(problem: Problem, moving: Sequence[str]) -> Problem:
    """The problem whose outputs also have their derivatives along a direction in the scalar inputs `moving`."""
    several_jumps = problem.jumps is not None and jax.eval_shape(problem.jumps, problem.defaults).size > 1
    names = list(problem.states.shapes)

    def along(function: Callable[[States, Arrays], T], inputs: Arrays, state: States, untied: bool) -> tuple[T, T]:
        direction = {name: inputs[DIRECTION + name] for name in moving}
        point = {name: inputs[name] + _UNTIE * direction[name] if untied else inputs[name] for name in moving}
        y, change = ({name: state[prefix + name] for name in names if state} for prefix in ("", CHANGE))
        return jax.jvp(lambda y, point: function(y, inputs_of(inputs) | point), (y, point), (change, direction))

    def inputs_of(inputs: Arrays) -> Arrays:
        return {name: inputs[name] for name in problem.defaults}

    def start(inputs: Arrays) -> States:
        y, change = along(lambda _, inputs: problem.start(inputs), inputs, {}, False)
        if START_TIME in moving:
            slope, delay = problem.rates(inputs[START_TIME], y, inputs_of(inputs)), inputs[DIRECTION + START_TIME]
            change = {name: change[name] - slope[name] * delay for name in names}
        return _joined(y, change)

    def rates(t: Number, state: States, inputs: Arrays) -> States:
        return _joined(*along(functools.partial(problem.rates, t), inputs, state, several_jumps))

    def observe(t: Number, state: States, inputs: Arrays) -> States:
        return _joined(*along(functools.partial(problem.observe, t), inputs, state, False))

    def jumps(inputs: Arrays) -> tuple[jax.Array, jax.Array]:
        return along(lambda _, inputs: problem.jumps(inputs), inputs, {}, several_jumps)  # type: ignore[misc]

    def cross(before: Number, after: Number, state: States, inputs: Arrays) -> States:
        """A jump that comes later leaves the earlier rates in force for longer."""
        times, delays = jumps(inputs)
        here = (times > before) & (times < after + (after - before))
        delay = jnp.sum(jnp.where(here, delays, 0.0)) / jnp.maximum(jnp.sum(here), 1)
        earlier, later = (rates(t, state, inputs) for t in (before, after))
        return state | {CHANGE + name: state[CHANGE + name] + (earlier[name] - later[name]) * delay for name in names}

    defaults = problem.defaults | {DIRECTION + name: np.zeros(()) for name in moving}
    at_jumps = (lambda inputs: jumps(inputs)[0], cross) if problem.jumps else ()
    layout = StateVector(_joined(problem.states.shapes, problem.states.shapes))
    return Problem(defaults, problem.shared, layout, start, rates, observe, *at_jumps)


def _joined(values: dict[str, T], changes: dict[str, T]) -> dict[str, T]:
    return values | {CHANGE + name: change for name, change in changes.items()}


def untied(problem: Problem, inputs: Arrays) -> Arrays:
    """`inputs`, with those that place two jumps at one instant moved a hair apart.

    Reverse mode could not otherwise tell how much of the change in the rates belongs to each jump.
    """
    if problem.jumps is None or jax.eval_shape(problem.jumps, inputs).size < 2:
        return inputs
    flat, unravel = ravel_pytree(inputs)
    point = jax.lax.stop_gradient(flat)
    times, slopes = problem.jumps(unravel(point)), jax.jacrev(lambda x: problem.jumps(unravel(x)))(point)  # type: ignore[misc]
    tied = jnp.sum(jnp.abs(times[:, None] - times) <= 4 * JUMP_GAP * jnp.abs(times).max(), axis=1) > 1
    involved = jnp.any(tied[:, None] & (slopes != 0), axis=0)
    return unravel(flat - jnp.where(involved, _UNTIE * jnp.sqrt(jnp.cumsum(involved)) * jnp.abs(point), 0.0))
