"""Turns a model and checked inputs into what the engine takes."""

import functools
from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.engine.discontinuities import Trigger
from hivjax.engine.dynamics import Dynamics
from hivjax.engine.problem import Arrays, Problem
from hivjax.model.elements import value_of
from hivjax.model.events import Event, event_times
from hivjax.model.inputs import Inputs, bind, initial_state, shape_of
from hivjax.model.model import Model, cached, defaults, jump_times
from hivjax.model.people import counts_of_people
from hivjax.model.state_vector import StateVector
from hivjax.model.types import Number, Rates, States
from hivjax.model.values import OFFSET, Values, states


def engine_inputs(inputs: Inputs) -> tuple[Arrays, frozenset[str]]:
    """Every parameter and change as arrays for the engine, and the names that have no sample axis.

    Fixed scalars are broadcast without a copy, so one compiled kernel serves whichever of them vary.
    """
    fixed = defaults(inputs.model) | inputs.fixed
    shared = frozenset(key for key, value in fixed.items() if np.ndim(value) and key not in inputs.varied)
    scalars = [key for key in fixed if key not in shared and key not in inputs.varied]
    columns = np.broadcast_to(np.array([fixed[key] for key in scalars])[:, None], (len(scalars), inputs.size or 1))
    return {key: fixed[key] for key in shared} | dict(zip(scalars, columns, strict=True)) | inputs.varied, shared


def default_inputs(model: Model, keys: Collection[str]) -> Arrays:
    """The model's own value for each of `keys`."""
    offsets = [key for key in keys if key.startswith(OFFSET)]
    known = defaults(model) | {key: np.zeros(shape_of(model, key.removeprefix(OFFSET))) for key in offsets}
    if any(key not in known for key in keys):
        with jax.core.eval_context():
            p = {name: np.asarray(value) for name, value in vars(bind(model, {})).items()}
        known |= {key: value_of(model, p, key) for key in keys if key not in known}
    return {key: np.asarray(known[key], float) for key in keys}


def problem_for(
    model: Model, keys: Collection[str], shared: frozenset[str], names: tuple[str, ...], order: int = 0
) -> Problem:
    """The problem that takes the inputs `keys` and keeps the states and outputs `names`.

    `order` is how many times its runs can be differentiated across switches and events.
    """
    signature = (frozenset(keys), shared)
    dynamics = cached(model, ("dynamics", *signature), lambda: _dynamics(model, default_inputs(model, keys), shared))

    def observe(t: Number, y: States, inputs: Arrays) -> States:
        p, named = bind(model, inputs), _in_order(model, y)
        return {name: y[name] if name in y else jnp.asarray(model.outputs[name](t, named, p), float) for name in names}

    return cached(model, ("problem", *signature, names, order), lambda: dynamics.problem(observe, order))


def _dynamics(model: Model, usual: Arrays, shared: frozenset[str]) -> Dynamics:
    def start(inputs: Arrays) -> States:
        return initial_state(model, bind(model, inputs))

    def by_state(function: Rates, t: Number, y: States, inputs: Arrays) -> States:
        result = function(t, _in_order(model, y), bind(model, inputs))
        return {name: jnp.asarray(result[name], float) for name in model.states if name in result}

    def trigger(event: Event) -> Trigger:
        reset = functools.partial(by_state, event.reset)
        if when := event.when:
            return Trigger(reset, when=lambda t, y, inputs: when(t, _in_order(model, y), bind(model, inputs)))
        return Trigger(reset, dates=lambda inputs: event_times([event], bind(model, inputs)))

    layout = StateVector({name: model.shapes[name] for name in sorted(model.states)})
    listed = [Trigger(dates=lambda inputs: jump_times(model, bind(model, inputs)))] if model.jumps else []
    triggers, rates = [*listed, *map(trigger, model.events.values())], functools.partial(by_state, model.rates)
    return Dynamics(usual, shared, layout, start, rates, triggers, counts_of_people(model))


def _in_order(model: Model, y: States) -> Values:
    return states({name: y[name] for name in model.states})  # JAX sorts the keys of a dict
