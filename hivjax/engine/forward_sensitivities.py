"""Forward sensitivities as a problem of their own, so that either back end integrates them.

Each sample carries one direction in which its inputs move. A lane then holds twice the states however many
parameters there are, and one kernel serves them all.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from hivjax.engine.control import JUMP_GAP
from hivjax.engine.problem import Arrays, Problem
from hivjax.model.values import START_TIME

DIRECTION = "direction/"  # before an input's name: its part of the direction
CHANGE = "change/"  # before an output's name: its derivative along the direction

# Jumps at the same instant that the direction moves apart must be crossed one by one, so the inputs
# move this far along it first.
_UNTIE = 1e-9


def tangent_problem(problem: Problem, moving: Sequence[str]) -> Problem:
    """The problem whose outputs also have their derivatives along a direction in the scalar inputs `moving`."""
    several_jumps = problem.jumps is not None and jax.eval_shape(problem.jumps, problem.defaults).size > 1

    def along(
        function: Callable[..., Any], inputs: Arrays, *state: Any, untied: bool = several_jumps
    ) -> tuple[Any, Any]:
        direction = {name: inputs[DIRECTION + name] for name in moving}
        point = {name: inputs[name] + _UNTIE * direction[name] if untied else inputs[name] for name in moving}
        rest = {name: inputs[name] for name in problem.defaults}
        y, change = state or ((), ())
        return jax.jvp(lambda y, point: function(y, rest | point), (y, point), (change, direction))

    def start(inputs: Arrays) -> tuple[Any, Any]:
        y, change = along(lambda _, inputs: problem.start(inputs), inputs, untied=False)
        if START_TIME in moving:
            slope, delay = problem.rates(inputs[START_TIME], y, inputs_of(inputs)), inputs[DIRECTION + START_TIME]
            change = jax.tree.map(lambda part, rate: part - rate * delay, change, slope)
        return y, change

    def inputs_of(inputs: Arrays) -> Arrays:
        return {name: inputs[name] for name in problem.defaults}

    def rates(t: Any, state: Any, inputs: Arrays) -> tuple[Any, Any]:
        return along(lambda y, inputs: problem.rates(t, y, inputs), inputs, *state)

    def observe(t: Any, state: Any, inputs: Arrays) -> Arrays:
        values, changes = along(lambda y, inputs: problem.observe(t, y, inputs), inputs, *state, untied=False)
        return values | {CHANGE + name: change for name, change in changes.items()}

    def jumps(inputs: Arrays) -> tuple[Any, Any]:
        return along(lambda _, inputs: problem.jumps(inputs), inputs)  # type: ignore[misc]

    def cross(before: Any, after: Any, state: Any, inputs: Arrays) -> tuple[Any, Any]:
        """A jump that comes later leaves the earlier rates in force for longer."""
        times, delays = jumps(inputs)
        here = (times > before) & (times < after + (after - before))
        delay = jnp.sum(jnp.where(here, delays, 0.0)) / jnp.maximum(jnp.sum(here), 1)
        earlier, later = (rates(t, state, inputs)[0] for t in (before, after))
        return state[0], jax.tree.map(lambda change, a, b: change + (a - b) * delay, state[1], earlier, later)

    defaults = problem.defaults | {DIRECTION + name: np.zeros(()) for name in moving}
    if problem.jumps is None:
        return Problem(defaults, problem.shared, start, rates, observe)
    return Problem(defaults, problem.shared, start, rates, observe, lambda inputs: jumps(inputs)[0], cross)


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
