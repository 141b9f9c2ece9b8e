"""Designs and estimators on plain arrays, for a model that runs elsewhere.

A design is an array [run, parameter] in SALib's row order; an estimator also takes it as a DataFrame or a dict of
columns. `values` has a row per run, with NaN for a failed run: an array [run] or [run, time] (the result calls
it "y"), a dict or DataFrame of such arrays, or a Dataset from `hj.simulate`. `space` is a Space, a dict of ranges
or a SALib problem, and gives the columns their names and groups. Rows, parameters and times that have labels are
matched by them. Results are those of `hj.sobol` and the others.
"""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from hivjax.errors import InputError, read_probability, require_memory, whole_number
from hivjax.model.types import GivenTimes
from hivjax.sampling.domain import Domain
from hivjax.sampling.keyed import read_seed
from hivjax.sampling.space import Space
from hivjax.sensitivity.dgsm import measures_of, require_smooth
from hivjax.sensitivity.efast import indices_of
from hivjax.sensitivity.experiments import designs
from hivjax.sensitivity.experiments.outside_runs import OutsideRuns, Table
from hivjax.sensitivity.intervals import read_replicates
from hivjax.sensitivity.morris import effects_of, warn_of_missed_tails
from hivjax.sensitivity.rank_sums import prcc_of_table, ranks
from hivjax.sensitivity.ranking import compare_rankings
from hivjax.sensitivity.sobol import read_plan, require_enough_rows, with_warnings
from hivjax.sensitivity.sobol_sums import SobolSums

__all__ = [
    "compare_rankings",
    "dgsm",
    "dgsm_design",
    "efast",
    "efast_design",
    "morris",
    "morris_design",
    "prcc",
    "sobol",
    "sobol_design",
]

GivenSpace = Mapping[str, Any]  # a Space, ranges by name, or a SALib problem


def prcc(
    design: Table, values: Table, *, space: GivenSpace | None = None, times: GivenTimes = None, confidence: float = 0.95
) -> xr.Dataset:
    """Partial rank correlation coefficients on any sample, such as `hj.latin_hypercube` makes."""
    confidence = read_probability("confidence", confidence)
    runs = OutsideRuns(design, values, None if space is None else _domain(space).names, times)
    return prcc_of_table(runs, runs.points[runs.succeeded], runs.table[runs.succeeded], confidence)


def sobol_design(
    space: GivenSpace, n: int, *, second_order: bool = False, replicates: int = 1, seed: int = 0
) -> np.ndarray:
    """n (k + 2) rows for k parameters or groups, or n (2k + 2) with `second_order`, for each replicate in turn."""
    domain = _domain(space, "a Sobol design")
    factors, factor = designs.factors_of(domain.names, domain.space.groups)
    plan = read_plan(factors, second_order, 0, replicates, 0.95, read_seed(seed))
    require_enough_rows(whole_number("n", n), len(factors))
    n = designs.power_of_two(n, 2)
    _require_memory(n * plan.runs_per_row * plan.replicates, domain)
    scrambles = [designs.SobolPoints(2 * len(factor), plan.seed, i) for i in range(plan.replicates)]
    unit = np.concatenate([points for scramble in scrambles for _, points in scramble.up_to(n, n)])
    return designs.sobol_points(domain, unit, factor, plan.second_order)


