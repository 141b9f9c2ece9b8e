"""Loops over the elements of vectors in slots. A vector is one node that stands for each element in turn."""

import functools
from collections.abc import Callable, Sequence

from hivjax.compiler.graph.nodes import Level, Node, substitute, walk
from hivjax.compiler.llvm.machine import vector_width
from hivjax.compiler.llvm.writer import Memory, Writer
from hivjax.engine.simd.slots import Slots

Stores = list[tuple[Node, Node]]

_ELEMENTS_PER_TURN = 2


def larger(first: Node, second: Node) -> Node:
    """Of two numbers that are not negative; NaN if either is."""
    return first.graph.where(first.graph.isnan(second), second, first.graph.maximum(second, first))


class Elementwise:
    def __init__(self, slots: Slots, writer: Writer, size: int) -> None:
        self.slots, self.writer, self.graph, self.size = slots, writer, slots.graph, size
        self.stored: dict[Node, Node] = {}  # vectors that slots hold, to read and not compute again
        # With one lane, a register holds neighbouring elements instead.
        self._together = vector_width() if slots.lane_count == 1 else 1

    def vector(self, slots: Sequence[Node]) -> Node:
        return self.graph.leaf("element", slots[0].value[1], Level.ELEMENT)

    def total(self, vector: Node) -> Node:
        return self.fold(lambda total: total + vector)

    def worst(self, vector: Node, stores: Sequence[tuple[Node, Node]] = ()) -> Node:
        return self.fold(lambda most: larger(most, vector), stores, larger)

    def any(self, truths: Node, stores: Sequence[tuple[Node, Node]] = ()) -> Node:
        return self.fold(lambda found: self.graph.where(truths, 1.0, found), stores, larger) > 0.0

    def fold(
        self,
        update: Callable[[Node], Node],
        stores: Sequence[tuple[Node, Node]] = (),
        merge: Callable[[Node, Node], Node] | None = None,
    ) -> Node:
        """A number that starts at 0 and is updated at each element, in a loop that also makes `stores`.

        If the order does not matter even to rounding, `merge` joins the numbers of two sets of elements.
        """
        writer, count, lanes = self.writer, self._together if merge else 1, self.slots.lane_count
        name = writer.variable(f"<{count * lanes} x double>")
        writer.memory[name], running = Memory(name, lanes), self.graph.leaf(name, 0, Level.ELEMENT)
        parts = [self.graph.leaf(name, index) for index in range(count)]
        writer.assign((part, self.graph.constant(0)) for part in parts)
        self._loop([*stores, (running, update(running))], count)
        writer.value(result := functools.reduce(merge, parts) if merge else parts[0])
        return result

    def for_each(self, stores: Stores, chosen: Sequence[int] | None = None) -> None:
        """For all elements, or only the `chosen`."""
        if chosen is None:
            self._loop(stores, self._together)
        else:
            for_chosen(self.slots, self.writer, chosen, self.prepared(stores))

    def prepared(self, stores: Stores) -> Stores:
        """Compute now what is the same for all elements."""
        values = substitute([value for _, value in stores], self.stored)
        for node in _common(values):
            self.writer.value(node)
        return [(target, value) for (target, _), value in zip(stores, values, strict=True)]

    def _loop(self, stores: Stores, together: int) -> None:
        writer, lanes, stores = self.writer, self.slots.lane_count, self.prepared(stores)

        def element(first: str, index: int) -> None:
            writer.memory["element"] = Memory(writer.offset(first, index, lanes), lanes)
            writer.assign(stores)

        looped = self.size - self.size % (turn := _ELEMENTS_PER_TURN * together)
        with (
            writer.widened(together * lanes, _common([value for _, value in stores])),
            writer.loop(looped * lanes, step=turn * lanes) as place,
        ):
            for index in range(0, turn, together):
                element(writer.offset("%lanes", place), index)
        if looped < self.size:
            with writer.loop(self.size, looped) as index_left:
                element(writer.offset("%lanes", index_left, lanes), 0)


def for_chosen(slots: Slots, writer: Writer, elements: Sequence[int], stores: Stores) -> None:
    """The stores for each of these elements in turn. What is not known already is read anew each time."""
    if elements:
        table = slots.table(writer, elements)
        with writer.loop(len(elements)) as turn:
            element = writer.offset("%lanes", writer.load(table, turn, "i32"), slots.lane_count)
            writer.memory["element"] = Memory(element, slots.lane_count)
            writer.assign(stores)


def _common(values: Sequence[Node]) -> list[Node]:
    return [node for node in walk(values, lambda node: node.level < Level.ELEMENT) if node.level < Level.ELEMENT]
