"""Kaplan (1989): people who inject drugs, and the needles that they share."""

from hivjax.model.model import Model
from hivjax.model.types import Number, Values
from hivjax.models.definitions import non_negative, share, units_of_shares


def incidence(t: Number, y: Values, p: Values) -> Number:
    return (1 - y.infected) * p.sharing_rate * p.infectivity * y.needles


def rates(t: Number, y: Values, p: Values) -> dict[str, Number]:
    use = p.sharing_rate * p.gallery_ratio
    return dict(
        infected=incidence(t, y, p) - p.exit_rate * y.infected,
        needles=use * y.infected - use * y.needles * (1 - (1 - y.infected) * (1 - p.flushing)),
    )


def kaplan() -> Model:
    return Model(
        rates,
        initial=dict(infected=0.01, needles=0.0),
        parameters=dict(
            sharing_rate=non_negative(0.143, "λ", "per day", "Injections with a shared needle, per person"),
            infectivity=share(0.01, "α", "Chance of infection from one use of an infectious needle"),
            flushing=share(0.25, "θ", "Chance that an uninfected person's use clears an infectious needle"),
            gallery_ratio=non_negative(1.0, "γ", "people per needle", "People for each shared needle"),
            exit_rate=non_negative(7.0637e-4, "μ", "per day", "Rate at which people stop sharing"),
        ),
        infected=["infected", "needles"],
        new_infections=lambda t, y, p: dict(infected=incidence(t, y, p)),
        outputs=dict(prevalence=lambda t, y, p: y.infected, incidence=incidence),
        time_unit="day",
        units=units_of_shares(["infected", "needles"], "day"),
        name="kaplan",
        description="Needle sharing among people who inject drugs, with one stage of infection.",
        source=(
            "Kaplan (1989), Needles that kill: modeling human immunodeficiency virus transmission via shared drug "
            "injection equipment in shooting galleries, Reviews of Infectious Diseases 11, 289–298, as stated by "
            "Greenhalgh and Al-Fwzan (2009); values from Alsharari and Greenhalgh (2022)"
        ),
    )
