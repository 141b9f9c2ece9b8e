"""The workloads' equations in plain operators, for the peers and the reference. Nothing here uses hivjax.

Each takes a flat state and a dict of parameters, of floats, JAX tracers or a peer's symbols.
`share` lets a peer that parses text name a subexpression that is used many times.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

STAGES = ("acute", "asymptomatic", "pre_aids")


def three_stage(y: Any, p: dict[str, Any], xp: Any = np, share: Callable[[Any], Any] = lambda x: x) -> list[Any]:
    people, needles = y[:3], y[3:]
    load = p["infectivity_acute"] * y[3] + p["infectivity_asymptomatic"] * y[4] + p["infectivity_pre_aids"] * y[5]
    inflow, rates = (1 - y[0] - y[1] - y[2]) * p["sharing_rate"] * (1 - p["cleaning"]) * load, []
    for stage, share_infected in zip(STAGES, people, strict=True):
        rates.append(inflow - (p["exit_rate"] + p[f"progression_{stage}"]) * share_infected)
        inflow = p[f"progression_{stage}"] * share_infected
    use = p["sharing_rate"] * p["gallery_ratio"]
    for stage, share_infected, needle in zip(STAGES, people, needles, strict=True):
        rates.append(use * (share_infected - needle) - (p["needle_exchange"] + p[f"decay_{stage}"]) * needle)
    return rates


def three_stage_start(p: dict[str, Any]) -> list[Any]:
    return [0.0791, 0.249, 0.022, 0.092, 0.1, 0.02]


def drug_use(y: Any, p: dict[str, Any], xp: Any = np, share: Callable[[Any], Any] = lambda x: x) -> list[Any]:
    susceptible, users, infected, infected_users, aids, aids_users = y
    new = p["transmission"] * (infected + p["infectivity_aids"] * aids) * susceptible
    load = p["infectivity_users"] * infected_users + p["infectivity_aids_users"] * aids_users
    new_users, death = p["transmission"] * load * users, p["mortality"]
    return [
        p["recruitment"] * p["non_user_share"] - new - death * susceptible,
        p["recruitment"] * (1 - p["non_user_share"]) - new_users - (death + p["mortality_drugs"]) * users,
        new - (death + p["progression"]) * infected,
        new_users - (death + p["progression_users"] + p["mortality_drugs"]) * infected_users,
        p["progression"] * infected - (death + p["mortality_aids"]) * aids,
        p["progression_users"] * infected_users - (death + p["mortality_aids"]) * aids_users,
    ]


def drug_use_start(p: dict[str, Any]) -> list[Any]:
    non_users, users = p["recruitment"] * p["non_user_share"], p["recruitment"] * (1 - p["non_user_share"])
    return [non_users / p["mortality"], users / (p["mortality"] + p["mortality_drugs"]), 1.0, 1.0, 0.0, 0.0]


AGE_PARAMETERS = dict(
    transmission=0.15, acute_infectivity=10.0, treated_infectivity=0.05, recruitment=220.0, acute_exit=4.0,
    treatment=0.2, chronic_death=0.1, dropout=0.05, ageing=0.2, mortality=0.01,
)  # fmt: skip
AGE_START = (1000.0, 1.0, 4.0, 0.0)


def age_groups(groups: int) -> Callable[..., Any]:
    """Susceptible, acute, chronic and treated people in age groups that mix by closeness in age."""
    contact = np.exp(-np.abs(np.subtract.outer(range(groups), range(groups))) / 2)
    contact /= contact.sum(axis=1, keepdims=True)
    youngest = np.eye(groups)[0]

    def rates(y: Any, p: dict[str, Any], xp: Any = np, share: Callable[[Any], Any] = lambda x: x) -> Any:
        s, a, c, t = (y[k * groups : (k + 1) * groups] for k in range(4))

        def turnover(x: Any) -> Any:
            return xp.concatenate([np.zeros(1), x[:-1]]) * p["ageing"] - x * (p["ageing"] + p["mortality"])

        load = share((a * p["acute_infectivity"] + c + t * p["treated_infectivity"]) / (s + a + c + t))
        new = share(s * p["transmission"] * (contact @ load))
        return xp.concatenate(
            [
                turnover(s) - new + youngest * p["recruitment"],
                turnover(a) + new - a * p["acute_exit"],
                turnover(c) + a * p["acute_exit"] - c * (p["treatment"] + p["chronic_death"]) + t * p["dropout"],
                turnover(t) + c * p["treatment"] - t * p["dropout"],
            ]
        )

    return rates
