"""`hj.r0`, and R0 with its derivatives for the batches of every analysis."""

import dataclasses
from collections.abc import Callable, Hashable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.engine.binding import default_inputs, engine_inputs
from hivjax.engine.evaluate import BatchFunction
from hivjax.engine.options import Options
from hivjax.engine.problem import Runs, Status
from hivjax.errors import InputError, warn
from hivjax.model.elements import value_of
from hivjax.model.inputs import Inputs, bind, constraint_margins, is_traced, map_samples, read_inputs, shape_of
from hivjax.model.model import Model, cached
from hivjax.model.state_vector import StateVector, Vectors
from hivjax.model.types import Changes, GivenParameters, States
from hivjax.model.values import OFFSET, split_element
from hivjax.reproduction.disease_free import require_autonomous, require_infected
from hivjax.reproduction.infection_sources import nearby_parameters
from hivjax.reproduction.linearisation import Fault, generation_plan, r0_and_fault

MAX_STATES = 1000

_EXPLANATIONS = {
    Fault.UNSETTLED: (
        "its uninfected states do not settle at a state that the rates and totals fix (they may grow or cycle); "
        "supply the state at which to judge an outbreak, as in Model(..., disease_free=dict(S=1000.0))"
    ),
    Fault.NEW_INFECTIONS_REMAIN: (
        "its new infections do not vanish at the disease-free state; "
        "set any imported infections to zero, and check that `infected` lists every state that transmits"
    ),
    Fault.INFECTED_ARRIVE: (
        "the rates of its infected states do not vanish at the disease-free state; "
        "set any inflow of infected people to zero, and check that `infected` lists only states that carry infection"
    ),
    Fault.NOT_FINITE: (
        "its rates or their slopes are not finite at the disease-free state; "
        "look for a division by zero, and supply disease_free= if the population dies out without infection"
    ),
    Fault.MISMATCH: "new_infections returns more than its rates add to that state; use the same term in both",
    Fault.SINGULAR: (
        "its transition matrix is singular: some infected are never removed, so R0 is infinite or 0/0; "
        "if a parameter of exactly zero closes the way out, give it a tiny value such as 1e-12 to get the limit; "
        "otherwise give every infected state a way out, and leave states that only keep count out of `infected`"
    ),
    Fault.GROWING: (
        "its infected states grow even without new infections; "
        "make new_infections return every route of infection, and check for negative rates"
    ),
    Fault.NEGATIVE: (
        "its next-generation matrix has a negative entry; "
        "check the sign of new_infections, and that no parameter or disease-free state is negative"
    ),
    Fault.UNLISTED: (
        "infection arises from a state that is not in `infected`, so R0 would leave that route out; "
        "list every state that transmits or that leads back to one, such as treated people, needles or virus"
    ),
}


def r0(model: Model, parameters: GivenParameters = None) -> jax.Array:
    """The basic reproduction number, from the next-generation matrix: a JAX scalar, or one per sample.

    It works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`. Where R0 is not defined, a single call raises
    InputError with the reason, a batch holds NaN and warns once, and a traced call gives NaN.
    """
    inputs = read_inputs(model, parameters)
    if is_traced(inputs.changes):
        check(model)
        return map_samples(lambda changes: traced(model, changes)[0], inputs)
    require_structure(model)
    found = values(inputs, Options()).values
    report_faults(inputs, found["fault"])
    if not found["R0"].any():
        check(model)
    return jax.device_put(found["R0"] if inputs.size else found["R0"][0])


def require_structure(model: Model) -> None:
    """The faults that no value of a parameter can mend."""
    require_infected(model)
    if model.new_infections is None:
        raise InputError(
            f"{model.name} does not say which flows are new infections; give Model new_infections=, a function of "
            f"(t, y, p) that returns their rate into each infected state, such as dict({model.infected[0]}=...)"
        )
    if (size := StateVector.of(model).size) > MAX_STATES:
        raise InputError(f"R0 is limited to {MAX_STATES:,} states, and {model.name} has {size:,}; merge some groups")
    require_autonomous(model)


def check(model: Model) -> None:
    """Also refuses a model that has no R0 at its defaults nor anywhere near them."""
    require_structure(model)
    near = cached(model, "R0 nearby", lambda: values(Inputs(model, {}, nearby_parameters(model)), Options()).values)
    if near["fault"].all():
        raise InputError(f"{model.name} has no R0: {explain(model, near['fault'][0])}")
    if model.disease_free is None and not (near["R0"] > 0).any():
        raise InputError(
            f"{model.name} has an R0 of 0 whatever its parameters: new_infections is zero, or nobody is left to infect "
            "once the uninfected states settle, as in a cohort with deaths and no births; supply the state at which to "
            "judge an outbreak, as in Model(..., disease_free=dict(S=1000.0))"
        )


