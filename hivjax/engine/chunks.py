"""Feeds a compiled JAX function chunks of one size on every local device, and gathers what it returns."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from hivjax.engine.options import Options
from hivjax.engine.problem import Arrays, count_samples, select_samples
from hivjax.precision import in_float64


def map_chunks(
    function: Callable[[Arrays], Any],
    inputs: Mapping[str, np.ndarray],
    shared: frozenset[str],
    chunk_size: int,
    options: Options,
    advance: Callable[[float], None] = lambda amount: None,
) -> Any:
    """`function` over all samples, as a pytree of NumPy arrays. The last chunk repeats the last sample."""
    size, devices = count_samples(inputs, shared), jax.local_devices()

    @in_float64
    def compute(start: int) -> Any:
        rows = np.minimum(np.arange(start, start + chunk_size), size - 1)
        with jax.core.eval_context(), jax.default_device(devices[start // chunk_size % len(devices)]):
            return jax.tree.map(
                lambda part: np.asarray(part)[: size - start], function(select_samples(inputs, shared, rows))
            )

    first = compute(0)  # alone, so that it compiles once
    results = jax.tree.map(lambda part: np.empty((size, *part.shape[1:]), part.dtype), first)

    def keep(start: int, parts: Any) -> int:
        for result, part in zip(jax.tree.leaves(results), jax.tree.leaves(parts), strict=True):
            result[start : start + chunk_size] = part
        return min(chunk_size, size - start)

    advance(keep(0, first))
    # Two threads keep an accelerator busy: one fetches results while the other's chunk runs.
    workers = max(options.thread_count, len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)
    pool = ThreadPoolExecutor(workers)
    try:
        for done in pool.map(lambda start: keep(start, compute(start)), range(chunk_size, size, chunk_size)):
            advance(done)
    finally:
        pool.shutdown(cancel_futures=True)
    return results
