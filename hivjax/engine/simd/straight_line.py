"""Functions of a time and a state, as straight-line code in pieces of bounded length."""

import collections
from collections.abc import Iterable, Sequence

from hivjax.compiler.graph.arithmetic import as_number
from hivjax.compiler.graph.nodes import Node, substitute
from hivjax.compiler.llvm.instructions import instructions, operands
from hivjax.compiler.llvm.writer import Memory, Writer
from hivjax.engine.simd.slots import Slots, common
from hivjax.engine.simd.workspace import Workspace

# LLVM's time grows faster than a function's length, and far faster than its stores between volatile loads.
PIECE_INSTRUCTIONS, _MOST_HANDED = 2000, 500
AT_POINT = ", ptr noalias %t, ptr noalias %point, ptr noalias %out"


def write_at_point(
    workspace: Workspace, name: str, results: Sequence[Node], places: Iterable[int] | None = None
) -> None:
    """The function `name(…, t, y, out)`, which stores `results`, of the leaves `point`, in order or at `places`."""
    graph, lanes = workspace.graph, workspace.lane_count
    point = [graph.leaf("point", index) for index in range(len(workspace.y))]
    targets = (graph.leaf("out", place) for place in (range(len(results)) if places is None else places))
    piece_of, handed = _pieces(results)
    pieces: list[list[tuple[Node, Node]]] = [[] for _ in range(max(piece_of.values(), default=0) + 1)]
    for target, value in zip(targets, results, strict=True):
        pieces[piece_of.get(value, 0)].append((target, value))
    slots = dict(zip(handed, workspace.take(len(handed)), strict=True))
    for node, slot in slots.items():
        pieces[piece_of[node]].append((slot, as_number(node)))

    stored: dict[Node, Node] = {}
    for number, stores in enumerate(pieces):
        with workspace.function(f"{name}{number or ''}", AT_POINT) as writer:
            writer.memory |= {key: Memory(f"%{key}", lanes, invariant=key != "out") for key in ("t", "point", "out")}
            writer.reread = set(point)
            values = substitute([value for _, value in stores], stored)
            writer.assign(zip((target for target, _ in stores), values, strict=True))
            if number == 0:
                for later in range(1, len(pieces)):
                    writer.call(f"{name}{later}", common(), "ptr %t, ptr %point, ptr %out")
        for node, slot in slots.items():
            if piece_of[node] == number:
                stored[node] = slot > 0.0 if node.is_truth else slot


def _pieces(results: Sequence[Node]) -> tuple[dict[Node, int], list[Node]]:
    """The piece of each instruction, and those that a later piece needs, which are handed on through slots."""
    ordered, length = instructions(results), PIECE_INSTRUCTIONS
    while True:
        piece_of = {node: position // length for position, node in enumerate(ordered)}
        handed = dict.fromkeys(
            item for node, piece in piece_of.items() for item in operands(node) if piece_of.get(item, piece) < piece
        )
        if max(collections.Counter(map(piece_of.get, handed)).values(), default=0) <= _MOST_HANDED:
            return piece_of, list(handed)
        length = length * 2 // 3


def call_at_point(workspace: Slots, writer: Writer, name: str, t: Node, y: Node, out: Node) -> None:
    """Call a function from `write_at_point` on the slots that start at `t`, `y` and `out`."""
    writer.call(name, common(), *(f"ptr {workspace.address(writer, slot)}" for slot in (t, y, out)))
