"""The outputs that have no time: "R0" and "endemic.<name>". Runs and analyses reach them through here."""

import jax
import jax.numpy as jnp

from hivjax.dynamics import endemic
from hivjax.dynamics.endemic import ENDEMIC
from hivjax.engine.options import Options
from hivjax.engine.problem import Runs, join_runs
from hivjax.model.inputs import Inputs
from hivjax.model.model import Model
from hivjax.model.types import Batch, Changes, States
from hivjax.reproduction import reproduction_number
from hivjax.reproduction.time_dependence import autonomous, warn_of_events_left_out


def names(model: Model) -> tuple[str, ...]:
    return ("R0", *(ENDEMIC + name for name in (*model.states, *model.outputs)))


def shaped_like(name: str) -> str | None:
    """The state or output whose shape and axes a quantity has, or None for a scalar."""
    return name.removeprefix(ENDEMIC) if name.startswith(ENDEMIC) else None


def check(model: Model, wanted: tuple[str, ...], options: Options) -> None:
    """Raise InputError if the model cannot give these quantities. Quick after the first call."""
    if "R0" in wanted:
        reproduction_number.check(model, options)
    if settled := _endemic_names(wanted):
        endemic.check(autonomous(model, options), settled, options)
        warn_of_events_left_out(model)


def evaluate(inputs: Inputs, wanted: tuple[str, ...], options: Options) -> Runs:
    """Values as [sample, ...]; a single run is a batch of one."""
    parts = [reproduction_number.values(inputs, options)] if "R0" in wanted else []
    if settled := _endemic_names(wanted):
        parts.append(endemic.derivatives(inputs, settled, (), options)[0])
    return join_runs(parts, wanted, parts[-1])


def derivatives(inputs: Inputs, wanted: tuple[str, ...], keys: tuple[str, ...], options: Options) -> tuple[Runs, Batch]:
    """Values, and derivatives as [sample, ..., key] with respect to the scalars that the canonical `keys` name."""
    parts, slopes = [], {}
    if "R0" in wanted:
        runs, slopes["R0"] = reproduction_number.gradients(inputs, keys, options)
        parts.append(runs)
    if settled := _endemic_names(wanted):
        runs, more = endemic.derivatives(inputs, settled, keys, options)
        parts.append(runs)
        slopes |= more
    return join_runs(parts, wanted, parts[-1]), {name: slopes[name] for name in wanted}


def traced(model: Model, changes: Changes, wanted: tuple[str, ...], options: Options) -> tuple[States, jax.Array]:
    """Values and status of one run, for use under `jit`, `vmap` and `grad`."""
    values, status = {}, jnp.int8(0)
    if "R0" in wanted:
        values["R0"], status = reproduction_number.traced(model, changes, options)
    if settled := _endemic_names(wanted):
        more, other = endemic.traced(autonomous(model, options), changes, settled, options)
        values, status = values | more, jnp.where(status != 0, status, other).astype(jnp.int8)
    return {name: values[name] for name in wanted}, status


def _endemic_names(wanted: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name for name in wanted if name.startswith(ENDEMIC))
