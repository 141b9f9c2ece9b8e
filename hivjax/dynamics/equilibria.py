"""`hj.equilibria`: the disease-free state and the endemic ones, with their stability."""

from collections.abc import Mapping
from typing import NamedTuple, Unpack

import numpy as np
import xarray as xr

from hivjax.dynamics.roots.conservation import still_counting
from hivjax.dynamics.roots.multistart import EVERY_LEVEL, Multistart, same_root, searches
from hivjax.dynamics.roots.small_matrices import ROUND_OFF, eigenvalues
from hivjax.dynamics.roots.vector_field import VectorField, require_searchable
from hivjax.engine.options import Options, SolverKeywords, read_options
from hivjax.engine.result_attributes import attributes, unit_attributes, with_labels
from hivjax.errors import InputError, require_memory, warn, whole_number
from hivjax.model.inputs import Inputs, is_traced, read_inputs
from hivjax.model.model import Model, axes_of
from hivjax.model.types import GivenParameters
from hivjax.reproduction.time_dependence import autonomous, warn_of_events_left_out

MAX_STARTS = 100_000

_SINGULAR = 1e-11  # of the largest eigenvalue
_MOST_SINGULAR = 4  # more singular roots than this are points of a continuum


class Spectrum(NamedTuple):
    eigenvalues: np.ndarray  # [equilibrium, eigenvalue], leading first; NaN where one has fewer than another
    stable: np.ndarray
    isolated: np.ndarray


def equilibria(
    model: Model,
    parameters: GivenParameters = None,
    *,
    starts: int = 512,
    seed: int = 0,
    **solver: Unpack[SolverKeywords],
) -> xr.Dataset:
    """The disease-free state and the non-negative endemic equilibria, by Newton's method from `starts` points.

    Returns a Dataset with the dimension `equilibrium`, least infection first: the states and outputs, `stable`,
    `growth_rate` (the largest real part of an eigenvalue), `eigenvalues`, `disease_free` and `isolated`.
    Conserved totals keep their starting values, and their zero eigenvalues are left out. A state that only
    accumulates, such as cumulative cases, is NaN unless it stands still at the disease-free state.
    """
    options = read_options(solver)
    field = VectorField.of(read_single(model, parameters, "equilibria", options), options)
    starts, seed = whole_number("starts", starts), whole_number("seed", seed, 0)
    if starts > MAX_STARTS:
        raise InputError(f"starts must be at most {MAX_STARTS:,}, not {starts:,}")
    count = field.states.size
    require_memory(8.0 * starts * count * (count + 8), f"a search from {starts:,} starts", "use fewer starts")
    with np.errstate(all="ignore"):
        search = next(searches(field))[1]
        healthy = field.disease_free()
        roots, continuum = endemic_roots(search.resized(healthy.sum(axis=1)), starts, seed)
        y = np.concatenate([healthy[np.isfinite(healthy).all(axis=1)], roots])
        if not len(y):
            raise InputError(
                f"no non-negative equilibrium of {model.name} was found at these parameters; "
                "its states may grow without bound, or the search may need more starts"
            )
        variables = describe(search.select(np.zeros(len(y), int)), y, "equilibrium")
    if model.infected and np.isnan(healthy).any():
        if model.disease_free is not None:
            warn(f"the disease_free of {model.name} is not an equilibrium at these parameters, so it is not listed")
        elif np.isnan(field.without_infection()).any():
            warn(
                f"the uninfected states of {model.name} do not settle, so no disease-free state is listed; "
                "if it has one, give it to Model as disease_free="
            )
    if continuum:
        warn(f"the equilibria of {model.name} form a continuum, of which only a few are listed (see `isolated`)")
    elif not model.infected and not variables["isolated"].values.all():
        warn(
            f"an equilibrium of {model.name} has a zero eigenvalue, and may lie on a line of them that is not listed; "
            "give Model infected=[...] to get its disease-free state"
        )
    return with_labels(xr.Dataset(variables, attrs=search_attributes(field, seed) | dict(starts=starts)), model)


def read_single(model: Model, parameters: GivenParameters, call: str, options: Options) -> Inputs:
    """One set of parameters, with the model whose equilibria are meant: this one, or this one frozen at a time."""
    inputs = read_inputs(model, parameters)
    if inputs.size is not None:
        raise InputError(
            f"{call} takes one set of parameters, but {next(iter(inputs.varied))!r} is a batch; "
            "for many endemic states use hj.simulate(model, parameters=..., outputs=['endemic.<name>'])"
        )
    if is_traced(inputs.changes):
        raise InputError(f"JAX cannot trace {call}; use hj.solve(model, parameters=..., outputs=['endemic.<name>'])")
    require_searchable(model)
    steady = autonomous(model, options)
    warn_of_events_left_out(model)
    return Inputs(steady, inputs.fixed, {})


