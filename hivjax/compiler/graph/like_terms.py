"""Collects like terms, so that more of a rate depends on the sample alone and is computed once per run.

`a·x − b·x` becomes `(a − b)·x`, and `a·x·b` becomes `(a·b)·x`. Rounding `a − b` can lose a slow rate beside a
much faster one. That is harmless where the fastest rate bounds the step, so only the explicit method may use this.
"""

import collections
import functools
import operator
from collections.abc import Iterator, Sequence

from hivjax.compiler.graph.nodes import Level, Node, walk
from hivjax.compiler.graph.shortcuts import sharp_nodes

_SUMS = ("add", "sub", "neg")


def collect_like_terms(roots: Sequence[Node]) -> list[Node]:
    """`roots`, with each sum or product that has something to collect written anew."""
    for operations, collect in ((("mul",), _collected_product), (_SUMS, _collected_sum)):
        nodes = walk(roots, _is_fixed)
        users = collections.defaultdict[Node, list[Node | None]](list, {root: [None] for root in roots})
        for node in nodes:
            for arg in node.args:
                users[arg].append(node)
        alike = {node for node in nodes if node.op in operations and not _is_fixed(node)} - sharp_nodes(roots)
        # A part that something else uses stays whole, or it would be computed twice.
        inner = {node for node in alike if len(users[node]) == 1 and users[node][0] in alike}
        done: dict[Node, Node] = {}
        for node in nodes:
            new = None
            if node in alike and node not in inner:
                new = collect([(sign, done[part]) for sign, part in _parts(node, inner)])
            if new is None:
                keep = _is_fixed(node) or not node.args
                new = node if keep else node.graph.rebuild(node, [done[arg] for arg in node.args])
            done[node] = new
        roots = [done[root] for root in roots]
    return list(roots)


def _is_fixed(node: Node) -> bool:
    return node.level <= Level.SAMPLE


def _parts(whole: Node, inner: set[Node]) -> Iterator[tuple[float, Node]]:
    """The terms of a sum with their signs, or the factors of a product."""
    stack = [(1.0, whole)]
    while stack:
        sign, node = stack.pop()
        if node is whole or node in inner:
            stack.append((-sign if node.op in ("sub", "neg") else sign, node.args[-1]))
            stack.extend((sign, arg) for arg in node.args[:-1])
        else:
            yield sign, node


def _collected_product(parts: list[tuple[float, Node]]) -> Node | None:
    fixed, varying = ([factor for _, factor in parts if _is_fixed(factor) == wanted] for wanted in (True, False))
    if len(fixed) < 2:
        return None
    return functools.reduce(operator.mul, [*fixed, *varying])


def _collected_sum(parts: list[tuple[float, Node]]) -> Node | None:
    one, coefficients = parts[0][1].graph.constant(1), dict[Node, Node]()
    for sign, term in parts:
        factor, variable = (term, one) if _is_fixed(term) else (one, term)
        if term.op == "mul" and sum(map(_is_fixed, term.args)) == 1:
            factor, variable = sorted(term.args, key=lambda arg: arg.level)
        coefficients[variable] = coefficients[variable] + factor * sign if variable in coefficients else factor * sign
    if len(coefficients) == len(parts):
        return None
    return functools.reduce(operator.add, (factor * variable for variable, factor in coefficients.items()))
