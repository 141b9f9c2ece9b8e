"""What depends on what where there is no infection, read from the model's scalar graph.

It holds for every value of the parameters. A model that does not unroll is taken to have no structure at all.
"""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from hivjax.compiler.graph.nodes import Graph, Node, Unsupported, walk
from hivjax.compiler.graph.unroll import unroll
from hivjax.engine.simd.equations import flatten, input_nodes
from hivjax.model.model import Model, defaults
from hivjax.model.per_model import per_model
from hivjax.model.types import Changes, States
from hivjax.model.values import INITIAL, Values, states
from hivjax.reproduction.compartments import compartments, flows

# A clamp such as maximum(I, 0) has its true slope only on the positive side.
JUST_POSITIVE = 1e-100
# But the least infection in an empty stratum is all of its people. A slope past this shows one, and it stays empty.
STEEP = 1e50

KEEPS_ZERO = frozenset({"add", "sub", "neg", "abs", "select", "expm1", "log1p", "sin", "tanh"})
KINKED = frozenset({"select", "abs", "copysign"})
CURVED = 2
_TIME = "/time"


class Dependence(NamedTuple):
    """Patterns are truth values by [rate, state]."""

    new: np.ndarray  # new infections on the infected states
    infected: np.ndarray  # the infected states' rates on those states
    uninfected: np.ndarray  # and the same for the uninfected states
    linear: bool  # whether the uninfected states' rates are linear in those states
    kinked: bool  # whether a clamp or a switch looks at an infected state
    smooth: bool  # whether none looks at any state
    unread: np.ndarray  # the uninfected states on which nothing depends, such as running totals
    seasonal: bool  # whether the uninfected states' rates depend on time


class _Local(NamedTuple):
    """A node where the infected states are zero. Sets of states are the bits of an integer."""

    zero: bool = False
    moves: int = 0  # the infected states in which it has a slope
    reads: int = 0  # the uninfected states on which its value depends
    degree: int = 0  # in the uninfected states
    sees_infection: bool = False
    timed: bool = False  # whether its value depends on time


def blank_arguments(model: Model) -> tuple[Changes, Changes]:
    """A `y` and a `p` of the right shapes."""
    y = {name: np.zeros(model.shapes[name]) for name in model.states}
    return y, defaults(model) | {INITIAL + name: value for name, value in y.items()}


@per_model
def dependence(model: Model) -> Dependence:
    (infected, uninfected), graph = compartments(model), Graph()
    y, p = blank_arguments(model)
    leaves = input_nodes(graph, {**y, **p, _TIME: 0.0}, frozenset())

    def equations(values: States) -> tuple[list[jax.Array], ...]:
        state, parameters = {name: values[name] for name in y}, Values({name: values[name] for name in p})
        rates, new = (flows(model, it, parameters, values[_TIME])(state) for it in (model.rates, model.new_infections))
        return infected.scalars(new), infected.scalars(rates), uninfected.scalars(rates)

    try:
        new, infected_rates, uninfected_rates = map(flatten, unroll(graph, equations, leaves))
    except Unsupported:
        full, others = np.ones((infected.size,) * 2, bool), np.ones((uninfected.size,) * 2, bool)
        new, unread = full & infected.mask(receiving_states(model))[:, None], np.zeros(uninfected.size, bool)
        return Dependence(
            new, full, others, linear=False, kinked=True, smooth=False, unread=unread, seasonal=others.size > 0
        )

    own = uninfected.scalars(leaves)
    local = {leaf: _Local(True, 1 << i, 0, 0, True) for i, leaf in enumerate(infected.scalars(leaves))}
    local |= {leaf: _Local(False, 0, 1 << i, 1) for i, leaf in enumerate(own)}
    local[leaves[_TIME].item()] = _Local(timed=True)
    nodes = walk([*new, *infected_rates, *uninfected_rates])
    for node in nodes:
        if node not in local:
            local[node] = _combine(node, [local[arg] for arg in node.args])
    used, kinks = set(nodes), [local[node] for node in nodes if node.op in KINKED]
    return Dependence(
        _pattern([local[node].moves for node in new]),
        _pattern([local[node].moves for node in infected_rates]),
        _pattern([local[node].reads for node in uninfected_rates]),
        all(local[node].degree < CURVED for node in uninfected_rates),
        any(kink.sees_infection for kink in kinks),
        not any(kink.sees_infection or kink.reads for kink in kinks),
        np.array([leaf not in used for leaf in own], bool),
        any(local[node].timed for node in uninfected_rates),
    )


def _combine(node: Node, args: Sequence[_Local]) -> _Local:
    if not args:
        return _Local(zero=node.equals(0))
    first, last, values = args[0], args[-1], args[1:] if node.op == "select" else args
    zero = node.op in KEEPS_ZERO and all(value.zero for value in values)
    moves = 0 if node.is_truth else functools.reduce(operator.or_, (value.moves for value in values))
    reads = functools.reduce(operator.or_, (arg.reads for arg in args))
    degree = CURVED if reads else 0
    if node.op == "mul":
        zero, degree = first.zero or last.zero, first.degree + last.degree
        moves = (0 if last.zero else first.moves) | (0 if first.zero else last.moves)
    elif node.op == "div" and first.zero and not last.zero:
        zero, moves = True, first.moves
    elif node.op == "div" and not last.reads:
        degree = first.degree
    elif node.op in ("add", "sub", "neg") or (node.op == "select" and not first.reads):
        degree = max(value.degree for value in values)
    sees_infection = any(arg.sees_infection for arg in args)
    if zero:
        return _Local(True, moves, sees_infection=sees_infection)
    return _Local(False, moves, reads, degree, sees_infection, any(arg.timed for arg in args))


def _pattern(rows: Sequence[int]) -> np.ndarray:
    size = len(rows)
    return np.array([[row >> j & 1 for j in range(size)] for row in rows], bool).reshape(size, size)


@per_model
def receiving_states(model: Model) -> tuple[str, ...]:
    """The states that `new_infections` returns."""
    new = model.new_infections or (lambda t, y, p: {})
    return tuple(jax.eval_shape(lambda y, p: dict(new(0.0, states(y), Values(p))), *blank_arguments(model)))
