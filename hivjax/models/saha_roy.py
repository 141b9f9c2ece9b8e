"""Saha and Roy (2017): treatment, without and with a media campaign."""

from hivjax.model.model import Model, Parameter
from hivjax.model.types import Number, Rates, Values
from hivjax.models.definitions import non_negative, share


def incidence(t: Number, y: Values, p: Values) -> Number:
    infectious = y.infected + p.infectivity_treated * y.treated + p.infectivity_treated_aids * y.treated_aids
    if "infected_aware" in y:
        infectious += p.infectivity_aware * y.infected_aware
    return p.transmission * infectious * y.susceptible / sum(y[name] for name in INITIAL if name in y)


def treatment_rates(t: Number, y: Values, p: Values) -> dict[str, Number]:
    """System 5."""
    new, starting = incidence(t, y, p), p.treatment_rate * y.infected
    return dict(
        susceptible=p.recruitment - new - p.mortality * y.susceptible,
        infected=new - (p.mortality + p.mortality_infected + p.treatment_rate) * y.infected,
        treated=p.early_diagnosis * starting - (p.mortality + p.mortality_treated + p.progression) * y.treated,
        treated_aids=(1 - p.early_diagnosis) * starting
        + p.progression * y.treated
        - (p.mortality + p.mortality_treated_aids) * y.treated_aids,
    )


def awareness_rates(t: Number, y: Values, p: Values) -> dict[str, Number]:
    """System 2: system 5, and the net flow out of each of its states into an aware one."""
    aware = dict(
        susceptible=p.awareness_susceptible * y.susceptible - p.forgetting_susceptible * y.susceptible_aware,
        infected=p.awareness_infected * y.infected - p.forgetting_infected * y.infected_aware,
        treated=p.awareness_treated * y.treated,
        treated_aids=p.awareness_treated_aids * y.treated_aids,
    )
    return {name: rate - aware[name] for name, rate in treatment_rates(t, y, p).items()} | dict(
        susceptible_aware=aware["susceptible"] - p.mortality * y.susceptible_aware,
        infected_aware=aware["infected"]
        + aware["treated"]
        + aware["treated_aids"]
        - (p.mortality + p.mortality_aware) * y.infected_aware,
    )


def prevalence(t: Number, y: Values, p: Values) -> Number:
    return sum(y[name] for name in INFECTED if name in y) / sum(y[name] for name in INITIAL if name in y)


INFECTED = ("infected", "treated", "treated_aids", "infected_aware")
INITIAL = dict(
    susceptible=150.0, susceptible_aware=15.0, infected=50.0, treated=30.0, treated_aids=20.0, infected_aware=10.0
)
# Table 1 lists each relative infectivity multiplied by β.
TREATMENT = dict(
    recruitment=non_negative(12.0, "Π", "people per day", "People who enter the population"),
    transmission=non_negative(0.0025, "β", "per day", "Infections caused by an untreated person among susceptibles"),
    infectivity_treated=non_negative(0.76, "λ₁", "", "Relative infectivity on treatment, before AIDS"),
    infectivity_treated_aids=non_negative(0.6, "λ₂", "", "Relative infectivity on treatment, with AIDS"),
    mortality=non_negative(0.005, "d", "per day", "Death rate from other causes"),
    mortality_infected=non_negative(0.007, "d_I", "per day", "Added death rate without treatment"),
    mortality_treated=non_negative(4.713e-4, "μ_I", "per day", "Added death rate on treatment, before AIDS"),
    mortality_treated_aids=non_negative(8.712e-4, "μ_A", "per day", "Added death rate on treatment, with AIDS"),
    progression=non_negative(3.178e-4, "ν", "per day", "Rate to AIDS on treatment"),
    treatment_rate=non_negative(8.329e-4, "δτ", "per day", "Rate of diagnosis and start of treatment"),
    early_diagnosis=share(0.65, "p", "Share of diagnoses made before AIDS"),
)
AWARENESS = dict(
    infectivity_aware=non_negative(0.84, "λ₊", "", "Relative infectivity of aware infected people"),
    mortality_aware=non_negative(0.007, "μ₊", "per day", "Added death rate of aware infected people"),
    awareness_susceptible=non_negative(0.00125, "c", "per day", "Rate at which susceptible people become aware"),
    awareness_infected=non_negative(0.0015, "σ_i", "per day", "Rate at which untreated people become aware"),
    awareness_treated=non_negative(0.0022, "σ_iτ", "per day", "Rate of becoming aware on treatment, before AIDS"),
    awareness_treated_aids=non_negative(0.0017, "σ_iτa", "per day", "Rate of becoming aware on treatment, with AIDS"),
    forgetting_susceptible=non_negative(0.0052, "θ₁", "per day", "Rate at which susceptible people lose awareness"),
    forgetting_infected=non_negative(0.0015, "θ₂", "per day", "Rate at which infected people lose awareness"),
)


def treatment() -> Model:
    initial = {name: value for name, value in INITIAL.items() if not name.endswith("_aware")}
    description = "Diagnosis and treatment of HIV, before or after the onset of AIDS."
    return _model("treatment", description, treatment_rates, initial, TREATMENT)


def treatment_awareness() -> Model:
    description = "Diagnosis and treatment of HIV, with a campaign that makes people aware for a time."
    return _model("treatment_awareness", description, awareness_rates, INITIAL, TREATMENT | AWARENESS)


def _model(
    name: str, description: str, rates: Rates, initial: dict[str, float], parameters: dict[str, Parameter]
) -> Model:
    return Model(
        rates,
        initial=initial,
        parameters=parameters,
        infected=[state for state in INFECTED if state in initial],
        new_infections=lambda t, y, p: dict(infected=incidence(t, y, p)),
        outputs=dict(prevalence=prevalence, incidence=incidence),
        time_unit="day",
        units=dict.fromkeys(initial, "people") | dict(prevalence="share of people", incidence="people per day"),
        name=name,
        description=description,
        source=(
            "Saha and Roy (2017), A comparative study between two systems with and without awareness in "
            "controlling HIV/AIDS, International Journal of Applied Mathematics and Computer Science, 337–350, "
            "doi:10.1515/amcs-2017-0024"
        ),
    )
