"""Which states count people, and so cannot be negative."""

import re

import jax
import numpy as np

from hivjax.model.model import Model, at_parameters, defaults
from hivjax.model.types import ByState
from hivjax.model.values import Values

_PEOPLE = re.compile(
    r"(?!.*(\bper\b|/))(.* )?(people|persons?|individuals|patients|cases|adults|children|women|men|pwid|cells)\b",
    re.IGNORECASE,
)


def counts_of_people(model: Model) -> list[str]:
    """States whose unit says so, and in an epidemic model the infected and any without a unit that start filled."""

    def counts(name: str) -> bool:
        if name in model.infected or name in model.units:
            return name in model.infected or bool(_PEOPLE.match(str(model.units[name])))
        return bool(model.infected) and bool(np.any(np.asarray(start[name]) > 0))

    start = _default_start(model) if model.infected else {}
    return list(filter(counts, model.states))


def _default_start(model: Model) -> ByState:
    with jax.core.eval_context():
        start = at_parameters(model.initial, Values(defaults(model)))
    return {name: 0.0 if isinstance(value, jax.core.Tracer) else value for name, value in start.items()}
