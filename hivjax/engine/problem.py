"""What the engine integrates, and what it returns."""

import enum
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from hivjax.model.state_vector import StateVector
from hivjax.model.types import Number, States

A = TypeVar("A", np.ndarray, jax.Array)

Arrays = dict[str, Any]  # NumPy or JAX arrays, or arrays of nodes, by name
OfState = Callable[[Number, States, Arrays], States]  # (t, y, inputs)

# A problem with discontinuities finds these among its inputs.
MODES = "modes/"
GAP = "gap/"


class Status(enum.IntEnum):
    NOT_RUN = -1
    SUCCESS = 0
    STEP_LIMIT = 1
    NOT_FINITE = 2
    VANISHING_STEP = 3
    NO_EQUILIBRIUM = 4
    CHATTER = 5
    UNRESOLVED = 6


STATUS_TEXT = {
    Status.NOT_RUN: "not run",
    Status.SUCCESS: "success",
    Status.STEP_LIMIT: "step limit",
    Status.NOT_FINITE: "not finite",
    Status.VANISHING_STEP: "vanishing step",
    Status.NO_EQUILIBRIUM: "no stable equilibrium found",
    Status.CHATTER: "chatter",
    Status.UNRESOLVED: "a state too small to follow",
}


class Crossing(NamedTuple):
    t: jax.Array
    y: States
    modes: jax.Array
    unsettled: jax.Array  # events were still setting each other off


class Discontinuities(Protocol):
    """What a run needs to stop at switches and events, and to cross them. See `Switching`."""

    mode_count: int
    locates: bool  # whether it has margins
    resets: bool
    irregular: bool  # whether the rates may have a narrow peak in time, away from any stop
    bounds_steps: bool
    may_give_up: bool  # whether a run that it ends as chatter will be repeated with `Problem.unheld`

    def first_modes(self, t: jax.Array, y: States, inputs: Arrays) -> jax.Array: ...
    def next_stop(self, t: jax.Array, y: States, inputs: Arrays) -> tuple[jax.Array, jax.Array]: ...
    def margins(self, t: Number, y: States, inputs: Arrays) -> tuple[jax.Array, jax.Array]: ...
    def cross(self, t: jax.Array, horizon: jax.Array, y: States, slope: States, inputs: Arrays) -> Crossing: ...


class Watch(NamedTuple):
    """What is watched for troughs and for negative people."""

    size: int  # the states up to here; any others are derivatives
    counts: tuple[int, ...]  # those that count people
    observe: OfState  # the outputs, without their derivatives
    slack: float = 1.0  # times rtol, for the derivatives in a compiled kernel


@dataclass(frozen=True, eq=False)
class Problem:
    """An initial-value problem as pure JAX functions of `inputs`, a dict of arrays."""

    defaults: Arrays  # one sample's inputs: their shapes, and the point at which a solver is chosen
    shared: frozenset[str]  # the inputs that have no sample axis in a batch
    states: StateVector
    start: Callable[[Arrays], States]  # inputs -> y at the time inputs["initial.time"]
    rates: OfState
    observe: OfState  # what is kept
    watch: Watch
    switching: Discontinuities | None = None
    unheld: "Problem | None" = None  # the same with its state switches left to the error control, if it has any
    has_jacobian: bool = True  # not if the rates hold a callback
    has_dates: bool = False
    cautions: frozenset[str] = frozenset()  # that hold for all its runs
    compiled: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)


class Solved(NamedTuple, Generic[A]):
    """What one method on one back end gives for a batch. Values are [sample, time, ...]."""

    values: dict[str, A]
    status: A
    steps: A
    doubt: A  # a `Doubt`: whether a state fell too far for this run to follow, and mattered
    negative: A  # 1 + the place in `Watch.counts` of a state that went well below zero, or 0


@dataclass
class Runs:
    """Values and status of a batch, each with the samples as its leading axis. A failed run holds NaN."""

    values: dict[str, np.ndarray]
    status: np.ndarray
    backend: str = ""
    solver: str = ""
    fallback: str = ""  # why the SIMD back end was not used, if it was wanted
    cautions: frozenset[str] = frozenset()  # what the user should hear of runs that did not fail


def join_runs(parts: Sequence[Runs], names: Sequence[str], credited: Runs) -> Runs:
    """The outputs `names` from parts that cover the same samples, with each sample's first failure as its status."""
    values = {name: value for part in parts for name, value in part.values.items()}
    status = functools.reduce(lambda first, then: np.where(first != 0, first, then), (part.status for part in parts))
    return replace(credited, values={name: values[name] for name in names}, status=status)


def provenance(parts: Sequence[Runs], values: Mapping[str, np.ndarray], status: np.ndarray) -> Runs:
    """These values and status, credited to every back end and method that the batches in `parts` used."""

    def union(field: str) -> str:
        return "+".join(sorted({item for part in parts for item in getattr(part, field).split("+") if item}))

    fallback = next((part.fallback for part in parts if part.fallback), "")
    return Runs(
        dict(values),
        status,
        union("backend"),
        union("solver"),
        fallback,
        frozenset().union(*(part.cautions for part in parts)),
    )


def select_samples(
    inputs: Mapping[str, np.ndarray], shared: frozenset[str], rows: np.ndarray | slice | list[int]
) -> Arrays:
    return {name: value if name in shared else value[rows] for name, value in inputs.items()}


def count_samples(inputs: Mapping[str, np.ndarray], shared: frozenset[str]) -> int:
    return next((len(value) for name, value in inputs.items() if name not in shared), 1)
