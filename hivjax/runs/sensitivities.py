"""Derivatives of the outputs that change over time, forwards or in reverse, whichever costs less."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from hivjax.compiler.graph.nodes import Unsupported
from hivjax.engine.adjoint.gradients import GRADIENTS, Weights, gradients
from hivjax.engine.binding import engine_inputs, problem_for
from hivjax.engine.forward_sensitivities import CHANGE, DIRECTION, tangent_problem
from hivjax.engine.integrate import integrate
from hivjax.engine.methods import METHODS
from hivjax.engine.problem import Problem, Runs, provenance
from hivjax.model.elements import locate
from hivjax.model.inputs import Inputs, current_values, shape_of
from hivjax.model.model import cached
from hivjax.model.state_vector import StateVector
from hivjax.model.types import Batch
from hivjax.model.values import OFFSET, START_TIME
from hivjax.runs.request import Request

_TANGENTS_PER_BATCH = 2**22  # numbers that one batch of directions may return
# Costs, in runs: of one direction forwards, and of one sweep backwards.
_DIRECTION, _SWEEP = 2.5, 5.0
# Steering a sweep from Python costs as much as a run of this many states, and each of its outputs as a run of these.
_STEERING, _STEERING_AN_OUTPUT = 250, 15
_WORTH_COMPILING = 1.5  # times as fast
_STIFF_STEPS = 1500  # explicit steps that cost about as much as an implicit run


@dataclasses.dataclass(frozen=True)
class Sums:
    """Weighted sums of the outputs."""

    weights: Weights
    count: int
    sweeps: float  # passes over a whole run that they take, since a sum of early outputs takes less than one
    outputs: int  # how many times have a weight, over all of them


def every_slope(request: Request, inputs: Inputs, keys: tuple[str, ...], relative: bool) -> tuple[Runs, Batch]:
    """The outputs, and by output their derivatives as [sample, time, ..., key].

    If only `relative` changes matter, a value of 0 is not moved, and its derivative means nothing.
    """
    scales = _scales(inputs, keys, at_zero=0.0 if relative else 1.0)
    layout, times = StateVector({name: request.shape(name) for name in request.timed}), request.times
    start = request.usual_start(inputs)
    share = float(np.mean(times - start) / (times[-1] - start)) if times[-1] > start else 0.0
    sums = Sums(
        lambda values, rows: layout.split(np.eye(layout.size)[None]), layout.size, share * layout.size, layout.size
    )
    if (found := _in_reverse(request, inputs, keys, scales, sums)) is None:
        return _forwards(request, inputs, keys, scales)
    return found[0], {name: np.moveaxis(it, 1, -1) for name, it in layout.split(found[1].swapaxes(1, 2)).items()}


def slopes_of_sums(request: Request, inputs: Inputs, keys: tuple[str, ...], sums: Sums) -> tuple[Runs, np.ndarray]:
    """The outputs, and the derivatives of the sums as [sample, sum, key]. The weights are held constant."""
    call = (request, inputs, keys, _scales(inputs, keys, at_zero=1.0), sums)
    return _in_reverse(*call) or _summed_forwards(*call)


def gain_in_reverse(request: Request, key_count: int, sums: Sums) -> float:
    """How many times faster it should be, or 0 if it is not worth it. That never depends on the size of a batch."""
    options = request.options
    if not options.wants_simd or (options.solver != "auto" and METHODS[options.solver].solves):
        return 0.0
    steering = (_STEERING * sums.count + _STEERING_AN_OUTPUT * sums.outputs) / StateVector.of(request.model).size
    gain = _DIRECTION * key_count / (_DIRECTION + _SWEEP * sums.sweeps + steering)
    return gain if gain >= _WORTH_COMPILING else 0.0


def _in_reverse(
    request: Request, inputs: Inputs, keys: tuple[str, ...], scales: np.ndarray, sums: Sums
) -> tuple[Runs, np.ndarray] | None:
    if not (gain := gain_in_reverse(request, len(keys), sums)):
        return None
    model, (arrays, shared), places = request.model, engine_inputs(inputs), dict[str, dict[int, int]]()
    for position, key in enumerate(keys):
        name, index = (key, ()) if key in arrays else locate(model, key)
        element = int(np.ravel_multi_index(index, shape_of(model, name))) if index else 0
        if name not in arrays:  # a starting value that is not set follows the other inputs, so it moves by an offset
            arrays[OFFSET + name] = np.zeros((len(arrays[START_TIME]), *shape_of(model, name)))
        places.setdefault(name if name in arrays else OFFSET + name, {})[element] = position
    order = [position for chosen in places.values() for position in chosen.values()]
    problem = problem_for(model, arrays, shared, request.timed, order=1)
    # A run that needs more steps is stiff, and its implicit derivatives then cost less.
    options = dataclasses.replace(request.options, max_steps=min(request.options.max_steps, int(gain * _STIFF_STEPS)))
    elements = {name: list(chosen) for name, chosen in places.items()}
    try:
        runs = gradients(problem, request.times, arrays, options, elements, scales[:, order], sums.weights, sums.count)
    except Unsupported:
        return None
    slopes = runs.values.pop(GRADIENTS)[..., np.argsort(order)]
    if (rows := np.flatnonzero(runs.status)).size:
        some = Inputs(inputs.model, inputs.fixed, {key: value[rows] for key, value in inputs.varied.items()})
        again, slopes[rows] = _summed_forwards(
            request,
            some,
            keys,
            scales[rows],
            dataclasses.replace(sums, weights=lambda values, own: sums.weights(values, rows[own])),
        )
        runs.status[rows] = again.status
        for name, value in again.values.items():
            runs.values[name][rows] = value
        runs = provenance([runs, again], runs.values, runs.status)
    return runs, slopes


def _summed_forwards(
    request: Request, inputs: Inputs, keys: tuple[str, ...], scales: np.ndarray, sums: Sums
) -> tuple[Runs, np.ndarray]:
    runs, slopes = _forwards(request, inputs, keys, scales)
    size = len(runs.status)
    total = np.where(runs.status == 0, 0.0, np.nan)[:, None, None] * np.ones((sums.count, len(keys)))
    with np.errstate(all="ignore"):
        for name, given in sums.weights(runs.values, np.arange(size)).items():
            weights = np.broadcast_to(given, (size, sums.count, *request.shape(name))).reshape(size, sums.count, -1)
            slope = slopes[name].reshape(size, -1, len(keys))
            broken = ~np.isfinite(slope)  # which must not spoil a sum that leaves it out
            total += weights @ np.where(broken, 0.0, slope)
            if broken.any():
                total[(weights != 0) @ broken] = np.nan
    return runs, total


def _scales(inputs: Inputs, keys: Sequence[str], at_zero: float) -> np.ndarray:
    """Directions of each parameter's own size put the sensitivities on the scale that atol is meant for."""
    scales = np.abs(current_values(inputs, keys))
    return np.where([key == START_TIME for key in keys], 1.0, np.where(scales > 0, scales, at_zero))


