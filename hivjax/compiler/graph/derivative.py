"""Sparse Jacobians of scalar graphs."""

import math
from collections.abc import Sequence

from hivjax.compiler.graph.nodes import Node, product, walk

_FLAT = frozenset({"floor", "ceil", "trunc", "rint", "lookup"})


def jacobian(outputs: Sequence[Node], variables: Sequence[Node]) -> dict[tuple[int, int], Node]:
    """∂outputs[i]/∂variables[j] by (i, j), without the entries that are always zero."""
    if not outputs:
        return {}
    graph = outputs[0].graph
    zero, lowest = graph.constant(0), min(variable.level for variable in variables)
    rows: dict[Node, dict[int, Node]] = {variable: {j: graph.constant(1)} for j, variable in enumerate(variables)}
    for node in walk(outputs, lambda node: node.level < lowest):
        if node.is_truth or node.op in _FLAT or not any(arg in rows for arg in node.args):
            continue
        if node.op == "select":
            chosen, otherwise = (rows.get(arg, {}) for arg in node.args[1:])
            row = {
                j: graph.where(node.args[0], chosen.get(j, zero), otherwise.get(j, zero)) for j in chosen | otherwise
            }
        else:
            row = {}
            for arg, partial in zip(node.args, _partials(node), strict=True):
                slope = graph.constant(partial)
                if slope.equals(1) and not row:
                    row = dict(rows.get(arg, {}))
                    continue
                for j, inner in rows.get(arg, {}).items():
                    row[j] = row[j] + product(slope, inner) if j in row else product(slope, inner)
        rows[node] = row
    entries = {(i, j): entry for i, output in enumerate(outputs) for j, entry in rows.get(output, {}).items()}
    return {place: entry for place, entry in entries.items() if not entry.equals(0)}


def _partials(node: Node) -> tuple[Node | float, ...]:
    """A root's infinite slope at 0 counts as none, so that an implicit step can leave an empty compartment."""
    graph, x, y = node.graph, node.args[0], node.args[-1]
    match node.op:
        case "add":
            return 1.0, 1.0
        case "sub":
            return 1.0, -1.0
        case "mul":
            return y, x
        case "div":
            return 1.0 / y, -(node * (1.0 / y))
        case "neg":
            return (-1.0,)
        case "abs":
            return (graph.where(x < 0, -1.0, 1.0),)
        case "copysign":
            return graph.apply("copysign", 1.0, x) * graph.apply("copysign", 1.0, y), 0.0
        case "rem":
            return 1.0, -graph.apply("trunc", x / y)
        case "sqrt":
            return (graph.where(graph.equal(x, 0), 0.0, 0.5 / node),)
        case "exp":
            return (node,)
        case "expm1":
            return (node + 1.0,)
        case "log":
            return (1.0 / x,)
        case "log1p":
            return (1.0 / (x + 1.0),)
        case "log2":
            return (1 / math.log(2) / x,)
        case "pow":
            steep = graph.equal(x, 0) & (y < 1.0)
            by_base = graph.where(steep | graph.equal(y, 0), 0.0, y * graph.apply("pow", x, y - 1.0, value=node.value))
            return by_base, graph.where(graph.equal(x, 0), 0.0, node * graph.apply("log", x, value=node.value))
        case "sin":
            return (graph.apply("cos", x, value=node.value),)
        case "cos":
            return (-graph.apply("sin", x, value=node.value),)
        case "tanh":
            return (1.0 - node * node,)
    raise NotImplementedError(f"no derivative of {node.op}")
