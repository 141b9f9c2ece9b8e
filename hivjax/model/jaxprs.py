"""Reads a traced function: its equations, its constants, and the modeller's line behind an equation."""

from collections.abc import Iterator
from pathlib import Path
from types import CodeType
from typing import NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

_OURS, _JAX = str(Path(__file__).parents[1]), str(Path(jax.__file__).parent)


class Call(NamedTuple):
    """Where the modeller's code calls into JAX."""

    code: CodeType
    offset: int  # in the bytecode
    callee: str

    @property
    def line(self) -> int | None:
        return next((line for start, stop, line in self.code.co_lines() if start <= self.offset < stop), None)


def is_modellers(filename: str) -> bool:
    return not filename.startswith((_OURS, "<frozen")) and "-packages" not in filename


def call_behind(equation: JaxprEqn) -> Call | None:
    """None if a library made the equation."""
    if (stack := equation.source_info.traceback) is None:
        return None
    callee, (codes, offsets) = "", stack.raw_frames()
    for code, offset in zip(codes, offsets, strict=True):
        if not code.co_filename.startswith(_JAX):
            return Call(code, offset, callee) if is_modellers(code.co_filename) else None
        callee = code.co_qualname
    return None


def inner_jaxprs(equation: JaxprEqn) -> list[ClosedJaxpr]:
    options = [item for value in equation.params.values() for item in (value if type(value) is tuple else [value])]
    return [
        item if isinstance(item, ClosedJaxpr) else ClosedJaxpr(item, [None] * len(item.constvars))
        for item in options
        if isinstance(item, Jaxpr | ClosedJaxpr)
    ]


def carry_of(scan: JaxprEqn, body: ClosedJaxpr) -> tuple[int, int]:
    """Where a loop's carry starts and stops among its operands. What is scanned has one axis more outside."""
    scanned = sum(x.aval.ndim > aval.ndim for x, aval in zip(scan.invars, body.in_avals, strict=True))  # type: ignore[attr-defined]
    carried = sum(x.aval.ndim == aval.ndim for x, aval in zip(scan.outvars, body.out_avals, strict=True))  # type: ignore[attr-defined]
    return len(scan.invars) - scanned - carried, len(scan.invars) - scanned


def equations(traced: ClosedJaxpr) -> Iterator[JaxprEqn]:
    for part in _parts(traced):
        yield from part.jaxpr.eqns


def constants(traced: ClosedJaxpr) -> Iterator[object]:
    for part in _parts(traced):
        yield from part.consts
        for atoms in (*(equation.invars for equation in part.jaxpr.eqns), part.jaxpr.outvars):
            yield from (atom.val for atom in atoms if isinstance(atom, Literal))


def _parts(traced: ClosedJaxpr) -> Iterator[ClosedJaxpr]:
    yield traced
    for equation in traced.jaxpr.eqns:
        for inner in inner_jaxprs(equation):
            yield from _parts(inner)
