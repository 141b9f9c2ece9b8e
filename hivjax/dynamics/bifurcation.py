"""`hj.bifurcation`: every branch of equilibria as one parameter moves."""

import dataclasses
from typing import Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from hivjax.dynamics import timeless_outputs
from hivjax.dynamics.centre_manifold import crossing
from hivjax.dynamics.continuation import Curve, distance_to_path
from hivjax.dynamics.equilibria import describe, endemic_roots, joined, read_single, search_attributes
from hivjax.dynamics.roots.conservation import same_laws
from hivjax.dynamics.roots.multistart import Multistart, searches
from hivjax.dynamics.roots.vector_field import VectorField
from hivjax.engine.options import Options, SolverKeywords, read_options
from hivjax.engine.result_attributes import unit_attributes, with_labels
from hivjax.errors import InputError, require_memory, warn, whole_number
from hivjax.model.inputs import Inputs, override, require_model, scalar_key
from hivjax.model.model import Model
from hivjax.model.state_vector import StateVector
from hivjax.model.types import Batch, GivenParameters
from hivjax.reproduction.root_finding import find_zeros
from hivjax.reproduction.thresholds import read_bounds

MAX_LEVELS = 5000

# Where branches are sought, as shares of the bounds. The ends are left out: a rate of zero is a special case.
_SEED_PLACES = np.array([0.503, 0.002, 0.02, 0.127, 0.251, 0.379, 0.631, 0.757, 0.877, 0.998])
_STARTS = 128
_MAX_BRANCHES = 64
_ON_BRANCH = 0.03  # of a step
_NEUTRAL = 1e-13  # of the typical rate of invasion

Branch = tuple[np.ndarray, np.ndarray, np.ndarray]  # states, values of the parameter, and which points are folds


def bifurcation(
    model: Model,
    name: str,
    bounds: ArrayLike,
    parameters: GivenParameters = None,
    *,
    levels: int = 100,
    seed: int = 0,
    **solver: Unpack[SolverKeywords],
) -> xr.Dataset:
    """The non-negative equilibria as the parameter `name` moves over `bounds`, by continuation through folds.

    Along the dimension `point`, with the coordinates `name` and `branch`, are the variables of `hj.equilibria`, `fold`
    and `R0`. Along `crossing`, for each value at which R0 = 1, are `critical_value`, the Castillo-Chavez–Song
    `coefficient_a` and `coefficient_b`, and `direction`. A branch that spans the bounds has at least `levels` points.
    """
    family = read_family(model, name, bounds, parameters, read_options(solver))
    levels, seed = whole_number("levels", levels, 10), whole_number("seed", seed, 0)
    if levels > MAX_LEVELS:
        raise InputError(f"levels must be at most {MAX_LEVELS:,}, not {levels:,}")
    jacobians = 8.0 * 16 * (levels + 200) * StateVector.of(model).size ** 2  # of a few branches, with working copies
    require_memory(jacobians, f"a diagram of {levels:,} levels", "use fewer levels")
    with np.errstate(all="ignore"):
        grid = np.linspace(*family.bounds, levels)
        critical = _critical_values(family, np.union1d(grid, family.across(np.geomspace(1e-9, 1, 200))))
        values = np.union1d(grid, critical)
        healthy = family.at(values).disease_free()
        exists = np.isfinite(healthy).all(axis=1)
        branches = [(healthy[exists], values[exists], np.zeros(exists.sum(), bool))] if exists.any() else []
        branches += _endemic_branches(family, critical, 1 / levels, seed)
        if not branches:
            raise InputError(
                f"no non-negative equilibrium of {model.name} was found for {name} in {list(family.bounds)}"
            )
        y, values, folds = map(np.concatenate, zip(*branches, strict=True))
        field = family.at(values)
        search = dataclasses.replace(family.search(family.across(0.503)).select(np.zeros(len(y), int)), field=field)
        variables = describe(search, y, "point")
        crossings = [
            crossing(family.search(value), family.fixed | {family.key: value}, family.key) for value in critical
        ]
    # At a fold or a crossing the leading eigenvalue can be zero, and its computed sign is round-off.
    variables["stable"].values[folds | (np.isin(values, critical) & variables["disease_free"].values)] = False
    coordinate = xr.Variable("point", values, unit_attributes(model, family.key))
    variables = joined(
        joined(variables, **{family.key: coordinate}),
        branch=xr.Variable("point", np.repeat(np.arange(len(branches)), [len(branch[1]) for branch in branches])),
        fold=xr.Variable("point", folds),
        critical_value=xr.Variable("crossing", critical, coordinate.attrs),
        coefficient_a=xr.Variable("crossing", np.array([found.a for found in crossings], float)),
        coefficient_b=xr.Variable("crossing", np.array([found.b for found in crossings], float)),
        direction=xr.Variable("crossing", np.array([found.direction for found in crossings], str)),
    )
    if model.infected and model.new_infections and exists.any():
        variables["R0"] = xr.Variable("point", _reproduction_numbers(family, values))
    attributes = search_attributes(field, seed) | dict(parameter=family.key)
    return with_labels(xr.Dataset(variables, attrs=attributes), model).set_coords([family.key, "branch"])


