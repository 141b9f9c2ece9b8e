"""Reads the `parameters=` of a call: checks it, splits off what varies, and binds it to a model."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.errors import InputError, unknown_name
from hivjax.model.elements import locate, name_of, value_of
from hivjax.model.labelled import match_rows
from hivjax.model.model import Model, at_parameters, axes_of, cached, defaults, in_model_order
from hivjax.model.types import Array, ByState, Changes, GivenParameters, Number, Shape, States
from hivjax.model.values import (
    CONSTRAINT_SLACK,
    INITIAL,
    OFFSET,
    START_TIME,
    Values,
    element_name,
    real_array,
    split_element,
)

T = TypeVar("T")


@dataclass(frozen=True)
class Inputs:
    """Checked changes to a model's defaults, by canonical key."""

    model: Model
    fixed: dict[str, Any]
    varied: dict[str, Any]  # each with the samples as its leading axis

    @property
    def size(self) -> int | None:
        """The number of samples, or None for a single run."""
        return next((len(value) for value in self.varied.values()), None)

    @property
    def changes(self) -> dict[str, Any]:
        return self.fixed | self.varied

    @property
    def start(self) -> Number | None:
        return self.changes.get(START_TIME)


def read_inputs(model: Model, parameters: GivenParameters = None, constrained: bool = True) -> Inputs:
    """Check `parameters` against the model, its constraints too if `constrained`.

    Under a JAX trace only names and shapes are checked.
    """
    require_model(model)
    fixed: dict[str, Any] = {}
    varied: dict[str, Any] = {}
    given: dict[str, object] = {}
    for name, raw in as_mapping(parameters).items():
        if (key := canonical_key(model, name)) in given:
            raise InputError(f"{key!r} is given twice")
        given[key] = raw
    for key, raw in by_label(model, given).items():
        traced = is_traced(raw)
        value, shape = _traced_floats(raw) if traced else real_array(raw, repr(key)), shape_of(model, key)
        if value.shape != shape and (value.shape[1:] != shape or value.size == 0):
            batch = f"({', '.join(['samples', *map(str, shape)])})"
            raise InputError(f"{key!r} has shape {value.shape}; give shape {shape} for one run or {batch} for a batch")
        if not traced:
            check_range(key, np.asarray(value), range_of(model, key))
        (fixed if value.shape == shape else varied)[key] = value
    check_lengths(varied)
    inputs = Inputs(model, fixed, varied)
    if constrained:
        check_constraints(inputs)
    return inputs


def by_label(model: Model, given: Mapping[str, object]) -> dict[str, object]:
    """Labelled values in the order of the model's axes, and their samples in one order."""
    labelled = {key: it for key, value in given.items() if (it := in_model_order(model, key, value))}
    shapes = {key: model.shapes.get(key.removeprefix(INITIAL), ()) for key in labelled}
    labelled |= match_rows({key: it for key, it in labelled.items() if it.values.ndim > len(shapes[key])})
    return {**given, **{key: it.values for key, it in labelled.items()}}


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(f"expected a hivjax Model, not {repr(model)[:80]}; hj.models.get(name) gives a built-in one")
    model._watch.warn_of_change(model.name)


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_mapping(parameters: Any) -> dict[str, Any]:
    """A dict, a Dataset or a DataFrame as a plain dict, with any `sample` axis first."""
    if parameters is None:
        return {}
    if not hasattr(parameters, "items"):
        raise InputError(f"parameters must map names to values, such as dict(name=1.0), not {repr(parameters)[:80]}")
    if hasattr(parameters, "data_vars"):
        parameters = {key: parameters[key] for key in parameters.data_vars}
    return {
        key: value.transpose("sample", ...) if "sample" in getattr(value, "dims", ())[1:] else value
        for key, value in parameters.items()
    }


def override(parameters: GivenParameters, changes: object, model: Model | None = None) -> dict[str, Any]:
    """`parameters` with `changes` on top. A whole array replaces earlier changes to its elements."""
    spelled = _tidy if model is None else functools.partial(canonical_key, model)
    lower, upper = ({spelled(key): value for key, value in as_mapping(it).items()} for it in (parameters, changes))
    return {key: value for key, value in lower.items() if split_element(key)[0] not in upper} | upper


def canonical_key(model: Model, key: str) -> str:
    """The one spelling of a parameter, a starting value or an element of either."""
    name, parts = split_element(_tidy(key))
    if name not in model.parameters and name != START_TIME and not _is_starting_value(model, name):
        if name in model.states:
            raise InputError(f"{name!r} is a state of {model.name}; its starting value is {INITIAL + name!r}")
        known = [*model.parameters, *(INITIAL + state for state in model.states), START_TIME]
        raise InputError(unknown_name("parameter", name, known, model.name))
    return name_of(model, *locate(model, key)) if parts else name


def scalar_key(model: Model, key: str) -> str:
    return name_of(model, *locate(model, canonical_key(model, key), scalar=True))


def shape_of(model: Model, key: str) -> Shape:
    return () if key == START_TIME or "[" in key else model.shapes[key.removeprefix(INITIAL)]


def axes_of_key(model: Model, key: str) -> tuple[str, ...]:
    return axes_of(model, key.removeprefix(INITIAL)) if shape_of(model, key) else ()


def range_of(model: Model, key: str) -> tuple[float, float]:
    definition = model.definitions.get(split_element(key)[0])
    return definition.range if definition else (-math.inf, math.inf)


