"""Batches on the diffrax back end: `vmap` over chunks of a few fixed sizes, so that few batch sizes compile again."""

import time
from collections.abc import Callable, Mapping

import jax
import numpy as np

from hivjax.compiler.graph.nodes import Unsupported
from hivjax.compiler.llvm.machine import COMPILING
from hivjax.engine.chunks import map_chunks, padded_size
from hivjax.engine.diffrax.limits import require_affordable
from hivjax.engine.diffrax.lockstep import Lockstep
from hivjax.engine.diffrax.solver import Pattern, Run, Stepper
from hivjax.engine.methods.method import Method
from hivjax.engine.options import Options
from hivjax.engine.problem import Arrays, Problem, Solved, count_samples
from hivjax.engine.simd.equations import Equations, remembered
from hivjax.engine.troughs import Care
from hivjax.errors import InputError
from hivjax.interrupts import checkpoint

# Up to this many states are kept as separate scalars. More take XLA too long to compile.
SCALAR_STATES = 12
_CACHED_NUMBERS = 32768
_CPU_CHUNK_BYTES = 2**28
_ASSUMED_DEVICE_BYTES = 4e9
_COPIES = 4  # of its working arrays that XLA may hold for a sample
_MOST_PER_DEVICE_CHUNK = 65536
_FIRST_STRETCH_NUMBERS = 2**23  # working numbers times steps: some hundredths of a second on a CPU
_STRETCH_SECONDS = 0.1


def run_batch(
    problem: Problem,
    method: Method,
    times: np.ndarray,
    inputs: Mapping[str, np.ndarray],
    options: Options,
    advance: Callable[[float], None],
    care: Care,
) -> Solved:
    if problem.has_dates and options.dtype == "float32":
        raise InputError("float32 cannot place the times of jumps and events; leave out dtype for this model")
    require_affordable(problem, method)
    with COMPILING:
        lockstep = lockstep_for(problem, method)
    settings = float(options.rtol), float(options.atol), float(options.max_steps), float(care)
    size = chunk_size(problem, method, len(times), count_samples(inputs, problem.shared), jax.local_devices())
    steps = max(1, _FIRST_STRETCH_NUMBERS // (size * _working_numbers(problem, method)))

    def run(chunk: Arrays) -> Solved:
        with jax.enable_x64(options.dtype == "float64"):
            return _in_stretches(lockstep, Run(chunk, times, *settings), steps)  # type: ignore[arg-type]

    solved = map_chunks(run, inputs, problem.shared, size, options, advance)
    return solved._replace(values={name: value.astype(float, copy=False) for name, value in solved.values.items()})


def lockstep_for(problem: Problem, method: Method) -> Lockstep:
    return remembered(
        problem.compiled, ("diffrax", method), lambda: Lockstep(Stepper(problem, method, _pattern(problem, method)))
    )


def chunk_size(problem: Problem, method: Method, time_count: int, samples: int, devices: list[jax.Device]) -> int:
    """On a CPU a chunk stays in the cache, and a hard sample holds up only its own. Elsewhere it may fill memory."""
    numbers, device = _working_numbers(problem, method), devices[0]
    kept = remembered(problem.compiled, "numbers kept", lambda: _kept_numbers(problem))
    per_sample = 8 * _COPIES * (numbers + time_count * kept)
    if device.platform == "cpu":
        return _power_of_two(min(_CACHED_NUMBERS / numbers, _CPU_CHUNK_BYTES / per_sample), 256)
    memory = (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_DEVICE_BYTES)
    return padded_size(-(-samples // len(devices)), _power_of_two(memory / 4 / per_sample, _MOST_PER_DEVICE_CHUNK))


def _in_stretches(lockstep: Lockstep, run: Run, steps: int) -> Solved:
    """XLA cannot be stopped, so it is given a fraction of a second's steps at a time."""
    state, going = lockstep.begin(run), True
    while going:
        checkpoint()
        started = time.perf_counter()
        state, unfinished = lockstep.advance(run, state, np.int32(steps))
        going = bool(unfinished)
        steps = int(np.clip(steps * _STRETCH_SECONDS / (time.perf_counter() - started), 1, min(8 * steps, 2**30)))
    checkpoint()
    return lockstep.finish(run, state)


def _pattern(problem: Problem, method: Method) -> Pattern | None:
    """The entries of the Jacobian that the method needs, or None to keep the states as one array."""
    if (size := problem.states.size) > SCALAR_STATES:
        return None
    try:
        equations = Equations(problem)
    except Unsupported:
        return tuple(np.ndindex(size, size)) if size <= SCALAR_STATES // 2 else None
    return tuple(equations.pattern) if method.solves else ()


def _working_numbers(problem: Problem, method: Method) -> int:
    size = problem.states.size
    return size * size if method.solves and size > SCALAR_STATES else 8 * size


def _kept_numbers(problem: Problem) -> int:
    outputs = jax.eval_shape(lambda inputs: problem.observe(0.0, problem.start(inputs), inputs), problem.defaults)
    return sum(leaf.size for leaf in jax.tree.leaves(outputs))


def _power_of_two(limit: float, most: int) -> int:
    return 2 ** int(np.log2(np.clip(limit, 1, most)))
