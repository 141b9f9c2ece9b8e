"""Alsharari and Greenhalgh (2022): needle sharing that falls as awareness of prevalence grows."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from hivjax.errors import InputError
from hivjax.model.checks import trace
from hivjax.model.model import Model, Parameter
from hivjax.model.types import Number, Output, Rates, Values
from hivjax.models.definitions import Option, non_negative, share, units_of_shares

Response = Callable[[Number, Values], Number]

OPTIONS = dict(
    cleans=Option(("before", "after"), "Whether people clean a needle before or after they use it"),
    response=Option(
        ("saturating", "exponential"),
        "How sharing falls with prevalence π: 1 − aπ/(b + π), exp(−mπ), or (in Python) a function of π that is 1 at 0",
        takes_function=True,
    ),
)


class Composite(NamedTuple):
    """The paper's σ, τ, ρ and ν."""

    contamination: Number
    turnover: Number
    clearance: Number
    transmission: Number


def composite_rates(p: Values, cleans: str) -> Composite:
    """Equation 14 for cleaning before use, and equation 1 for cleaning after."""
    use = (p.sharing_rate * (1 - p.diagnosed) + p.sharing_rate_diagnosed * p.diagnosed) * p.gallery_ratio
    uncleaned, contaminates = 1 - p.cleaning, 1 - p.needle_spared
    clearance = p.sharing_rate * p.gallery_ratio * (1 - uncleaned * (1 - p.infect_and_flush - p.flush_only))
    transmission = p.sharing_rate * (p.infect_and_flush + p.infect_only)
    if cleans == "before":
        turnover = use * (1 - uncleaned * (1 - p.needle_cleared) + uncleaned * contaminates)
        return Composite(use * contaminates, turnover, clearance, transmission * uncleaned)
    turnover = use * (1 - p.needle_spared * uncleaned + p.needle_cleared * uncleaned)
    return Composite(use * uncleaned * contaminates, turnover, clearance, transmission)


def awareness(cleans: str, response: str | Callable[[Number], Number]) -> Model:
    factor, own_parameters = _response(response)

    def incidence(t: Number, y: Values, p: Values) -> Number:
        return factor(y.infected, p) * (1 - y.infected) * composite_rates(p, cleans).transmission * y.needles

    def rates(t: Number, y: Values, p: Values) -> dict[str, Number]:
        contamination, turnover, clearance, _ = composite_rates(p, cleans)
        change = y.infected * (contamination - turnover * y.needles) - (1 - y.infected) * clearance * y.needles
        return dict(infected=incidence(t, y, p) - p.exit_rate * y.infected, needles=factor(y.infected, p) * change)

    description = "Needle sharing among people who inject drugs, who share less as prevalence rises."
    return _model("awareness", description, rates, incidence, dict(infected=1.0, needles=0.0), own_parameters)


def awareness_reduced(cleans: str, response: str | Callable[[Number], Number]) -> Model:
    factor, own_parameters = _response(response)

    def incidence(t: Number, y: Values, p: Values) -> Number:
        contamination, turnover, clearance, transmission = composite_rates(p, cleans)
        needles = contamination * y.infected / (turnover * y.infected + clearance * (1 - y.infected))
        return factor(y.infected, p) * (1 - y.infected) * transmission * needles

    def rates(t: Number, y: Values, p: Values) -> dict[str, Number]:
        return dict(infected=incidence(t, y, p) - p.exit_rate * y.infected)

    description = "The awareness model with the needles always at their steady state."
    return _model("awareness_reduced", description, rates, incidence, dict(infected=1.0), own_parameters)


PARAMETERS = dict(
    sharing_rate=non_negative(0.143, "λ₁", "per day", "Shared injections per uninfected or undiagnosed person"),
    sharing_rate_diagnosed=non_negative(0.143, "λ₂", "per day", "Shared injections per diagnosed person"),
    diagnosed=share(0.0, "p", "Share of infected people who know that they are"),
    infect_and_flush=share(0.0, "P₁", "Chance that an infectious needle infects its user and is cleared"),
    flush_only=share(0.25, "P₂", "Chance that an infectious needle is cleared and does not infect its user"),
    infect_only=share(0.01, "P₃", "Chance that an infectious needle infects its user and stays infectious"),
    needle_spared=share(0.0, "φ₁", "Chance that an infected person leaves a clean needle clean"),
    needle_cleared=share(0.0, "θ₁", "Chance that an infected person leaves an infectious needle clean"),
    cleaning=share(0.0, "ξ", "Share of injections at which the needle is successfully cleaned"),
    gallery_ratio=non_negative(1.0, "γ", "people per needle", "People for each shared needle"),
    exit_rate=non_negative(7.0637e-4, "μ", "per day", "Rate at which people stop sharing or develop AIDS"),
)


def _response(response: str | Callable[[Number], Number]) -> tuple[Response, dict[str, Parameter]]:
    """φ as a function of prevalence and `p`, and its own parameters."""
    if response == "saturating":
        return lambda prevalence, p: 1 - p.response_max * prevalence / (p.response_half + prevalence), dict(
            response_max=share(0.9, "a", "The largest share of sharing that awareness can prevent"),
            response_half=non_negative(1.0, "b", "", "Prevalence at which awareness has half its largest effect"),
        )
    if isinstance(response, str):  # "exponential"
        return lambda prevalence, p: jnp.exp(-p.response_strength * prevalence), dict(
            response_strength=non_negative(10.0, "m", "", "Fall in the logarithm of sharing per unit of prevalence")
        )
    if trace("response(prevalence)", response, 0.0) != ():
        raise InputError("response(prevalence) must return one number")
    with jax.core.eval_context():
        at_zero = float(response(jnp.zeros(())))
    if not abs(at_zero - 1) <= 1e-12:
        raise InputError(f"response(0) must be 1, for no change in sharing without infection, but it is {at_zero:g}")
    return lambda prevalence, p: response(prevalence), {}


def _model(
    name: str,
    description: str,
    rates: Rates,
    incidence: Output,
    initial: dict[str, float],
    own_parameters: dict[str, Parameter],
) -> Model:
    return Model(
        rates,
        initial=initial,
        parameters=PARAMETERS | own_parameters,
        constraints={
            "infect_and_flush + flush_only + infect_only ≤ 1": lambda p: (
                1 - p.infect_and_flush - p.flush_only - p.infect_only
            )
        },
        infected=list(initial),
        new_infections=lambda t, y, p: dict(infected=incidence(t, y, p)),
        outputs=dict(prevalence=lambda t, y, p: y.infected, incidence=incidence),
        time_unit="day",
        units=units_of_shares(initial, "day"),
        name=name,
        description=description,
        source=(
            "Alsharari and Greenhalgh (2022), Incorporation of awareness programs into a model of the spread of "
            "HIV/AIDS among people who inject drugs, Engineering Reports, doi:10.1002/eng2.12593"
        ),
    )
