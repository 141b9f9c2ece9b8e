"""`hj.r0`, and R0 with its derivatives for the batches of every analysis."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.engine.options import Options
from hivjax.engine.problem import Runs, Status
from hivjax.errors import InputError, listing, warn
from hivjax.model.elements import value_of
from hivjax.model.inputs import (
    Inputs,
    bind,
    constraint_margins,
    current_values,
    is_traced,
    map_samples,
    read_inputs,
    shape_of,
)
from hivjax.model.model import Model, cached
from hivjax.model.per_model import per_model
from hivjax.model.types import Batch, Changes, GivenParameters, States
from hivjax.model.values import OFFSET, split_element
from hivjax.reproduction.batches import REST, run_batch
from hivjax.reproduction.consistency import disagreeing_state, rests_at_disease_free, transmits
from hivjax.reproduction.dependence import dependence
from hivjax.reproduction.disease_free import require_infected
from hivjax.reproduction.faults import Fault, explain, status_of
from hivjax.reproduction.infection_sources import nearby_parameters
from hivjax.reproduction.linearisation import generation_structure, r0_and_fault
from hivjax.reproduction.periodic import periodic_r0
from hivjax.reproduction.routes import is_sparse, require_dense
from hivjax.reproduction.time_dependence import autonomous, averaged, periodic

_SAMPLES_FOR_KINKS = 64  # an exact tie comes from the model's form, and so is in every sample
_NUDGE = 1e-8


def r0(
    model: Model, parameters: GivenParameters = None, *, at: float | None = None, period: float | None = None
) -> jax.Array:
    """The basic reproduction number, from the next-generation matrix: a JAX scalar, or one per sample.

    Args:
        at: for a model that changes over time, the time at which its rates are frozen.
        period: for a seasonal model, the time after which its rates repeat. With `at`, schedules are held at that time.

    It works under `jit`, `vmap`, `grad`, `jacfwd` and, without `period`, `hessian`. Where R0 is not defined, a single
    call raises InputError with the reason, a batch holds NaN and warns once, and a traced call gives NaN.
    """
    inputs, options = read_inputs(model, parameters), Options(at=at, period=period)
    if is_traced(inputs.changes):
        check(model, options)
        return map_samples(lambda changes: traced(model, changes, options)[0], inputs)
    require_structure(model, options)
    found = values(inputs, options).values
    report_faults(inputs, found, options)
    return jax.device_put(found["R0"] if inputs.size else found["R0"][0])


def require_structure(model: Model, options: Options) -> None:
    """The faults that no value of a parameter can mend."""
    require_infected(model)
    if model.new_infections is None:
        raise InputError(
            f"{model.name} does not say which flows are new infections; give Model new_infections=, a function of "
            f"(t, y, p) that returns their rate into each infected state, such as dict({model.infected[0]}=...)"
        )
    if options.period is None:
        is_sparse(autonomous(model, options), options)
    else:
        require_dense(model, "period=", "merge some groups, or give at= to freeze the rates")
        periodic_r0.require_small(periodic(model, options))


def check(model: Model, options: Options) -> None:
    """Also refuses a model that has no R0 at its defaults nor anywhere near them, and warns of one that is in doubt."""
    require_structure(model, options)
    steady, when = _with_constant_rates(model, options), Options(at=options.at, period=options.period)
    near = cached(steady, "R0 nearby", lambda: _near_defaults(model, when))
    if near["fault"].all():
        raise InputError(f"{model.name} has no R0: {explain(model, near['fault'][0])}")
    if model.disease_free is None and not (near["R0"] > 0).any() and transmits(steady):
        raise InputError(
            f"{model.name} has an R0 of 0 whatever its parameters: nobody is left to infect once the uninfected states "
            "settle, as in a cohort with deaths and no births; supply the state at which to judge an outbreak, "
            "as in Model(..., disease_free=dict(S=1000.0))"
        )
    _warn_of_doubts(model, options)


def report_faults(inputs: Inputs, found: Batch, options: Options) -> None:
    """Raise for a single run without R0, and warn of those in a batch. `found` has each sample's "R0" and "fault"."""
    model, faults = inputs.model, found["fault"]
    if (failed := np.flatnonzero(faults)).size and inputs.size is None:
        raise InputError(
            f"{model.name} has no R0{' at these parameters' if inputs.fixed else ''}: {explain(model, faults[0])}"
        )
    if failed.size == faults.size or not found["R0"].any():
        check(model, options)
    else:
        _warn_of_doubts(model, options)
    if failed.size:
        first = failed[0]
        place = ", ".join(f"{key} = {value[first]:.4g}" for key, value in inputs.varied.items() if value.ndim == 1)
        warn(
            f"{failed.size:,} of {faults.size:,} samples have no R0 and hold NaN. "
            f"In the first, sample {first}{f' ({place[:200]})' if place else ''}, {explain(model, faults[first])}"
        )


