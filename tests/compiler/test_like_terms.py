"""Collecting like terms keeps every value, and saves work."""

import operator

import numpy as np
import pytest

from hivjax.compiler.graph.like_terms import collect_like_terms
from hivjax.compiler.graph.nodes import Graph, Level, substitute, walk


def leaves(graph):
    return [graph.leaf("p", i, Level.SAMPLE) for i in range(3)], [graph.leaf("y", i) for i in range(2)]


def work_per_step(roots):
    return sum(node.level == Level.STATE and bool(node.args) for node in walk(roots))


@pytest.mark.parametrize("seed", range(100))
def test_random_expressions_keep_their_values(seed):
    random, graph = np.random.default_rng(seed), Graph()
    p, y = leaves(graph)
    made = [*p, *y]
    operations = [operator.add, operator.sub, operator.mul, lambda a, b: -a + b * 2.0, lambda a, b: -abs(a - b)]

    def expression(depth):
        if depth == 0:
            pool = made if random.random() < 0.2 else [*p, *y]
            return pool[random.integers(len(pool))] * (p[random.integers(3)] if random.random() < 0.5 else 1.0)
        made.append(random.choice(operations, p=[0.35, 0.35, 0.15, 0.1, 0.05])(*map(expression, [depth - 1] * 2)))
        return made[-1]

    roots = [expression(3), expression(3), made[6]]
    point = {leaf: graph.constant(random.uniform(-1, 1)) for leaf in (*p, *y)}
    before, after = ([node.value for node in substitute(nodes, point)] for nodes in (roots, collect_like_terms(roots)))
    np.testing.assert_allclose(after, before, rtol=1e-10, atol=1e-12)


def test_outflows_and_constant_factors_are_collected():
    (a, b, c), (s, i) = leaves(Graph())
    rate = a * s * i * (1.0 - b) - b * i - c * i - i
    assert (work_per_step([rate]), work_per_step(collect_like_terms([rate]))) == (8, 4)


def test_a_shared_part_is_not_computed_twice():
    (a, b, _), (s, i) = leaves(Graph())
    flow = a * s - b * i
    roots = [flow - a * i, b * s - flow]
    assert collect_like_terms(roots) == roots
