"""What `endemic` does, for a model of large arrays: batches, their derivatives, and the same under a trace."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.dynamics.implicit_derivatives import with_slope
from hivjax.dynamics.roots.vector_field import VectorField
from hivjax.dynamics.sparse.lane_field import OUTPUT, CompiledField, LaneField
from hivjax.dynamics.sparse.search import Found, Search
from hivjax.dynamics.sparse.tangents import Equilibrium, Host
from hivjax.engine.options import Options
from hivjax.engine.problem import Runs, Status
from hivjax.interrupts import in_threads, interruptible
from hivjax.model.inputs import Inputs
from hivjax.model.model import Model, cached, defaults
from hivjax.model.per_model import per_model
from hivjax.model.types import Batch, States
from hivjax.model.values import OFFSET
from hivjax.progress import progress
from hivjax.reproduction.infection_sources import nearby_parameters


@per_model
def generic_accumulators(model: Model) -> np.ndarray:
    """Those near the defaults with no parameter zero, and so presumably in every sample."""
    nearby = {name: values[1] for name, values in nearby_parameters(model).items()}
    samples = VectorField.of(Inputs(model, nearby, {}), Options())
    with np.errstate(all="ignore"):
        return LaneField(_compiled(samples), samples.arrays, np.arange(1)).accumulators()[:, 0]


def derivatives(inputs: Inputs, names: tuple[str, ...], keys: tuple[str, ...], options: Options) -> tuple[Runs, Batch]:
    """Of states and outputs: values as [sample, ...], and derivatives as [sample, ..., key]."""
    model, samples = inputs.model, VectorField.of(inputs, options)
    compiled, size = _compiled(samples), len(samples)
    values = {name: np.empty((size, *model.shapes[name])) for name in names}
    slopes = {name: np.empty((*value.shape, len(keys))) for name, value in values.items()}
    status, width = np.empty(size, np.int8), compiled.signature.width

    @np.errstate(all="ignore")
    def compute(first: int) -> int:
        rows = np.arange(first, min(first + width, size))
        found = (search := Search(compiled, samples, rows)).run()
        finite = np.ones(width, bool)
        for name in names:
            is_state = name in model.states
            value = found.y[compiled.states.slices[name]] if is_state else search.field.function(OUTPUT + name)(found.y)
            values[name][rows] = value.T[: len(rows)].reshape(len(rows), *model.shapes[name])
            finite &= np.isfinite(value).all(axis=0)
        status[rows] = np.where((found.status == 0) & ~finite, Status.NOT_FINITE, found.status)[: len(rows)]
        if keys:
            for name, slope in _slopes(samples, rows, found, names, keys).items():
                slopes[name][rows] = slope
        return len(rows)

    with progress("Finding endemic states", size) as advance:
        advance(compute(0))  # alone, so that it compiles once
        if firsts := range(width, size, width):
            in_threads(compute, firsts, options.thread_count, advance)
    for array in (*values.values(), *slopes.values()):
        array[status != 0] = np.nan
    reason = compiled.functions.fallback
    fallback = f"part of the search for endemic states ran as array code because {reason}" if reason else ""
    return Runs(values, status, "simd", fallback=fallback), slopes


def traced(model: Model, changes: States, names: tuple[str, ...]) -> tuple[States, jax.Array]:
    """Values and status of one run. The search and the linear algebra run on the host."""
    host = Host(model, jax.lax.stop_gradient(changes))
    vector, search = (host.compiled.states.size,), functools.partial(_search, host.compiled)
    found = Found(*host.call(search, (vector, vector, (), (), ())))  # type: ignore[arg-type]

    @jax.custom_jvp
    def guarded(changes: States, found: Found) -> States:
        return changes

    @guarded.defjvp
    def with_jumps(primals: tuple[States, Found], tangents: tuple) -> tuple[States, States]:
        fixed, found = jax.lax.stop_gradient(primals)
        breaks = Equilibrium(Host(model, fixed), found).breaks_a_total(fixed)
        factors = {key: jnp.where(it, jnp.nan, 1.0) for key, it in breaks.items()}
        return jax.jvp(lambda it: jax.tree.map(with_slope, it, factors), primals[:1], tangents[:1])

    return Equilibrium(host, found).values(guarded(changes, found), names), jnp.asarray(found.status, jnp.int8)


def _compiled(samples: VectorField) -> CompiledField:
    return CompiledField.of(samples.model, samples.arrays, samples.shared)


def _search(compiled: CompiledField, arrays: Batch) -> tuple[np.ndarray, ...]:
    samples = VectorField(compiled.model, arrays, compiled.signature.shared, Options(threads=1))
    size, width = len(samples), compiled.signature.width
    vectors = (np.arange(first, min(first + width, size)) for first in range(0, size, width))
    parts = zip(*(Search(compiled, samples, rows).run() for rows in vectors), strict=True)
    return tuple(np.concatenate(part, axis=-1).T[:size] for part in parts)


def _slopes(
    samples: VectorField, rows: np.ndarray, found: Found, names: tuple[str, ...], keys: tuple[str, ...]
) -> Batch:
    """Each sample runs through code for its own kind of equilibrium, so that its neighbours do not change it."""
    model, width, usual = samples.model, len(found.status), defaults(samples.model)
    slopes = {name: np.full((len(rows), *model.shapes[name], len(keys)), np.nan) for name in names}
    lanes = samples.select(rows[np.minimum(np.arange(width), len(rows) - 1)]).arrays
    changes = {key: it for key, it in lanes.items() if key not in samples.shared or it is not usual.get(key)}
    axes = {key: None if key in samples.shared else 0 for key in changes}
    special = (found.conserves != 0) | (found.disease_free != 0) | ((found.solved == 0) & (found.y == 0)).any(axis=0)
    for singular in (False, True):
        if (chosen := np.flatnonzero(((special == singular) & (found.status == 0))[: len(rows)])).size:
            function = functools.partial(_one_sample, model, names, keys, singular)
            signature = "sparse endemic slopes", names, keys, singular, tuple(axes.items())
            mapped = cached(model, signature, functools.partial(jax.jit, jax.vmap(function, (axes, -1))))
            mine = found._replace(solved=found.solved * np.isin(np.arange(width), chosen))
            for name, slope in interruptible(functools.partial(mapped, changes, mine))().items():
                slopes[name][chosen] = np.asarray(slope)[chosen]
    return slopes


def _one_sample(
    model: Model, names: tuple[str, ...], keys: tuple[str, ...], singular: bool, changes: States, found: Found
) -> States:
    equilibrium = Equilibrium(Host(model, changes), found, singular, curved=False)
    offsets = {OFFSET + key: jnp.zeros(()) for key in keys}

    def moved(amounts: jax.Array) -> States:
        return equilibrium.values(changes | dict(zip(offsets, amounts, strict=True)), names)

    elements = sum(int(np.prod(model.shapes[name])) for name in names)
    slopes = (jax.jacrev if elements <= len(keys) else jax.jacfwd)(moved)(jnp.zeros(len(keys)))
    if not singular:
        return slopes
    breaks = equilibrium.breaks_a_total(changes | offsets)
    return {name: jnp.where(jnp.stack([breaks[key] for key in offsets]), jnp.nan, it) for name, it in slopes.items()}
