"""Models derived from the user's: one that counts infections, and one frozen at a date."""

import contextlib
from collections.abc import Callable

import jax.numpy as jnp

from hivjax.errors import InputError
from hivjax.model.model import Model, at_parameters, cached, map_functions
from hivjax.model.running_totals import with_totals
from hivjax.model.time_varying import in_force
from hivjax.model.types import Number
from hivjax.model.values import Values
from hivjax.reproduction.disease_free import require_autonomous

COUNT = "infections so far"
_REMEMBERED_DATES = 16


def counting(model: Model) -> Model:
    """The model with one more state, COUNT: the integral of its new infections."""
    return cached(model, "counting", lambda: _with_count(model))


def require_incidence(model: Model) -> Callable:
    """The function whose sum is the rate of new infections."""
    if incidence := model.outputs.get("incidence") or model.new_infections:
        return incidence
    raise InputError(
        f"{model.name} does not say what counts as an infection; give it new_infections= or an output 'incidence'"
    )


def frozen(model: Model, date: float) -> Model:
    """The model with its rates held as they are at `date`, so that it has an R0."""
    with contextlib.suppress(InputError):
        require_autonomous(model)
        return model
    known: dict[float, Model] = cached(model, "frozen", dict)
    if date not in known:
        if len(known) >= _REMEMBERED_DATES:
            known.clear()
        known[date] = _at_date(model, date)
    return known[date]


def has_r0(model: Model) -> bool:
    return bool(model.infected) and model.new_infections is not None


def _with_count(model: Model) -> Model:
    incidence = require_incidence(model)

    def total(t: Number, y: Values, p: Values) -> Number:
        new = incidence(t, y, p)
        parts = [new] if "incidence" in model.outputs else [new[name] for name in new]
        return sum(jnp.sum(jnp.asarray(part, float)) for part in parts)

    return with_totals(model, {COUNT: total})


def _at_date(model: Model, date: float) -> Model:
    def held(function: Callable) -> Callable:
        return lambda t, y, p: function(jnp.asarray(date), y, p)

    given = model.disease_free
    healthy = (lambda p: at_parameters(given, in_force(model.schedules, date, p))) if callable(given) else given
    return map_functions(model, held, disease_free=healthy, jumps=None)
