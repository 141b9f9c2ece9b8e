"""Feeds a compiled JAX function chunks of one size on every local device, and gathers what it returns."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
import numpy as np

from hivjax.engine.options import Options
from hivjax.engine.problem import Arrays, count_samples, select_samples
from hivjax.interrupts import in_threads, interruptible
from hivjax.precision import in_float64

Tree = TypeVar("Tree")

_SHARES = (512, 64, 8)  # of a full chunk. Each size compiles anew, so there are few


def padded_size(samples: int, full: int) -> int:
    """The least of a few sizes that holds the samples, or else the full one."""
    return next((full // share for share in _SHARES if full // share >= max(samples, 1)), full)


def map_chunks(
    function: Callable[[Arrays], Tree],
    inputs: Mapping[str, np.ndarray],
    shared: frozenset[str],
    chunk_size: int,
    options: Options,
    advance: Callable[[float], None] = lambda amount: None,
) -> Tree:
    """`function` over all samples, as a pytree of NumPy arrays. The last chunk repeats the last sample."""
    size, devices = count_samples(inputs, shared), jax.local_devices()

    @in_float64
    def compute(start: int) -> Tree:
        rows = np.minimum(np.arange(start, start + chunk_size), size - 1)
        with jax.default_device(devices[start // chunk_size % len(devices)]):
            return jax.tree.map(
                lambda part: np.asarray(part)[: size - start], function(select_samples(inputs, shared, rows))
            )

    first = interruptible(compute)(0)  # alone, so that it compiles once
    results = jax.tree.map(lambda part: np.empty((size, *part.shape[1:]), part.dtype), first)

    def keep(start: int, parts: Tree) -> int:
        for result, part in zip(jax.tree.leaves(results), jax.tree.leaves(parts), strict=True):
            result[start : start + chunk_size] = part
        return min(chunk_size, size - start)

    advance(keep(0, first))
    # Two threads keep an accelerator busy: one fetches results while the other's chunk runs.
    workers = max(options.thread_count, len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)
    in_threads(lambda start: keep(start, compute(start)), range(chunk_size, size, chunk_size), workers, advance)
    return results
