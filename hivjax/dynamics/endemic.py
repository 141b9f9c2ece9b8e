"""The endemic state as an output: the stable equilibrium with most infection, or else the disease-free state."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.compiler.loops.blocks import FEWEST_MEMBERS
from hivjax.dynamics.implicit_derivatives import differentiable_values, guarded, slopes_of
from hivjax.dynamics.roots.conservation import Laws, still_counting
from hivjax.dynamics.roots.multistart import EVERY_LEVEL, Multistart, infection_groups, same_root, searches
from hivjax.dynamics.roots.vector_field import MAX_STATES, VectorField, several_stable
from hivjax.engine.callback import call_on_host
from hivjax.engine.options import Options
from hivjax.engine.problem import Runs, Status
from hivjax.errors import InputError
from hivjax.model.inputs import Inputs, bind
from hivjax.model.model import Model, defaults
from hivjax.model.per_model import per_model
from hivjax.model.state_vector import StateVector
from hivjax.model.types import Batch, Changes, States
from hivjax.progress import progress
from hivjax.reproduction.infection_sources import nearby_parameters
from hivjax.reproduction.time_dependence import autonomous

ENDEMIC = "endemic."

# Levels of infection to start from if the first root is in doubt, as multiples of the population.
_MORE_LEVELS = np.array([2.0, 0.5, 0.25, 0.1, 0.02, 3e-3, 1e-4])
_FAR_LEVELS = np.array([1e8, 1e5, 1e3, 30])
_SCATTERED_STARTS = 64
_FEWEST_SPARSE, _MOST_SPARSE = 150, 50_000  # states
_NEUTRAL = 1e-10  # at R0 = 1, or on a line of disease-free states, an eigenvalue is zero up to this share


class Endemic(NamedTuple):
    """The endemic state of each sample, with what its derivatives need."""

    y: np.ndarray  # NaN where there is none, and for accumulators that go on growing
    disease_free: np.ndarray
    status: np.ndarray
    weights: np.ndarray  # of the laws of conservation; see `Laws`
    accumulates: np.ndarray


def is_sparse(model: Model, options: Options) -> bool:
    """Whether to work on products with the Jacobian. Raises InputError if the model is too large even for that."""
    if (size := StateVector.of(model).size) > _MOST_SPARSE:
        raise InputError(
            f"the endemic state is limited to {_MOST_SPARSE:,} states, and {model.name} has {size:,}; "
            "merge some groups, or run it for a long time with hj.simulate"
        )
    if size <= MAX_STATES and not (
        options.wants_simd and size >= max(_FEWEST_SPARSE, FEWEST_MEMBERS * len(model.states))
    ):
        return False
    from hivjax.reproduction.sparse.structure import structure_or_reason

    if not isinstance(found := structure_or_reason(model), str):
        return size > MAX_STATES or found.block_size >= FEWEST_MEMBERS
    if size > MAX_STATES:
        raise InputError(
            f"the endemic state of a model that cannot be compiled to loops ({found}) is limited to {MAX_STATES} "
            f"states, and {model.name} has {size:,}; merge some groups, or run it for a long time with hj.simulate"
        )
    return False


def check(model: Model, wanted: tuple[str, ...], options: Options) -> None:
    """Raise InputError if the model cannot give these quantities. Quick after the first call."""
    vector, accumulates = StateVector.of(model), {}
    if not is_sparse(model, options):
        accumulates = vector.split(laws.accumulates[0]) if (laws := _generic_laws(model)) else {}
    elif any(name.removeprefix(ENDEMIC) in model.states for name in wanted):
        from hivjax.dynamics.sparse import sparse_endemic

        accumulates = vector.split(sparse_endemic.generic_accumulators(model))
    for name in wanted:
        if np.any(accumulates.get(own := name.removeprefix(ENDEMIC), False)):
            raise InputError(
                f"{own!r} only accumulates (no rate of {model.name} depends on it), so {name!r} has no value; "
                "ask for the endemic value of an output that gives its rate"
            )


def derivatives(inputs: Inputs, wanted: tuple[str, ...], keys: tuple[str, ...], options: Options) -> tuple[Runs, Batch]:
    """Values as [sample, ...], and derivatives as [sample, ..., key] for any keys, by the implicit function theorem."""
    model = autonomous(inputs.model, options)
    inputs, names = Inputs(model, inputs.fixed, inputs.varied), {name: name.removeprefix(ENDEMIC) for name in wanted}
    if is_sparse(model, options):
        from hivjax.dynamics.sparse import sparse_endemic

        runs, slopes = sparse_endemic.derivatives(inputs, tuple(names.values()), keys, options)
        values, slopes = ({name: part[own] for name, own in names.items()} for part in (runs.values, slopes))
        return dataclasses.replace(runs, values=values), slopes
    field = VectorField.of(inputs, options)
    values = {name: np.empty((len(field), *model.shapes[own])) for name, own in names.items()}
    slopes = {name: np.empty((*value.shape, len(keys))) for name, value in values.items()}
    status, outputs = np.empty(len(field), np.int8), any(own in model.outputs for own in names.values())
    with progress("Finding endemic states", len(field)) as advance:
        for rows in field.blocks(4):
            block = field.select(rows)
            found = endemic_states(block)
            named = block.values(found.y) if outputs else field.states.split(found.y)
            finite = np.ones(len(block), bool)
            for name, own in names.items():
                values[name][rows] = named[own]
                finite &= np.isfinite(named[own]).reshape(len(block), -1).all(axis=1)
            status[rows] = np.where((found.status == 0) & ~finite, Status.NOT_FINITE, found.status)
            if keys:
                for name, slope in slopes_of(block, found._asdict(), tuple(names.values()), keys).items():
                    slopes[ENDEMIC + name][rows] = slope
            advance(len(block))
    for array in (*values.values(), *slopes.values()):
        array[status != 0] = np.nan
    return Runs(values, status, field.provenance().backend), slopes


def traced(model: Model, changes: Changes, wanted: tuple[str, ...], options: Options) -> tuple[States, jax.Array]:
    """Values and status of one run, for use under `jit`, `vmap` and `grad`. The search itself runs on the host."""
    given = {key: jnp.asarray(value, float) for key, value in (changes or defaults(model)).items()}
    if is_sparse(model, options):
        from hivjax.dynamics.sparse import sparse_endemic

        values, status = sparse_endemic.traced(model, given, tuple(name.removeprefix(ENDEMIC) for name in wanted))
    else:
        values, status = _traced_densely(model, given)
    values = {name: jnp.where(status == 0, values[name.removeprefix(ENDEMIC)], jnp.nan) for name in wanted}
    finite = jnp.array([jnp.isfinite(value).all() for value in values.values()]).all()
    return values, jnp.where((status == 0) & ~finite, jnp.int8(Status.NOT_FINITE), status)


def _traced_densely(model: Model, changes: States) -> tuple[States, jax.Array]:
    count = StateVector.of(model).size
    shapes = {key: value.shape for key, value in changes.items()}

    def on_host(changes: Batch) -> Endemic:
        first = next(iter(shapes))
        batch = changes[first].shape[: changes[first].ndim - len(shapes[first])]
        varied = {key: np.asarray(value, float).reshape(-1, *shapes[key]) for key, value in changes.items()}
        field = VectorField.of(Inputs(model, {}, varied), Options(threads=1))
        parts = zip(*(endemic_states(field.select(rows)) for rows in field.blocks(4)), strict=True)
        return Endemic(*(np.concatenate(part).reshape((*batch, *part[0].shape[1:])) for part in parts))

    kinds = ((count,), float), ((), bool), ((), np.int8), ((count, count), float), ((count,), bool)
    found = call_on_host(
        on_host,
        Endemic._make(jax.ShapeDtypeStruct(*kind) for kind in kinds),
        jax.lax.stop_gradient(changes),
    )
    values = differentiable_values(
        model, bind(model, guarded(model, changes, found._asdict())), found._asdict(), steps=2
    )
    return values, found.status


def endemic_states(field: VectorField) -> Endemic:
    count, size = field.states.size, len(field)
    y, disease_free, hard = np.empty((size, count), order="F"), np.zeros(size, bool), np.arange(size)
    weights, accumulates = np.zeros((size, count, count)), np.zeros((size, count), bool)
    with np.errstate(all="ignore"):
        # A stable root shows that nothing is conserved, so most samples of most models need no search for laws.
        if tried := _generic_laws(field.model) is None:
            y, plain = _first_root(Multistart.without_laws(field))
            hard = np.flatnonzero(~plain)
        for part, search in searches(field.select(hard)) if hard.size else ():
            rows, doubtful = hard[part], np.arange(len(part))
            if search.laws:
                weights[rows], accumulates[rows] = search.laws.weights, search.laws.accumulates
            if search.laws or not tried:
                y[rows], plain = _first_root(search)
                doubtful = np.flatnonzero(~plain)
            for block in search.field.select(doubtful).blocks(16) if doubtful.size else ():
                some = doubtful[block]
                y[rows[some]], disease_free[rows[some]] = _thoroughly(search.select(some), y[None, rows[some]])
    status = np.where(np.isnan(y[:, 0]), Status.NO_EQUILIBRIUM, Status.SUCCESS).astype(np.int8)
    if accumulates.any():
        y[still_counting(field, y, accumulates, disease_free)] = np.nan
    return Endemic(y, disease_free, status, weights, accumulates)


@per_model
def _generic_laws(model: Model) -> Laws | None:
    """Those that hold near the defaults with no parameter zero, and so presumably in every sample."""
    nearby = {name: values[1] for name, values in nearby_parameters(model).items()}
    with np.errstate(all="ignore"):
        return next(searches(VectorField.of(Inputs(model, nearby, {}), Options())))[1].laws


@per_model
def _knows_population(model: Model) -> bool:
    """Whether the states show how much infection there can be. They do not if the susceptible are N − I, in people."""
    search = Multistart.without_laws(VectorField.of(Inputs(model, {}, {}), Options()))
    return bool(model.infected) and bool(not search.infected.all() or search.capped()[0])


def _first_root(search: Multistart) -> tuple[np.ndarray, np.ndarray]:
    """The root reached from everyone infected, and whether it is plainly the answer."""
    root = search.roots(search.ladder(np.ones(1)))[0]
    infected = root.T[search.infected]
    amount, total = infected.sum(axis=0), root.sum(axis=1)
    plain = (infected > 0).all(axis=0) & (total < 4 * search.size) & _knows_population(search.field.model)
    # Where there is room for a root with more infection, a second start in that room must come back to this one.
    if (rows := np.flatnonzero(plain & ((amount < 0.4 * search.size) | (total > 1.1 * search.size)))).size:
        amount, total, size = amount[rows], total[rows], search.size[rows]
        factor = np.where(total > 1.1 * size, np.maximum(total / amount, 1.5), np.sqrt(size / amount))
        above = root[rows] * np.where(search.infected, factor[:, None], 1.0)
        plain[rows] = same_root(search.select(rows).roots(above[None])[0], root[rows])
    return root, plain & search.stable(root)


def _thoroughly(search: Multistart, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's endemic state and whether it is the disease-free one, from more starts than gave `roots`."""
    healthy, model = search.field.disease_free(), search.field.model
    search = search.resized(np.fmax(healthy.sum(axis=1), roots[0].sum(axis=1)))
    starts = search.ladder(_MORE_LEVELS)
    if (uncapped := ~search.capped()).any():
        further = search.ladder(EVERY_LEVEL if search.infected.all() else _FAR_LEVELS)
        starts = np.concatenate([starts, np.where(uncapped[:, None], further, np.nan)])
    if len(infection_groups(model)) > 1:
        starts = np.concatenate([starts, search.scatter(_SCATTERED_STARTS, seed=0)])
    roots = np.concatenate([roots, search.roots(starts)])
    best, recovers = _best_stable(search, roots), search.stable(healthy, _NEUTRAL)
    # An unstable root, or an unstable disease-free state, hints at a stable root that was missed.
    missed = np.isnan(best[:, 0]) & (~recovers | ~np.isnan(roots[:, :, 0]).all(axis=0))
    if (rows := np.flatnonzero(missed)).size:
        rest = search.select(rows)
        best[rows] = _best_stable(rest, rest.roots(rest.scatter(_SCATTERED_STARTS, seed=1)))
    if (rows := np.flatnonzero(np.isnan(best[:, 0]) & ~recovers)).size:
        rest = search.select(rows)
        best[rows] = _best_stable(rest, rest.roots(rest.settled()))
    disease_free = np.isnan(best[:, 0]) & recovers
    return np.where(disease_free[:, None], healthy, best), disease_free


def _best_stable(search: Multistart, roots: np.ndarray) -> np.ndarray:
    """Of each sample's roots, the stable one with most infection, or NaN."""
    best, ranked = np.full(roots.shape[1:], np.nan), bool(search.field.model.infected)
    infection = np.nan_to_num(roots[:, :, search.infected].sum(axis=2), nan=-1)
    while (rows := np.flatnonzero(infection.max(axis=0) >= 0)).size:
        top, part = roots[infection[:, rows].argmax(axis=0), rows], search.select(rows)
        infection[:, rows] = np.where(same_root(roots[:, rows], top), -1, infection[:, rows])
        if (good := np.flatnonzero(part.stable(top))).size:
            good = good[part.select(good).attainable(top[good])]
        if not np.isnan(best[rows[good]]).all():
            raise several_stable(search.field.model)
        best[rows[good]] = top[good]
        if ranked:
            infection[:, rows[good]] = -1
    return best
