"""A starter model: HIV with diagnosis and treatment in an open population. Its values are only an illustration.

Write the equations as plain functions of time `t`, the states `y` and the parameters `p`.
Use jax.numpy in place of NumPy, and jax.numpy.where in place of `if`.
"""

from math import inf
from typing import Any

import hivjax as hj


def population(y: Any) -> Any:
    return y.susceptible + y.untreated + y.treated


def new_infections(t: Any, y: Any, p: Any) -> dict:
    """The rate at which people enter each infected state by being infected. R0 is worked out from this."""
    infectious = y.untreated + p.treated_infectivity * y.treated
    return dict(untreated=p.transmission * y.susceptible * infectious / population(y))


def rates(t: Any, y: Any, p: Any) -> dict:
    """The derivative of every state."""
    infections = new_infections(t, y, p)["untreated"]
    starting_treatment = p.treatment * y.untreated
    return dict(
        susceptible=p.recruitment - infections - p.exit_rate * y.susceptible,
        untreated=infections - starting_treatment - (p.exit_rate + p.progression) * y.untreated,
        treated=starting_treatment - p.exit_rate * y.treated,
    )


model = hj.Model(
    rates,
    name="starter",
    time_unit="year",
    initial=dict(susceptible=9900.0, untreated=100.0, treated=0.0),
    # A plain number will do. With a Parameter, reports show the unit and values outside the range are refused.
    parameters=dict(
        transmission=hj.Parameter(0.4, "β", "per year", (0, inf), "Infections caused by one untreated person"),
        treatment=hj.Parameter(0.2, "τ", "per year", (0, inf), "Rate at which people start treatment"),
        treated_infectivity=hj.Parameter(0.04, "ε", "", (0, 1), "Infectivity on treatment, relative to none"),
        progression=hj.Parameter(0.1, "δ", "per year", (0, inf), "Rate of leaving through AIDS without treatment"),
        exit_rate=hj.Parameter(0.03, "μ", "per year", (0, inf), "Rate of leaving for other reasons"),
        recruitment=hj.Parameter(300.0, "Λ", "people per year", (0, inf), "People who join the population"),
    ),
    infected=["untreated", "treated"],
    new_infections=new_infections,
    # Anything else to keep from a run, beside the states.
    outputs=dict(
        prevalence=lambda t, y, p: (y.untreated + y.treated) / population(y),
        incidence=lambda t, y, p: new_infections(t, y, p)["untreated"],
    ),
    units=dict(
        susceptible="people",
        untreated="people",
        treated="people",
        prevalence="share of people",
        incidence="people per year",
    ),
)
