"""The outputs that have no time: "R0" and "endemic.<name>". Runs and analyses reach them through here."""

import importlib
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from hivjax.dynamics import reproduction
from hivjax.engine.options import Options
from hivjax.engine.problem import Runs, join_runs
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
    if "R0" in wanted:
        reproduction.check(model)
    if endemic := _endemic_names(wanted):
        _endemic().check(model, endemic)


def evaluate(inputs: Inputs, wanted: tuple[str, ...], options: Options) -> Runs:
    """Values as [sample, ...]; a single run is a batch of one."""
    parts = [reproduction.values(inputs, options)] if "R0" in wanted else []
    if endemic := _endemic_names(wanted):
        parts.append(_endemic().evaluate(inputs, endemic, options))
    return join_runs(parts, wanted, parts[-1])


def derivatives(
    inputs: Inputs, wanted: tuple[str, ...], keys: tuple[str, ...], options: Options
) -> tuple[Runs, dict[str, np.ndarray]]:
    """Values, and derivatives as [sample, ..., key] with respect to the scalars that the canonical `keys` name."""
    parts, slopes = [], {}
    if "R0" in wanted:
        runs, slopes["R0"] = reproduction.gradients(inputs, keys, options)
        parts.append(runs)
    if endemic := _endemic_names(wanted):
        runs, more = _endemic().derivatives(inputs, endemic, keys, options)
        parts.append(runs)
        slopes |= more
    return join_runs(parts, wanted, parts[-1]), {name: slopes[name] for name in wanted}


def traced(model: Model, changes: Mapping[str, Any], wanted: tuple[str, ...]) -> tuple[dict[str, Any], Any]:
    """Values and status of one run, for use under `jit`, `vmap` and `grad`."""
    values, status = {}, jnp.int8(0)
    if "R0" in wanted:
        values["R0"], status = reproduction.traced(model, changes)
    if endemic := _endemic_names(wanted):
        more, other = _endemic().traced(model, changes, endemic)
        values, status = values | more, jnp.where(status != 0, status, other).astype(jnp.int8)
    return {name: values[name] for name in wanted}, status


def _endemic_names(wanted: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name for name in wanted if name.startswith(ENDEMIC))


def _endemic() -> Any:
    """Imported late, because it builds on this module."""
    return importlib.import_module("hivjax.dynamics.endemic")
