"""Whether `new_infections` and `disease_free`, which repeat what the rates say, agree with the rates.

It is found once per model, by probing the rates at parameters near the defaults with none of them zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from hivjax.compiler.interpreter import in_haste
from hivjax.engine.options import Options
from hivjax.model.inputs import bind, initial_state
from hivjax.model.model import Model, at_parameters
from hivjax.model.per_model import per_model
from hivjax.model.state_vector import StateVector
from hivjax.model.types import Batch, States
from hivjax.reproduction.compartments import compartments, flows
from hivjax.reproduction.dependence import JUST_POSITIVE
from hivjax.reproduction.infection_sources import nearby_parameters, origins
from hivjax.reproduction.routes import is_sparse

_ROUND_OFF = 1e-7
_MOST_DIRECTIONS = 32


class _Probe(NamedTuple):
    """Vectors over the uninfected states and then the infected ones. Slopes have a row for each infected state."""

    rates: np.ndarray
    growth: np.ndarray  # the slope of the rates
    transmission: np.ndarray  # the slope of the new infections
    start: np.ndarray
    given: np.ndarray  # the model's own disease-free state

    @property
    def transition(self) -> np.ndarray:
        return self.transmission - self.growth


@per_model
def transmits(model: Model) -> bool:
    """Whether infection would spread if every uninfected state were occupied."""
    return bool((_probe(model, _usual(model)).transmission > 0).any())


@per_model
def rests_at_disease_free(model: Model) -> bool:
    """Whether the model's own disease-free state is an equilibrium."""
    parameters, count = _usual(model), compartments(model)[1].size
    probe = _compiled(model)
    y = probe(parameters, np.ones(StateVector.of(model).size)).given
    shifted = y * (1 + 0.1 * np.random.default_rng(0).random(len(y)))
    at_rest, beside = (np.abs(probe(parameters, state).rates[:count]) for state in (y, shifted))
    return bool((at_rest <= _ROUND_OFF * beside.max(initial=0)).all())


@per_model
def disagreeing_state(model: Model) -> str | None:
    """An infected state whose rate holds other infections than `new_infections` gives it.

    The difference between the two ends up in V, among the ways out of the state. There it shows by depending on
    the susceptible, or on the parameters of transmission.
    """
    (infected, uninfected), parameters = compartments(model), _usual(model)
    base, count = _probe(model, parameters), uninfected.size
    receiving, noise = base.transmission > 0, _ROUND_OFF * (np.abs(base.transmission) + np.abs(base.growth))

    def moved(other: _Probe, part: str) -> np.ndarray:
        return np.abs(getattr(other, part) - getattr(base, part)) > noise

    # V follows every parameter that F follows and, like an incidence, is not constant.
    wrong = receiving & moved(_probe(model, parameters, infection=0.3), "transition")
    followed = np.zeros_like(wrong)
    for name, values in nearby_parameters(model).items():
        if wrong.any():
            other = _probe(model, parameters | {name: values[2]})
            followed |= (follows := moved(other, "transmission"))
            wrong &= moved(other, "transition") >= follows
    wrong &= followed

    # V follows the susceptible, and they lose just what the infected gain. Deaths from crowding would not balance.
    drained, filled = _linked(model)
    if drained.any():
        people = np.append(drained, filled)
        fewer = _probe(model, parameters, np.append(np.where(drained, 0.5, 1.0), np.ones(infected.size)))
        balanced = np.abs((fewer.growth - base.growth) @ people) <= noise @ people
        wrong |= balanced[:, None] & receiving & people & moved(fewer, "transition")
    return next((infected.labels(model)[index] for index in np.flatnonzero(wrong.any(axis=0)[count:])), None)


def _linked(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The uninfected states that infection drains, and the infected ones that it fills."""
    if is_sparse(model, Options()):
        from hivjax.reproduction.sparse.sources import sparse_origins

        links = sparse_origins(model)
    else:
        links = origins(model)
    return links.sum(axis=1) > 0, links.sum(axis=0) > 0


def _usual(model: Model) -> Batch:
    return {name: values[1] for name, values in nearby_parameters(model).items()}


def _probe(model: Model, parameters: Batch, factors: np.ndarray | float = 1.0, infection: float = 0.0) -> _Probe:
    """With every uninfected state occupied, whatever `parameters` say of the start, and this share of infection."""
    start, count = _sizes(model), compartments(model)[1].size
    infected = np.arange(len(start)) >= count
    level = infection * (start[:count].sum() or 1.0) / infected.sum() + JUST_POSITIVE
    return _compiled(model)(parameters, np.where(infected, level, start) * factors)


@per_model
def _sizes(model: Model) -> np.ndarray:
    start = np.abs(_compiled(model)(_usual(model), np.ones(StateVector.of(model).size)).start)
    return np.maximum(start, 0.01 * (start[: compartments(model)[1].size].max(initial=0) or 1.0))


@per_model
def _compiled(model: Model) -> Callable[[Batch, np.ndarray], _Probe]:
    infected, uninfected = compartments(model)
    both = StateVector(uninfected.shapes | infected.shapes)
    if infected.size > _MOST_DIRECTIONS:  # then the elements of an array move together
        directions = np.array([both.mask([name]) for name in infected.shapes], float)
    else:
        directions = np.eye(infected.size, both.size, uninfected.size)

    def probe(parameters: States, y: jax.Array) -> list[jax.Array]:
        p = bind(model, parameters)

        def both_rates(y: jax.Array) -> list[jax.Array]:
            return [both.join(flows(model, it, p)(both.split(y))) for it in (model.rates, model.new_infections)]

        (rates, _), along = jax.linearize(both_rates, y)
        slopes = jax.vmap(along)(directions)
        return [
            rates,
            *slopes,
            both.join(initial_state(model, p)),
            both.join(at_parameters(model.disease_free or {}, p)),
        ]

    compiled = in_haste(probe)
    return lambda parameters, y: _Probe(*map(np.asarray, compiled(parameters, y)))
