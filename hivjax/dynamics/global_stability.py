"""Numerical evidence on global stability. It can refute a claim, and support one, but it is never a proof."""

import functools
from collections.abc import Callable
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from hivjax.dynamics.endemic import endemic_states
from hivjax.dynamics.equilibria import joined, labelled, read_single
from hivjax.dynamics.region import GivenRegion, Region, over_points, read_region, scalar_function
from hivjax.dynamics.roots.conservation import accumulators
from hivjax.dynamics.roots.vector_field import VectorField, vector_rates
from hivjax.engine.options import Options, SolverKeywords, read_options
from hivjax.engine.result_attributes import attributes, with_labels
from hivjax.errors import InputError, require_memory, unknown_name, warn, whole_number
from hivjax.model.inputs import bind, by_label
from hivjax.model.model import Model, duration
from hivjax.model.state_vector import StateVector
from hivjax.model.types import ByState, GivenParameters, Output
from hivjax.model.values import INITIAL, Values, real_array
from hivjax.reproduction.disease_free import require_infected
from hivjax.version import __version__

CRITERIA = ("lyapunov", "dulac")
NOT_PROOF = "This is numerical evidence, not proof."

_ROUND_OFF = 1e-12
_TIMES = 201


def check_lyapunov(
    model: Model,
    function: Output,
    region: GivenRegion,
    parameters: GivenParameters = None,
    *,
    where: Output | None = None,
    criterion: str = "lyapunov",
    equilibrium: ByState | str | None = None,
    n: int = 4096,
    seed: int = 0,
    at: float | None = None,
) -> xr.Dataset:
    """Check at `n` points of `region` that V = `function(t, y, p)` is least at the equilibrium and never rises.

    `function` reads the equilibrium as `p["equilibrium.<state>"]`: the endemic state, "disease_free", or a dict.
    With `criterion="dulac"` it is a multiplier B, and div(B f) must keep one sign.
    Returns `holds`, `violations`, `worst_rate`, the states at the worst point, and the points along `sample`.
    """
    inputs = read_single(model, parameters, "check_lyapunov", Options(at=at))
    model, vector = inputs.model, StateVector.of(model)
    n, seed = whole_number("n", n), whole_number("seed", seed, 0)
    if criterion not in CRITERIA:
        raise InputError(unknown_name("criterion", criterion, CRITERIA))
    if (dulac := criterion == "dulac") and vector.size != 2:
        raise InputError(f"Dulac's criterion holds only in the plane, and {model.name} has {vector.size} states")
    require_memory(8.0 * n * (4 * vector.size + 8), f"checking {n:,} points", "use a smaller n")
    target = _equilibrium(VectorField.of(inputs, Options()), equilibrium)[0]
    if np.isnan(target).all() and not dulac:
        raise InputError(f"{model.name} has no stable equilibrium at these parameters; name one with equilibrium=")
    known = {f"equilibrium.{name}": value for name, value in vector.split(target).items()}
    p = Values(vars(bind(model, inputs.fixed)) | known)
    box, random = read_region(model, region, where, p), np.random.default_rng(seed)
    measure = over_points(functools.partial(_measure, model, scalar_function(model, "function", function, p), p, dulac))
    y = box.sample(n, random, target)
    value, rate, noise = measure(y).T
    if not (defined := np.isfinite(value) & np.isfinite(rate)).any():
        raise InputError("function or its rate of change is not finite anywhere in the region; check its logarithms")
    if not defined.all():
        warn(f"function or its rate is not finite at {np.sum(~defined):,} of {n:,} points, which count as violations")

    sign = -1.0 if dulac and np.median(rate[defined]) > 0 else 1.0
    highest = y[np.argmax(np.where(defined, sign * rate, -np.inf))]
    climbed = _climb(lambda y: sign * measure(y)[:, 1], box, highest, random)
    _, worst, its_noise = measure(climbed[None])[0]
    wrong = (sign * rate > noise) | ~defined
    variables = dict(worst_rate=xr.Variable((), worst))
    if dulac:
        claim, informative = "the divergence of B f keeps one sign", (np.abs(rate) > noise).any()
    else:
        if not np.isfinite(base := measure(np.where(np.isnan(target), box.low, target)[None])[0, 0]):
            raise InputError("function is not finite at the equilibrium; write 0 · log 0 with jax.scipy.special.xlogy")
        slack = _ROUND_OFF * np.abs(value[defined]).max()
        claim, informative = "V is least at the equilibrium and never rises", (value - base > slack).any()
        wrong |= value - base < -slack
        variables["lowest_value"] = xr.Variable((), np.min(value[defined]) - base)
    violations = max(int(wrong.sum()), int(sign * worst > its_noise))
    holds = bool(informative and not violations)
    verdict = (
        f"At all {n:,} points {claim}. {NOT_PROOF}"
        if holds
        else f"The claim that {claim} fails at {violations:,} of {n:,} points."
        if violations
        else f"The {'divergence is zero' if dulac else 'function is constant'} in the region, which shows nothing."
    )
    variables = joined(
        labelled(model, vector.split(climbed)) | labelled(model, vector.split(y), "sample", prefix="sampled."),
        **variables,
        **labelled(model, vector.split(target), prefix="equilibrium."),
        holds=xr.Variable((), holds),
        violations=xr.Variable((), violations),
        violated=xr.Variable("sample", wrong),
        rate=xr.Variable("sample", rate),
        value=xr.Variable("sample", value),
    )
    result = xr.Dataset(
        variables, attrs=dict(model=model.name, version=__version__, seed=seed, criterion=criterion, verdict=verdict)
    )
    return with_labels(result, model)


