"""The runs and equilibria of a phase portrait."""

from typing import NamedTuple, Unpack

import numpy as np

from hivjax.dynamics.equilibria import endemic_roots, read_single, spectrum
from hivjax.dynamics.global_stability import positive
from hivjax.dynamics.region import GivenRegion, read_region
from hivjax.dynamics.roots.multistart import searches
from hivjax.dynamics.roots.vector_field import VectorField
from hivjax.engine.options import SolverKeywords, read_options
from hivjax.engine.result_attributes import attributes
from hivjax.errors import InputError, warn, whole_number
from hivjax.model.elements import locate_output
from hivjax.model.inputs import bind
from hivjax.model.model import Model
from hivjax.model.types import Batch, GivenParameters, Output

MAX_RUNS = 1000

_TIMES = np.linspace(0, 1, 600) ** 3  # most of the movement is early
_STARTS = 256


class Portrait(NamedTuple):
    paths: np.ndarray  # [2, run, time]
    rests: np.ndarray  # [2, equilibrium]
    stable: np.ndarray
    attrs: dict[str, object]  # as a Dataset has


def portrait(
    model: Model,
    x: str,
    y: str,
    parameters: GivenParameters,
    *,
    end: float,
    region: GivenRegion | None = None,
    where: Output | None = None,
    n: int,
    seed: int,
    **solver: Unpack[SolverKeywords],
) -> Portrait:
    """The arguments are those of `hj.plots.phase_portrait`."""
    inputs = read_single(model, parameters, "phase_portrait", options := read_options(solver))
    axes, end = [locate_output(model, name) for name in (x, y)], positive("end", end)
    n, seed = whole_number("n", n), whole_number("seed", seed, 0)
    if n > MAX_RUNS:
        raise InputError(f"a phase portrait holds at most {MAX_RUNS:,} runs, not {n:,}")
    if region is None and where is not None:
        raise InputError("`where` cuts a region; give region= too")
    field, random = VectorField.of(inputs, options), np.random.default_rng(seed)
    own, healthy = field.start(), field.disease_free()
    box = None if region is None else read_region(model, region, where, bind(model, inputs.fixed), own[0])
    with np.errstate(all="ignore"):
        search = next(searches(field))[1].resized(healthy.sum(axis=1))
        rests = np.concatenate([healthy[np.isfinite(healthy).all(axis=1)], endemic_roots(search, _STARTS, seed)[0]])
        points, stable = np.zeros((2, 0)), np.zeros(0, bool)
        if len(rests):
            each = search.select(np.zeros(len(rests), int))
            values = each.field.values(np.where(search.laws.accumulates, np.nan, rests) if search.laws else rests)
            points = _plane(values, axes)
            stable = spectrum(each, rests).stable
    if box:
        starts = box.sample(n, random, uniform=True)
    else:
        corners = np.concatenate([own, rests])
        starts = random.dirichlet(np.full(len(corners), 0.5), n) @ corners
        # Mixtures keep every conserved total, and lowering a state would not.
        if not (search.laws and search.laws.totals.any()):
            starts *= np.minimum(random.uniform(0.05, 2, starts.shape), 1)
    runs = field.select([0] * n).started_at(starts).run(end * _TIMES, tuple(dict(axes)))
    if runs.status.any():
        warn(f"{np.count_nonzero(runs.status):,} of {n:,} runs of the phase portrait failed and are not drawn")
    return Portrait(_plane(runs.values, axes), points, stable, attributes(options, runs, seed))


def _plane(values: Batch, axes: list[tuple[str, tuple[int, ...]]]) -> np.ndarray:
    return np.array([values[name].T[index[::-1]].T for name, index in axes])
