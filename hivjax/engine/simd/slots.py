"""The memory that compiled functions share: a row of slots, each holding one number per lane."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Self, overload

import numpy as np

from hivjax.compiler.graph.nodes import Graph, Node
from hivjax.compiler.llvm.machine import aligned
from hivjax.compiler.llvm.writer import Memory, Module, Writer

# Every function of a kernel starts with these. `settings` holds rtol, atol, max_steps, the last time, the care
# and the steps held back, and then the constants.
_SETTINGS = 8
COMMON = "ptr noalias %lanes, ptr noalias %shared, ptr noalias %settings, ptr noalias %tables"
_MOST_LISTED = 256
_CACHE_LINE = 8  # doubles


def common(lanes: str = "%lanes") -> str:
    return f"ptr {lanes}, ptr %shared, ptr %settings, ptr %tables"


class _Row(Sequence[Node]):
    """Slots that become nodes only when asked for. Loops need no more than the first of a vector."""

    def __init__(self, graph: Graph, indices: range) -> None:
        self.graph, self.indices = graph, indices

    def __len__(self) -> int:
        return len(self.indices)

    @overload
    def __getitem__(self, which: int) -> Node: ...
    @overload
    def __getitem__(self, which: slice) -> Self: ...
    def __getitem__(self, which: int | slice) -> "Node | _Row":
        if isinstance(which, slice):
            return _Row(self.graph, self.indices[which])
        return self.graph.leaf("lanes", self.indices[which])


class Slots:
    """A slot is a leaf of the memory `lanes`."""

    def __init__(self, graph: Graph, lane_count: int) -> None:
        self.graph, self.module, self.size, self.lane_count = graph, Module(), 0, lane_count
        self.pool: dict[float, int] = {}
        self.invariant: set[tuple[str, int]] = set()  # slots that stay as they are once a sample has begun
        self._tables: list[np.ndarray] = []

    def take(self, count: int) -> Sequence[Node]:
        if self.lane_count == 1 and count > _CACHE_LINE:  # vectors then run along the slots
            self.size += -self.size % _CACHE_LINE
        self.size += count
        slots = _Row(self.graph, range(self.size - count, self.size))
        return slots if count > _MOST_LISTED else list(slots)

    def table(self, writer: Writer, integers: object) -> str:
        """A pointer to these integers, as i32."""
        return writer.offset("%tables", self.add_table(integers), kind="i32")

    def add_table(self, integers: object) -> int:
        """Where in `tables` they start, which is where a double may."""
        table = np.asarray(integers, np.int32).ravel()
        self._tables.append(np.pad(table, (0, len(table) % 2)))
        return sum(map(len, self._tables[:-1]))

    def settings(self, *values: float) -> np.ndarray:
        memory = aligned(_SETTINGS + self.lane_count * len(self.pool))
        memory[: len(values)], memory[_SETTINGS:] = values, np.repeat(list(self.pool), self.lane_count)
        return memory

    def tables(self) -> np.ndarray:
        return np.concatenate([np.zeros(2, np.int32), *self._tables])[2:]

    def address(self, writer: Writer, slot: Node, lanes: str = "%lanes") -> str:
        return writer.offset(lanes, slot.value[1], self.lane_count)

    @contextlib.contextmanager
    def function(self, name: str, more: str = "", one_lane: bool = False, preparing: bool = False) -> Iterator[Writer]:
        """A function of all lanes or of the one lane at `%lanes`, whose numbers then fill a vector."""
        with self.module.function(name, COMMON + more, self.lane_count) as writer:
            writer.memory["lanes"] = Memory("%lanes", self.lane_count, uniform=one_lane)
            writer.memory |= {
                name: Memory(f"%{name}", 1, uniform=True, invariant=True) for name in ("shared", "settings")
            }
            # As whole vectors behind a pointer, constants need neither a register nor an instruction of their own.
            pool = writer.offset("%settings", _SETTINGS)
            writer.pool, writer.memory["pool"] = self.pool, Memory(pool, self.lane_count, invariant=True)
            if not preparing:
                writer.invariant = self.invariant
            yield writer


def rows_of(lanes: np.ndarray, slots: Sequence[Node]) -> np.ndarray:
    """A view of neighbouring slots, as [slot, lane]."""
    return lanes[slots[0].value[1] :][: len(slots)] if slots else lanes[:0]


def place_inputs(
    lanes: np.ndarray, slots: Sequence[Node], inputs: Mapping[str, np.ndarray], shared: frozenset[str]
) -> None:
    """`inputs` has a sample for each lane."""
    own = [inputs[name].reshape(lanes.shape[1], -1) for name in sorted(inputs) if name not in shared]
    rows_of(lanes, slots)[:] = np.concatenate(own, axis=1).T


def copy(writer: Writer, target: str, source: str, size: int | str) -> None:
    """`size` is in bytes."""
    writer.intrinsic("void", "memcpy.p0.p0.i64", ("ptr", target), ("ptr", source), ("i64", size), ("i1", "false"))