def explain(model: Model, fault: float) -> str:
    if fault == Fault.UNSETTLED and model.disease_free is not None:
        return "its disease_free gives an infected state a value other than zero; set that to zero"
    return _EXPLANATIONS[Fault(int(fault))]


def report_faults(inputs: Inputs, faults: np.ndarray) -> None:
    """Raise for a single run without R0, and warn of those in a batch."""
    if not (failed := np.flatnonzero(faults)).size:
        return
    model, reason = inputs.model, explain(inputs.model, faults[failed[0]])
    if inputs.size is None:
        raise InputError(f"{model.name} has no R0{' at these parameters' if inputs.fixed else ''}: {reason}")
    if failed.size == faults.size:
        check(model)
    place = ", ".join(f"{key} = {value[failed[0]]:.4g}" for key, value in inputs.varied.items() if value.ndim == 1)
    warn(
        f"{failed.size:,} of {faults.size:,} samples have no R0 and hold NaN. "
        f"In the first, sample {failed[0]}{f' ({place[:200]})' if place else ''}, {reason}"
    )


def values(inputs: Inputs, options: Options) -> Runs:
    """By sample: "R0", its "fault", and the least "margin" of the model's constraints."""
    model, scalars = inputs.model, generation_plan(inputs.model).unrolls

    def compute(changes: States) -> States:
        p = bind(model, changes)
        (value, fault), margins = r0_and_fault(model, p, scalars), [1.0, *constraint_margins(model, p).values()]
        return dict(R0=value, fault=fault, margin=jnp.min(jnp.array(margins)))

    return run_batch(inputs, "R0", compute, options, scalars)


def gradients(inputs: Inputs, keys: tuple[str, ...], options: Options) -> tuple[Runs, np.ndarray]:
    """R0, and its derivatives as [sample, key], from one reverse pass."""
    model, scalars = inputs.model, generation_plan(inputs.model).short
    names = dict.fromkeys(split_element(key)[0] for key in keys)

    def moved(offsets: States, changes: States) -> tuple[jax.Array, jax.Array]:
        return r0_and_fault(model, bind(model, changes | {OFFSET + name: offsets[name] for name in names}), scalars)

    def compute(changes: States) -> States:
        offsets = {name: jnp.zeros(shape_of(model, name)) for name in names}
        (value, fault), slopes = jax.value_and_grad(moved, has_aux=True)(offsets, changes)
        stacked = jnp.array([value_of(model, slopes, key) for key in keys], float)
        fault = jnp.where((fault == 0) & ~jnp.isfinite(stacked.sum()), float(Fault.NOT_FINITE), fault)
        value, stacked = (jnp.where(fault == 0, part, jnp.nan) for part in (value, stacked))
        return dict(R0=value, fault=fault, slopes=stacked)

    runs = run_batch(inputs, ("R0 gradient", keys), compute, options, scalars)
    return runs, runs.values.pop("slopes")


def run_batch(
    inputs: Inputs, label: Hashable, compute: Callable[[States], States], options: Options, unrolls: bool
) -> Runs:
    """`compute(changes)`, which gives a "fault" among its values, on every sample. It is compiled once per `label`."""
    model, (arrays, shared) = inputs.model, engine_inputs(inputs)
    # A single run of a large model must not pay for a whole chunk.
    chunk_size = 1 if inputs.size is None else max(1, min(256, 2**15 // StateVector.of(model).size ** 2))
    function = cached(
        model,
        (label, frozenset(arrays), shared, None if unrolls else chunk_size),
        lambda: BatchFunction(compute, default_inputs(model, arrays), shared, 256 if unrolls else chunk_size),
    )
    runs = function(arrays, options if unrolls else dataclasses.replace(options, backend="diffrax"))
    if options.wants_simd and not unrolls:
        runs.fallback = (
            "R0 ran as array code: the model is too large for scalar code, or its uninfected rates are non-linear"
        )
    runs.status = _status(np, runs.values["fault"])
    return runs


def traced(model: Model, changes: Changes) -> tuple[jax.Array, jax.Array]:
    """R0 and the status of one run, in pure JAX. It is traced once, however often a caller differentiates it."""

    def compute(changes: States) -> tuple[jax.Array, jax.Array]:
        value, fault = r0_and_fault(model, bind(model, changes), generation_plan(model).fuses)
        return value, _status(jnp, fault)

    return cached(model, "traced R0", lambda: jax.jit(compute))(dict(changes))


def _status(xp: ModuleType, fault: Vectors) -> Vectors:
    failure = xp.where(fault <= int(Fault.INFECTED_ARRIVE), int(Status.NO_EQUILIBRIUM), int(Status.NOT_FINITE))
    return xp.where(fault == 0, int(Status.SUCCESS), failure).astype(np.int8)
