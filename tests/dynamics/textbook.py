"""Models whose equilibria are known in closed form, shared so that each compiles once."""

import jax.numpy as jnp
import numpy as np

import hivjax as hj


def _infections(t, y, p):
    return dict(I=p.beta * y.S * y.I / (y.S + y.I + y.R) + p.imported * y.S)


def _sirs(t, y, p):
    new = _infections(t, y, p)["I"]
    return dict(
        S=p.birth * (y.S + y.I + y.R) - new + p.waning * y.R - p.death * y.S,
        I=new - (p.gamma + p.death) * y.I,
        R=p.gamma * y.I - (p.waning + p.death) * y.R,
        cases=new,
    )


# Closed while births equal deaths, with a counter of cases.
SIRS = hj.Model(
    _sirs,
    initial=dict(S=990.0, I=10.0, R=0.0, cases=0.0),
    parameters=dict(beta=0.3, gamma=0.1, waning=0.05, birth=0.0, death=0.0, imported=0.0),
    infected=["I"],
    new_infections=_infections,
    outputs=dict(prevalence=lambda t, y, p: y.I / (y.S + y.I + y.R)),
)


def sirs_prevalence(beta=0.3, gamma=0.1, waning=0.05, death=0.0):
    return np.maximum(1 - (gamma + death) / beta, 0) / (1 + gamma / (waning + death))


def _vaccine_infections(t, y, p):
    return dict(I=p.beta * y.I * (y.S + p.leak * y.V) / (y.S + y.I + y.V))


def _vaccine(t, y, p):
    force = p.beta * y.I / (y.S + y.I + y.V)
    return dict(
        S=p.mu * (y.I + y.V) - force * y.S - p.phi * y.S + p.gamma * y.I + p.theta * y.V,
        I=force * (y.S + p.leak * y.V) - (p.mu + p.gamma) * y.I,
        V=p.phi * y.S - p.leak * force * y.V - (p.mu + p.theta) * y.V,
    )


# SIS with a leaky vaccine (Kribs-Zaleta and Velasco-Hernández 2000): the classic backward bifurcation.
VACCINE = hj.Model(
    _vaccine,
    initial=dict(S=9999.0, I=1.0, V=0.0),
    parameters=dict(beta=hj.Parameter(6.0, range=(0, np.inf)), gamma=1.0, mu=0.01, phi=0.5, theta=0.01, leak=0.1),
    infected=["I"],
    new_infections=_vaccine_infections,
    outputs=dict(prevalence=lambda t, y, p: y.I / (y.S + y.I + y.V)),
)


def vaccine_quadratic(beta=6.0, gamma=1.0, mu=0.01, phi=0.5, theta=0.01, leak=0.1):
    """Coefficients of the polynomial whose positive roots are the endemic prevalences."""
    out, loss = mu + gamma, mu + theta
    return (
        beta * leak,
        loss + leak * phi + leak * (out - beta),
        out * (loss + phi) / beta - (loss + leak * phi),
    )


def vaccine_prevalence(**parameters):
    a, b, c = vaccine_quadratic(**parameters)
    discriminant = b * b - 4 * a * c
    return np.where(discriminant > 0, np.maximum((np.sqrt(np.abs(discriminant)) - b) / (2 * a), 0), 0)


def _strain_infections(t, y, p):
    return dict(I=p.beta * y.S * y.I)


def _strains(t, y, p):
    new = _strain_infections(t, y, p)["I"]
    return dict(S=p.inflow - new.sum() - p.mu * y.S, I=new - p.exit * y.I, load=p.shedding * y.I.sum() - 50 * y.load)


# Competing strains in a population of a billion, beside a state of about 1e-9: the fittest excludes the others.
STRAINS = hj.Model(
    _strains,
    initial=dict(S=1e9, I=np.ones(3), load=0.0),
    parameters=dict(
        inflow=2e7, mu=0.02, beta=np.array([2e-10, 9e-10, 4e-10]), exit=np.array([0.1, 0.3, 0.1]), shedding=1e-15
    ),
    infected=["I"],
    new_infections=_strain_infections,
    dims=dict(I="strain"),
)


def _predation(t, y, p):
    eaten = y.prey * y.predator / (1 + y.prey)
    return dict(prey=y.prey * (1 - y.prey / p.capacity) - eaten, predator=eaten - 0.5 * y.predator)


# Rosenzweig and MacArthur's model names no infected states. It has a Hopf point at a capacity of 3.
PREDATION = hj.Model(_predation, initial=dict(prey=0.5, predator=0.5), parameters=dict(capacity=2.0))


def _two_levels(t, y, p):
    x = y.I / p.people
    return dict(I=y.I * (p.low - x) * (p.middle - x) * (p.high - x) * jnp.exp(-x))


# Two stable endemic levels, in people, with no state that says how many people there are.
TWO_LEVELS = hj.Model(
    _two_levels, initial=dict(I=1.0), parameters=dict(low=0.01, middle=0.2, high=0.6, people=1e6), infected=["I"]
)