def is_large(model: Model, options: Options) -> bool:
    """Whether its R0 takes the sparse route."""
    return options.period is None and is_sparse(autonomous(model, options), options)


def values(inputs: Inputs, options: Options) -> Runs:
    """By sample: "R0", its "fault", and the least "margin" of the model's constraints."""
    if options.period is not None:
        return periodic_r0.evaluate(inputs, (), options)
    inputs = dataclasses.replace(inputs, model=autonomous(inputs.model, options))
    if is_sparse(inputs.model, options):
        from hivjax.reproduction.sparse import sparse_r0  # here, since SciPy's sparse matrices are slow to import

        return sparse_r0.evaluate(inputs, None, options)
    model, scalars = inputs.model, generation_structure(inputs.model).unrolls

    def compute(changes: States) -> States:
        p = bind(model, changes)
        value, fault = r0_and_fault(model, p, scalars, changes.get(REST))
        margins = [1.0, *constraint_margins(model, p).values()]
        return dict(R0=value, fault=fault, margin=jnp.min(jnp.array(margins)))

    return run_batch(inputs, "R0", compute, options, scalars)


def gradients(inputs: Inputs, keys: tuple[str, ...], options: Options) -> tuple[Runs, np.ndarray]:
    """R0, and its derivatives as [sample, key], from one reverse pass."""
    if options.period is not None:
        runs = periodic_r0.evaluate(inputs, keys, options)
        runs.status[(runs.status == 0) & ~np.isfinite(runs.values["slopes"]).all(axis=1)] = Status.NOT_FINITE
        runs.values["R0"][runs.status != 0] = np.nan
        return runs, runs.values.pop("slopes")
    inputs = dataclasses.replace(inputs, model=autonomous(inputs.model, options))
    if is_sparse(inputs.model, options):
        from hivjax.reproduction.sparse import sparse_r0

        runs = sparse_r0.evaluate(inputs, keys, options)
        return runs, runs.values.pop("slopes")
    model, scalars = inputs.model, generation_structure(inputs.model).short
    names = dict.fromkeys(split_element(key)[0] for key in keys)

    def moved(offsets: States, changes: States) -> tuple[jax.Array, jax.Array]:
        p = bind(model, changes | {OFFSET + name: offsets[name] for name in names})
        return r0_and_fault(model, p, scalars, changes.get(REST))

    def compute(changes: States) -> States:
        offsets = {name: jnp.zeros(shape_of(model, name)) for name in names}
        (value, fault), slopes = jax.value_and_grad(moved, has_aux=True)(offsets, changes)
        stacked = jnp.array([value_of(model, slopes, key) for key in keys], float)
        fault = jnp.where((fault == 0) & ~jnp.isfinite(stacked.sum()), float(Fault.NOT_FINITE), fault)
        value, stacked = (jnp.where(fault == 0, part, jnp.nan) for part in (value, stacked))
        return dict(R0=value, fault=fault, slopes=stacked)

    runs = run_batch(inputs, ("R0 gradient", keys), compute, options, scalars)
    return runs, runs.values.pop("slopes")