def sobol(
    design: Table,
    values: Table,
    *,
    space: GivenSpace | None = None,
    times: GivenTimes = None,
    bootstrap: int = 200,
    replicates: int = 1,
    seed: int = 0,
    confidence: float = 0.95,
) -> xr.Dataset:
    """Sobol indices, second-order ones too if the design has their rows. `replicates` is that of the design."""
    runs, factors, factor = _read(design, values, space, times, "Sobol analysis")
    for second_order in (False, True):
        plan = read_plan(factors, second_order, bootstrap, replicates, confidence, read_seed(seed))
        if len(runs.points) % (plan.runs_per_row * plan.replicates) == 0:
            rows = runs.points.reshape(-1, plan.runs_per_row, len(factor))
            if np.array_equal(rows, designs.sobol_rows(rows[:, 0], rows[:, -1], factor, second_order)):
                break
    else:
        raise _not_a_design(
            "Sobol", runs, f"blocks of {len(factors) + 2} or {2 * len(factors) + 2}", "groups and replicates"
        )
    require_enough_rows(n := len(rows) // plan.replicates, len(factors))
    sums, size = SobolSums(plan, runs.layout), n * plan.runs_per_row
    for replicate in range(plan.replicates):
        own = slice(replicate * size, (replicate + 1) * size)
        sums.add(runs.table[own], runs.succeeded[own], replicate, 0)
    return with_warnings(sums.dataset(runs, n), sums, runs)


def morris_design(space: GivenSpace, n: int, *, levels: int = 4, seed: int = 0) -> np.ndarray:
    """`n` trajectories of k + 1 rows, for k parameters or groups."""
    domain, n = _domain(space, "a Morris design"), whole_number("n", n, 2)
    factors, factor = designs.factors_of(domain.names, domain.space.groups)
    _require_memory(n * (len(factors) + 1), domain)
    return designs.morris_points(domain, factor, n, designs.read_levels(levels), read_seed(seed))


def morris(
    design: Table,
    values: Table,
    *,
    space: GivenSpace | None = None,
    times: GivenTimes = None,
    levels: int = 4,
    confidence: float = 0.95,
) -> xr.Dataset:
    """Morris's statistics. `levels` is that of the design."""
    runs, factors, factor = _read(design, values, space, times, "Morris screening")
    levels, length = designs.read_levels(levels), len(factors) + 1
    matches = len(runs.points) % length == 0 and len(runs.points) > length
    if matches:
        moves = np.diff(runs.points.reshape(-1, length, len(factor)), axis=1) != 0
        moving_factors = (moves @ (factor[:, None] == np.arange(len(factors)))).sum(axis=2)
        matches = moves.sum(axis=1).max() == 1 and moving_factors.max() == 1
    if not matches:
        raise _not_a_design("Morris", runs, f"two or more trajectories of {length}", "groups")
    found = max(len(np.unique(column.astype(np.float32))) for column in runs.points.T)
    if found > levels or (found <= levels - 2 and len(runs.points) >= 4 * levels * length and not _discrete(space)):
        raise InputError(f"the design has {found} levels, not {levels}; give the levels that it was made with")
    if space is not None:
        warn_of_missed_tails(_domain(space), runs.points)
    return effects_of(
        runs,
        runs.points,
        runs.table,
        runs.succeeded,
        factors,
        factor,
        levels,
        read_probability("confidence", confidence),
    )


def efast_design(space: GivenSpace, n: int, *, harmonics: int = 4, replicates: int = 1, seed: int = 0) -> np.ndarray:
    """A curve of `n` rows per parameter, for each replicate in turn. For a dummy, add a parameter to the space."""
    domain, n, replicates = _domain(space, "an eFAST design"), whole_number("n", n), read_replicates(replicates)
    _require_memory(n * len(domain.names) * replicates, domain)
    curves = designs.fast_curves(
        len(domain.names), n, whole_number("harmonics", harmonics), replicates, read_seed(seed)
    )
    return designs.points_at(domain, np.concatenate(list(curves)))


def efast(
    design: Table,
    values: Table,
    *,
    space: GivenSpace | None = None,
    times: GivenTimes = None,
    harmonics: int = 4,
    replicates: int = 1,
    confidence: float = 0.95,
) -> xr.Dataset:
    """eFAST indices. `harmonics` and `replicates` are those of the design; one replicate gives no intervals."""
    runs = _read(design, values, space, times, "eFAST")[0]
    k, harmonics = len(runs.names), whole_number("harmonics", harmonics)
    n, rest = divmod(len(runs.points), count := k * read_replicates(replicates))
    if not rest:
        studied = np.column_stack([points[:, i % k] for i, points in enumerate(np.split(runs.points, count))])
        strongest = np.abs(np.fft.rfft(ranks(studied))).argmax(axis=1)
    if rest or (strongest != designs.fast_frequency(n, harmonics)).any():
        raise _not_a_design("eFAST", runs, f"{count} curves of equal length", "harmonics and replicates")
    curves = zip(*(np.split(part, count) for part in (runs.points, runs.table, runs.succeeded)), strict=True)
    return indices_of(runs, curves, runs.names, n, harmonics, read_probability("confidence", confidence))


def dgsm_design(space: GivenSpace, n: int, *, step: float = 1e-4, seed: int = 0) -> np.ndarray:
    """`n` blocks of k + 1 rows: a point, then the same with each parameter moved by `step` of its probability."""
    require_smooth(domain := _domain(space), "a DGSM design")
    if not (isinstance(step, numbers.Real) and 1e-12 <= step <= 0.25):
        raise InputError(f"step must be from 1e-12 to 0.25, not {step!r}")
    k, n = len(domain.names), designs.power_of_two(n, 4)
    _require_memory(n * (k + 1), domain)
    _, unit = next(designs.SobolPoints(k, read_seed(seed)).up_to(n, n))
    moved = unit[:, None] + np.where(unit < 0.5, step, -step)[:, None] * np.eye(k + 1, k, -1)
    return designs.points_at(domain, moved.reshape(-1, k))


def dgsm(
    design: Table, values: Table, *, space: GivenSpace, times: GivenTimes = None, confidence: float = 0.95
) -> xr.Dataset:
    """DGSM from finite differences. The bounds need the distributions, so `space` is required."""
    require_smooth(domain := _domain(space), "DGSM")
    runs, k = OutsideRuns(design, values, domain.names, times), len(domain.names)
    n, rest = divmod(len(runs.points), k + 1)
    points = runs.points[rest:].reshape(n, k + 1, k)
    steps = points[:, 1:] - points[:, :1]
    if rest or n < 2 or ((steps != 0) != np.eye(k, dtype=bool)).any():
        raise _not_a_design("DGSM", runs, f"two or more blocks of {k + 1}", "parameters")
    table, kept = runs.table.reshape(n, k + 1, -1), np.asarray(runs.succeeded.reshape(n, -1).all(axis=1))
    with np.errstate(invalid="ignore"):
        slopes = ((table[:, 1:] - table[:, :1]) / steps.sum(axis=2)[..., None]).swapaxes(1, 2)
    return measures_of(
        runs, domain, [(points[:, 0], table[:, 0], slopes, kept)], n, read_probability("confidence", confidence)
    )


def _domain(space: GivenSpace, independent_for: str = "") -> Domain:
    is_problem = isinstance(space, Mapping) and "names" in space and "bounds" in space
    domain = Domain(Space.from_salib(space) if is_problem else space, None, None)
    if independent_for:
        domain.require_independent(independent_for)
    return domain


def _read(
    design: Table, values: Table, space: GivenSpace | None, times: GivenTimes, method: str
) -> tuple[OutsideRuns, tuple[str, ...], np.ndarray]:
    domain = None if space is None else _domain(space, method)
    runs = OutsideRuns(design, values, domain.names if domain else None, times)
    return runs, *designs.factors_of(runs.names, domain.space.groups if domain else {})


def _discrete(space: GivenSpace | None) -> bool:
    return space is not None and any(distribution.discrete for distribution in _domain(space).space.values())


def _require_memory(rows: int, domain: Domain) -> None:
    require_memory(24.0 * rows * len(domain.names), f"a design of {rows:,} rows", "lower n")


def _not_a_design(method: str, runs: OutsideRuns, structure: str, settings: str) -> InputError:
    return InputError(
        f"these {len(runs.points)} rows are not the {method} design for {len(runs.names)} parameters, which comes in "
        f"{structure} rows; keep every row in its order, and give the {settings} that it was made with"
    )
