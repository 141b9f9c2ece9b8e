"""Which vector instructions a graph needs, and in what order."""

from collections.abc import Container, Iterable

from hivjax.compiler.graph.nodes import Node


def fused_side(node: Node) -> int | None:
    """Which argument of a sum is a product to fuse with it.

    The choice is made here, from the node alone, so that rounding does not depend on what else is computed.
    """
    if node.op in ("add", "sub") and node.args[0] is not node.args[1]:
        for side in (1, 0):
            if node.args[side].op == "mul":
                return side
    return None


def operands(node: Node) -> tuple[Node, ...]:
    if (side := fused_side(node)) is None:
        return node.args
    return (*node.args[side].args, node.args[1 - side])


def instructions(roots: Iterable[Node], known: Container[Node] = ()) -> list[Node]:
    """The operations that `roots` need beyond the `known` ones, in the order in which they were made."""
    needed, stack = set(), list(roots)
    while stack:
        if (node := stack.pop()).args and node not in needed and node not in known:
            needed.add(node)
            stack.extend(operands(node))
    return sorted(needed, key=lambda node: node.order)
