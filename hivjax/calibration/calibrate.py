"""`hj.calibrate`: the best fit of a model to data, from many starts at once."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np

from hivjax.calibration.clock import Clock
from hivjax.calibration.fit import Fit
from hivjax.calibration.objective import Objective
from hivjax.calibration.targets import check_shares, check_start, could_be_share, read_targets
from hivjax.calibration.unknowns import Unknowns
from hivjax.engine.options import SolverKeywords, read_options
from hivjax.errors import InputError, require_memory, warn
from hivjax.model.inputs import as_mapping, bind, require_model
from hivjax.model.model import Model, is_calendar_year, jump_times
from hivjax.model.types import Changes, GivenParameters
from hivjax.model.values import START_TIME
from hivjax.runs.datasets import describe_failures
from hivjax.sampling.keyed import read_seed
from hivjax.sampling.space import Ranges


def calibrate(
    model: Model,
    data: Mapping[str, object],
    space: Ranges,
    *,
    loss: str | None = None,
    starts: int | Mapping[str, object] = 64,
    parameters: GivenParameters = None,
    origin: object = None,
    seed: int = 0,
    **solver: Unpack[SolverKeywords],
) -> Fit:
    """Find the values in `space` with which the model comes closest to the data.

    Args:
        data: maps the names of states or outputs to a Series of levels, or to an `hj.Observed`.
        space: what to fit, and within which bounds. Its distributions weigh only in `fit.posterior()`.
        loss: "sse", "mape", "normal", "lognormal", "poisson", "negative_binomial" or "binomial",
            for every series that has none of its own.
        starts: how many points of a Latin hypercube to start from, or the points themselves by name.
        parameters: changes to the defaults that stay fixed.
        origin: the date at time 0, for data with dates; by default their earliest.
        solver: `rtol`, `atol`, `max_steps`, `solver`, `threads` and `backend`.

    Runs start at "initial.time"; by default at `origin` if there is one, and else at the earliest row of data.
    """
    objective, clock = prepare(model, data, space, loss, parameters, origin, solver)
    if clock and model.jumps:
        _warn_of_calendar_years(model, objective.fixed, clock)
    unknowns, seed = objective.unknowns, read_seed(seed)
    if hasattr(starts, "items"):
        values = unknowns.given_starts(as_mapping(starts))
    else:
        values = unknowns.drawn_starts(starts, seed, objective.keeps_constraints)
    require_memory(80.0 * values.size * values.shape[1], f"a search from {len(values):,} starts", "use fewer starts")
    region = objective.region(len(values))
    found = objective.minimise(region, unknowns.points(values), racing=True)
    failed = ~np.isfinite(found.loss)
    if failed.all():
        raise InputError(f"all {len(values):,} starts failed. {_why_failed(objective, found.points, failed)}")
    fit = Fit(objective, clock, values, found, seed)
    if suspects := [i for i, target in enumerate(objective.targets) if could_be_share(model, target)]:
        tried = np.concatenate([values[:64], unknowns.values(found.points[[np.argmin(found.loss)]])])
        predictions = objective.predictor.linearise(tried)[1]
        for i in suspects:
            check_shares(model, objective.targets[i], predictions[i])
    if failed.any():
        warn(f"{failed.sum():,} of {failed.size:,} starts were skipped. {_why_failed(objective, found.points, failed)}")
    return fit


def prepare(
    model: Model, data: object, space: Ranges, loss: str | None, parameters: Any, origin: object, solver: Mapping
) -> tuple[Objective, Clock | None]:
    """Check everything that can be checked without a run."""
    options = read_options(solver)
    require_model(model)
    targets, clock = read_targets(model, data, loss, origin)
    edges = np.unique(np.concatenate([edge for target in targets for edge in (target.opens, target.closes)]))
    implied = {START_TIME: edges[0] if origin is None else 0.0} if origin is not None or edges.size > 1 else {}
    unknowns = Unknowns(model, space, implied | as_mapping(parameters), targets)
    if unknowns.domain.fixed.get(START_TIME) is None and not unknowns.is_time.any():
        raise InputError(
            "all the data are at one time, which does not say when the run starts; "
            f"give parameters={{{START_TIME!r}: start}}, or origin= for dates"
        )
    check_start(targets, unknowns.latest_start, clock)
    return Objective(unknowns, targets, options), clock


def _warn_of_calendar_years(model: Model, fixed: Changes, clock: Clock) -> None:
    if years := [time for time in np.asarray(jump_times(model, bind(model, fixed))) if is_calendar_year(model, time)]:
        warn(
            f"the rates of {model.name} change at time {years[0]:g}, which the data never reach, since dates count "
            f"from time 0 on {clock.origin:%Y-%m-%d}; if it is a calendar year, index the data by decimal years"
        )


def _why_failed(objective: Objective, points: np.ndarray, failed: np.ndarray) -> str:
    unknowns, reasons = objective.unknowns, []
    margins = objective.margins(points)[0]
    outside = failed & ~objective.region(0).holds(margins)
    if outside.any():
        label = unknowns.margin_labels()[np.argmax((~(margins[outside] >= 0)).sum(axis=0))]
        reasons.append(f"{outside.sum():,} could not be brought inside the constraint {label!r}; check the bounds.")
    if (failed & ~outside).any():
        values = unknowns.values(points[~outside])
        status = objective.predictor.linearise(values)[0].status
        reasons.append(describe_failures(status, dict(zip(unknowns.names, values.T, strict=True))))
        if count := np.sum(failed[~outside] & (status == 0)):
            reasons.append(
                f"{count:,} ran, but an output, its derivative or the loss is not finite at a time of the data; "
                "look for a division by zero, or narrow the bounds."
            )
    return " ".join(filter(None, reasons))
