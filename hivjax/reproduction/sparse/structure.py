"""What `dependence` finds for a small model, read from a large one's blocks without any matrix."""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from hivjax.compiler.graph.nodes import Node, Unsupported, walk
from hivjax.compiler.llvm.machine import COMPILING
from hivjax.compiler.loops.blocks import Blocks, Names, block_of, member_of
from hivjax.compiler.loops.jacobian import needed_members
from hivjax.compiler.loops.tracing import trace
from hivjax.engine.problem import Arrays
from hivjax.engine.simd.functions.array_functions import Signature
from hivjax.model.model import Model
from hivjax.model.per_model import per_model
from hivjax.model.values import Values
from hivjax.reproduction.compartments import compartments, flows
from hivjax.reproduction.dependence import CURVED, KEEPS_ZERO, KINKED, blank_arguments


class Structure(NamedTuple):
    """It holds for every value of the parameters."""

    receiving: np.ndarray  # the infected elements that new infections enter
    read: np.ndarray  # the uninfected elements on which anything depends, unlike running totals
    linear: bool  # whether the uninfected states' rates are linear in those states
    kinked: bool  # whether a clamp or a switch looks at an infected state
    block_size: float  # the mean. Near 1, the model is written as scalars


class _Local(NamedTuple):
    """Of each member of a block, where the infected states are zero."""

    zero: np.ndarray
    moves: np.ndarray  # whether it has a slope in some infected state
    degree: np.ndarray  # in the uninfected states
    sees_infection: np.ndarray


@per_model
def structure_or_reason(model: Model) -> Structure | str:
    """The reason is why the model cannot be compiled to loops."""
    try:
        with COMPILING:
            return _structure(model)
    except Unsupported as error:
        return str(error)


def structure(model: Model) -> Structure:
    if isinstance(found := structure_or_reason(model), str):
        raise Unsupported(found)
    return found


def _structure(model: Model) -> Structure:
    (infected, uninfected), p = compartments(model), blank_arguments(model)[1]
    signature = Signature(dict(p), frozenset(), 1)
    blocks, inputs, given = signature.given({}, dict(ill=infected.size, healthy=uninfected.size))

    def equations(values: Arrays, ill: jax.Array, healthy: jax.Array) -> list[jax.Array]:
        y = infected.split(ill) | uninfected.split(healthy)
        rates, new = (flows(model, it, Values(values))(y) for it in (model.rates, model.new_infections))
        return [infected.join(new), uninfected.join(rates), infected.join(rates)]

    new, uninfected_rates, _ = results = trace(blocks, equations, inputs, given["ill"], given["healthy"])
    firsts = np.cumsum([0, len(blocks.numbers), *(block.size for block in blocks.all[1:])])
    local, used = _Local(*np.zeros((4, firsts[-1]), np.int8)), np.zeros(firsts[-1], bool)

    def place(names: Names) -> Names:
        return firsts[block_of(names)] + member_of(names)

    local.zero[: firsts[1]], local.degree[place(given["healthy"])], kinked = blocks.numbers == 0, 1, False
    for flags in (local.zero, local.moves, local.sees_infection):
        flags[place(given["ill"])] = 1
    used[place(np.concatenate(results))] = True
    for number, members in (needed := needed_members(blocks, np.concatenate(results))).items():
        places = [place(operand[members]) for operand in blocks.all[number].operands]
        used[np.concatenate(places)] = True
        found, has_kink = _of_formula(blocks, number, [_Local(*(flags[it] for flags in local)) for it in places])
        kinked |= has_kink
        for flags, values in zip(local, found, strict=True):
            flags[firsts[number] + members] = values
    receiving = np.flatnonzero(local.moves[place(new)])
    return Structure(
        receiving if receiving.size else np.zeros(1, int),
        np.flatnonzero(used[place(given["healthy"])]),
        bool((local.degree[place(uninfected_rates)] < CURVED).all()),
        kinked,
        sum(map(len, needed.values())) / max(len(needed), 1),
    )


def _of_formula(blocks: Blocks, number: int, operands: Sequence[_Local]) -> tuple[_Local, bool]:
    formula, done = blocks.all[number].formula, {blocks.argument(i): it for i, it in enumerate(operands)}
    assert formula is not None
    for node in (nodes := walk([formula])):
        if node not in done:
            done[node] = _combine(node, [done[arg] for arg in node.args])
    return done[formula], any(done[node].sees_infection.any() for node in nodes if node.op in KINKED)


def _combine(node: Node, args: Sequence[_Local]) -> _Local:
    no = np.zeros((), np.int8)
    if not args:
        return _Local(no + node.equals(0), no, no, no)
    first, last, values = args[0], args[-1], args[1:] if node.op == "select" else args
    sees_infection = functools.reduce(operator.or_, (arg.sees_infection for arg in args))
    if node.op == "sub" and node.args[0] is node.args[1]:  # what is left of 0·x
        return _Local(no + 1, no, no, sees_infection)
    zero = functools.reduce(operator.and_, (it.zero for it in values)) if node.op in KEEPS_ZERO else no
    moves = no if node.is_truth else functools.reduce(operator.or_, (it.moves for it in values))
    highest = functools.reduce(np.maximum, (arg.degree for arg in args))
    degree = CURVED * np.sign(highest)
    if node.op == "mul":
        zero, degree = first.zero | last.zero, np.minimum(first.degree + last.degree, CURVED)
        moves = (first.moves & ~last.zero) | (last.moves & ~first.zero)
    elif node.op == "div":
        zero, degree = first.zero & ~last.zero, np.where(last.degree, CURVED, first.degree)
        moves = np.where(zero, first.moves, moves)
    elif node.op in ("add", "sub", "neg"):
        degree = highest
    elif node.op == "select":
        degree = np.where(first.degree, CURVED, highest)
    return _Local(zero, moves, degree * (1 - zero), sees_infection)
