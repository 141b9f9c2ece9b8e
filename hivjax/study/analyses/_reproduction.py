"""What the tables about R0 share."""

from hivjax.study.section import Section

_REFERENCE = (
    "van den Driessche P, Watmough J (2002). Reproduction numbers and sub-threshold endemic equilibria for "
    "compartmental models of disease transmission. Mathematical Biosciences 180:29–48."
)


def r0_section(title: str, result: object) -> Section:
    methods = "R0 is the spectral radius of the next-generation matrix (van den Driessche and Watmough 2002)."
    return Section(title, result=result, methods=methods, citations=[_REFERENCE])
