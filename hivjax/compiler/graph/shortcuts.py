"""Quicker forms of a step's arithmetic, which move the last bits, and so are kept away from comparisons."""

from collections.abc import Callable, Sequence

from hivjax.compiler.graph.arithmetic import integer_power
from hivjax.compiler.graph.nodes import LIBRARY_FUNCTIONS, QUICK, Level, Node, walk

_STEPPED = frozenset({"floor", "ceil", "trunc", "rint", "rem", "lookup"})
_LOGIC = frozenset({"both", "either", "invert"})


def with_shortcuts(roots: Sequence[Node]) -> list[Node]:
    """`roots`, with the quickest form of each smooth operation that a step repeats."""
    return _where_smooth(roots, _shortcut)


def with_reciprocals(roots: Sequence[Node]) -> list[Node]:
    """`roots`, with only the shortcut for divisions."""
    return _where_smooth(roots, lambda node: _shortcut(node) if node.op == "div" else node)


def _where_smooth(roots: Sequence[Node], rewrite: Callable[[Node], Node]) -> list[Node]:
    sharp, done = sharp_nodes(roots), dict[Node, Node]()
    for node in walk(roots):
        if node.args and node.level > Level.SAMPLE:
            new = node.graph.rebuild(node, [done[arg] for arg in node.args])
            done[node] = new if node in sharp else rewrite(new)
        else:
            done[node] = node
    return [done[root] for root in roots]


def sharp_nodes(roots: Sequence[Node]) -> set[Node]:
    """The nodes whose last bit can make `roots` jump, through a comparison or a rounding."""
    deciding = [root for root in roots if root.is_truth]
    for node in walk(roots):
        if node.op in _STEPPED:
            deciding.append(node)
        elif node.op == "select":
            tests = walk(node.args[:1], lambda test: test.op not in _LOGIC)
            # A choice between the very numbers that are compared, as in a maximum, is continuous.
            deciding += [test for test in tests if test.op not in _LOGIC and not {*test.args} <= {*node.args[1:]}]
    return set(walk(deciding))


def _shortcut(node: Node) -> Node:
    if not node.args:
        return node
    graph, x, y = node.graph, node.args[0], node.args[-1]
    if node.op == "div" and x.level == Level.STATE and y.level <= Level.SAMPLE:
        return x * (1.0 / y)  # the division is then done once per sample
    if node.op == "pow" and y.op == "const" and abs(y.value) <= 16 and y.value == int(y.value):
        return integer_power(x, y=int(y.value))
    return graph.apply(node.op, *node.args, value=QUICK) if node.op in LIBRARY_FUNCTIONS else node
