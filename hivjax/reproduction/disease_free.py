"""The state of a model without infection."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.compiler.pruning import pruned
from hivjax.errors import InputError
from hivjax.model.inputs import initial_state
from hivjax.model.model import Model, at_parameters
from hivjax.model.per_model import per_model
from hivjax.model.types import Array, States
from hivjax.model.values import Values
from hivjax.reproduction.cascade import cascade, within_groups
from hivjax.reproduction.compartments import compartments, flows, jacobian, vector
from hivjax.reproduction.dependence import dependence
from hivjax.reproduction.infection_sources import origins
from hivjax.reproduction.matrices import anywhere, dense, suits_sparse
from hivjax.reproduction.steady_state import Rest, linear_limit, nonlinear_limit

_MAX_SCALAR_STATES = 6


def require_infected(model: Model) -> None:
    if not model.infected:
        raise InputError(
            f"{model.name} names no infected states; give Model infected=[...], the states that carry infection, "
            "and new_infections=, a function of (t, y, p) that returns the rate of new infections into each"
        )


def disease_free_state(
    model: Model, p: Values, scalars: bool = True, rest: jax.Array | None = None
) -> tuple[States, jax.Array]:
    """Every state's value without infection, and whether it was found.

    The model's own `disease_free` is taken on trust, with zero for the states that it leaves out. Otherwise the
    infected of the initial state return to the states that they came from, and the uninfected states settle.
    Without `scalars` the algebra is on arrays, however small the model.
    A model that `settles_apart` may be given the `rest` of its uninfected states, or NaN if they have none.
    """
    infected, uninfected = compartments(model)
    empty, found = infected.filled(0.0), jnp.asarray(True)
    if model.disease_free is not None:
        given = {name: jnp.asarray(value, float) for name, value in at_parameters(model.disease_free, p).items()}
        healthy = uninfected.filled(0.0) | given
        found = (infected.join(empty | given) == 0).all() if given.keys() & empty.keys() else found
    elif uninfected.size:
        healthy, found = _settled(model, p, scalars and settles_in_scalars(model), rest)
    else:
        healthy = {}
    return {name: empty[name] if name in empty else healthy[name] for name in model.states}, found


def settles_in_scalars(model: Model) -> bool:
    """Whether `disease_free_state` is short code without loops."""
    linear, pattern = dependence(model).linear, dependence(model).uninfected
    if model.disease_free is not None or not pattern.size:
        return True
    return linear and _is_small(pattern)


def settles_apart(model: Model) -> bool:
    """Whether its rates are not linear, and yet `disease_free_state` is short code once it is given their `rest`."""
    if model.disease_free is not None or dependence(model).linear:
        return False
    return _is_small(dependence(model).uninfected) and cascade(model).unrolls


def rest_of_cascade(model: Model, p: Values) -> jax.Array:
    """The uninfected states' rest without a run, or NaN if the way there might matter.

    Each step of Newton's method makes one more group exact. If no total is conserved, and in each group people only
    move and leave, every start leads there.
    """
    state = compartments(model)[1].join(without_infected(model, p))
    for _ in cascade(model).groups:
        rest, opposed = _newton(model, True)(state, dict(vars(p)))
        state = jnp.asarray(rest.state)
    return jnp.where(rest.settled & rest.unique & ~rest.growing & ~opposed, state, jnp.nan)


def rest_of_run(model: Model, p: Values, sparse: bool) -> tuple[jax.Array, jax.Array]:
    """Where a run of the uninfected states ends, and whether it settled."""
    (infected, uninfected), rates = compartments(model), flows(model, model.rates, p)
    return nonlinear_limit(
        jax.jit(lambda u: uninfected.join(rates(uninfected.split(u) | infected.filled(0.0)))),
        lambda u: _newton(model, sparse)(u, dict(vars(p)))[0],
        uninfected.join(without_infected(model, p)),
        dependence(model).unread,
        _other_rate(model, p),
    )


def _is_small(pattern: np.ndarray) -> bool:
    return len(pattern) <= _MAX_SCALAR_STATES and suits_sparse(pattern, solves=2 * len(pattern) + 2)


def _settled(model: Model, p: Values, sparse: bool, near: jax.Array | None) -> tuple[States, jax.Array]:
    uninfected = compartments(model)[1]
    if near is not None:  # one step from the rest itself gives its first derivatives
        rest = _newton(model, True)(near, dict(vars(p)))[0]
        return uninfected.split(jnp.asarray(rest.state)), rest.settled & jnp.isfinite(near).all()
    if not dependence(model).linear:
        state, found = rest_of_run(model, p, sparse=False)
        return uninfected.split(state), found
    rest = _linearised(model, p, _occupied(model), sparse)[0]
    y = uninfected.from_scalars(list(rest.state)) if sparse else uninfected.split(jnp.asarray(rest.state))
    return y, rest.settled & ~rest.growing


@per_model
def _newton(model: Model, sparse: bool) -> Callable[[Array, States], tuple[Rest, jax.Array]]:
    """(u, p) -> the limit of the rates linearised at u, and whether a state drains another of its cascade's group."""

    def step(u: jax.Array, values: States) -> tuple[Rest, jax.Array]:
        rest, slope = _linearised(model, Values(values), compartments(model)[1].split(u), sparse)
        opposed = anywhere(lambda entry, within: (entry < 0) & within, slope, within_groups(model)) if sparse else False
        return rest._replace(state=dense(rest.state)), jnp.asarray(opposed)

    return jax.jit(pruned(step) if sparse else step)


def _linearised(model: Model, p: Values, healthy: States, sparse: bool) -> tuple[Rest, Array]:
    """The limit of the uninfected states' rates as they are linearised at a point, and their slope there."""
    (infected, uninfected), structure = compartments(model), dependence(model)
    rates, point = flows(model, model.rates, p), healthy | infected.filled(0.0)
    slope = jacobian(uninfected, rates, point, structure.uninfected, sparse)
    inflow = vector(uninfected, rates(point), sparse) - slope @ vector(uninfected, point, sparse)
    start = vector(uninfected, without_infected(model, p), sparse)
    return linear_limit(slope, inflow, start, structure.unread, _other_rate(model, p)), slope


def _occupied(model: Model) -> States:
    """A point where no population is empty. Linear rates are the same everywhere."""
    uninfected = compartments(model)[1]
    return uninfected.split(jnp.asarray(1 + np.arange(uninfected.size) / 8))


def _other_rate(model: Model, p: Values) -> jax.Array:
    """One of the infected states' rates, which sets a scale where the uninfected have none."""
    empty = compartments(model)[0].filled(0.0)
    rates, point, name = flows(model, model.rates, p), _occupied(model) | empty, next(iter(empty))
    slopes = jax.jvp(lambda x: rates(point | {name: x})[name], (empty[name],), (jnp.ones_like(empty[name]),))[1]
    return jnp.max(jnp.where(jnp.isfinite(slopes), jnp.abs(slopes), 0.0))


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