def check_convergence(
    model: Model,
    region: GivenRegion,
    parameters: GivenParameters = None,
    *,
    end: float,
    where: Output | None = None,
    equilibrium: ByState | str | None = None,
    tolerance: float = 1e-3,
    n: int = 256,
    seed: int = 0,
    **solver: Unpack[SolverKeywords],
) -> xr.Dataset:
    """Run from `n` starts in `region` to the time `end`: do all reach the equilibrium, and does infection persist?

    The equilibrium is each start's endemic state, "disease_free", or a dict. A run has converged if over the last
    tenth every state is within `tolerance` of it, relative to its value there or, where that is zero, its largest.
    Returns `converges`, `persists`, `worst_distance`, `floor.<state>`, the worst start, and the runs along `sample`.
    """
    inputs = read_single(model, parameters, "check_convergence", options := read_options(solver))
    n, seed = whole_number("n", n), whole_number("seed", seed, 0)
    times, tolerance = np.linspace(0, positive("end", end), _TIMES), positive("tolerance", tolerance)
    single, vector = VectorField.of(inputs, options), StateVector.of(model)
    require_memory(32.0 * n * _TIMES * vector.size, f"keeping {n:,} runs", "use a smaller n")
    own = single.start()[0]
    starts = read_region(model, region, where, bind(model, inputs.fixed), own).sample(n, np.random.default_rng(seed))
    field = single.select([0] * n).started_at(starts)
    target, runs = _equilibrium(field, equilibrium), field.run(times, model.states)
    y = vector.stack(runs.values)
    if failed := np.count_nonzero(runs.status):
        warn(f"{failed:,} of {n:,} runs failed (see `status`), and so neither converge nor persist")

    size = np.where(np.abs(target) > 0, np.abs(target), np.fmax.reduce(np.abs(y), axis=(0, 1)) + np.finfo(float).tiny)
    distance = np.fmax.reduce(np.abs(y - target[:, None]) / size[:, None], axis=2)  # accumulators have no target
    last = distance[:, -_TIMES // 10 :].max(axis=1)
    converged, persisted = last <= tolerance, _persisted(field, y, options)
    worst, subject = int(np.argmax(np.nan_to_num(last, nan=np.inf))), "infection" if model.infected else "every state"
    verdict = f"Of {n:,} runs, {_count(converged)} come within {100 * tolerance:g}% of the equilibrium"
    verdict += f" after {duration(model, times[-1])}"
    if closing := np.sum(~converged & (distance[:, -1] < 0.99 * distance[:, -_TIMES // 4])):
        verdict += f" ({closing:,} more are still closing in, and may only need a later end)"
    verdict = f"None of {n:,} runs has a stable equilibrium to reach" if np.isnan(target).all() else verdict
    verdict += f", and {subject} persists in {_count(persisted)}. {NOT_PROOF}"
    floor = np.fmin.reduce(y[:, _TIMES // 2 :], axis=(0, 1))
    variables = joined(
        labelled(model, vector.split(starts[worst])),
        **labelled(model, vector.split(floor), prefix="floor."),
        **labelled(model, vector.split(starts), "sample", prefix=INITIAL),
        **labelled(model, vector.split(y[:, -1]), "sample", prefix="final."),
        converges=xr.Variable((), converged.all()),
        persists=xr.Variable((), persisted.all()),
        worst_distance=xr.Variable((), last[worst]),
        converged=xr.Variable("sample", converged),
        persisted=xr.Variable("sample", persisted),
        status=xr.Variable("sample", runs.status),
        distance=xr.Variable(("sample", "time"), distance),
    )
    time = xr.Variable("time", times, dict(units=model.time_unit) if model.time_unit else {})
    settings = dict(model=model.name, **attributes(options, runs, seed), tolerance=tolerance, verdict=verdict)
    return with_labels(xr.Dataset(variables, dict(time=time), settings), model)


def positive(name: str, value: float) -> float:
    number = real_array(value, name)
    if number.ndim or not 0 < number < np.inf:
        raise InputError(f"{name} must be a positive number, not {repr(value)[:80]}")
    return float(number)


def _count(chosen: np.ndarray) -> str:
    return "all" if chosen.all() else f"{chosen.sum():,}" if chosen.any() else "none"


def _equilibrium(field: VectorField, choice: ByState | str | None) -> np.ndarray:
    """The equilibrium under test in each sample. NaN for an accumulator, and for all states if none is stable."""
    model = field.model
    if choice is None:
        found = (endemic_states(field.select(rows)) for rows in field.blocks(4))
        return np.concatenate([np.where(part.accumulates, np.nan, part.y) for part in found])
    if isinstance(choice, str) and choice == "disease_free":
        require_infected(model)
        if np.isnan(y := field.disease_free()).any():
            raise InputError(f"{model.name} has no disease-free equilibrium at these parameters")
        return np.where(accumulators(field.at(np.abs(y) + 0.01)["/jacobian"] != 0), np.nan, y)
    if isinstance(choice, str) or not hasattr(choice, "keys") or not all(name in choice for name in model.states):
        raise InputError(f"equilibrium must be None, 'disease_free', or a value for each of {', '.join(model.states)}")
    given = by_label(model, {name: choice[name] for name in model.states})
    parts = {name: real_array(value, f"equilibrium[{name!r}]") for name, value in given.items()}
    for name, part in parts.items():
        if part.shape != model.shapes[name]:
            raise InputError(
                f"equilibrium[{name!r}] has shape {part.shape}; give one equilibrium, of shape {model.shapes[name]}"
            )
    return np.tile(field.states.stack(parts), (len(field), 1))


def _measure(
    model: Model, function: Callable[[jax.Array], jax.Array], p: Values, dulac: bool, y: jax.Array
) -> jax.Array:
    """The function's value, the rate under test, and the round-off to allow in that rate."""
    value, gradient = jax.value_and_grad(function)(y)
    flow, jacobian = vector_rates(model, y, p), jax.jacfwd(vector_rates, 1)(model, y, p)
    rate, size = gradient @ flow, jnp.abs(gradient) @ (jnp.abs(flow) + jnp.abs(jacobian) @ jnp.abs(y))
    if dulac:
        noise = _ROUND_OFF * (size + jnp.abs(value * jnp.diag(jacobian)).sum())
        return jnp.stack([value, rate + value * jnp.trace(jacobian), noise])
    # Beside the equilibrium both factors are round-off, and so is their product.
    return jnp.stack([value, rate, _ROUND_OFF * size + 1e-24 * jnp.abs(jacobian * y).sum()])


def _climb(
    score: Callable[[np.ndarray], np.ndarray], box: Region, y: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """A point of the region near `y` with a higher score, so that a violation between the samples is not missed."""
    for radius in np.geomspace(0.1, 1e-4, 10):
        trials = y + radius * (box.high - box.low) * random.normal(size=(255, len(y)))
        trials = np.concatenate([y[None], trials[box.contains(trials)]])
        y = trials[np.argmax(np.nan_to_num(score(trials), nan=-np.inf, posinf=-np.inf))]
    return y


def _persisted(field: VectorField, y: np.ndarray, options: Options) -> np.ndarray:
    """Whether infection ends well above the solver's tolerance, and is not on its way to zero."""
    infected = field.infected
    amount = y[:, :, infected].sum(axis=2, keepdims=True) if infected.any() else y
    before, after = (part.min(axis=1) for part in np.array_split(amount[:, _TIMES // 2 :], 2, axis=1))
    lasting = ((after > 1e3 * options.atol) & (after > 0.5 * before)).all(axis=1)
    if not infected.any():
        return lasting
    # A slow decline looks level, so where the disease-free state attracts, the run must have stopped falling.
    return lasting & (~(field.invasion_rate() <= 1e-12) | (after >= (1 - 1e-3) * before)[:, 0])
