"""Results that are worked out once, and live as long as their model."""

import functools
from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeVar

import jax

from hivjax.model.model import Model, cached

P = ParamSpec("P")
T = TypeVar("T")


def per_model(function: Callable[Concatenate[Model, P], T]) -> Callable[Concatenate[Model, P], T]:
    """Like `functools.cache`, which would keep every model alive."""

    @functools.wraps(function)
    def once(model: Model, /, *args: P.args, **keywords: P.kwargs) -> T:
        with jax.core.eval_context():  # the result outlives any trace of the caller's
            return cached(model, (function, args, *keywords.items()), lambda: function(model, *args, **keywords))

    return once
