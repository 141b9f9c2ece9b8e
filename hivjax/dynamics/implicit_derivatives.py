"""Derivatives of an equilibrium, by the implicit function theorem."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.dynamics.roots.vector_field import VectorField, settled_outputs, vector_rates
from hivjax.model.inputs import bind, initial_state
from hivjax.model.model import Model
from hivjax.model.state_vector import StateVector
from hivjax.model.types import Batch, States
from hivjax.model.values import OFFSET, Values
from hivjax.reproduction.disease_free import disease_free_state

_BROKEN = 1e-8  # a total that changes at this share of its flows is not conserved


def differentiable_values(model: Model, p: Values, found: States, steps: int, laws: bool = True) -> States:
    """States and outputs at a known equilibrium (the fields of `Endemic`), as functions of `p`.

    A Newton step from a root changes only its derivatives: one step makes the first exact, and two the first three.
    """
    vector = StateVector.of(model)
    start = vector.join(initial_state(model, p))
    endemic = (found["status"] == 0) & (found["disease_free"] == 0)
    missing = jnp.isnan(found["y"])
    # Nothing that `where` discards may be NaN, or reverse mode would spread it.
    root = jnp.where(missing, jnp.abs(jax.lax.stop_gradient(start)) + 0.01, found["y"])
    pinned, accumulates = jnp.diag(found["weights"]) != 0, found["accumulates"] != 0
    anchor = _anchor(model, p, root, start, accumulates) if laws else start

    def residual(y: jax.Array) -> jax.Array:
        held = jnp.where(accumulates, root - y, found["weights"] @ (anchor - y))
        return jnp.where(pinned, held, vector_rates(model, y, p))

    y = root
    for _ in range(steps):
        rows = jnp.where(endemic, jax.jacfwd(residual)(y), jnp.eye(len(y)))
        weights = 1 / jax.lax.stop_gradient(jnp.abs(rows) @ jnp.where(root > 0, root, 1.0))
        y = y - jnp.linalg.solve(rows * weights[:, None], jnp.where(endemic, residual(y), 0.0) * weights)
    if model.infected:
        y = jnp.where(found["disease_free"] != 0, vector.join(disease_free_state(model, p)[0]), y)
    y = root + (y - jax.lax.stop_gradient(y))
    outputs = settled_outputs(model, y, p)
    unknown = settled_outputs(model, found["y"], Values(jax.lax.stop_gradient(dict(vars(p)))))
    values = vector.split(jnp.where(missing, jnp.nan, y))
    return values | {name: jnp.where(jnp.isnan(unknown[name]), jnp.nan, outputs[name]) for name in outputs}


def slopes_of(field: VectorField, found: Batch, names: tuple[str, ...], keys: tuple[str, ...]) -> Batch:
    """As [sample, ..., key]. NaN for a key that would break a law of conservation, as the equilibrium then jumps."""
    apart = VectorField(field.model, field.arrays, field.shared, dataclasses.replace(field.options, backend="diffrax"))
    numbers = {name: np.asarray(value, float) for name, value in found.items()}
    return apart.call(_slopes, names, keys, bool(found["weights"].any()), **numbers).values


def _slopes(
    model: Model, changes: States, found: States, names: tuple[str, ...], keys: tuple[str, ...], laws: bool
) -> States:
    def moved(offsets: jax.Array) -> tuple[States, jax.Array]:
        p = bind(model, changes | {OFFSET + key: offsets[i] for i, key in enumerate(keys)})
        values = differentiable_values(model, p, found, steps=1, laws=laws)
        return {name: values[name] for name in names}, vector_rates(model, jnp.nan_to_num(found["y"]), p)

    slopes, flows = jax.jacfwd(moved)(jnp.zeros(len(keys)))
    return {name: jnp.where(_breaks_a_total(found, flows), jnp.nan, slope) for name, slope in slopes.items()}


def guarded(model: Model, changes: States, found: States) -> States:
    """`changes`, with a derivative of NaN for each that would break a law of conservation."""
    root = jnp.nan_to_num(found["y"])
    flows = jax.jacfwd(lambda moved: vector_rates(model, root, bind(model, moved)))(jax.lax.stop_gradient(changes))
    return {
        key: with_slope(value, jnp.where(_breaks_a_total(found, flows[key]), jnp.nan, 1.0))
        for key, value in changes.items()
    }


def _breaks_a_total(found: States, flows: jax.Array) -> jax.Array:
    """`flows` are the derivatives of the rates, as [state, ...]."""
    weights = found["weights"] * (found["accumulates"] == 0)
    leaks = jnp.abs(jnp.tensordot(weights, flows, 1)) > _BROKEN * jnp.tensordot(jnp.abs(weights), jnp.abs(flows), 1)
    return leaks.any(axis=0) & (found["disease_free"] == 0)


@jax.custom_jvp
def with_slope(value: jax.Array, slope: jax.Array) -> jax.Array:
    return value


with_slope.defjvps(lambda change, _, value, slope: change * slope, None)


def _anchor(model: Model, p: Values, root: jax.Array, start: jax.Array, accumulates: jax.Array) -> jax.Array:
    """The starting values, moved to allow for a total whose weights depend on the parameters.

    root − start is a fixed combination of rates at other states, and the weights stay orthogonal to those as p moves.
    """
    fixed = jax.lax.stop_gradient
    factors = np.random.default_rng(0).uniform(0.3, 1.0, (len(root) + 2, len(root)))
    rates = jax.vmap(lambda y: vector_rates(model, y, p))(factors * fixed(root + jnp.abs(start)) / 2).T
    rates = jnp.where(accumulates[:, None] | ~jnp.isfinite(rates), 0.0, rates)
    sizes = fixed(jnp.abs(rates).max(axis=1))
    sizes = jnp.where(sizes > 0, sizes, 1.0)
    amounts = jnp.linalg.pinv(fixed(rates) / sizes[:, None], rtol=1e-11) @ fixed((root - start) / sizes)
    return start + (rates - fixed(rates)) @ amounts
