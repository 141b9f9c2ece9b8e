"""JAX functions of large arrays as loops over lanes, for algorithms that are steered from Python.

A vector is a NumPy array [element, lane], and each lane holds a sample of its own.
"""

from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.compiler.graph.nodes import Graph, Level, Unsupported
from hivjax.compiler.interpreter import in_haste
from hivjax.compiler.llvm.machine import COMPILING, compile_module, empty, shared_vector
from hivjax.compiler.llvm.writer import Memory, Module, Writer
from hivjax.compiler.loops.blocks import Blocks, Names
from hivjax.compiler.loops.loop_writer import LoopWriter, Place, place_blocks
from hivjax.compiler.loops.schedule import Schedule
from hivjax.compiler.loops.tracing import trace
from hivjax.engine.problem import Arrays
from hivjax.engine.simd.agreement import probe_inputs, require_agreement
from hivjax.engine.simd.equations import input_layouts
from hivjax.interrupts import interruptible
from hivjax.model.types import Number
from hivjax.precision import in_float64

OfVectors = Callable[..., np.ndarray]
Sizes = Mapping[str, int]  # of vectors, by name

_OWN, _UNIFORM = "own inputs", ("shared", "constants")
_PROBES_CHECKED = 3
_ARGUMENTS = "ptr noalias %lanes, ptr noalias %shared, ptr noalias %constants, ptr noalias %tables, ptr noalias %out"


class LaneInputs(NamedTuple):
    own: np.ndarray  # [input element, lane]
    shared: np.ndarray


class Signature:
    """The inputs that some functions take, and the number of lanes."""

    def __init__(self, defaults: Arrays, shared: frozenset[str], width: int) -> None:
        self.defaults, self.shared, self.width = defaults, shared, width
        self._own, self._common = input_layouts(defaults, shared)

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

    def given(self, held: Sizes, moving: Sizes) -> tuple[Blocks, Arrays, dict[str, Names]]:
        """New blocks, with the names of the inputs and of these vectors."""
        blocks = Blocks(Graph())
        shared = blocks.given("shared", self._common.size, Level.SAMPLE, apart=True)
        inputs = self.named(blocks.given(_OWN, self._own.size, Level.SAMPLE), shared)
        levels = dict.fromkeys(held, Level.SAMPLE) | dict.fromkeys(moving, Level.STATE)
        return blocks, inputs, {key: blocks.given(key, size, levels[key]) for key, size in {**held, **moving}.items()}


class Loops:
    """The machine code for some names of blocks that began with `Signature.given`."""

    def __init__(self, blocks: Blocks, results: Names, width: int) -> None:
        schedule, module, tables = Schedule(blocks, results), Module(), list[np.ndarray]()
        places, self._size = dict[int, Place](), 0
        self._given: dict[str, slice] = {}
        for number, block in enumerate(blocks.all):
            if block.memory in _UNIFORM:
                places[number] = Place(block.memory, 0)
            elif block.memory:
                self._given[block.memory] = slice(self._size, self._size + block.size)
                places[number], self._size = Place("lanes", self._size), self._size + block.size
        stored, self._size = place_blocks(schedule.fixed | schedule.moving, self._size)
        places |= stored

        def loops(writer: Writer) -> LoopWriter:
            def table(integers: object) -> str:
                tables.append(np.asarray(integers, np.int32).ravel())
                return writer.offset("%tables", sum(map(len, tables[:-1])), kind="i32")

            writer.memory |= {name: Memory(f"%{name}", width) for name in ("lanes", "out")}
            writer.memory |= {name: Memory(f"%{name}", 1, True, True) for name in _UNIFORM}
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

    def at(self, inputs: LaneInputs, /, **held: np.ndarray) -> OfVectors:
        """A function of the moving vectors, for one thread. Vectors that the results do not read may be left out."""
        lanes = empty(self._size, self._width)
        for name, vector in (held | {_OWN: inputs.own}).items():
            lanes[self._given[name]] = vector
        memory = (lanes, inputs.shared, *self._fixed)
        addresses = [array.ctypes.data for array in memory]
        self._code.call("prepare", *addresses, 0)

        def run(**moving: np.ndarray) -> np.ndarray:
            for name, vector in moving.items():
                memory[0][self._given[name]] = vector
            self._code.call("run", *addresses, out := empty(self._count, self._width))
            return out

        return run


