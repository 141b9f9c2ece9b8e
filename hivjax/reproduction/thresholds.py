"""Where R0 is 1: along one parameter, and over a grid of two."""

import math
from typing import NamedTuple, Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from hivjax.engine.options import Options, SolverKeywords, read_options
from hivjax.engine.problem import Status
from hivjax.engine.result_attributes import attributes, unit_attributes
from hivjax.errors import InputError, warn
from hivjax.model.inputs import (
    Inputs,
    check_range,
    current_values,
    is_traced,
    override,
    range_of,
    read_inputs,
    require_model,
    scalar_key,
)
from hivjax.model.model import Model
from hivjax.model.types import GivenParameters
from hivjax.model.values import CONSTRAINT_SLACK, real_array
from hivjax.progress import progress
from hivjax.reproduction import reproduction_number
from hivjax.reproduction.root_finding import EXACT, HALVINGS, find_zeros
from hivjax.sampling.domain import design_domain
from hivjax.sampling.grids import Levels, full_grid, grid_axes
from hivjax.sampling.space import Ranges, Space

_BLOCK = 4096


class _Scan(NamedTuple):
    ladder: np.ndarray  # distances from the end of a range, as multiples of the default's
    shares: np.ndarray  # of a finite range
    exact: float
    halvings: int


_FINE = _Scan(
    10.0 ** np.array([-12, -9, -6, -4, -3, *np.linspace(-2, 2, 25), 3, 4, 6, 9, 12]),
    np.array([1e-9, 1e-6, 1e-4, 1e-3, 1e-2, *np.arange(1, 32) / 32, 0.99, 0.999, 0.999999]),
    EXACT,
    HALVINGS,
)
# For a large model, where each value costs as much as a run.
_COARSE = _Scan(
    10.0 ** np.array([-9, -3, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 3, 6]),
    np.array([1e-6, 1e-2, *np.arange(1, 8) / 8, 0.99, 0.999999]),
    1e-12,
    10,
)


class Thresholds(NamedTuple):
    """By sample."""

    nearest: np.ndarray  # the value at which R0 = 1 that is nearest the sample's own, or NaN
    crossings: np.ndarray  # how many such values were found
    least: np.ndarray  # the least R0 that the scan met, or NaN
    most: np.ndarray


def threshold(
    model: Model,
    name: str,
    parameters: GivenParameters = None,
    *,
    bounds: tuple[float, float] | None = None,
    **solver: Unpack[SolverKeywords],
) -> float | np.ndarray:
    """The value of one parameter at which R0 = 1: a float, or an array with one for each sample.

    The search covers the parameter's allowed range, or `bounds` within that, and keeps to the model's constraints.
    Of several such values it gives the one nearest the parameter's own, and warns. Where there is none,
    a single call raises InputError, and a batch holds NaN and warns.
    """
    options, inputs = read_options(solver), read_inputs(model, parameters)
    if is_traced(inputs.changes):
        raise InputError("JAX cannot trace hj.threshold; give it the whole batch in parameters=, outside jit and vmap")
    key, (low, high) = read_search(model, name, bounds, options)
    found = find_thresholds(inputs, key, (low, high), options)
    missing, size = np.isnan(found.nearest), len(found.nearest)
    span = "" if (low, high) == (-math.inf, math.inf) else f" from {low:g} to {high:g}"
    none = f"no allowed value of {key!r}{span} gives R0 = 1"
    if inputs.size is None and missing[0]:
        if np.isnan(found.least[0]):
            reproduction_number.report_faults(inputs, reproduction_number.values(inputs, options).values, options)
        raise InputError(f"{none}: {describe_miss(found.least[0], found.most[0])}; change another parameter as well")
    if missing.any():
        warn(f"in {missing.sum():,} of {size:,} samples {none}, so they hold NaN: {count_misses(found)}")
    if several := (found.crossings > 1).sum():
        among = f" in {several:,} of {size:,} samples" if inputs.size else ""
        warn(
            f"R0 is 1 at more than one value of {key!r}{among}. The one nearest the parameter's own value is given; "
            "choose another with bounds=(low, high)"
        )
    if doubt := describe_negative(inputs, key, found, bounds):
        warn(doubt)
    return found.nearest if inputs.size else float(found.nearest[0])