def _forwards(request: Request, inputs: Inputs, keys: tuple[str, ...], scales: np.ndarray) -> tuple[Runs, Batch]:
    (arrays, shared), start = engine_inputs(inputs), request.usual_start(inputs)
    size, count = inputs.size or 1, len(keys)
    # A starting value or an element that is not set follows the other inputs, so it moves by an offset.
    offsets = [key for key in keys if key not in arrays]
    arrays |= {OFFSET + key: np.zeros(size) for key in offsets}
    moving = tuple(OFFSET + key if key in offsets else key for key in keys)
    problem = problem_for(request.model, arrays, shared, request.timed, order=1)
    tangent: Problem = cached(request.model, ("tangent", problem, moving), lambda: tangent_problem(problem, moving))

    values = {name: np.empty((size, *request.shape(name))) for name in request.timed}
    slopes = {name: np.empty((size, count, *request.shape(name))) for name in request.timed}
    status, parts = np.empty(size, np.int8), []
    block = max(_TANGENTS_PER_BATCH // (count * max(request.numbers_per_run, len(arrays))), 1)
    for first in range(0, size, block):
        rows = slice(first, first + block)
        batch = {name: value if name in shared else np.repeat(value[rows], count, 0) for name, value in arrays.items()}
        directions = (scales[rows, :, None] * np.eye(count)).reshape(-1, count)
        batch |= {DIRECTION + name: directions[:, j] for j, name in enumerate(moving)}
        runs = integrate(tangent, request.times, batch, request.options, start)
        status[rows] = runs.status.reshape(-1, count).max(axis=1)
        for name in request.timed:
            values[name][rows] = runs.values[name][::count]
            changes = runs.values[CHANGE + name].reshape(-1, count, *request.shape(name))
            slopes[name][rows] = changes / np.where(scales[rows] > 0, scales[rows], 1.0).reshape(
                -1, count, *[1] * len(request.shape(name))
            )
        parts.append(dataclasses.replace(runs, values={}))
    for array in (*values.values(), *slopes.values()):
        array[status != 0] = np.nan
    return provenance(parts, values, status), {name: np.moveaxis(slope, 1, -1) for name, slope in slopes.items()}
