"""JAX functions of large arrays as loops over lanes, for algorithms that are steered from Python.

A vector is a NumPy array [element, lane], and each lane holds a sample of its own.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.compiler.graph.nodes import Graph, Level, Unsupported
from hivjax.compiler.llvm.machine import COMPILING, compile_module, shared_vector
from hivjax.compiler.llvm.writer import Memory, Module, Writer
from hivjax.compiler.loops.blocks import CONSTANTS, Blocks, Names
from hivjax.compiler.loops.loop_writer import LoopWriter, Place
from hivjax.compiler.loops.schedule import Schedule
from hivjax.compiler.loops.tracing import trace
from hivjax.engine.problem import Arrays
from hivjax.engine.simd.agreement import probe_inputs, require_agreement
from hivjax.model.state_vector import StateVector
from hivjax.precision import in_float64

OfVectors = Callable[..., np.ndarray]

_PROBES_CHECKED = 3
_ARGUMENTS = "ptr noalias %lanes, ptr noalias %shared, ptr noalias %constants, ptr noalias %tables, ptr noalias %out"


class LaneInputs(NamedTuple):
    own: np.ndarray  # [input element, lane]
    shared: np.ndarray


class Signature:
    """The inputs that some functions take, and the number of lanes."""

    def __init__(self, defaults: Arrays, shared: frozenset[str], width: int) -> None:
        self.defaults, self.shared, self.width = defaults, shared, width
        shapes = {key: np.shape(defaults[key]) for key in sorted(defaults)}
        self._own, self._common = (
            StateVector({key: shape for key, shape in shapes.items() if (key in shared) == side})
            for side in (False, True)
        )

    def lanes(self, inputs: Mapping[str, np.ndarray], rows: np.ndarray) -> LaneInputs:
        """Up to `width` samples of a batch. Spare lanes repeat the last."""
        rows, own = rows[np.minimum(np.arange(self.width), len(rows) - 1)], empty(self._own.size, self.width)
        for key, place in self._own.slices.items():
            own[place] = inputs[key][rows].reshape(self.width, -1).T
        return LaneInputs(own, shared_vector(inputs, self.shared))

    def probes(self) -> LaneInputs:
        """The defaults, and then points near them."""
        probes = probe_inputs(self.defaults, self.shared)
        return self.lanes(probes, np.arange(self.width))

    def named(self, own: np.ndarray, shared: np.ndarray) -> Arrays:
        return self._own.split(own) | self._common.split(shared)

    def given(self, held: Sequence[int], sizes: Sequence[int]) -> tuple[Blocks, Arrays, list[Names]]:
        """New blocks, with the names of the inputs and of vectors of these sizes."""
        blocks = Blocks(Graph())
        shared = blocks.given("shared", self._common.size, Level.SAMPLE, uniform=True)
        own, *vectors = (blocks.given("held", size, Level.SAMPLE) for size in (self._own.size, *held))
        return blocks, self.named(own, shared), vectors + [blocks.given("moving", size, Level.STATE) for size in sizes]


class Loops:
    """The machine code for some names of blocks that began with `Signature.given`."""

    def __init__(self, blocks: Blocks, results: Names, width: int) -> None:
        schedule, module, tables = Schedule(blocks, results), Module(), list[np.ndarray]()
        places, self._size = {CONSTANTS: Place("constants", 0)}, 0
        self._given: dict[str, list[slice]] = dict(held=[], moving=[])
        for number, block in enumerate(blocks.all):
            if block.memory == "shared":
                places[number] = Place("shared", 0)
            elif block.memory in self._given:
                self._given[block.memory].append(slice(self._size, self._size + block.size))
                places[number], self._size = Place("lanes", self._size), self._size + block.size
        for number, members in (schedule.fixed | schedule.moving).items():
            places[number] = Place("lanes", self._size - int(members[0]))
            self._size += int(np.ptp(members)) + 1

        def loops(writer: Writer) -> LoopWriter:
            def table(integers: object) -> str:
                tables.append(np.asarray(integers, np.int32).ravel())
                return writer.offset("%tables", sum(map(len, tables[:-1])), kind="i32")

            writer.memory |= {name: Memory(f"%{name}", width) for name in ("lanes", "out")}
            writer.memory |= {name: Memory(f"%{name}", 1, True, True) for name in ("shared", "constants")}
            return LoopWriter(writer, blocks, places, table, quick=False)

        with module.function("prepare", _ARGUMENTS, width) as writer:
            loops(writer).store_blocks(schedule.fixed)
        with module.function("run", _ARGUMENTS, width) as writer:
            loops(writer).store_blocks(schedule.moving)
            loops(writer).store_results(results, "out")
        with COMPILING:
            self._code = compile_module(str(module))
        self._fixed = blocks.numbers, np.concatenate([np.zeros(0, np.int32), *tables])
        self._count, self._width = len(results), width

    def at(self, inputs: LaneInputs, *held: np.ndarray) -> OfVectors:
        """What depends only on these is computed now. The result has its own memory, and serves one thread."""
        lanes = empty(self._size, self._width)
        for place, vector in zip(self._given["held"], (inputs.own, *held), strict=True):
            lanes[place] = vector
        memory = (lanes, inputs.shared, *self._fixed)
        addresses = [array.ctypes.data for array in memory]
        self._code.call("prepare", *addresses, 0)

        def run(*vectors: np.ndarray) -> np.ndarray:
            for place, vector in zip(self._given["moving"], vectors, strict=True):
                memory[0][place] = vector
            self._code.call("run", *addresses, out := empty(self._count, self._width))
            return out

        return run


class ArrayFunction:
    """`function(inputs, *held, *vectors)`, which gives a vector or several that are then laid end to end.

    `held` and `sizes` are the lengths of its arguments. `f.at(inputs, *held)(*vectors)` calls it. If loops cannot
    express it or disagree with JAX, it runs as XLA code, and `fallback` says why.
    """

    def __init__(
        self, function: Callable[..., object], signature: Signature, held: Sequence[int], sizes: Sequence[int]
    ) -> None:
        def joined(inputs: Arrays, *vectors: jax.Array) -> jax.Array:
            parts = jax.tree.leaves(function(inputs, *vectors))
            return jnp.concatenate([jnp.ravel(jnp.asarray(part, float)) for part in parts])

        self._signature, self._loops, self.fallback = signature, None, ""
        traced = jax.jit(joined)  # so that the loops and the check share one trace
        axes = {key: None if key in signature.shared else 0 for key in signature.defaults}
        self._mapped = jax.jit(jax.vmap(traced, (axes, *[1] * (len(held) + len(sizes))), 1))
        try:
            with COMPILING, jax.core.eval_context():
                blocks, inputs, vectors = signature.given(held, sizes)
                loops = Loops(blocks, trace(blocks, traced, inputs, *vectors), signature.width)
                _check(loops, traced, signature, held, sizes)
            self._loops = loops
        except Unsupported as error:
            self.fallback = str(error)

    def at(self, inputs: LaneInputs, *held: np.ndarray) -> OfVectors:
        if self._loops:
            return self._loops.at(inputs, *held)
        named, held = self._signature.named(inputs.own.T, inputs.shared), tuple(map(np.array, held))

        @in_float64
        def run(*vectors: np.ndarray) -> np.ndarray:
            with jax.core.eval_context():
                return np.array(self._mapped(named, *held, *vectors))

        return run


def empty(*shape: int) -> np.ndarray:
    """Memory that starts on a cache line."""
    raw = np.empty((size := math.prod(shape)) + 8)
    first = -raw.ctypes.data % 64 // 8
    return raw[first : first + size].reshape(shape)


def pieces(vector: np.ndarray, *sizes: int) -> list[np.ndarray]:
    """Views of these lengths, and then the rest."""
    edges = [0, *itertools.accumulate(sizes), len(vector)]
    return [vector[start:stop] for start, stop in itertools.pairwise(edges)]


def _check(
    loops: Loops, function: Callable[..., jax.Array], signature: Signature, held: Sequence[int], sizes: Sequence[int]
) -> None:
    random, inputs = np.random.default_rng(0), signature.probes()
    vectors = [random.uniform(0.1, 1, (size, signature.width)) for size in (*held, *sizes)]
    found = loops.at(inputs, *vectors[: len(held)])(*vectors[len(held) :])
    hasty = jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})
    for lane in range(min(_PROBES_CHECKED, signature.width)):
        expected = hasty(signature.named(inputs.own[:, lane], inputs.shared), *(it[:, lane] for it in vectors))
        require_agreement("array function", found[:, lane], np.asarray(expected), np.append(inputs.own[:, lane], 1))
