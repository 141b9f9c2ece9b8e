"""Data beside predictions, with bands, and posterior draws as the parameters of runs."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.calibration.clock import Clock
from hivjax.calibration.objective import Misfit, Objective
from hivjax.errors import InputError, read_probability, whole_number
from hivjax.model.inputs import axes_of_key
from hivjax.runs.datasets import warn_of_failures
from hivjax.sampling.keyed import read_seed

_REPLICATES = 4000
_NUMBERS_PER_BAND = 2**24


def pooled(posterior: object, names: Iterable[str], n: int | None = None) -> dict[str, np.ndarray]:
    """The draws of all chains as one vector for each name, thinned evenly to at most `n`."""
    group, names = getattr(posterior, "posterior", None), list(names)
    if group is None or not all(name in getattr(group, "data_vars", ()) for name in names):
        raise InputError("posterior must be what this fit's posterior() returned")
    total = group[names[0]].size
    rows = np.linspace(0, total - 1, min(n or total, total)).round().astype(int)
    return {name: group[name].values.ravel()[rows] for name in names}


def as_parameters(objective: Objective, posterior: object, n: int | None) -> xr.Dataset:
    drawn = pooled(posterior, objective.unknowns.keys, None if n is None else whole_number("n", n))
    if n is not None and (total := len(next(iter(drawn.values())))) < n:
        raise InputError(f"n is {n:,} but the posterior has {total:,} draws; ask for fewer, or sample more")
    model = objective.unknowns.model
    fixed = {key: (axes_of_key(model, key), value) for key, value in objective.fixed.items()}
    return xr.Dataset(fixed | {key: ("sample", value) for key, value in drawn.items()})


def compare(
    objective: Objective, best: Misfit, clock: Clock | None, posterior: object, confidence: float, seed: int
) -> pd.DataFrame:
    tails = [(1 - read_probability("confidence", confidence)) / 2, (1 + confidence) / 2]
    generator = np.random.default_rng(read_seed(seed))
    size = min(_REPLICATES, _NUMBERS_PER_BAND // objective.row_count)
    predictions, noise = best.predictions, best.noise
    if posterior is not None:
        predictions, noise = _over_posterior(objective, posterior, size)
    frames = []
    for i, target in enumerate(objective.targets):
        columns = dict(series=target.name, time=target.times) | (dict(date=clock.dates(target.times)) if clock else {})
        columns |= dict(observed=target.values, fitted=best.predictions[i][0])
        columns["residual"] = target.loss.residuals(best.predictions[i], best.noise[i])[0]
        if target.loss.is_likelihood:
            rows = np.arange(size) % len(predictions[i])
            replicates = target.loss.draw(generator, predictions[i][rows], noise[i][rows % len(noise[i])])
            columns["low"], columns["high"] = np.quantile(replicates, tails, axis=0)
        if posterior is not None:
            columns["fitted_low"], columns["fitted_high"] = np.quantile(predictions[i], tails, axis=0)
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def _over_posterior(objective: Objective, posterior: object, size: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    names = objective.unknowns.names
    drawn = pooled(posterior, (*names, *objective.noise_priors), size)
    runs, predictions = objective.predictor.predict(np.stack([drawn[name] for name in names], axis=1))
    warn_of_failures(runs.status, drawn)
    ran = runs.status == 0
    drawn, predictions = {name: value[ran] for name, value in drawn.items()}, [item[ran] for item in predictions]
    pairs = zip(objective.targets, predictions, strict=True)
    return predictions, [objective.noise_of(target, predicted, drawn) for target, predicted in pairs]
