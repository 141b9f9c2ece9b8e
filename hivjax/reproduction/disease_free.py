"""The state of a model without infection."""

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.errors import InputError
from hivjax.model.inputs import initial_state
from hivjax.model.model import Model, at_parameters
from hivjax.model.types import States
from hivjax.model.values import Values
from hivjax.reproduction.compartments import compartments, flows, jacobian, vector
from hivjax.reproduction.dependence import dependence
from hivjax.reproduction.infection_sources import origins
from hivjax.reproduction.matrices import suits_sparse
from hivjax.reproduction.steady_state import linear_limit, nonlinear_limit

_MAX_SCALAR_STATES = 6


def require_infected(model: Model) -> None:
    if not model.infected:
        raise InputError(
            f"{model.name} names no infected states; give Model infected=[...], the states that carry infection, "
            "and new_infections=, a function of (t, y, p) that returns the rate of new infections into each"
        )


def disease_free_state(model: Model, p: Values, scalars: bool = True) -> tuple[States, jax.Array]:
    """Every state's value without infection, and whether it was found.

    The model's own `disease_free` is taken on trust, with zero for the states that it leaves out. Otherwise the
    infected of the initial state return to the states that they came from, and the uninfected states settle.
    Without `scalars` the algebra is on arrays, however small the model.
    """
    infected, uninfected = compartments(model)
    empty, found = infected.filled(0.0), jnp.asarray(True)
    if model.disease_free is not None:
        given = {name: jnp.asarray(value, float) for name, value in at_parameters(model.disease_free, p).items()}
        healthy = uninfected.filled(0.0) | given
        found = (infected.join(empty | given) == 0).all() if given.keys() & empty.keys() else found
    elif uninfected.size:
        healthy, found = _settled(model, p, scalars and settles_in_scalars(model))
    else:
        healthy = {}
    return {name: empty[name] if name in empty else healthy[name] for name in model.states}, found


def settles_in_scalars(model: Model) -> bool:
    """Whether `disease_free_state` is short code without loops."""
    linear, pattern = dependence(model).linear, dependence(model).uninfected
    if model.disease_free is not None or not pattern.size:
        return True
    return linear and len(pattern) <= _MAX_SCALAR_STATES and suits_sparse(pattern, solves=2 * len(pattern) + 2)


def _settled(model: Model, p: Values, sparse: bool) -> tuple[States, jax.Array]:
    (infected, uninfected), structure = compartments(model), dependence(model)
    rates, start, empty = flows(model, model.rates, p), without_infected(model, p), infected.filled(0.0)
    # Linear rates are the same everywhere, so take them where no population is empty.
    point = uninfected.split(jnp.asarray(1 + np.arange(uninfected.size) / 8)) | empty
    name = next(iter(empty))
    slopes = jax.jvp(lambda x: rates(point | {name: x})[name], (empty[name],), (jnp.ones_like(empty[name]),))[1]
    other_rate = jnp.max(jnp.where(jnp.isfinite(slopes), jnp.abs(slopes), 0.0))
    if not structure.linear:
        state, found = nonlinear_limit(
            lambda u: uninfected.join(rates(uninfected.split(u) | empty)),
            uninfected.join(start),
            structure.unread,
            other_rate,
        )
        return uninfected.split(state), found
    slope = jacobian(uninfected, rates, point, structure.uninfected, sparse)
    inflow = vector(uninfected, rates(point), sparse) - slope @ vector(uninfected, point, sparse)
    rest = linear_limit(slope, inflow, vector(uninfected, start, sparse), structure.unread, other_rate)
    y = uninfected.from_scalars(list(rest.state)) if sparse else uninfected.split(jnp.asarray(rest.state))
    return y, rest.settled & ~rest.growing


def without_infected(model: Model, p: Values) -> States:
    """The initial uninfected states, with the infected shared among their origins in proportion to size."""
    (infected, uninfected), start, links = compartments(model), initial_state(model, p), origins(model).astype(float)
    if not links.any():
        return start
    healthy, ill = uninfected.join(start), infected.join(start)
    totals = healthy @ links
    by_size = jnp.where(totals > 0, ill / jnp.where(totals > 0, totals, 1.0), 0.0)
    equally = jnp.where(totals > 0, 0.0, ill / np.maximum(links.sum(axis=0), 1))
    return uninfected.split(healthy * (1 + links @ by_size) + links @ equally)
