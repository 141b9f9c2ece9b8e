"""Digests of what a model computes. They are the same in every process, and ignore names of functions and comments."""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from hivjax.engine.binding import default_inputs
from hivjax.model.events import event_times
from hivjax.model.inputs import constraint_margins, initial_state
from hivjax.model.model import Model, at_parameters, cached, jump_times
from hivjax.model.types import Number
from hivjax.model.values import INITIAL, START_TIME, Values, states
from hivjax.sampling.domain import Domain

_LABELS = frozenset({"name", "debug_info"})  # options of a primitive that change nothing in its result


def digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:32]


def describe_values(values: Mapping[str, Any]) -> dict[str, Any]:
    """Numbers as they are, and arrays by their digest."""
    return {name: f"array {_of_array(value)}" if np.ndim(value) else float(value) for name, value in values.items()}


def describe_model(model: Model) -> dict[str, Any]:
    """The model's defaults, and a digest of each of its parts."""
    return cached(model, "fingerprint", lambda: _describe_model(model))


def describe_constraints(domain: Domain) -> dict[str, str]:
    """A digest of each of the space's own constraints."""
    point = {name: np.float64(item.median()) for name, item in domain.space.items()}
    return {
        label: function_digest(lambda point, constraint=constraint: constraint(domain.bind(point)), point)
        for label, constraint in domain.space.constraints.items()
    }


def _describe_model(model: Model) -> dict[str, Any]:
    def of_state(function: Callable | None) -> Callable[[Number, Values], object]:
        return lambda t, p: function(t, states(initial_state(model, p)), p) if function else ()

    parts: dict[str, Callable[[Number, Values], object]] = {
        "starting values": lambda t, p: at_parameters(model.initial, p),
        **{label: of_state(function) for label, function in model._functions.by_label().items()},
        "disease-free state": lambda t, p: at_parameters(model.disease_free or {}, p),
        "jumps": lambda t, p: jump_times(model, p),
        "constraints": lambda t, p: constraint_margins(model, p),
    }
    if model.events:  # only then, so that stores of models without any keep their digests
        parts["events' times and order"] = lambda t, p: [{str(k): event_times([e], p)} for k, e in model.events.items()]
    point = default_inputs(model, dict.fromkeys([*model.parameters, START_TIME, *(INITIAL + s for s in model.states)]))
    digests = {
        label: function_digest(lambda t, p, part=part: _plain(part(t, Values(p))), np.float64(0), point)
        for label, part in parts.items()
    }
    # Other states change every digest, so they come first, to be named as the difference.
    lists = {"states": list(model.states), "infected states": list(model.infected)}
    return dict(defaults=describe_values(model.parameters), parts=lists | digests)


def _plain(result: Any) -> Any:
    return dict(result) if isinstance(result, Mapping) else result


def function_digest(function: Callable[..., Any], *arguments: Any) -> str:
    """A digest of what `function` computes from arguments of these shapes, every constant included."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    tokens = [str(jax.tree.structure(shapes)), *_tokens(traced)]
    if any("callback" in token for token in tokens):  # Python code that JAX cannot see into is known by its results
        tokens += [f"{value:.10g}" for leaf in jax.tree.leaves(function(*arguments)) for value in np.ravel(leaf)]
    return digest(tokens)


def _tokens(item: Any) -> Iterator[str]:
    """A jaxpr, or an option of one of its equations, as text without addresses and with every digit of a constant."""
    if hasattr(item, "eqns"):
        for constant in getattr(item, "consts", ()):
            yield _of_array(constant)
        yield from _equations(getattr(item, "jaxpr", item))
    elif isinstance(item, tuple | list):
        yield f"{len(item)} items"
        for part in item:
            yield from _tokens(part)
    elif isinstance(item, np.ndarray | np.generic | jax.Array):
        yield _of_array(item)
    elif callable(item) or " at 0x" in repr(item):  # a derivative rule or a callback
        yield type(item).__name__
    else:
        yield repr(sorted(map(repr, item)) if isinstance(item, set | frozenset) else item)


def _equations(jaxpr: Any) -> Iterator[str]:
    numbers = {variable: number for number, variable in enumerate((*jaxpr.constvars, *jaxpr.invars))}

    def operand(atom: Any) -> str:
        return _of_array(atom.val) if hasattr(atom, "val") else f"{numbers[atom]}:{atom.aval.dtype}{atom.aval.shape}"

    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from map(operand, equation.invars)
        for option in sorted(equation.params.keys() - _LABELS):
            yield option
            yield from _tokens(equation.params[option])
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    yield "return"
    yield from map(operand, jaxpr.outvars)


def _of_array(value: Any) -> str:
    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    array = np.asarray(jax.random.key_data(value) if is_key else value)
    return hashlib.sha256(f"{array.dtype}{array.shape}".encode() + array.tobytes()).hexdigest()[:32]
