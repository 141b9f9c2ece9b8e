"""Turns LLVM IR into machine code for this CPU, and hands it arrays."""

import ctypes
import functools
import math
import os
import threading
from collections.abc import Callable, Mapping

import llvmlite.binding as llvm
import numpy as np

from hivjax.compiler.llvm.writer import Integer, Writer
from hivjax.errors import InputError
from hivjax.interrupts import checkpoint, interruptible

# Graphs and LLVM's global state are not safe to build from two threads at once.
COMPILING = threading.RLock()
_IN_LLVM = threading.Lock()  # a module that Ctrl-C left behind outlasts its caller's hold on COMPILING


def vector_width() -> int:
    """Doubles per vector register. HIVJAX_VECTOR_WIDTH overrides it, to try another CPU's code path."""
    if (chosen := os.environ.get("HIVJAX_VECTOR_WIDTH")) is None:
        return _host_width()
    if chosen not in ("2", "4", "8"):
        raise InputError(f"HIVJAX_VECTOR_WIDTH must be 2, 4 or 8, not {chosen!r}")
    return int(chosen)


@functools.cache
def _host_width() -> int:
    features = llvm.get_host_cpu_features()
    return 8 if features.get("avx512f") else 4 if features.get("avx") else 2


class MachineCode:
    """Compiled functions whose arguments are all pointers or i64."""

    def __init__(self, text: str) -> None:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        machine = llvm.Target.from_default_triple().create_target_machine(
            cpu=llvm.get_host_cpu_name(), features=llvm.get_host_cpu_features().flatten(), opt=2, jit=True
        )
        module = llvm.parse_assembly(text)
        module.verify()
        # The graph has already folded and shared all that it can, so only the loop counters need a pass.
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_loop_rotate_pass()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1)))
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()
        names = [function.name for function in module.functions if not function.is_declaration]
        self._addresses = {name: self._engine.get_function_address(name) for name in names}
        self._functions: dict[str, Callable[..., int]] = {}

    def call(self, name: str, *arguments: np.ndarray | int) -> None:
        """Releases the GIL while it runs."""
        if (function := self._functions.get(name)) is None:
            kind = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * len(arguments))
            function = self._functions[name] = kind(self._addresses[name])
        function(*(item.ctypes.data if isinstance(item, np.ndarray) else item for item in arguments))


# Models that differ only in their defaults have the same text, and so share their code.
_compiled = functools.lru_cache(maxsize=64)(MachineCode)


@interruptible
def compile_module(text: str) -> MachineCode:
    with _IN_LLVM:
        checkpoint()
        return _compiled(text)


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    return _on_cache_line(np.zeros, shape)


def empty(*shape: int) -> np.ndarray:
    """As `aligned`, but not cleared."""
    return _on_cache_line(np.empty, shape)


def _on_cache_line(allocate: Callable[[int], np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    raw = allocate((size := math.prod(shape)) + 8)
    first = -raw.ctypes.data % 64 // 8
    return raw[first : first + size].reshape(shape)


def column_table(inputs: Mapping[str, np.ndarray], shared: frozenset[str]) -> np.ndarray:
    """The address and the byte stride of each `input` leaf, so that no input is copied. Keep `inputs` alive."""
    rows: list[tuple[int, int]] = []
    for name in sorted(inputs):
        if name not in shared:
            array = inputs[name]
            if array.dtype != np.float64:
                raise TypeError(f"the input {name!r} must be float64, not {array.dtype}")
            address, (stride, *inner) = array.ctypes.data, array.strides
            offsets = np.tensordot(inner, np.indices(array.shape[1:]), 1).flat if inner else (0,)
            rows += [(address + int(offset), stride) for offset in offsets]
    return np.array(rows, np.int64)


def shared_vector(inputs: Mapping[str, np.ndarray], shared: frozenset[str]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *(np.ravel(inputs[name]) for name in sorted(shared))])


def write_gather(writer: Writer, columns: str, count: int, first: str, size: Integer, target: str) -> None:
    """Copy samples from `first` on into vectors at `target`. Lanes past the last sample repeat it."""
    last = writer.integer("sub", size, 1)
    rows = [
        writer.intrinsic("i64", "smin.i64", ("i64", writer.integer("add", first, lane)), ("i64", last))
        for lane in range(writer.width)
    ]
    with writer.loop(count) as column:
        entry = writer.offset(columns, column, 2, "i64")
        address, stride, vector = writer.load(entry, 0, "ptr"), writer.load(entry, 1), "poison"
        for lane, row in enumerate(rows):
            item = writer.let(f"load double, ptr {writer.offset(address, row, stride, 'i8')}, align 1")
            vector = writer.let(f"insertelement {writer.vector} {vector}, double {item}, i32 {lane}")
        writer.lines.append(
            f"store {writer.vector} {vector}, ptr {writer.offset(target, column, writer.width)}, align 8"
        )
