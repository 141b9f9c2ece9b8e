"""The attributes that say how a result was made, and in what units."""

from typing import Any

import xarray as xr

from hivjax.engine.options import Options
from hivjax.engine.problem import Runs
from hivjax.model.model import Model
from hivjax.model.values import START_TIME, split_element
from hivjax.version import __version__


def attributes(options: Options, runs: Runs, seed: int | None = None) -> dict[str, Any]:
    """What a reader needs to repeat a result."""
    optional = dict(
        seed=seed, fallback=runs.fallback or None, dtype=options.dtype if options.dtype != "float64" else None
    )
    return dict(
        version=__version__,
        rtol=options.rtol,
        atol=options.atol,
        max_steps=options.max_steps,
        solver=runs.solver or "none",
        backend=runs.backend,
        **{
            name: value
            for name, value in (optional | dict(at=options.at, period=options.period)).items()
            if value is not None
        },
    )


def with_labels(result: xr.Dataset, model: Model) -> xr.Dataset:
    """`result` with the model's labels on those axes that it has."""
    labels = {axis: list(labels) for axis, labels in model.coords.items() if axis in result.dims}
    return result.assign_coords(labels) if labels else result


def unit_attributes(model: Model, name: str) -> dict[str, str]:
    """The unit of a parameter, a state, an output, a starting or endemic value, or an element of one."""
    name = split_element(name)[0]
    unit = model.definitions[name].unit if name in model.definitions else model.units.get(name.split(".")[-1])
    if name == START_TIME:
        unit = model.time_unit
    return dict(units=unit) if unit else {}