def warn_of_kinks(inputs: Inputs, keys: Sequence[str], r0: np.ndarray, slopes: np.ndarray, options: Options) -> None:
    """Where R0's derivatives [sample, key] jump at the least change in the parameters, as when two groups tie."""
    rows, random = slice(8 if is_large(inputs.model, options) else _SAMPLES_FOR_KINKS), np.random.default_rng(0)
    here = Inputs(inputs.model, inputs.fixed, {key: value[rows] for key, value in inputs.varied.items()})
    known, points = {**inputs.model.parameters, **here.changes}, current_values(here, keys)
    names = [name for name in known if name in keys or any(name == split_element(key)[0] for key in keys)]
    shifts = {name: _NUDGE * random.uniform(0.1, 1, shape_of(inputs.model, name)) for name in names}
    moved = here.changes | {name: known[name] * (1 - shift) for name, shift in shifts.items()}
    varied = {key: moved.pop(key) for key in here.varied}
    runs, beside = gradients(Inputs(inputs.model, moved, varied), tuple(keys), options)
    continuous = np.abs(runs.values["R0"][:, None] - r0[rows, None]) <= 1e3 * _NUDGE * r0[rows, None]
    jumps = (continuous & (np.abs((beside - slopes[rows]) * points) > 1e-2 * r0[rows, None])).any(axis=0)
    if jumps.any():
        warn(
            f"R0 has a kink in {listing(map(repr, np.array(keys)[jumps].tolist()))}, as where two groups tie for the "
            "largest reproduction number: a rise and a fall have different effects, and neither need be the one given. "
            "Move a parameter slightly to either side."
        )


def traced(model: Model, changes: Changes, options: Options) -> tuple[jax.Array, jax.Array]:
    """R0 and the status of one run, in pure JAX. It is traced once, however often a caller differentiates it."""
    if options.period is not None:
        value, fault = periodic_r0.traced(model, changes, options)
        return value, status_of(jnp, fault)
    model = autonomous(model, options)

    def compute(changes: States) -> tuple[jax.Array, jax.Array]:
        value, fault = r0_and_fault(model, bind(model, changes), generation_structure(model).fuses)
        return value, status_of(jnp, fault)

    def dense(changes: States) -> jax.Array:
        require_dense(model, "a second derivative of R0", "take differences of its gradient")
        return compute(changes)[0]

    if is_sparse(model, options):
        from hivjax.reproduction.sparse import sparse_r0

        value, fault = sparse_r0.traced(model, changes, options, dense)
        return value, status_of(jnp, fault)
    return cached(model, "traced R0", lambda: jax.jit(compute))(dict(changes))


def _near_defaults(model: Model, options: Options) -> Batch:
    """The defaults alone spare a large model the code for array parameters that vary, if they have an R0."""
    if is_large(model, options) and (found := values(Inputs(model, {}, {}), options).values)["R0"][0] > 0:
        return found
    return values(Inputs(model, {}, nearby_parameters(model)), options).values


def _with_constant_rates(model: Model, options: Options) -> Model:
    return autonomous(model, options) if options.period is None else averaged(model, options)


def _warn_of_doubts(model: Model, options: Options) -> None:
    """Of declarations that disagree with the rates."""
    steady = _with_constant_rates(model, options)
    if state := disagreeing_state(steady):
        warn(
            f"new_infections of {model.name} disagrees with the infections that its rates add to {state!r}, so R0 is "
            "wrong, although it crosses 1 in the right place. Compute the term once, and use it in both."
        )
    # A seasonal disease-free state only starts from the one that is given.
    is_used = options.period is None or not dependence(periodic(model, options)).seasonal
    if is_used and (stale := _stale_disease_free(steady)):
        warn(
            f"The disease_free of {model.name} is not where its uninfected states settle. {stale} Leave disease_free "
            "out, or make it a function of the parameters, unless you mean to judge an outbreak at that state."
        )


@per_model
def _stale_disease_free(model: Model) -> str:
    """How R0 differs between a given state and the one that the rates lead to. Empty if it does not."""
    if model.disease_free is None or rests_at_disease_free(model):
        return ""
    near = nearby_parameters(model)
    given, settled = (
        values(Inputs(it, {}, near), Options()).values["R0"] for it in (model, model.replace(disease_free=None))
    )
    for row in np.flatnonzero((settled > 0) & (np.abs(given - settled) > 1e-3 * given)):
        return f"{'Near' if row else 'At'} the defaults R0 is {given[row]:.4g} with it, {settled[row]:.4g} without."
    return ""
