"""What the engine integrates, and what it returns."""

import enum
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from hivjax.model.state_vector import StateVector
from hivjax.model.types import Number, States

Arrays = dict[str, Any]  # NumPy or JAX arrays, or arrays of nodes, by name
OfState = Callable[[Number, States, Arrays], States]  # (t, y, inputs)


class Status(enum.IntEnum):
    NOT_RUN = -1
    SUCCESS = 0
    STEP_LIMIT = 1
    NOT_FINITE = 2
    VANISHING_STEP = 3
    NO_EQUILIBRIUM = 4


STATUS_TEXT = {
    Status.NOT_RUN: "not run",
    Status.SUCCESS: "success",
    Status.STEP_LIMIT: "step limit",
    Status.NOT_FINITE: "not finite",
    Status.VANISHING_STEP: "vanishing step",
    Status.NO_EQUILIBRIUM: "no stable equilibrium",
}


@dataclass(frozen=True, eq=False)
class Problem:
    """An initial-value problem as pure JAX functions of `inputs`, a dict of arrays."""

    defaults: Arrays  # one sample's inputs: their shapes, and the point at which a solver is chosen
    shared: frozenset[str]  # the inputs that have no sample axis in a batch
    states: StateVector
    start: Callable[[Arrays], States]  # inputs -> y at the time inputs["initial.time"]
    rates: OfState
    observe: OfState  # what is kept
    jumps: Callable[[Arrays], jax.Array] | None = None  # inputs -> a vector of the times at which rates jump
    cross: Callable[[Number, Number, States, Arrays], States] | None = None  # (t before, t after, y, inputs) -> y
    compiled: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)


class Solved(NamedTuple):
    """What one method on one back end gives for a batch. Values are [sample, time, ...]."""

    values: dict[str, np.ndarray]
    status: np.ndarray
    steps: np.ndarray


@dataclass
class Runs:
    """Values and status of a batch, each with the samples as its leading axis. A failed run holds NaN."""

    values: dict[str, np.ndarray]
    status: np.ndarray
    backend: str = ""
    solver: str = ""
    fallback: str = ""  # why the SIMD back end was not used, if it was wanted


def join_runs(parts: Sequence[Runs], names: Sequence[str], credited: Runs) -> Runs:
    """The outputs `names` from parts that cover the same samples, with each sample's first failure as its status."""
    values = {name: value for part in parts for name, value in part.values.items()}
    status = functools.reduce(lambda first, then: np.where(first != 0, first, then), (part.status for part in parts))
    return replace(credited, values={name: values[name] for name in names}, status=status)


def select_samples(
    inputs: Mapping[str, np.ndarray], shared: frozenset[str], rows: np.ndarray | slice | list[int]
) -> Arrays:
    return {name: value if name in shared else value[rows] for name, value in inputs.items()}


def count_samples(inputs: Mapping[str, np.ndarray], shared: frozenset[str]) -> int:
    return next((len(value) for name, value in inputs.items() if name not in shared), 1)
