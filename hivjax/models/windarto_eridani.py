"""Greenhalgh and Hay's (1997) needle-sharing model, as Windarto and Eridani (2020) fit it to East Java."""

from hivjax.model.model import Model
from hivjax.model.types import Number, Values
from hivjax.models.definitions import non_negative, units_of_shares


def incidence(t: Number, y: Values, p: Values) -> Number:
    return p.transmission * y.needles * (1 - y.infected)


def rates(t: Number, y: Values, p: Values) -> dict[str, Number]:
    return dict(
        infected=incidence(t, y, p) - p.exit_rate * y.infected,
        needles=(p.contamination - p.turnover * y.needles) * y.infected - p.clearance * y.needles * (1 - y.infected),
    )


def greenhalgh_hay() -> Model:
    return Model(
        rates,
        initial=dict(infected=0.073013, needles=0.088779),
        parameters=dict(
            contamination=non_negative(3.2430, "σ", "per year", "Rate at which infected people contaminate needles"),
            turnover=non_negative(8.8956, "τ", "per year", "Rate at which infected people change a needle's state"),
            clearance=non_negative(4.0158, "ρ", "per year", "Rate at which uninfected people clear needles"),
            transmission=non_negative(0.4332, "ν", "per year", "Rate of infection if every needle is infectious"),
            exit_rate=non_negative(0.0125, "μ", "per year", "Rate at which people stop sharing"),
        ),
        constraints={"contamination ≤ turnover": lambda p: p.turnover - p.contamination},
        infected=["infected", "needles"],
        new_infections=lambda t, y, p: dict(infected=incidence(t, y, p)),
        outputs=dict(prevalence=lambda t, y, p: y.infected, incidence=incidence),
        time_unit="year",
        units=units_of_shares(["infected", "needles"], "year"),
        name="greenhalgh_hay",
        description="Needle sharing in five composite rates, with values fitted to cases in East Java.",
        source=(
            "Greenhalgh and Hay (1997), Mathematical modelling of the spread of HIV/AIDS amongst injecting drug "
            "users, IMA Journal of Mathematics Applied in Medicine and Biology 14, 11–38, as studied by Windarto and "
            "Eridani (2020), Communications in Mathematical Biology and Neuroscience 2020:92, doi:10.28919/cmbn/5118"
        ),
    )
