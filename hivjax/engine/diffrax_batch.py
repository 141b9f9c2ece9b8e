"""Batches on diffrax: `vmap` over chunks of one fixed size, so that no batch size compiles again."""

from collections.abc import Callable, Mapping
from typing import Any

import diffrax
import jax
import numpy as np

from hivjax.engine.chunks import map_chunks
from hivjax.engine.diffrax_run import run_one
from hivjax.engine.diffrax_solver import Structure
from hivjax.engine.options import Options
from hivjax.engine.problem import Arrays, Problem, Solved
from hivjax.engine.scalar.equations import equations_of, remembered
from hivjax.engine.scalar.graph import Unsupported
from hivjax.engine.simd.machine import COMPILING

# Up to this many states are kept as separate scalars. More take XLA too long to compile.
SCALAR_STATES = 12


def run_batch(
    problem: Problem,
    method: str,
    times: np.ndarray,
    inputs: Mapping[str, np.ndarray],
    options: Options,
    advance: Callable[[float], None],
) -> Solved:
    with COMPILING:
        function = remembered(problem.compiled, ("diffrax", method), lambda: jax.jit(chunk_function(problem, method)))
    tolerances = float(options.rtol), float(options.atol), options.max_steps
    size = _chunk_size(problem, method)
    return Solved(
        *map_chunks(lambda chunk: function(chunk, times, tolerances), inputs, problem.shared, size, options, advance)
    )


def chunk_function(problem: Problem, method: str) -> Callable[..., Any]:
    """(inputs, times, tolerances) -> (values, status, steps) for the samples of one chunk."""
    structure = _structure(problem, method)

    def run(inputs: Arrays, times: Any, tolerances: Any) -> Any:
        return run_one(problem, method, structure, times, inputs, tolerances, diffrax.ForwardMode(), None)

    return jax.vmap(run, ({name: None if name in problem.shared else 0 for name in problem.defaults}, None, None))


def _structure(problem: Problem, method: str) -> Structure:
    size = problem.state_count
    try:
        equations = equations_of(problem)
    except Unsupported:
        return (
            Structure(tuple(range(size)), tuple(np.ndindex(size, size))) if size <= SCALAR_STATES // 2 else Structure()
        )
    if size > SCALAR_STATES:
        return Structure(tuple(equations.needed) if len(equations.needed) < size else None)
    return Structure(tuple(equations.needed), tuple(equations.pattern) if method == "rosenbrock" else ())


def _chunk_size(problem: Problem, method: str) -> int:
    """A chunk stays in the cache, and one hard sample holds up only its own."""
    size = problem.state_count
    numbers = size * size if method == "rosenbrock" and size > SCALAR_STATES else 8 * size
    return int(np.clip(2 ** int(np.log2(32768 / numbers)), 1, 256))
