"""A model derived from the user's that counts infections."""

from collections.abc import Callable

import jax.numpy as jnp

from hivjax.errors import InputError, listing, warn
from hivjax.model.model import Model, cached
from hivjax.model.running_totals import with_totals
from hivjax.model.types import Number
from hivjax.model.values import Values
from hivjax.reproduction.dependence import receiving_states

COUNT = "infections so far"


def counting(model: Model) -> Model:
    """The model with one more state, COUNT: the integral of its new infections."""
    units = {model.units[name] for name in receiving_states(model) if name in model.units}
    if "incidence" not in model.outputs and len(units) > 1:
        warn(
            f"Infections are counted as the sum of the new_infections of {model.name}, which adds up "
            f"{listing(sorted(units))}; give it an output 'incidence' with the rate of those to count."
        )
    return cached(model, "counting", lambda: _with_count(model))


def require_incidence(model: Model) -> Callable:
    """The function whose sum is the rate of new infections."""
    if incidence := model.outputs.get("incidence") or model.new_infections:
        return incidence
    raise InputError(
        f"{model.name} does not say what counts as an infection; give it new_infections= or an output 'incidence'"
    )


def has_r0(model: Model) -> bool:
    return bool(model.infected) and model.new_infections is not None


def _with_count(model: Model) -> Model:
    incidence = require_incidence(model)

    def total(t: Number, y: Values, p: Values) -> Number:
        new = incidence(t, y, p)
        parts = [new] if "incidence" in model.outputs else [new[name] for name in new]
        return sum(jnp.sum(jnp.asarray(part, float)) for part in parts)

    return with_totals(model, {COUNT: total})
