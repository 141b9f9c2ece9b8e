"""R0 and its slopes for a batch of a large model, one vector of samples at a time, and the same under a trace."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from hivjax.compiler.graph.nodes import Unsupported
from hivjax.compiler.llvm.machine import vector_width
from hivjax.engine.binding import default_inputs, engine_inputs
from hivjax.engine.callback import call_on_host
from hivjax.engine.options import Options
from hivjax.engine.problem import Arrays, Runs, count_samples
from hivjax.engine.simd.functions.array_functions import Signature
from hivjax.errors import InputError
from hivjax.interrupts import in_threads
from hivjax.model.elements import locate
from hivjax.model.inputs import Inputs, shape_of
from hivjax.model.model import Model, cached
from hivjax.model.state_vector import StateVector
from hivjax.model.types import Changes
from hivjax.reproduction.faults import status_of
from hivjax.reproduction.matrices import Pair
from hivjax.reproduction.sparse.equations import Equations
from hivjax.reproduction.sparse.generation import Generation


def evaluate(inputs: Inputs, keys: tuple[str, ...] | None, options: Options) -> Runs:
    """By sample: "R0", its "fault", and the constraints' least "margin" or, given keys, "slopes" [sample, key]."""
    arrays, shared = engine_inputs(inputs)
    return _Batches(inputs.model, arrays, shared, keys).run(arrays, options)


def traced(model: Model, changes: Changes, options: Options, dense: Callable[[Arrays], jax.Array]) -> Pair:
    """R0 and its fault in one run. The work is done on the host, and `dense` gives derivatives past the first."""
    given = {key: jnp.asarray(value, float) for key, value in changes.items()}
    others, shared = engine_inputs(Inputs(model, {}, {}))
    others, shared = {key: it for key, it in others.items() if key not in given}, shared.difference(given)

    def call(given: Arrays, keys: tuple[str, ...]) -> Arrays:
        batches, layout = _Batches(model, others | given, shared, keys or None), _layout(model, keys)
        shapes = dict(R0=(), fault=()) | (dict(slopes=(layout.size,)) if keys else {})

        def on_host(marker: np.ndarray, given: Arrays) -> Arrays:
            size = math.prod(leading := marker.shape)
            arrays = {key: it if key in shared else np.broadcast_to(it, size) for key, it in others.items()}
            arrays |= {key: np.asarray(it, float).reshape(size, *shape_of(model, key)) for key, it in given.items()}
            found = batches.run(arrays, options).values
            return {name: found[name].reshape(leading + shape) for name, shape in shapes.items()}

        kinds = {name: jax.ShapeDtypeStruct(shape, float) for name, shape in shapes.items()}
        return call_on_host(on_host, kinds, jnp.zeros(()), given)

    @jax.custom_jvp
    def r0_and_fault(given: Arrays) -> Pair:
        found = call(given, ())
        return found["R0"], found["fault"]

    def slope(primals: tuple[Arrays], tangents: tuple[Arrays]) -> tuple[Pair, Pair]:
        moved = {key: it for key, it in tangents[0].items() if not isinstance(it, SymbolicZero)}
        layout = _layout(model, keys := tuple(moved))

        @jax.custom_jvp
        def with_slopes(given: Arrays) -> Arrays:
            return call(given, keys)

        @with_slopes.defjvp
        def curvature(primals: tuple[Arrays], tangents: tuple[Arrays]) -> tuple[Arrays, Arrays]:
            r0, slopes = jax.jvp(jax.value_and_grad(dense), primals, tangents)[1]
            return with_slopes(*primals), dict(R0=r0, fault=jnp.zeros(()), slopes=layout.join(slopes))

        found = with_slopes(primals[0])
        return (found["R0"], found["fault"]), (found["slopes"] @ layout.join(moved), jnp.zeros(()))

    r0_and_fault.defjvp(slope, symbolic_zeros=True)
    return r0_and_fault(given)


class _Batches:
    """The compiled code for inputs with these keys. A key of `slopes` may name an element or a whole array."""

    def __init__(self, model: Model, arrays: Arrays, shared: frozenset[str], slopes: tuple[str, ...] | None) -> None:
        def build() -> Equations:
            return Equations(model, Signature(default_inputs(model, list(arrays)), shared, vector_width()))

        places = [locate(model, key) for key in slopes or ()]
        layout = _layout(model, tuple(sorted({name for name, _ in places})))
        numbers = layout.split(np.arange(layout.size))
        self.elements = np.concatenate([np.zeros(0, int), *(np.ravel(numbers[name][index]) for name, index in places)])
        try:
            with jax.core.eval_context():
                self.equations = cached(model, ("sparse R0", frozenset(arrays), shared, vector_width()), build)
                self.reverse = self.equations.reverse(tuple(layout.shapes)) if slopes is not None else None
        except Unsupported as error:
            raise InputError(f"R0 of {model.name} cannot be compiled because {error}; merge some groups") from error

    def run(self, arrays: Arrays, options: Options) -> Runs:
        equations, signature = self.equations, self.equations.signature
        size = count_samples(arrays, signature.shared)
        values = dict(R0=np.empty(size), fault=np.empty(size))
        values |= dict(slopes=np.empty((size, len(self.elements)))) if self.reverse else dict(margin=np.empty(size))

        @np.errstate(all="ignore")
        def compute(first: int) -> None:
            rows = np.arange(first, min(first + signature.width, size))
            generation = Generation(equations, lanes := signature.lanes(arrays, rows), len(rows))
            if self.reverse:
                values["slopes"][rows] = generation.slopes(self.reverse, self.elements).T[: len(rows)]
            else:
                values["margin"][rows] = equations.forward["margin"].at(lanes)()[0, : len(rows)]
            values["R0"][rows], values["fault"][rows] = generation.r0[: len(rows)], generation.fault[: len(rows)]

        compute(0)  # alone, so that it compiles once
        if firsts := range(signature.width, size, signature.width):
            in_threads(compute, firsts, options.thread_count, lambda _: None)
        reason = equations.forward.fallback or (self.reverse.fallback if self.reverse else "")
        fallback = f"part of R0 ran as array code because {reason}" if reason else ""
        return Runs(values, status_of(np, values["fault"]), "simd", fallback=fallback)


def _layout(model: Model, keys: tuple[str, ...]) -> StateVector:
    return StateVector({key: shape_of(model, key) for key in keys})
