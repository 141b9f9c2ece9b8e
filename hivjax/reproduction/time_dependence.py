"""What `at=` and `period=` do: from a model that changes over time to the one whose R0 or equilibria are meant."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from hivjax.engine.options import Options
from hivjax.errors import InputError, listing, warn
from hivjax.model.functions import Change
from hivjax.model.model import Model, at_parameters, cached, map_functions
from hivjax.model.per_model import per_model
from hivjax.model.state_vector import StateVector
from hivjax.model.time_varying import in_force
from hivjax.model.types import Number, Rates, States
from hivjax.model.values import Values, states
from hivjax.reproduction.compartments import flows
from hivjax.reproduction.dependence import blank_arguments

_REMEMBERED_MODELS = 16


def autonomous(model: Model, options: Options) -> Model:
    """The model with constant rates and no events: as it is, or frozen at `options.at`."""
    if options.period is not None:
        raise InputError(
            "a periodic model has an R0, but no equilibria and no next-generation matrix; "
            "leave out period=, and give at= to freeze the rates at one time"
        )
    if options.at is not None and (names := _set_by_events(model)):
        warn(
            f"R0 and equilibria leave events out, so they hold {listing(map(repr, names))} at the starting value. "
            "To see a later one, set it in parameters= as a starting value, or use hj.schedule for the change."
        )
    if not (changes_with_time(model) or (model.schedules and options.at is not None)):
        return cached(model, "without events", lambda: model.replace(events=None)) if model.events else model
    if (at := options.at) is None:
        seasonal = (
            ""
            if model.schedules or _timed_events(model)
            else ", or period= (such as period=1) for the R0 of a seasonal model"
        )
        raise InputError(
            f"the {'events' if _timed_events(model) else 'rates'} of {model.name} depend on time, so it has no single "
            f"R0 or equilibrium; give at= (such as at=2015) to freeze the rates at that time{seasonal}"
        )
    return _derived(model, at, "frozen", lambda function: lambda t, y, p: function(jnp.asarray(at), y, p))


def periodic(model: Model, options: Options) -> Model:
    """The model whose rates are to repeat: itself, or with its schedules held at `options.at`."""
    if timed := _timed_events(model):
        raise InputError(
            f"period= cannot allow for the event {timed[0]!r} of {model.name}, which comes at given times; "
            "write it as a brief, strong rate that repeats, or give at= alone to leave events out"
        )
    if not model.schedules:
        return model
    if (at := options.at) is None:
        raise InputError(
            f"{model.name} has a schedule, which does not repeat; give at= with period= to hold it at that time"
        )

    def held(function: Callable) -> Callable:
        return lambda t, y, p: function(t, y, in_force(model.schedules, at, p))

    return _derived(model, at, "schedules held", held, keep_jumps=True)


def averaged(model: Model, options: Options, count: int | None = None) -> Model:
    """A periodic model with its rates averaged over one period. It has the same flows, and constant rates.

    By default the `count` of times is as large as compiles quickly, so that a short season is not missed.
    """
    model = periodic(model, options)
    times = phases(options, count or max(1024 // StateVector.of(model).size, 32))

    def mean(function: Callable) -> Callable:
        def over_period(t: Number, y: Values, p: Values) -> object:
            def at_time(t: jax.Array) -> object:
                found = function(t, y, p)
                by_name = hasattr(found, "keys")
                return {name: jnp.asarray(found[name], float) for name in found} if by_name else jnp.asarray(found)

            return jax.tree.map(lambda values: values.mean(axis=0), jax.vmap(at_time)(jnp.asarray(times)))

        return over_period

    return _derived(model, options.at or 0.0, ("averaged", options.period, count), mean)


def phases(options: Options, count: int) -> np.ndarray:
    """Evenly spaced times in one period, none of them a round number, at which a rate might switch."""
    assert options.period is not None
    return (options.at or 0.0) + options.period * (np.arange(count) + np.sqrt(0.2)) / count


@per_model
def changes_with_time(model: Model) -> bool:
    def equations(t: jax.Array, y: States, p: States) -> list[States]:
        return [flows(model, function, Values(p), t)(y) for function in (model.rates, model.new_infections)]

    traced = jax.make_jaxpr(equations)(0.0, *blank_arguments(model)).jaxpr
    return bool(dce_jaxpr(traced, [True] * len(traced.outvars))[1][0] or _timed_events(model))


def warn_of_events_left_out(model: Model) -> None:
    """For equilibria. R0 needs no warning, since it is about the very start of an outbreak."""
    if names := [repr(name) for name, event in model.events.items() if event.when]:
        warn(
            f"Equilibria are those of the rates of {model.name} alone, without {listing(names)}. "
            "A run that meets an event's condition may never reach them; check with hj.simulate."
        )


@per_model
def _set_by_events(model: Model) -> list[str]:
    """States that the rates read but only events change, such as whether a programme has begun."""
    y, p = blank_arguments(model)
    reset = {name for event in model.events.values() for name in jax.eval_shape(partial(_call, event.reset), y, p)}
    if not reset:
        return []
    traced, names = jax.make_jaxpr(partial(_call, model.rates))(y, p).jaxpr, sorted(y)
    read = dict(zip(names, dce_jaxpr(traced, [True] * len(names))[1], strict=False))
    return [it for it in sorted(reset) if read[it] and not any(dce_jaxpr(traced, [it == name for name in names])[1])]


def _call(function: Rates, y: States, p: States) -> dict:
    return dict(function(0.0, states(y), Values(p)))


def _timed_events(model: Model) -> list[str]:
    return [name for name, event in model.events.items() if not event.when]


def _derived(model: Model, at: float, kind: object, change: Change, keep_jumps: bool = False) -> Model:
    """Each has compiled code of its own, so a loop over many times must not keep them all."""
    known: dict[object, Model] = cached(model, "at a time", dict)
    if (found := known.get((at, kind))) is None:
        if len(known) >= _REMEMBERED_MODELS:
            known.clear()
        given = model.disease_free
        healthy = (lambda p: at_parameters(given, in_force(model.schedules, at, p))) if callable(given) else given
        with jax.core.eval_context():
            jumps = model.jumps if keep_jumps else None
            found = map_functions(model, change, disease_free=healthy, jumps=jumps, events=None)
        known[at, kind] = found
    return found
