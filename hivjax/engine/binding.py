"""Turns a model and checked inputs into what the engine takes."""

from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.engine.problem import Arrays, Problem
from hivjax.model.elements import value_of
from hivjax.model.inputs import Inputs, bind, initial_state
from hivjax.model.model import Model, cached, defaults, jump_times
from hivjax.model.state_vector import StateVector
from hivjax.model.types import Number, States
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
    known = defaults(model) | {key: 0.0 for key in keys if key.startswith(OFFSET)}
    if any(key not in known for key in keys):
        with jax.core.eval_context():
            p = {name: np.asarray(value) for name, value in vars(bind(model, {})).items()}
        known |= {key: value_of(model, p, key) for key in keys if key not in known}
    return {key: np.asarray(known[key], float) for key in keys}


def problem_for(model: Model, keys: Collection[str], shared: frozenset[str], names: tuple[str, ...]) -> Problem:
    """The problem that takes the inputs `keys` and keeps the states and outputs `names`."""
    signature = ("problem", frozenset(keys), shared, names)
    return cached(model, signature, lambda: _build(model, default_inputs(model, keys), shared, names))


def _build(model: Model, usual: Arrays, shared: frozenset[str], names: tuple[str, ...]) -> Problem:
    def start(inputs: Arrays) -> Arrays:
        return initial_state(model, bind(model, inputs))

    def rates(t: Number, y: States, inputs: Arrays) -> States:
        result = model.rates(t, _in_order(model, y), bind(model, inputs))
        return {name: jnp.asarray(result[name], float) for name in model.states}

    def observe(t: Number, y: States, inputs: Arrays) -> States:
        p, named = bind(model, inputs), _in_order(model, y)
        return {name: y[name] if name in y else jnp.asarray(model.outputs[name](t, named, p), float) for name in names}

    jumps = (lambda inputs: jump_times(model, bind(model, inputs))) if model.jumps else None
    layout = StateVector({name: model.shapes[name] for name in sorted(model.states)})
    return Problem(usual, shared, layout, start, rates, observe, jumps)


def _in_order(model: Model, y: States) -> Values:
    return states({name: y[name] for name in model.states})  # JAX sorts the keys of a dict