@dataclasses.dataclass(frozen=True)
class Family:
    """A model with one parameter free."""

    model: Model
    key: str
    bounds: tuple[float, float]
    fixed: Batch
    options: Options

    def across(self, shares: float | np.ndarray) -> np.ndarray:
        return np.asarray(self.bounds[0] * (1 - shares) + self.bounds[1] * shares)

    def inputs(self, values: ArrayLike) -> Inputs:
        return Inputs(self.model, self.fixed, {self.key: np.atleast_1d(values)})

    def at(self, values: ArrayLike) -> VectorField:
        return VectorField.of(self.inputs(values), self.options)

    def search(self, value: ArrayLike) -> Multistart:
        search = next(searches(self.at(value)))[1]
        return search.resized(search.field.disease_free().sum(axis=1))


def read_family(model: Model, name: str, bounds: ArrayLike, parameters: GivenParameters, options: Options) -> Family:
    require_model(model)
    key, limits = scalar_key(model, name), read_bounds(bounds)
    for end in limits:
        inputs = read_single(model, override(parameters, {key: end}, model), "bifurcation", options)
    fixed = {other: value for other, value in inputs.fixed.items() if other != key}
    return Family(inputs.model, key, (float(limits[0]), float(limits[1])), fixed, options)


def _critical_values(family: Family, grid: np.ndarray) -> np.ndarray:
    """Where infection starts or ceases to grow at the disease-free state, which is where R0 = 1."""
    if not family.model.infected:
        return np.zeros(0)
    rates = family.at(grid).invasion_rate()
    if not (sizes := np.abs(rates[np.abs(rates) > 0])).size:
        return np.zeros(0)
    # A state that is never left also has a rate of zero, so only a change of sign counts.
    scale = np.median(sizes)
    kept = ~(np.abs(rates) <= _NEUTRAL * scale)
    zeros = find_zeros(
        lambda values, _: family.at(values).invasion_rate() / scale, grid[None, kept], rates[None, kept] / scale
    )
    return np.sort(zeros[1])


def _endemic_branches(family: Family, critical: np.ndarray, step: float, seed: int) -> list[Branch]:
    places = np.concatenate([family.across(_SEED_PLACES), 0.99 * critical, 1.01 * critical])
    seeds, sizes, laws = [], [], family.search(places[0]).laws
    for value in places[(places > family.bounds[0]) & (places < family.bounds[1])]:
        search = family.search(value)
        if not same_laws(search.laws, laws):
            raise InputError(
                f"what {family.model.name} conserves changes with {family.key!r}; choose another parameter, "
                "or write the model without the state that the total determines"
            )
        roots, continuum = endemic_roots(search, _STARTS, seed)
        if continuum:
            raise InputError(f"the equilibria of {family.model.name} form a continuum, so it has no branches to follow")
        seeds += [(root, value) for root in roots]
        sizes += [*roots, search.field.disease_free()[0]]
    if not seeds:
        return []
    scale = np.fmax.reduce(np.abs(sizes), axis=0)
    traced: list[tuple[Curve, np.ndarray, np.ndarray]] = []
    for root, value in seeds:
        active = (root > 0) | (laws.pinned[0] & ~laws.accumulates[0]) if laws else root > 0
        curve = Curve(family.at, family.bounds, laws, active, np.where(scale > 0, scale, 1.0))
        point = curve.point(root, value)
        near = (distance_to_path(point, path) for other, path, _ in traced if (other.active == active).all())
        if min(near, default=np.inf) < _ON_BRANCH * step:
            continue
        if len(traced) == _MAX_BRANCHES:
            warn(f"{family.model.name} has more than {_MAX_BRANCHES} endemic branches; the rest are left out")
            break
        path, folds, complete = curve.follow(point, step)
        if not complete:
            first, last = curve.unpack(path)[1][[0, -1]]
            warn(f"a branch from {family.key} = {first:.6g} to {last:.6g} stops short; the rates may have a kink")
        traced.append((curve, path, folds))
    return [(*curve.unpack(path), folds) for curve, path, folds in traced]


def _reproduction_numbers(family: Family, values: np.ndarray) -> np.ndarray:
    try:
        timeless_outputs.check(family.model, ("R0",), family.options)
        return timeless_outputs.evaluate(family.inputs(values), ("R0",), family.options).values["R0"]
    except InputError as error:
        warn(f"R0 is NaN in this diagram, because {error}")
        return np.full(len(values), np.nan)