def check_range(key: str, value: np.ndarray, limits: tuple[float, float] = (-math.inf, math.inf)) -> None:
    least, most = value.min(), value.max()
    if not (math.isfinite(least) and math.isfinite(most)):
        bad, problem = ~np.isfinite(value), "give a finite number"
    elif least < limits[0] or most > limits[1]:
        bad, problem = (value < limits[0]) | (value > limits[1]), f"its allowed range is [{limits[0]:g}, {limits[1]:g}]"
    else:
        return
    index = tuple(np.argwhere(bad)[0].tolist()) if value.ndim else ()
    place = f" at position {', '.join(map(str, index))}" if index else ""
    raise InputError(f"{key!r} is {'NaN' if np.isnan(value[index]) else value[index]}{place}; {problem}")


def check_lengths(varied: Mapping[str, Array]) -> None:
    lengths = {len(value): key for key, value in varied.items()}
    if len(lengths) > 1:
        listed = " and ".join(f"{key!r} has {length}" for length, key in lengths.items())
        raise InputError(f"batches must have the same length, but {listed} samples")


def bind(model: Model, changes: Changes) -> Values:
    """The `p` of one run: every parameter and starting value, with `changes` (canonical keys) applied."""
    values = _apply(model, defaults(model), changes)
    initial = at_parameters(model.initial, Values(values))
    return Values(values | _apply(model, {INITIAL + name: initial[name] for name in model.states}, changes))


def bind_with_elements(model: Model, changes: Changes) -> Values:
    """For a cost or a space's constraint, which may read an element that is set by its name: `p["contact[0,1]"]`."""
    elements = {key: value for key, value in changes.items() if "[" in key}
    by_index = {element_name(*locate(model, key)): value for key, value in elements.items()}
    return Values(vars(bind(model, changes)) | by_index | elements)


def initial_state(model: Model, p: Values) -> States:
    return {name: p[INITIAL + name] for name in model.states}


def map_samples(function: Callable[[Changes], T], inputs: Inputs) -> T:
    """`function(changes)` under JAX, mapped over the samples if there are any."""
    if inputs.size is None:
        return function(inputs.fixed)
    return jax.vmap(lambda varied: function(inputs.fixed | varied))(inputs.varied)


def current_values(inputs: Inputs, keys: Iterable[str]) -> np.ndarray:
    """The values of scalar `keys` in each run, as [sample, key], starting values that follow parameters included."""
    keys, model = list(keys), inputs.model
    known = {**model.parameters, **inputs.changes}
    if not all(key in known for key in keys):
        with jax.core.eval_context():
            p = map_samples(lambda changes: vars(bind(model, changes)), inputs)
        p = {name: np.moveaxis(np.asarray(value), 0, -1) if inputs.size else value for name, value in p.items()}
        known = {key: value_of(model, p, key) for key in keys}
    return np.stack([np.broadcast_to(known[key], inputs.size or 1) for key in keys], axis=1)


def least_margin(result: Number) -> jax.Array:
    """The smallest margin in what a constraint returned: ≥ 0 where it holds. A truth value counts as ±1."""
    margin = jnp.asarray(result)
    return jnp.min(jnp.where(margin, 1.0, -1.0) if margin.dtype == bool else margin.astype(float))


def constraint_margins(model: Model, p: Values) -> States:
    return {label: least_margin(constraint(p)) for label, constraint in model.constraints.items()}


def check_constraints(inputs: Inputs) -> None:
    model, size = inputs.model, inputs.size or 1
    if not model.constraints or is_traced(inputs.changes):
        return

    def margins(fixed: dict[str, Array], varied: dict[str, Array]) -> States:
        return map_samples(
            lambda changes: constraint_margins(model, bind(model, changes)), Inputs(model, fixed, varied)
        )

    compiled, block = cached(model, "constraints", lambda: jax.jit(margins)), 4096
    for start in range(0, size, block):
        rows = np.minimum(np.arange(start, start + block), size - 1)  # one shape, so one compilation
        with jax.core.eval_context():
            found = compiled(inputs.fixed, {key: value[rows] for key, value in inputs.varied.items()})
        for label, margin in found.items():
            if (broken := np.flatnonzero(~(np.asarray(margin) >= -CONSTRAINT_SLACK))).size:
                subject = f"sample {start + broken[0]} breaks" if inputs.size else "these parameters break"
                raise InputError(
                    f"{subject} the constraint {label!r} of {model.name}; change the values so that it holds"
                )


def _apply(model: Model, base: ByState, changes: Changes) -> States:
    values = {name: jnp.asarray(changes.get(name, value), float) for name, value in base.items()}
    for key in sorted(changes, key=lambda key: key.startswith(OFFSET)):  # an offset adds to whatever is set
        name, index = locate(model, key.removeprefix(OFFSET))
        if name in values and key.startswith(OFFSET):
            values[name] = values[name].at[index].add(changes[key]) if index else values[name] + changes[key]
        elif name in values and index:
            values[name] = values[name].at[index].set(changes[key])
    return values


def _traced_floats(value: object) -> jax.Array:
    """Converting costs a traced operation per parameter, so a float64 tracer is left as it is."""
    return value if isinstance(value, jax.Array) and value.dtype == np.float64 else jnp.asarray(value, float)


def _is_starting_value(model: Model, name: str) -> bool:
    return name.startswith(INITIAL) and name.removeprefix(INITIAL) in model.states


def _tidy(key: str) -> str:
    if not isinstance(key, str):
        raise InputError(f"a parameter's name must be text, not {key!r}")
    return element_name(*split_element(key))
