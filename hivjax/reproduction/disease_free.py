"""The state of a model without infection."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from hivjax.engine.problem import Arrays
from hivjax.errors import InputError
from hivjax.model.inputs import initial_state
from hivjax.model.model import Model, at_parameters, cached
from hivjax.model.values import Values
from hivjax.reproduction.compartments import flows, infected_part, uninfected_part
from hivjax.reproduction.dependence import blank_arguments, dependence
from hivjax.reproduction.infection_sources import origins
from hivjax.reproduction.matrices import Dense, kind_for
from hivjax.reproduction.steady_state import linear_limit, nonlinear_limit

_MAX_SCALAR_STATES = 6


def require_infected(model: Model) -> None:
    if not model.infected:
        raise InputError(
            f"{model.name} names no infected states; give Model infected=[...], the states that carry infection, "
            "and new_infections=, a function of (t, y, p) that returns the rate of new infections into each"
        )


def require_autonomous(model: Model) -> None:
    if cached(model, "reads time", lambda: _reads_time(model)):
        raise InputError(
            f"the rates of {model.name} depend on time, and R0 and equilibria need constant rates; "
            + (
                "use the model without its schedule, and give the values that you want as parameters"
                if hasattr(model.rates, "adapt_changes")
                else "fix the time with model.replace(rates=lambda t, y, p: model.rates(0.0, y, p), jumps=None), "
                "and new_infections likewise"
            )
        )


def disease_free_state(model: Model, p: Values, scalars: bool = True) -> tuple[Arrays, Any]:
    """Every state's value without infection, and whether it was found.

    The model's own `disease_free` is taken on trust, with zero for the states that it leaves out. Otherwise the
    infected of the initial state return to the states that they came from, and the uninfected states settle.
    Without `scalars` the algebra is on arrays, however small the model.
    """
    infected, uninfected = infected_part(model), uninfected_part(model)
    empty, found = infected.filled(0.0), jnp.asarray(True)
    if model.disease_free is not None:
        given = {name: jnp.asarray(value, float) for name, value in at_parameters(model.disease_free, p).items()}
        healthy = uninfected.filled(0.0) | given
        found = (infected.vector(empty | given) == 0).all() if given.keys() & empty.keys() else found
    elif uninfected.size:
        healthy, found = _settled(model, p, _kind(model) if scalars else Dense)
    else:
        healthy = {}
    return {name: empty[name] if name in empty else healthy[name] for name in model.states}, found


def settles_in_scalars(model: Model) -> bool:
    """Whether `disease_free_state` is short code without loops."""
    structure = dependence(model)
    if model.disease_free is not None or not structure.uninfected.size:
        return True
    return structure.linear and _kind(model) is not Dense


def _kind(model: Model) -> Any:
    pattern = dependence(model).uninfected
    return kind_for(pattern, solves=2 * len(pattern) + 2) if len(pattern) <= _MAX_SCALAR_STATES else Dense


def _settled(model: Model, p: Values, kind: Any) -> tuple[Arrays, Any]:
    infected, uninfected, structure = infected_part(model), uninfected_part(model), dependence(model)
    rates, start, empty = flows(model, model.rates, p), _cured(model, p), infected.filled(0.0)
    # Linear rates are the same everywhere, so take them where no population is empty.
    point = uninfected.named(jnp.asarray(1 + np.arange(uninfected.size) / 8)) | empty
    name = next(iter(empty))
    slopes = jax.jvp(lambda x: rates(point | {name: x})[name], (empty[name],), (jnp.ones_like(empty[name]),))[1]
    other_rate = jnp.max(jnp.where(jnp.isfinite(slopes), jnp.abs(slopes), 0.0))
    if not structure.linear:
        state, found = nonlinear_limit(
            lambda u: uninfected.vector(rates(uninfected.named(u) | empty)),
            uninfected.vector(start),
            structure.unread,
            other_rate,
        )
        return uninfected.named(state), found
    slope = uninfected.jacobian(rates, point, structure.uninfected, kind)
    inflow = kind.column(uninfected.parts(rates(point))) - slope @ kind.column(uninfected.parts(point))
    rest = linear_limit(slope, inflow, kind.column(uninfected.parts(start)), structure.unread, other_rate)
    return uninfected.named(rest.state), rest.settled & ~rest.growing


def _cured(model: Model, p: Values) -> Arrays:
    """The initial uninfected states, with the infected shared among their origins in proportion to size."""
    uninfected, start, links = uninfected_part(model), initial_state(model, p), origins(model).astype(float)
    if not links.any():
        return start
    healthy, ill = uninfected.vector(start), infected_part(model).vector(start)
    totals = healthy @ links
    by_size = jnp.where(totals > 0, ill / jnp.where(totals > 0, totals, 1.0), 0.0)
    equally = jnp.where(totals > 0, 0.0, ill / np.maximum(links.sum(axis=0), 1))
    return uninfected.named(healthy * (1 + links @ by_size) + links @ equally)


def _reads_time(model: Model) -> bool:
    def equations(t: Any, y: Arrays, p: Arrays) -> Any:
        return [flows(model, function, Values(p), t)(y) for function in (model.rates, model.new_infections)]

    traced = jax.make_jaxpr(equations)(0.0, *blank_arguments(model)).jaxpr
    return bool(dce_jaxpr(traced, [True] * len(traced.outvars))[1][0])
