"""What a method is. Both back ends run its step, each on its own kind of scalar and state vector."""

import abc
from collections.abc import Callable, Iterable, Sequence
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import jax

from hivjax.compiler.graph.nodes import Node

Scalar = float | jax.Array | Node


class Linear(Protocol):
    """A state vector: a JAX array, a `Vector` of scalars, or one node that stands for each element in turn."""

    def __add__(self, other: Self, /) -> Self: ...

    def __mul__(self, scalar: Scalar, /) -> Self: ...


V = TypeVar("V", bound=Linear)


class Preconditioner(abc.ABC, Generic[V]):
    """A solver from part of the Jacobian. Only a method that `iterates` is ever given one."""

    @abc.abstractmethod
    def __call__(self, right: V) -> V: ...

    @abc.abstractmethod
    def stage(self, t: Scalar, base: V, guess: V) -> V:
        """The slope k = rates(t, base + k / shift), from a guess at that state. Failing, it rejects the step."""


class System(Protocol[V]):
    def rates(self, t: Scalar, y: V) -> V: ...

    def linearise(self, t: Scalar, y: V, shift: Scalar) -> tuple[Callable[[V], V], V | None, Scalar]:
        """A solver for (shift·I − ∂f/∂y) x = b, then ∂f/∂t or None, then whether the factors are sound."""


class Attempt(NamedTuple, Generic[V]):
    """A step, before the controller accepts or rejects it."""

    y: V
    slope: V  # the rates at the end, which the next step reuses
    errors: tuple[V, ...]  # estimates that must all be within tolerance
    dense: tuple[V, ...]  # y(t + θh) = y(t) + Σ dense[k] θ^(k+1)
    sound: Scalar = True


class Method(NamedTuple):
    name: str
    step: Callable[..., Attempt]  # (system, t, y, slope, h)
    order: int  # the error estimate shrinks as h**order
    dense_degree: int
    evaluations: int  # of the rates, in one step
    solves: int = 0  # linear systems in one step. A method with any may call `system.linearise` once, at (t, y)
    iterates: bool = False  # whether a `Preconditioner` will do for them
    at_any_cost: bool = False  # whether that must hold every linear flow, however much its factors fill in


class Vector:
    """A state vector as separate scalars, which a compiler can keep in registers."""

    def __init__(self, items: Iterable[Scalar]) -> None:
        self.items: tuple = tuple(items)

    def __add__(self, other: "Vector") -> "Vector":
        return Vector(a + b for a, b in zip(self.items, other.items, strict=True))

    def __mul__(self, scalar: Scalar) -> "Vector":
        return Vector(item * scalar for item in self.items)


def combine(start: V | None, weights: Iterable[float], stages: Sequence[V], scale: Scalar | None = None) -> V:
    """start + scale · Σ weight · stage, with the newest stage last because it is ready last."""
    terms = [(weight, stage) for weight, stage in zip(map(float, weights), stages, strict=False) if weight]
    if scale is not None:
        # Moving the first weight into the scale saves a multiplication per state.
        (first, oldest), rest = terms[0], terms[1:]
        total = combine(oldest, (weight / first for weight, _ in rest), [stage for _, stage in rest]) * (scale * first)
        return total if start is None else start + total
    for weight, stage in terms:
        start = stage * weight if start is None else start + stage * weight
    assert start is not None
    return start


def interpolate(y: V, dense: Sequence[V], theta: Scalar) -> V:
    total = dense[-1]
    for coefficient in (*dense[-2::-1], y):
        total = total * theta + coefficient
    return total