def search_attributes(field: VectorField, seed: int) -> dict[str, object]:
    """`headline` stands for the amount of infection. Readers sum an array, which prevalences by group cannot be."""
    model = field.model
    overall = "prevalence" in model.outputs and model.shapes["prevalence"] == ()
    headline = "prevalence" if overall else (*model.infected, *model.states)[0]
    return dict(model=model.name, **attributes(field.options, field.provenance(), seed), headline=headline)


def endemic_roots(search: Multistart, starts: int, seed: int) -> tuple[np.ndarray, bool]:
    """The distinct roots of one sample, least infection first, and whether a continuum of them was cut short."""
    reached = search.roots(np.concatenate([search.ladder(EVERY_LEVEL), search.scatter(starts, seed)]))[:, 0]
    roots = distinct(reached)
    if not len(roots) and search.field.model.infected and not search.stable(search.field.disease_free(), _SINGULAR)[0]:
        roots = distinct(search.roots(search.settled())[:, 0])
    if not len(roots):
        return roots, False
    each = search.select(np.zeros(len(roots), int))
    sizes = np.abs(eigenvalues(each.jacobian(roots)))
    kept, singular = each.attainable(roots), sizes.min(axis=1) <= _SINGULAR * sizes.max(axis=1)
    if continuum := (members := np.flatnonzero(kept & singular)).size > _MOST_SINGULAR:
        kept[members[1:-1]] = False
    roots = roots[kept]
    return roots[np.argsort(roots[:, search.infected].sum(axis=1), kind="stable")], continuum


def distinct(roots: np.ndarray) -> np.ndarray:
    roots, kept = roots[np.isfinite(roots).all(axis=1)], []
    while len(roots):
        kept.append(roots[0])
        roots = roots[~same_root(roots, roots[0])]
    return np.array(kept).reshape(-1, roots.shape[1])


def spectrum(search: Multistart, y: np.ndarray) -> Spectrum:
    """Eigenvalues of the full Jacobian, less the zeros of totals, accumulators and lines of disease-free states."""
    infected, jacobians = search.field.infected, search.jacobian(y)
    free = ~search.laws.pinned if search.laws else np.ones(y.shape, bool)
    values, isolated = np.full((len(y), max(free.sum(axis=1).max(), 1)), np.nan, complex), np.ones(len(y), bool)
    for i, jacobian in enumerate(jacobians):
        # Without infection the Jacobian is block triangular, and the two blocks' zeros mean different things.
        healthy = infected.any() and not y[i, infected].any() and not jacobian[np.ix_(infected, ~infected)].any()
        blocks = (free[i] & infected, free[i] & ~infected) if healthy else (free[i], free[i] & False)
        first, second = (eigenvalues(jacobian[np.ix_(block, block)][None])[0] for block in blocks)
        largest = np.abs([0, *first, *second]).max()
        own = np.sort([*first, *second[~(np.abs(second) <= ROUND_OFF * largest)]])[::-1]
        values[i, : len(own)] = own
        isolated[i] = not (np.abs(second if healthy else first) <= ROUND_OFF * largest).any()
    largest = np.fmax.reduce(np.abs(values), axis=1)
    values.real[np.abs(values.real) <= ROUND_OFF * largest[:, None]] = 0
    return Spectrum(values, values[:, 0].real < 0, isolated)


def describe(search: Multistart, y: np.ndarray, dim: str) -> dict[str, xr.Variable]:
    """The variables of a result about the equilibria `y`, one for each sample of `search`."""
    model, found = search.field.model, spectrum(search, y)
    disease_free = (y[:, search.infected].sum(axis=1) == 0) & bool(model.infected)
    if search.laws:
        y = np.where(still_counting(search.field, y, search.laws.accumulates, disease_free), np.nan, y)
    per_time = dict(units=f"per {model.time_unit}") if model.time_unit else {}
    return joined(
        labelled(model, search.field.values(y), dim),
        stable=xr.Variable(dim, found.stable),
        growth_rate=xr.Variable(dim, found.eigenvalues[:, 0].real, per_time),
        eigenvalues=xr.Variable((dim, "eigenvalue"), found.eigenvalues, per_time),
        disease_free=xr.Variable(dim, disease_free),
        isolated=xr.Variable(dim, found.isolated),
    )


def labelled(model: Model, values: Mapping[str, np.ndarray], *dims: str, prefix: str = "") -> dict[str, xr.Variable]:
    """States or outputs as variables with `dims` before their own axes."""
    return {
        prefix + name: xr.Variable((*dims, *axes_of(model, name)), np.array(value), unit_attributes(model, name))
        for name, value in values.items()
    }


def joined(variables: dict[str, xr.Variable], **own: xr.Variable) -> dict[str, xr.Variable]:
    """`variables`, which have the modeller's names, with a result's own."""
    for name in {*own, *(dim for variable in own.values() for dim in variable.dims)} & set(variables):
        raise InputError(f"this result uses the name {name!r}; give that state, parameter or output another name")
    return variables | own
