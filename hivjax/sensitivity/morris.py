"""`hj.morris`: screening by elementary effects (Morris 1991; Campolongo et al. 2007)."""

import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr

from hivjax.errors import InputError, listing, read_probability, warn, whole_number
from hivjax.model.types import GivenOutputs, GivenParameters, GivenTimes
from hivjax.sampling.domain import Domain
from hivjax.sampling.space import Ranges
from hivjax.sensitivity.experiments.constant_outputs import blanked, mean_and_deviation
from hivjax.sensitivity.experiments.designs import factors_of, morris_points, read_levels
from hivjax.sensitivity.experiments.experiment import Experiment
from hivjax.sensitivity.experiments.response import Analysed, by_name
from hivjax.sensitivity.experiments.run_source import Source
from hivjax.sensitivity.intervals import student, with_interval

_FEWEST_TRAJECTORIES = 10
_QUANTILES = 1024


def morris(
    model: Analysed,
    space: Ranges,
    *,
    n: int,
    times: GivenTimes = None,
    parameters: GivenParameters = None,
    outputs: GivenOutputs = None,
    levels: int = 4,
    seed: int = 0,
    confidence: float = 0.95,
    **solver: object,
) -> xr.Dataset:
    """Elementary effects along `n` trajectories, for independent inputs, from n (k + 1) runs for k parameters.

    An effect is the change in an output per whole span of a parameter's grid, which has `levels` quantiles.

    Returns a Dataset with dims (`statistic`, `time`, `parameter`): the effects' mean `mu`, their mean size
    `mu_star` (with `_low` and `_high`), and their standard deviation `sigma`.
    """
    experiment = Experiment(model, space, times, parameters, outputs, seed, solver)
    n, levels = checked_size(experiment, n, levels)
    confidence, domain = read_probability("confidence", confidence), experiment.domain
    factors, factor = factors_of(domain.names, domain.space.groups)
    points = morris_points(domain, factor, n, levels, experiment.seed)
    if domain.constrained and not domain.feasible(by_name(domain.names, points)).all():
        raise InputError("hj.morris visits the corners of the space, and one breaks a constraint; narrow the ranges")
    warn_of_missed_tails(domain, points)
    return effects_of(experiment, points, *experiment.run(points), factors, factor, levels, confidence)


def checked_size(experiment: Experiment, n: object, levels: object) -> tuple[int, int]:
    n, levels = whole_number("n", n, 2), read_levels(levels)
    experiment.domain.require_independent("hj.morris")
    experiment.require_memory(n * (len(experiment.names) + 1), 6)
    return n, levels


def warn_of_missed_tails(domain: Domain, points: np.ndarray) -> None:
    """A grid usually spans over three standard deviations. One that spans under one leaves most of the variance out."""
    quantiles = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    spans = zip(domain.space.items(), np.ptp(points, axis=0), strict=True)
    if missed := [repr(name) for (name, item), span in spans if 0 < span < item.ppf(quantiles).std()]:
        warn(
            f"most of the variance of {listing(missed)} comes from rare values beyond the levels, so mu_star can "
            "understate it; vary its logarithm, truncate it, or use hj.sobol"
        )


def effects_of(
    source: Source,
    points: np.ndarray,
    table: np.ndarray,
    succeeded: np.ndarray,
    factors: Sequence[str],
    factor: np.ndarray,
    levels: int,
    confidence: float,
) -> xr.Dataset:
    """The statistics of trajectories in which each parameter moves once, with the others of its `factor`."""
    length = len(factors) + 1
    moves = np.diff(points.reshape(-1, length, len(factor)), axis=1)
    direction = np.sign(moves.sum(axis=1))  # 0 where a discrete parameter has one value at both levels
    # Such a parameter still has the step, and the size of effect, of its group.
    members = np.arange(len(factors))[:, None] == factor
    moved = np.stack([moves[..., own].any(axis=2) for own in members], axis=2)[..., factor]
    before = length * np.arange(len(moves))[:, None] + moved.argmax(axis=1)
    usable = succeeded[before] & succeeded[before + 1]
    counts = usable.sum(axis=0)
    if counts.min() < 2 or source.failed > source.runs / 2:
        raise source.too_many_failures("Too few elementary effects are left")
    source.warn_of_failures("The elementary effects that touch them were dropped.")
    if len(moves) < _FEWEST_TRAJECTORIES:
        warn(
            f"n = {len(moves)} is too small to rank the parameters: so few trajectories can miss an effect "
            f"altogether; raise n to at least {_FEWEST_TRAJECTORIES}, or better 100"
        )
    if (unmoved := ~(usable & (direction != 0)).any(axis=0)).any():
        warn(
            f"no trajectory moves {listing(map(repr, np.array(source.names)[unmoved].tolist()))}, whose effect is "
            "therefore unknown; raise n, make the design with hivjax, or use hj.sobol"
        )
    constant = source.constant(*mean_and_deviation(table[succeeded]))

    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        scale = np.where(usable, moved.any(axis=1) * 2 * (levels - 1) / levels, np.nan)
        effects = (table[before + 1] - table[before]) * scale[..., None]
        sizes = np.abs(effects)
        effects *= direction[..., None]
        margin = (student(confidence, counts - 1) / np.sqrt(counts))[:, None] * np.nanstd(sizes, axis=0, ddof=1)
        statistics = dict(mu=np.nanmean(effects, axis=0), **with_interval("mu_star", np.nanmean(sizes, axis=0), margin))
        statistics["sigma"] = np.nanstd(effects, axis=0, ddof=1)
    statistics["mu_star_low"] = np.maximum(statistics["mu_star_low"], 0)

    grouped = {name: np.stack([values[own].mean(axis=0) for own in members]) for name, values in statistics.items()}
    for values in grouped.values():
        values[[unmoved[own].all() for own in members]] = np.nan
    grouped["sigma"][np.bincount(factor) > 1] = np.nan  # a group's members move in different directions
    attributes = source.attributes("morris", n=len(moves), levels=levels, confidence=confidence)
    result = source.layout.dataset(blanked(grouped, constant), factors, attributes)
    for name, unit in source.layout.units.items():  # the only method whose statistics all have the output's unit
        result[name].attrs.update(dict(units=unit) if unit else {})
    return result