def describe_negative(inputs: Inputs, key: str, found: Thresholds, bounds: ArrayLike | None) -> str | None:
    """A parameter given as a plain number has no range, so the search can find a negative rate or share."""
    if bounds is not None or range_of(inputs.model, key)[0] > -math.inf:
        return None
    if not (count := np.sum((found.nearest < 0) & (current_values(inputs, [key])[:, 0] >= 0))):
        return None
    among = f" in {count:,} of {inputs.size:,} samples" if inputs.size else ""
    return (
        f"The threshold of {key!r} is negative{among}. If that is impossible, give the parameter a range, "
        "as in hj.Parameter(value, range=(0, math.inf)); if it is possible, say so with `bounds`."
    )


def describe_miss(least: float, most: float) -> str:
    if np.isnan(least):
        return "R0 is undefined there, or a constraint is broken"
    if most - least <= 1e-9 * most:
        return f"R0 is {least:.4g} whatever its value"
    if least < 1 < most:
        return "R0 jumps across 1"
    return f"R0 falls no lower than about {least:.4g}" if least > 1 else f"R0 rises no higher than about {most:.4g}"


def count_misses(found: Thresholds) -> str:
    """Why the samples of a batch that have no threshold have none."""
    missing = np.isnan(found.nearest)
    above, below = (found.least[missing] > 1).sum(), (found.most[missing] < 1).sum()
    counts = {"stays above 1": above, "stays below 1": below, "is undefined or jumps": missing.sum() - above - below}
    return "R0 " + ", ".join(f"{reason} in {count:,}" for reason, count in counts.items() if count)


def read_search(model: Model, name: str, bounds: ArrayLike | None, options: Options) -> tuple[str, tuple[float, float]]:
    """The canonical key of the one number to search over, and the ends of the search."""
    key = scalar_key(model, name)
    limits = low, high = range_of(model, key)
    if bounds is not None:
        ends = read_bounds(bounds)
        for end in ends[np.isfinite(ends)]:
            check_range(key, end, limits)
        low, high = max(low, float(ends[0])), min(high, float(ends[1]))
    reproduction_number.check(model, options)
    return key, (low, high)


def read_bounds(bounds: ArrayLike) -> np.ndarray:
    ends = real_array(bounds, "bounds")
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise InputError(f"bounds must be (low, high) with low < high, not {repr(bounds)[:80]}")
    return ends


def r0_along(inputs: Inputs, key: str, values: np.ndarray, samples: np.ndarray, options: Options) -> np.ndarray:
    """R0 of these samples with `key` at these values. NaN where it is undefined or a constraint is broken."""
    fixed = {name: value for name, value in inputs.fixed.items() if name != key}
    varied = {name: value[samples] for name, value in inputs.varied.items() if name != key} | {key: values}
    found = reproduction_number.values(Inputs(inputs.model, fixed, varied), options).values
    return np.where(found["margin"] >= -CONSTRAINT_SLACK, found["R0"], np.nan)


