"""David (2013): HIV in people who use drugs and in people who do not. The groups do not infect each other."""

from hivjax.model.model import Model
from hivjax.model.types import Number, Values
from hivjax.models.definitions import non_negative, share

INFECTED = ("infected", "infected_users", "aids", "aids_users")


def new_infections(t: Number, y: Values, p: Values) -> dict[str, Number]:
    force = p.transmission * (y.infected + p.infectivity_aids * y.aids)
    force_users = p.transmission * (p.infectivity_users * y.infected_users + p.infectivity_aids_users * y.aids_users)
    return dict(infected=force * y.susceptible, infected_users=force_users * y.susceptible_users)


def rates(t: Number, y: Values, p: Values) -> dict[str, Number]:
    new = new_infections(t, y, p)
    exit_users, exit_aids = p.mortality + p.mortality_drugs, p.mortality + p.mortality_aids
    return dict(
        susceptible=p.recruitment * p.non_user_share - new["infected"] - p.mortality * y.susceptible,
        susceptible_users=(
            p.recruitment * (1 - p.non_user_share) - new["infected_users"] - exit_users * y.susceptible_users
        ),
        infected=new["infected"] - (p.mortality + p.progression) * y.infected,
        infected_users=new["infected_users"] - (exit_users + p.progression_users) * y.infected_users,
        aids=p.progression * y.infected - exit_aids * y.aids,
        aids_users=p.progression_users * y.infected_users - exit_aids * y.aids_users,
    )


def initial(p: Values) -> dict[str, Number]:
    return dict(
        susceptible=p.recruitment * p.non_user_share / p.mortality,
        susceptible_users=p.recruitment * (1 - p.non_user_share) / (p.mortality + p.mortality_drugs),
        infected=1.0,
        infected_users=1.0,
        aids=0.0,
        aids_users=0.0,
    )


def prevalence(t: Number, y: Values, p: Values) -> Number:
    infected = sum(y[name] for name in INFECTED)
    return infected / (y.susceptible + y.susceptible_users + infected)


def drug_use() -> Model:
    return Model(
        rates,
        initial=initial,
        parameters=dict(
            recruitment=non_negative(10000.0, "π", "people per year", "People who enter the population"),
            non_user_share=share(0.5, "ν", "Share of recruits who do not use drugs"),
            mortality=non_negative(0.025, "μ", "per year", "Death rate from other causes"),
            mortality_drugs=non_negative(0.033, "δ₁", "per year", "Added death rate from drug use"),
            mortality_aids=non_negative(0.5, "δ₂", "per year", "Added death rate from AIDS"),
            progression=non_negative(0.125, "ρ₁", "per year", "Rate from HIV to AIDS without drug use"),
            progression_users=non_negative(0.143, "ρ₂", "per year", "Rate from HIV to AIDS with drug use"),
            transmission=non_negative(1e-5, "β", "per person per year", "Mass-action rate of infection"),
            infectivity_users=non_negative(1.1, "η₁", "", "Relative infectivity with HIV and drug use"),
            infectivity_aids=non_negative(0.02, "η₂", "", "Relative infectivity with AIDS and no drug use"),
            infectivity_aids_users=non_negative(0.04, "η₃", "", "Relative infectivity with AIDS and drug use"),
        ),
        infected=INFECTED,
        new_infections=new_infections,
        outputs=dict(prevalence=prevalence, incidence=lambda t, y, p: sum(new_infections(t, y, p).values())),
        time_unit="year",
        units=dict.fromkeys(("susceptible", "susceptible_users", *INFECTED), "people")
        | dict(prevalence="share of people", incidence="people per year"),
        name="drug_use",
        description="HIV and AIDS in two groups that do not mix: people who use drugs and people who do not.",
        source=(
            "David (2013), A Model for Analysis of Drug Abuse and HIV Infection, master's project, "
            "African Institute for Mathematical Sciences"
        ),
    )
