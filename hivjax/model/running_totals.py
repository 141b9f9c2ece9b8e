"""A model with further states that integrate rates, so that counts are as accurate as the run itself."""

from collections.abc import Mapping
from typing import Any

from hivjax.model.model import Model, OfState, derive
from hivjax.model.values import Values, states


def with_totals(model: Model, integrands: Mapping[str, OfState]) -> Model:
    """The model with one more state for each of `integrands`, from zero. It is only for runs on checked inputs."""

    def rates(t: Any, y: Values, p: Values) -> dict[str, Any]:
        return {**model.rates(t, y, p), **{name: integrand(t, y, p) for name, integrand in integrands.items()}}

    def blind(function: OfState) -> OfState:
        """A function that sums over all of `y` must not see the totals."""
        return lambda t, y, p: function(t, states({name: y[name] for name in model.states}), p)

    return derive(
        model,
        rates=blind(rates),
        initial=dict.fromkeys(integrands, 0.0),
        outputs={name: blind(output) for name, output in model.outputs.items()},
        infected=None,
        new_infections=None,
        disease_free=None,
        constraints=None,
    )
