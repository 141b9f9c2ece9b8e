"""Greenhalgh and Al-Fwzan (2009): three stages of infection, and needles that lose their infectivity."""

from hivjax.model.model import Model, Parameter
from hivjax.model.types import Number, Output, Rates, Values
from hivjax.models.definitions import non_negative, share, units_of_shares

STAGES = ("acute", "asymptomatic", "pre_aids")


def prevalence(t: Number, y: Values, p: Values) -> Number:
    return y.acute + y.asymptomatic + y.pre_aids


def incidence(t: Number, y: Values, p: Values) -> Number:
    return _infections(y, p, {stage: y[f"needles_{stage}"] for stage in STAGES})


def rates(t: Number, y: Values, p: Values) -> dict[str, Number]:
    """System 1."""
    use = p.sharing_rate * p.gallery_ratio
    needles = {
        f"needles_{stage}": use * y[stage] - (use + _removal(p, stage)) * y[f"needles_{stage}"] for stage in STAGES
    }
    return _people(y, p, incidence(t, y, p)) | needles


def reduced_incidence(t: Number, y: Values, p: Values) -> Number:
    use = p.sharing_rate * p.gallery_ratio
    return _infections(y, p, {stage: y[stage] * (use / (use + _removal(p, stage))) for stage in STAGES})


def reduced_rates(t: Number, y: Values, p: Values) -> dict[str, Number]:
    """The approximation of section 4, in which the needles are always at their steady state."""
    return _people(y, p, reduced_incidence(t, y, p))


def variable_rates(t: Number, y: Values, p: Values) -> dict[str, Number]:
    """System 3. A growing population dilutes every share."""
    recruits = p.recruitment * y.population ** (p.recruitment_exponent - 1)
    growth = recruits - p.exit_rate - p.progression_pre_aids * y.pre_aids
    shares = {name: rate - y[name] * growth for name, rate in rates(t, y, p).items()}
    return shares | dict(population=growth * y.population)


def _infections(y: Values, p: Values, needles: dict[str, Number]) -> Number:
    risk = sum(p[f"infectivity_{stage}"] * needles[stage] for stage in STAGES)
    return (1 - y.acute - y.asymptomatic - y.pre_aids) * (p.sharing_rate * (1 - p.cleaning)) * risk


def _people(y: Values, p: Values, infections: Number) -> dict[str, Number]:
    return dict(
        acute=infections - (p.exit_rate + p.progression_acute) * y.acute,
        asymptomatic=p.progression_acute * y.acute - (p.exit_rate + p.progression_asymptomatic) * y.asymptomatic,
        pre_aids=p.progression_asymptomatic * y.asymptomatic - (p.exit_rate + p.progression_pre_aids) * y.pre_aids,
    )


def _removal(p: Values, stage: str) -> Number:
    return p.needle_exchange + p[f"decay_{stage}"]


PEOPLE = dict(acute=0.0791, asymptomatic=0.249, pre_aids=0.022)
NEEDLES = dict(needles_acute=0.092, needles_asymptomatic=0.100, needles_pre_aids=0.020)
PARAMETERS = dict(
    sharing_rate=non_negative(246.22, "λ", "per year", "Injections with a shared needle, per person"),
    gallery_ratio=non_negative(0.908, "γ", "people per needle", "People for each shared needle"),
    cleaning=share(0.64, "φ", "Chance that a needle is successfully cleaned before use"),
    needle_exchange=non_negative(15.53, "τ", "per year", "Rate at which a needle is exchanged for a clean one"),
    exit_rate=non_negative(0.1333, "μ", "per year", "Rate at which people stop sharing, other than through AIDS"),
    infectivity_acute=share(0.133, "α₁", "Chance of infection from a needle last used in the acute stage"),
    infectivity_asymptomatic=share(
        0.00133, "α₂", "Chance of infection from a needle last used in the asymptomatic stage"
    ),
    infectivity_pre_aids=share(0.0133, "α₃", "Chance of infection from a needle last used in the pre-AIDS stage"),
    progression_acute=non_negative(8.0, "δ₁", "per year", "Rate from the acute to the asymptomatic stage"),
    progression_asymptomatic=non_negative(0.1154, "δ₂", "per year", "Rate from the asymptomatic to the pre-AIDS stage"),
    progression_pre_aids=non_negative(0.8276, "δ₃", "per year", "Rate from the pre-AIDS stage to AIDS"),
    decay_acute=non_negative(2.9569, "σ₁", "per year", "Rate at which an acute-stage needle loses its infectivity"),
    decay_asymptomatic=non_negative(
        295.69, "σ₂", "per year", "Rate at which an asymptomatic-stage needle loses its infectivity"
    ),
    decay_pre_aids=non_negative(29.569, "σ₃", "per year", "Rate at which a pre-AIDS needle loses its infectivity"),
)


def three_stage() -> Model:
    description = "Needle sharing with three stages of infection, needle exchange and loss of infectivity."
    return _model("three_stage", description, rates, incidence, PEOPLE | NEEDLES)


def three_stage_reduced() -> Model:
    description = "The three-stage model with the needles always at their steady state."
    return _model("three_stage_reduced", description, reduced_rates, reduced_incidence, PEOPLE)


def three_stage_variable() -> Model:
    return three_stage().replace(
        rates=variable_rates,
        initial=dict(population=5000.0),
        parameters=dict(
            recruitment=non_negative(435.36, "c", "people^(1 − ν) per year", "Recruitment is c nᵛ for a population n"),
            recruitment_exponent=Parameter(0.05, "ν", "", (0.0, 1.0), "Power of the population in recruitment"),
        ),
        disease_free=lambda p: dict(population=(p.recruitment / p.exit_rate) ** (1 / (1 - p.recruitment_exponent))),
        units=dict(population="people"),
        name="three_stage_variable",
        description="The three-stage model in a population that recruits, and that shrinks through AIDS.",
    )


def _model(name: str, description: str, rates: Rates, incidence: Output, initial: dict[str, float]) -> Model:
    return Model(
        rates,
        initial=initial,
        parameters=PARAMETERS,
        infected=list(initial),
        new_infections=lambda t, y, p: dict(acute=incidence(t, y, p)),
        outputs=dict(prevalence=prevalence, incidence=incidence),
        time_unit="year",
        units=units_of_shares(initial, "year"),
        name=name,
        description=description,
        source=(
            "Greenhalgh and Al-Fwzan (2009), An improved optimistic three-stage model for the spread of HIV amongst "
            "injecting intravenous drug users, Discrete and Continuous Dynamical Systems, 286–299, "
            "doi:10.3934/proc.2009.2009.286"
        ),
    )
