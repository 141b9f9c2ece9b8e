"""The kinds of parameter and option that the built-in models are made of."""

import math
from dataclasses import dataclass

from hivjax.model import Parameter


@dataclass(frozen=True)
class Option:
    """A choice between forms of a model. The first of `choices` is the default."""

    choices: tuple[str, ...]
    description: str
    takes_function: bool = False

    @property
    def default(self) -> str:
        return self.choices[0]


def non_negative(value: float, symbol: str, unit: str, description: str) -> Parameter:
    return Parameter(value, symbol, unit, (0.0, math.inf), description)


def share(value: float, symbol: str, description: str) -> Parameter:
    """A probability or a proportion."""
    return Parameter(value, symbol, "", (0.0, 1.0), description)
