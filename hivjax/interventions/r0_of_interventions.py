"""The time at which R0 judges an intervention, and warnings where it is a poor judge."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.compiler.interpreter import in_haste
from hivjax.dynamics import endemic
from hivjax.dynamics.roots.vector_field import MAX_STATES, VectorField
from hivjax.engine.options import Options
from hivjax.errors import InputError, warn
from hivjax.interventions.derived_models import has_r0
from hivjax.interventions.draws import select
from hivjax.model.inputs import Inputs, bind, initial_state, override
from hivjax.model.model import Model, cached
from hivjax.model.state_vector import StateVector
from hivjax.model.time_varying import in_force
from hivjax.model.types import States
from hivjax.model.values import split_element
from hivjax.reproduction.compartments import flows
from hivjax.reproduction.time_dependence import autonomous, averaged, changes_with_time

_LATER = np.geomspace(0.01, 1000, 2048)  # times after the horizon, as multiples of the run's length
_SEASONAL_TURNS = 40
_DRAWS_SEARCHED, _PHASES = 200, 24
_ESTABLISHED = 1e-6  # of the population. Less is the root that meets the disease-free state at R0 = 1


def at_horizon(options: Options, times: np.ndarray) -> Options:
    """R0 is taken at the last of the times, unless the call gives another."""
    return dataclasses.replace(options, at=float(times[-1])) if options.at is None else options


def without_schedules(arm: Inputs, model: Model, options: Options) -> Inputs:
    """For R0: `model` with the values that the arm's further schedules have at `options.at`.

    All arms then share one model, its checks and its code. An arm whose R0 that could change is kept as it is.
    """
    added = arm.model.schedules[len(model.schedules) :]
    names = {scheduled.name for scheduled in added}
    if not added or options.period is not None or any(own.name in names for own in model.schedules):
        return arm

    def held(changes: States, at: jax.Array) -> tuple[States, jax.Array]:
        usual = bind(arm.model, changes)
        values = {name: in_force(added, at, usual)[name] for name in names}
        both = usual, bind(arm.model, override(changes, values))
        start, moved = (StateVector.of(model).join(initial_state(model, p)) for p in both)
        return values, (start == moved).all()

    axes = {key: 0 if key in arm.varied else None for key in arm.changes}
    values, same_start = in_haste(held, (axes, 0))(arm.changes, np.full(arm.size or 1, options.at))
    if not same_start.all():  # starting values follow a parameter's usual value
        return arm
    settings = {name for scheduled in added for name in scheduled.names.values()}
    fixed, varied = (
        {key: value for key, value in part.items() if split_element(key)[0] not in names | settings}
        for part in (arm.fixed, arm.varied)
    )
    for name, value in values.items():
        if (value == value[0]).all() or arm.size is None:
            fixed[name] = value[0]
        else:
            varied[name] = value
    return Inputs(model, fixed, varied)


def warn_of_seasons(draws: Inputs, times: np.ndarray, options: Options) -> None:
    """Rates that go on rising and falling have no R0 at the horizon that says whether infection spreads."""
    model = draws.model
    if options != options.for_runs or not (has_r0(model) and changes_with_time(model)):
        return
    vector = StateVector.of(model)

    def rates(t: jax.Array, changes: States) -> jax.Array:
        p = bind(model, changes)
        y = vector.split(jnp.maximum(vector.join(initial_state(model, p)), 0.01))
        return vector.join(flows(model, model.rates, p, t)(y))

    compiled = cached(model, "rates over time", lambda: in_haste(rates, (0, None)))
    first = draws.fixed | {key: value[0] for key, value in draws.varied.items()}
    for rate in np.asarray(compiled(times[-1] + (np.ptp(times) or 1.0) * _LATER, first)).T:
        with np.errstate(invalid="ignore"):
            steps = np.diff(rate)
            turns = np.count_nonzero(np.diff(steps[np.abs(steps) > 1e-9 * np.abs(rate[1:])] > 0))
        if turns >= _SEASONAL_TURNS:
            warn(
                f"The rates of {model.name} keep rising and falling, so R0 with them frozen at {times[-1]:g} holds "
                "for that season alone. Give period= (such as period=1) for the R0 that says whether infection "
                "spreads, or at= if you mean that time."
            )
            return


def warn_of_endemic_states(draws: Inputs, r0: np.ndarray, mix: str, options: Options) -> None:
    """After a backward bifurcation, R0 under 1 stops a new outbreak but not an established epidemic."""
    model = autonomous(draws.model, options) if options.period is None else averaged(draws.model, options, _PHASES)
    rows = np.flatnonzero(r0 < 1)[:_DRAWS_SEARCHED]
    if not rows.size:
        return
    chosen, frozen = dataclasses.replace(select(draws, rows), model=model), options.for_runs
    field = VectorField.of(chosen, options)
    if StateVector.of(model).size <= MAX_STATES:
        y = np.concatenate([endemic.endemic_states(field.select(part)).y for part in field.blocks(4)])
        infected, people = y[:, field.infected].sum(axis=1), np.nansum(y, axis=1)
    else:
        try:
            runs, _ = endemic.derivatives(chosen, tuple(endemic.ENDEMIC + name for name in model.infected), (), frozen)
        except InputError as error:
            warn(f"At {mix}, R0 is under 1, but no search could show that no endemic state remains: {error}")
            return
        infected = np.sum([it.reshape(len(runs.status), -1).sum(axis=1) for it in runs.values.values()], axis=0)
        people = infected  # here the disease-free state has exactly none
    persists = infected > _ESTABLISHED * np.fmax(people, 1.0)
    if options.period is not None:  # the averaged rates have an R0 of their own, which may be above 1
        persists &= field.invasion_rate() < 0
    if persists.any():
        among = f" in {persists.sum()} of {len(rows)} draws tried" if draws.size else ""
        warn(
            f"At {mix}, R0 is under 1, but a stable endemic state remains{among}: the mix stops a new outbreak, and "
            "may not end an established one. hj.bifurcation along a lever shows the fold that it must pass for that; "
            "start the lever's bounds there."
        )
