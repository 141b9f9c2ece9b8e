"""The outputs that have no time: "R0" and "endemic.<name>". Runs and analyses reach them through here."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hivjax.engine.options import Options
from hivjax.engine.problem import Runs
from hivjax.inputs import Inputs
from hivjax.model import Model

ENDEMIC = "endemic."


def names(model: Model) -> tuple[str, ...]:
    return ("R0", *(ENDEMIC + name for name in (*model.states, *model.outputs)))


def shaped_like(name: str) -> str | None:
    """The state or output whose shape and axes a quantity has, or None for a scalar."""
    return name.removeprefix(ENDEMIC) if name.startswith(ENDEMIC) else None


def check(model: Model, wanted: tuple[str, ...]) -> None:
    """Raise InputError if the model cannot give these quantities. Quick after the first call."""
    raise NotImplementedError


def evaluate(inputs: Inputs, wanted: tuple[str, ...], options: Options) -> Runs:
    """Values as [sample, ...]; a single run is a batch of one."""
    raise NotImplementedError


def derivatives(
    inputs: Inputs, wanted: tuple[str, ...], keys: tuple[str, ...], options: Options
) -> tuple[Runs, dict[str, np.ndarray]]:
    """Values, and derivatives as [sample, ..., key] with respect to the scalars that the canonical `keys` name."""
    raise NotImplementedError


def traced(model: Model, changes: Mapping[str, Any], wanted: tuple[str, ...]) -> tuple[dict[str, Any], Any]:
    """Values and status of one run, for use under `jit`, `vmap` and `grad`."""
    raise NotImplementedError
