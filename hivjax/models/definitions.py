"""The kinds of parameter and option that the built-in models are made of."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from hivjax.display import card
from hivjax.model.model import Parameter


@dataclass(frozen=True)
class Option:
    """A choice between forms of a model. The first of `choices` is the default."""

    choices: tuple[str, ...]
    description: str = field(repr=False)
    takes_function: bool = False

    @property
    def default(self) -> str:
        return self.choices[0]

    def _repr_html_(self) -> str:
        choices = [f"{self.default} (the default)", *self.choices[1:], *["a function"] * self.takes_function]
        return card("Option", [self.description, f"Choices: {', '.join(choices)}"])


def non_negative(value: float, symbol: str, unit: str, description: str) -> Parameter:
    return Parameter(value, symbol, unit, (0.0, math.inf), description)


def share(value: float, symbol: str, description: str) -> Parameter:
    """A probability or a proportion."""
    return Parameter(value, symbol, "", (0.0, 1.0), description)


def units_of_shares(states: Iterable[str], time_unit: str) -> dict[str, str]:
    """For a model whose states are shares of people or of needles."""
    units = {state: "share of needles" if state.startswith("needles") else "share of people" for state in states}
    return units | dict(prevalence="share of people", incidence=f"share of people per {time_unit}")