class ArrayFunctions:
    """`function(inputs, **vectors)` gives arrays by name. It is traced once, and each array is compiled when asked for.

    `functions["rates"].at(inputs, **held)(**moving)` computes one, flattened. What depends only on the inputs and the
    `held` vectors is computed by `at`. If loops cannot express an array or disagree with JAX, it runs as XLA code, and
    `fallback` says why.
    """

    def __init__(
        self, function: Callable[..., Mapping[str, Number]], signature: Signature, held: Sizes, moving: Sizes
    ) -> None:
        def flattened(inputs: Arrays, vectors: Arrays) -> Arrays:
            return {name: jnp.ravel(jnp.asarray(it, float)) for name, it in function(inputs, **vectors).items()}

        self.signature, self.fallback, self._parts = signature, "", dict[Hashable, Loops | _Mapped]()
        self._traced, self._sizes = jax.jit(flattened), {**held, **moving}  # the loops and the check share one trace
        self._names: Arrays = {}
        random, self._probes = np.random.default_rng(0), signature.probes()
        self._held, self._moving = (
            {name: random.uniform(0.1, 1, (size, signature.width)) for name, size in it.items()}
            for it in (held, moving)
        )
        try:
            with COMPILING, jax.core.eval_context():
                self._blocks, inputs, vectors = signature.given(held, moving)
                self._names = trace(self._blocks, self._traced, inputs, vectors)
                self._expected = self._under_jax()
        except Unsupported as error:
            self.fallback = str(error)

    def __getitem__(self, name: str) -> "Loops | _Mapped":
        return self._parts.get(name) or self._parts.setdefault(name, self._compile(name, slice(None)))

    def elements(self, name: str, rows: np.ndarray) -> "Loops | _Mapped":
        """Only these elements of an array. The others cost nothing."""
        key = name, rows.tobytes()
        return self._parts.get(key) or self._parts.setdefault(key, self._compile(name, rows))

    def _compile(self, name: str, rows: np.ndarray | slice) -> "Loops | _Mapped":
        if name in self._names:
            try:
                with COMPILING:
                    loops = Loops(self._blocks, self._names[name][rows], self.signature.width)
                found = loops.at(self._probes, **self._held)(**self._moving)
                for lane, expected in enumerate(self._expected):
                    scale = np.append(self._probes.own[:, lane], 1.0)
                    require_agreement(repr(name), found[:, lane], expected[name][rows], scale)
                return loops
            except Unsupported as error:
                self.fallback = str(error)
        return _Mapped(lambda *arguments: self._traced(*arguments)[name][rows], self.signature, self._sizes)

    def _under_jax(self) -> list[Arrays]:
        hasty = in_haste(self._traced)
        (own, shared), vectors = self._probes, self._held | self._moving
        return [
            hasty(self.signature.named(own[:, lane], shared), {name: it[:, lane] for name, it in vectors.items()})
            for lane in range(min(_PROBES_CHECKED, self.signature.width))
        ]


class _Mapped:
    """XLA code with the interface of `Loops`."""

    def __init__(self, function: Callable[[Arrays, Arrays], jax.Array], signature: Signature, sizes: Sizes) -> None:
        axes = {key: None if key in signature.shared else 0 for key in signature.defaults}
        self._signature, self._mapped = signature, jax.jit(jax.vmap(function, (axes, 1), 1))
        self._zeros = {name: np.zeros((size, signature.width)) for name, size in sizes.items()}

    def at(self, inputs: LaneInputs, /, **held: np.ndarray) -> OfVectors:
        named = self._signature.named(inputs.own.T, inputs.shared)
        fixed = self._zeros | {name: vector.copy() for name, vector in held.items()}

        @interruptible
        @in_float64
        def run(**moving: np.ndarray) -> np.ndarray:
            return np.array(self._mapped(named, fixed | moving))

        return run