def find_thresholds(inputs: Inputs, key: str, ends: tuple[float, float], options: Options) -> Thresholds:
    size, own = inputs.size or 1, current_values(inputs, [key])[:, 0]
    scan = _COARSE if reproduction_number.is_large(inputs.model, options) else _FINE
    common = _scan_nodes(scan, *ends, current_values(Inputs(inputs.model, {}, {}), [key])[0, 0])
    found = Thresholds(np.full(size, np.nan), np.zeros(size, int), np.empty(size), np.empty(size))
    width = max((value[0].size for value in inputs.varied.values()), default=1)
    block = max(_BLOCK // width, 1)
    with progress(f"Threshold of {key}", size) as advance:
        for first in range(0, size, block):
            rows = np.arange(first, min(first + block, size))

            def excess(values: np.ndarray, samples: np.ndarray, first: int = first) -> np.ndarray:
                return r0_along(inputs, key, values, samples.astype(int) + first, options) - 1

            nodes = _with_own_values(common, own[rows])
            # Node by node, so that the lanes of a vector have like work.
            scanned = excess(nodes.T.ravel(), np.tile(rows - first, len(common))).reshape(nodes.T.shape).T
            samples, zeros = find_zeros(excess, nodes, scanned, scan.exact, scan.halvings)
            order = np.lexsort((zeros, np.abs(zeros - own[samples + first]), samples))
            crossing, best, counts = np.unique(samples[order], return_index=True, return_counts=True)
            found.nearest[crossing + first], found.crossings[crossing + first] = zeros[order[best]], counts
            found.least[rows], found.most[rows] = np.fmin.reduce(scanned, 1) + 1, np.fmax.reduce(scanned, 1) + 1
            advance(len(rows))
    return found


def r0_grid(
    model: Model,
    space: Ranges,
    parameters: GivenParameters = None,
    *,
    levels: Levels = 101,
    **solver: Unpack[SolverKeywords],
) -> xr.Dataset:
    """R0 over every combination of two parameters, such as `dict(cleaning=(0, 1), sharing_rate=(0, 400))`.

    `levels` is a count for both or, by name, a count or a list of values. The result has `R0` and `status`, with a
    dimension for each parameter. A point that breaks a constraint is not run, and holds NaN.
    """
    options, space = read_options(solver), read_plane(space)
    require_model(model)
    space = design_domain(space, model, parameters).space
    design = full_grid(space, levels, model=model, parameters=parameters)
    reproduction_number.check(model, options)
    inputs = read_inputs(model, override(parameters, design, model), constrained=False)
    runs = reproduction_number.values(inputs, options)
    reproduction_number.report_faults(inputs, runs.values, options)
    # The design leaves out what breaks a constraint, which may be every point of a level.
    given = grid_axes(design_domain(space, model, parameters), levels, "hj.r0_grid")
    axes = [np.unique(given[key]) for key in space.names]
    places = tuple(np.searchsorted(axis, inputs.varied[key]) for key, axis in zip(space.names, axes, strict=True))
    shape = tuple(map(len, axes))
    values, status = np.full(shape, np.nan), np.full(shape, Status.NOT_RUN, np.int8)
    values[places], status[places] = runs.values["R0"], runs.status
    return xr.Dataset(
        dict(R0=(space.names, values), status=(space.names, status)),
        {key: (key, axis, unit_attributes(model, key)) for key, axis in zip(space.names, axes, strict=True)},
        dict(model=model.name, **attributes(options, runs)),
    )


def read_plane(space: Ranges) -> Space:
    space = Space(space)
    if len(space.names) != 2:
        raise InputError(f"a grid of R0 needs exactly two parameters, each with (low, high), not {len(space.names)}")
    return space


def _scan_nodes(scan: _Scan, low: float, high: float, default: float) -> np.ndarray:
    """They depend on the model alone, so that a sample's result does not depend on its neighbours."""
    anchor = low if math.isfinite(low) else high if math.isfinite(high) else 0.0
    steps = (abs(default - anchor) or 1.0) * scan.ladder
    if math.isfinite(high - low):
        even = low + (high - low) * scan.shares
        close = anchor + steps[(steps < (high - low) / 32) & (abs(default - anchor) < (high - low) / 32)]
        return np.unique([low, *close, *even, high])
    nodes = np.unique([anchor, *(anchor - steps), *(anchor + steps)])
    return nodes[(nodes >= low) & (nodes <= high)]


def _with_own_values(common: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Each sample's own value takes the place of a node, since the constraints hold there however narrow they are."""
    nodes, rows = np.tile(common, (len(own), 1)), np.flatnonzero((own > common[0]) & (own < common[-1]))
    nearest = np.searchsorted((common[:-1] + common[1:]) / 2, own[rows])
    nodes[rows, np.clip(nearest, 1, len(common) - 2)] = own[rows]
    return nodes
