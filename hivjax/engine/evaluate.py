"""Evaluates a JAX function that has no time in it on every sample of a batch."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.compiler.graph.nodes import Unsupported
from hivjax.compiler.llvm.machine import COMPILING, vector_width
from hivjax.engine.chunks import map_chunks
from hivjax.engine.options import Options
from hivjax.engine.problem import Arrays, Runs, count_samples
from hivjax.engine.simd.equations import remembered
from hivjax.engine.simd.functions.mapping import MapKernel


class BatchFunction:
    """A function from one sample's dict of arrays to a dict of arrays, compiled at its first call.

    It runs as SIMD code if it unrolls (no LAPACK, and a `while_loop` only with `loops`), and else as XLA code.
    Inputs and results are float64, with the samples as the leading axis of all but the `shared` inputs.
    """

    def __init__(
        self,
        function: Callable[[Arrays], Arrays],
        defaults: Arrays,
        shared: frozenset[str] = frozenset(),
        chunk_size: int = 1024,
        loops: bool = False,
    ) -> None:
        self.function = lambda inputs: {name: jnp.asarray(value, float) for name, value in function(inputs).items()}
        self.defaults, self.shared, self.chunk_size, self.loops = defaults, shared, chunk_size, loops
        self._mapped = jax.jit(jax.vmap(self.function, ({name: None if name in shared else 0 for name in defaults},)))
        self._kernels: dict[Hashable, Any] = {}

    def __call__(self, inputs: Mapping[str, np.ndarray], options: Options) -> Runs:
        status, fallback, width = np.zeros(count_samples(inputs, self.shared), np.int8), "", vector_width()
        if options.wants_simd:
            try:
                with COMPILING:
                    kernel = remembered(
                        self._kernels,
                        width,
                        lambda: MapKernel(self.function, self.defaults, self.shared, width, self.loops),
                    )
                return Runs(kernel.run(inputs), status, "simd")
            except Unsupported as error:
                fallback = str(error)
        values = map_chunks(self._mapped, inputs, self.shared, self.chunk_size, options)
        return Runs(values, status, "diffrax", fallback=fallback)
