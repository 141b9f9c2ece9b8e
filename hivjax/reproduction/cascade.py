"""Finds whether non-linear uninfected rates are a cascade: groups of states, each linear once those above it are known.

Campaigns that settle by themselves, and then set the rate at which people become aware, are one.
"""

from typing import NamedTuple

import jax
import numpy as np

from hivjax.compiler.graph.nodes import Graph, Node, Unsupported, substitute, walk
from hivjax.compiler.graph.unroll import unroll
from hivjax.engine.simd.equations import flatten, input_nodes
from hivjax.model.model import Model
from hivjax.model.per_model import per_model
from hivjax.model.types import States
from hivjax.model.values import Values
from hivjax.reproduction.compartments import compartments, flows
from hivjax.reproduction.dependence import CURVED, blank_arguments, dependence
from hivjax.reproduction.perron import irreducible_blocks


class Cascade(NamedTuple):
    groups: list[list[int]]  # of uninfected states that all read one another. Empty if one is not linear
    unrolls: bool


@per_model
def cascade(model: Model) -> Cascade:
    (infected, uninfected), graph = compartments(model), Graph()
    y, p = blank_arguments(model)
    leaves = input_nodes(graph, {**y, **p}, frozenset())

    def equations(values: States) -> list[jax.Array]:
        parameters = Values({name: values[name] for name in p})
        return uninfected.scalars(flows(model, model.rates, parameters)({name: values[name] for name in y}))

    try:
        rates = flatten(unroll(graph, equations, leaves))
    except Unsupported:
        return Cascade([], unrolls=False)
    rates = substitute(rates, dict.fromkeys(infected.scalars(leaves), graph.constant(0.0)), _without_zeros)
    own, groups = uninfected.scalars(leaves), irreducible_blocks(dependence(model).uninfected, range(uninfected.size))
    is_cascade = all(_is_linear([rates[i] for i in group], [own[i] for i in group]) for group in groups)
    return Cascade(groups if is_cascade else [], unrolls=True)


def within_groups(model: Model) -> np.ndarray:
    """Truth values by [rate, state]: whether they are different states of one group."""
    same = np.zeros(dependence(model).uninfected.shape, bool)
    for group in cascade(model).groups:
        same[np.ix_(group, group)] = ~np.eye(len(group), dtype=bool)
    return same


def _without_zeros(node: Node) -> Node:
    """0 · x and 0 / x are zero wherever the rates are finite."""
    factors = node.args if node.op == "mul" else node.args[:1] if node.op == "div" else ()
    return next((factor for factor in factors if factor.equals(0)), node)


def _is_linear(rates: list[Node], states: list[Node]) -> bool:
    degree = dict.fromkeys(states, 1)
    for node in walk(rates):
        args = [degree[arg] for arg in node.args]
        if node.op == "mul":
            degree[node] = sum(args)
        elif node.op in ("add", "sub", "neg") or (node.op, 0) in (("div", sum(args[1:])), ("select", sum(args[:1]))):
            degree[node] = max(args)
        else:
            degree.setdefault(node, CURVED if any(args) else 0)
    return all(degree[rate] < CURVED for rate in rates)
