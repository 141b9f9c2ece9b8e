"""The built-in models. Their default values illustrate the papers and are not policy advice."""

import functools
import operator
from collections.abc import Callable

from hivjax.errors import InputError, require_known, unknown_name
from hivjax.model.model import Model
from hivjax.models import alsharari_greenhalgh, david, greenhalgh_al_fwzan, kaplan, saha_roy, windarto_eridani
from hivjax.models.definitions import Option
from hivjax.precision import in_float64

__all__ = ["get", "names", "options"]

_BUILT_IN: dict[str, tuple[Callable[..., Model], dict[str, Option]]] = dict(
    kaplan=(kaplan.kaplan, {}),
    greenhalgh_hay=(windarto_eridani.greenhalgh_hay, {}),
    awareness=(alsharari_greenhalgh.awareness, alsharari_greenhalgh.OPTIONS),
    awareness_reduced=(alsharari_greenhalgh.awareness_reduced, alsharari_greenhalgh.OPTIONS),
    three_stage=(greenhalgh_al_fwzan.three_stage, {}),
    three_stage_reduced=(greenhalgh_al_fwzan.three_stage_reduced, {}),
    three_stage_variable=(greenhalgh_al_fwzan.three_stage_variable, {}),
    drug_use=(david.drug_use, {}),
    treatment=(saha_roy.treatment, {}),
    treatment_awareness=(saha_roy.treatment_awareness, {}),
)
_built_once = functools.lru_cache(maxsize=64)(operator.call)


def names() -> list[str]:
    """The names that `get` takes."""
    return list(_BUILT_IN)


def options(name: str) -> dict[str, Option]:
    """A built-in's options by name, each with its `choices`, `default`, `description` and `takes_function`."""
    return dict(_BUILT_IN[require_known("built-in model", name, _BUILT_IN)][1])


@in_float64
def get(name: str, /, **options: object) -> Model:
    """A built-in model with these options. The same request gives the same `Model`, and so its compiled code."""
    build, known = _BUILT_IN[require_known("built-in model", name, _BUILT_IN)]
    for key, value in options.items():
        if key not in known:
            if key in get(name).parameters:
                raise InputError(
                    f"{key!r} is a parameter of {name}, not an option; "
                    f"use parameters=dict({key}=...) in a call, or model.replace(parameters=dict({key}=...))"
                )
            raise InputError(unknown_name("option", key, known, name))
        option = known[key]
        if not (value in option.choices if isinstance(value, str) else option.takes_function and callable(value)):
            raise InputError(unknown_name(key, value, option.choices, name))
    settings = tuple(options.get(key, option.default) for key, option in known.items())
    try:
        hash(settings)
    except TypeError:  # a callable object that defines equality
        return build(*settings)
    return _built_once(build, *settings)
