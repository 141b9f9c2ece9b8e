"""Designs without chance in them: full grids and one-at-a-time scans."""

import math
import numbers
from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from hivjax.errors import InputError, unknown_name, whole_number
from hivjax.model.inputs import check_range, current_values, override, read_inputs
from hivjax.model.model import Model
from hivjax.model.types import GivenParameters
from hivjax.model.values import START_TIME, real_array
from hivjax.sampling.domain import Columns, Domain, design_domain
from hivjax.sampling.hypercube import as_design, require_design_memory
from hivjax.sampling.labels import by_label
from hivjax.sampling.marginal import Distribution
from hivjax.sampling.space import Ranges

Levels = int | Mapping[str, ArrayLike]

MAX_LEVELS = 1_000_000


def full_grid(
    space: Ranges, levels: Levels, *, model: Model | None = None, parameters: GivenParameters = None
) -> xr.Dataset:
    """Every combination of the inputs' levels, the last input changing fastest. Usable as `parameters=`.

    `levels` is a count for all inputs or, by name, a count or a list of values. Levels are evenly spaced in
    probability: from end to end if both ends are finite, and else at the middles of equally likely strata.
    Points that break a constraint are left out, and counted in the attribute `dropped`.
    """
    domain = design_domain(space, model, parameters)
    axes = grid_axes(domain, levels, "hj.full_grid")
    size = math.prod(map(len, axes.values()))
    if size > 10**15:
        raise InputError(f"the grid has about 10^{len(str(size)) - 1} points; use fewer levels, or hj.latin_hypercube")
    require_design_memory(domain, size, copies=1 + domain.constrained)
    values, run = {}, size
    for name, axis in axes.items():
        run //= len(axis)
        values[name] = np.tile(np.repeat(axis, run), size // (run * len(axis)))
    return _feasible_part(domain, as_design(values, design="full_grid"))


def one_at_a_time(
    space: Ranges, levels: Levels, *, model: Model | None = None, parameters: GivenParameters = None
) -> xr.Dataset:
    """Each input in turn through its `levels` (as in `full_grid`), with the others at a base point.

    The base point is `parameters`, then the model's defaults, and for an input that has neither, its median.
    The coordinate `parameter` names the input that moves in each sample.
    """
    domain = design_domain(space, model, parameters)
    axes = grid_axes(domain, levels, "hj.one_at_a_time")
    moving = np.repeat(domain.names, list(map(len, axes.values())))
    require_design_memory(domain, len(moving), copies=2)
    values = {name: np.full(len(moving), base) for name, base in _base_point(domain, parameters).items()}
    for name, axis in axes.items():
        values[name][moving == name] = axis
    if "parameter" in values:
        raise InputError("this design uses the name 'parameter'; give that input another name")
    design = as_design(values, design="one_at_a_time").assign_coords(parameter=("sample", moving))
    return _feasible_part(domain, design)


def _base_point(domain: Domain, parameters: GivenParameters) -> dict[str, float]:
    given = override(parameters, {}, domain.model)
    if START_TIME in domain.space:  # a model has no default for it
        given.setdefault(START_TIME, domain.space[START_TIME].median())
    if domain.model is not None:
        point = current_values(read_inputs(domain.model, given, constrained=False), domain.names)
    else:
        base = [real_array(given.get(name, item.median()), repr(name)) for name, item in domain.space.items()]
        for name, value in zip(domain.names, base, strict=True):
            check_range(name, value)
        point = np.stack(np.broadcast_arrays(*map(np.ravel, base)), axis=1)
    if len(point) != 1:
        raise InputError("the base point needs one value for each input, not a batch; change parameters=")
    return dict(zip(domain.names, point[0], strict=True))


def grid_axes(domain: Domain, levels: object, method: str) -> Columns:
    """The levels of each input, before any constraint drops points."""
    if domain.space.correlations:
        domain.require_independent(method)
    labelled = by_label(levels)
    by_name = dict.fromkeys(domain.names, levels) if labelled is None else override({}, labelled, domain.model)
    for name in by_name:
        if name not in domain.space:
            raise InputError(f"in levels: {unknown_name('parameter', name, domain.names, 'the space')}")
    if missing := [name for name in domain.names if name not in by_name]:
        raise InputError(f"levels has nothing for {missing[0]!r}; give every input a count or a list of values")
    return {name: domain.within_range(name, _axis(name, item, by_name[name])) for name, item in domain.space.items()}


def _axis(name: str, item: Distribution, levels: object) -> np.ndarray:
    label, (low, high) = f"the levels of {name!r}", item.support()
    if not isinstance(levels, numbers.Real):
        values = real_array(levels, label)
        if values.ndim != 1 or not values.size:
            raise InputError(f"{label} must be a count or a list of values, not {levels!r:.80}")
        check_range(name, values, (low, high))
        return values
    if (count := whole_number(label, levels)) > MAX_LEVELS:
        raise InputError(f"{label} can number at most {MAX_LEVELS:,}, not {count:,}")
    bounded = math.isfinite(high - low) and count > 1 and not item.discrete
    values = item.ppf(np.linspace(0, 1, count) if bounded else (np.arange(count) + 0.5) / count)
    return np.unique(values) if item.discrete else values


def _feasible_part(domain: Domain, design: xr.Dataset) -> xr.Dataset:
    domain.warn_if_start_is_assumed()
    kept = domain.feasible({name: design[name].values for name in domain.names})
    if not kept.any():
        raise InputError("every point of the design breaks a constraint; change the ranges or the levels")
    return (design if kept.all() else design.isel(sample=kept)).assign_attrs(dropped=int((~kept).sum()))
