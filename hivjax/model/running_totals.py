"""A model with further states that integrate rates, so that counts are as accurate as the run itself."""

from collections.abc import Callable, Mapping

from hivjax.model.model import Model, map_functions
from hivjax.model.types import ByState, Number, Output
from hivjax.model.values import Values, states


def with_totals(model: Model, integrands: Mapping[str, Output]) -> Model:
    """The model with one more state for each of `integrands`, from zero."""

    def blind(function: Callable) -> Callable:
        """A function that sums over all of `y` must not see the totals."""
        return lambda t, y, p: function(t, states({name: y[name] for name in model.states}), p)

    def rates(t: Number, y: Values, p: Values) -> ByState:
        return {**model.rates(t, y, p), **{name: integrand(t, y, p) for name, integrand in integrands.items()}}

    unused = dict.fromkeys(["infected", "new_infections", "disease_free"])
    return map_functions(model, blind, rates=blind(rates), initial=dict.fromkeys(integrands, 0.0), **unused)
