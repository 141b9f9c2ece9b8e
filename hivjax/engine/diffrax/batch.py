"""Batches on diffrax: `vmap` over chunks of one fixed size, so that no batch size compiles again."""

from collections.abc import Callable, Mapping

import diffrax
import jax
import numpy as np

from hivjax.compiler.graph.nodes import Unsupported
from hivjax.compiler.llvm.machine import COMPILING
from hivjax.engine.chunks import map_chunks
from hivjax.engine.diffrax.run import run_one
from hivjax.engine.diffrax.solver import Run, Stepper, Structure
from hivjax.engine.methods.method import Method
from hivjax.engine.options import Options
from hivjax.engine.problem import Arrays, Problem, Solved
from hivjax.engine.simd.equations import Equations, remembered
from hivjax.engine.troughs import Care
from hivjax.errors import InputError

# Up to this many states are kept as separate scalars. More take XLA too long to compile.
SCALAR_STATES = 12
_CACHED_NUMBERS = 32768
_ASSUMED_DEVICE_BYTES = 4e9
_COPIES = 4  # of its working arrays that XLA may hold for a sample
_MOST_PER_DEVICE_CHUNK = 65536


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
    with COMPILING:
        function = remembered(problem.compiled, ("diffrax", method), lambda: jax.jit(chunk_function(problem, method)))
    settings = float(options.rtol), float(options.atol), float(options.max_steps), float(care)

    def run(chunk: Arrays) -> tuple:
        with jax.enable_x64(options.dtype == "float64"):
            return function(chunk, times, settings)

    size = chunk_size(problem, method, len(times), jax.local_devices()[0])
    solved = map_chunks(run, inputs, problem.shared, size, options, advance)
    return solved._replace(values={name: value.astype(float, copy=False) for name, value in solved.values.items()})


def chunk_function(problem: Problem, method: Method) -> Callable[..., tuple]:
    """(inputs, times, settings) -> `Solved` for one chunk. The settings are rtol, atol, max_steps and the care."""
    solver = Stepper(problem, method, _structure(problem, method))

    def run(inputs: Arrays, times: jax.Array, settings: tuple[jax.Array, ...]) -> Solved:
        return run_one(solver, Run(inputs, times, *settings), diffrax.ForwardMode(), None)

    return jax.vmap(run, ({name: None if name in problem.shared else 0 for name in problem.defaults}, None, None))


def _structure(problem: Problem, method: Method) -> Structure:
    size = problem.states.size
    try:
        equations = Equations(problem)
    except Unsupported:
        return (
            Structure(tuple(range(size)), tuple(np.ndindex(size, size))) if size <= SCALAR_STATES // 2 else Structure()
        )
    if size > SCALAR_STATES:
        return Structure(tuple(equations.needed) if len(equations.needed) < size else None)
    return Structure(tuple(equations.needed), tuple(equations.pattern) if method.solves else ())


def chunk_size(problem: Problem, method: Method, time_count: int, device: jax.Device) -> int:
    """On a CPU a chunk stays in the cache, and a hard sample holds up only its own. Elsewhere it fills the device."""
    size = problem.states.size
    numbers = size * size if method.solves and size > SCALAR_STATES else 8 * size
    if device.platform == "cpu":
        return int(np.clip(2 ** int(np.log2(_CACHED_NUMBERS / numbers)), 1, 256))
    outputs = jax.eval_shape(lambda inputs: problem.observe(0.0, problem.start(inputs), inputs), problem.defaults)
    kept = sum(leaf.size for leaf in jax.tree.leaves(outputs))
    memory = (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_DEVICE_BYTES)
    per_sample = 8 * _COPIES * (numbers + time_count * (size + kept))
    return int(np.clip(2 ** int(np.log2(memory / 4 / per_sample)), 1, _MOST_PER_DEVICE_CHUNK))
