"""Follows how each value of a flat jaxpr varies with time and state, and lists the switches and landmarks met."""

import enum
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from hivjax.compiler.switches.kinds import EVEN, Kind, is_real, kind_of
from hivjax.model.jaxprs import equations as equations_in

# A comparison of people with 0 may be a guard. So may one with a number this small, if they are also divided by.
GUARD_LEVEL = 1e-8

KINKS = frozenset({"max", "min", "clamp", "abs"})
ROOTS = frozenset({"pow", "sqrt", "cbrt", "max", "clamp"})
WAVES = frozenset({"sin", "cos"})
_SUMS = frozenset({"add", "add_any", "sub", "scatter-add", "scatter-sub"})
_TOTALS = frozenset({"reduce_sum", "cumsum"})
_PRODUCTS = frozenset({"mul", "dot_general", "div"})
_COPIES = frozenset(
    {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "dynamic_slice", "gather", "pad", "tile"}
    | {"concatenate", "stack", "unstack", "split", "scatter", "dynamic_update_slice", "select_n", "neg", "copy"}
    | {"convert_element_type", "stop_gradient", "device_put"}
)
_SINGULAR = frozenset({"div", "log", "pow", "sqrt", "rsqrt"})
_MONOTONE = frozenset(
    {"exp", "exp2", "expm1", "log", "log2", "log1p", "pow", "sqrt", "rsqrt", "cbrt", "tanh", "sinh", "logistic", "erf"}
    | {"erfc", "atan", "asinh", "custom_jvp_call", "custom_vjp_call"}  # JAX's own custom rules are of relu and its like
)
_KEEP_SIGN = (_COPIES | _TOTALS | _PRODUCTS | {"add", "scatter-add", "max", "abs"}) - {"neg"}


class InTime(enum.IntEnum):
    """How a value depends on time between two of the solver's stops."""

    FLAT = 0
    STRAIGHT = 1
    MONOTONE = 2
    CURVED = 3


class _Varies(NamedTuple):
    time: InTime = InTime.FLAT
    states: frozenset[str] = frozenset()
    signed: bool = False  # it may be negative where no state or parameter is
    level: float = math.inf  # the size of a constant
    turns: tuple["Switch", ...] = ()  # where squares in it are 0, if no landmark shows that


class Switch(NamedTuple):
    equation: JaxprEqn
    kind: Kind
    timed: bool  # its operand is a straight line in time, so that its next change can be foreseen
    states: frozenset[str]  # that its operand reads
    filled_mode: float | None = None  # if it tests whether those people number more than 0: its mode when they do
    divides: bool = False  # whether the rates also divide by them, or take their logarithm or root

    @property
    def shape(self) -> tuple[int, ...]:
        return self.equation.outvars[0].aval.shape  # type: ignore[attr-defined]


class Findings(NamedTuple):
    switches: list[Switch]
    landmarks: list[JaxprEqn]  # where their straight operand is 0, a rate has a kink or may have a narrow peak
    waves: list[JaxprEqn]  # sines and cosines of a straight operand
    irregular: bool  # a rate may have a narrow peak elsewhere too
    roots: list[JaxprEqn]  # powers and maxima of states, whose slope at an empty compartment JAX gets wrong
    instant: bool  # it tests whether the time equals something, which holds for no length of time
    hidden: bool  # it has a switch that cannot be read, as in a loop of unknown length


def search(traced: ClosedJaxpr, equations: Sequence[JaxprEqn], state_names: Sequence[str]) -> Findings:
    """`traced` takes the time, then the states, then the inputs."""
    time, *arguments = traced.jaxpr.invars
    known = {time: _Varies(InTime.STRAIGHT, signed=True)}
    known |= {atom: _Varies(states=frozenset({name})) for atom, name in zip(arguments, state_names, strict=False)}
    known |= {atom: _constant(value) for atom, value in zip(traced.jaxpr.constvars, traced.consts, strict=True)}

    def read(atom: Var | Literal) -> _Varies:
        return _constant(atom.val) if isinstance(atom, Literal) else known.get(atom, _Varies())

    divided, instant, hidden = set[frozenset[str]](), False, False
    switches, levels, landmarks, waves, roots, irregular = dict[int, Switch](), [], [], [], [], False
    for equation in equations:
        name, operands = equation.primitive.name, list(map(read, equation.invars))
        times, states = [item.time for item in operands], frozenset[str]().union(*(item.states for item in operands))
        time_shape, moving = max(times, default=InTime.FLAT), sum(map(bool, times))
        signed = name not in _KEEP_SIGN or any(item.signed for item in operands)
        turns = _turns(equation, operands)
        if name == "eq" and time_shape is InTime.STRAIGHT and not states and len(set(map(id, equation.invars))) == 2:
            instant |= not (
                any(atom is time for atom in equation.invars) and any(item.level == 0 for item in operands)
            )  # a guard of t = 0
        hidden |= bool(states or moving) and _hides_switch(equation)
        if name in _SINGULAR:
            divided.add(operands[name == "div"].states)
        if name in ("exp", "div"):  # a bell, or its like
            switches |= {id(turn.equation): turn for turn in operands[-1].turns}
        if (kind := kind_of(equation)) and (states or moving):
            timed = not states and time_shape is InTime.STRAIGHT and not (name == "rem" and times[1])
            switches[id(equation)] = switch = Switch(equation, kind, timed, states, _filled_mode(equation, operands))
            levels += [switch] if min(item.level for item in operands) > 0 else []
            if name != "rem":
                time_shape, states = InTime.FLAT, frozenset() if switch.filled_mode is None else states
        elif not any(map(is_real, equation.outvars)):
            irregular |= bool(moving) and name not in ("eq", "ne", "is_finite", "convert_element_type")
            time_shape = InTime.FLAT
        elif states:
            roots += [equation] if name in ROOTS else []
        elif name in _COPIES or name in _SUMS or name in _TOTALS or name in _PRODUCTS:
            if name in _PRODUCTS and (moving == 2 or (name == "div" and times[1])):
                landmarks += [equation] if time_shape is InTime.STRAIGHT else []
                time_shape = InTime.CURVED if moving == 2 else max(time_shape, InTime.MONOTONE)
            elif time_shape > InTime.STRAIGHT and (name in _TOTALS or (name in _SUMS and moving == 2)):
                time_shape = InTime.CURVED
        elif time_shape is InTime.STRAIGHT and name in WAVES:
            waves.append(equation)
            time_shape = InTime.CURVED
        elif time_shape is InTime.STRAIGHT and (name in KINKS or name in EVEN or name in _MONOTONE):
            landmarks.append(equation)
            time_shape = InTime.STRAIGHT if name in KINKS else InTime.MONOTONE
        elif time_shape is InTime.CURVED and name in ("max", "min"):  # it may let a short season through
            switches[id(equation)] = Switch(equation, Kind.SIGN, False, states)
        elif moving and not (time_shape is InTime.MONOTONE and name in (_MONOTONE | KINKS) - EVEN):
            time_shape, irregular = InTime.CURVED, True
        level = max((item.level for item in operands), default=math.inf) if name in _COPIES else math.inf
        known.update(dict.fromkeys(equation.outvars, _Varies(time_shape, states, signed, level, turns)))
    switches |= {id(item.equation): item._replace(filled_mode=None) for item in levels if item.states not in divided}
    ordered = [switches[id(equation)] for equation in equations if id(equation) in switches]
    return Findings(
        [it._replace(divides=it.states in divided) for it in ordered],
        landmarks,
        waves,
        irregular,
        roots,
        instant,
        hidden,
    )


def _hides_switch(equation: JaxprEqn) -> bool:
    if (name := equation.primitive.name) in ("while", "scan"):
        return any(map(kind_of, equations_in(equation.params["body_jaxpr" if name == "while" else "jaxpr"])))
    return name in ("sort", "argmax", "argmin", "top_k") and not all(map(is_real, equation.outvars))


def _turns(equation: JaxprEqn, operands: list[_Varies]) -> tuple[Switch, ...]:
    """The square in exp(−((age − 25) / width)²) is held like a switch, so that steps find its peak."""
    if (name := equation.primitive.name) in _COPIES or name in _SUMS or name in _PRODUCTS:
        return tuple({id(turn.equation): turn for item in operands for turn in item.turns}.values())
    if name in EVEN and equation.params.get("y", 2) % 2 == 0:
        (x,) = operands
        return (Switch(equation, Kind.SIGN, False, x.states),) * (
            x.signed and bool(x.states or x.time > InTime.STRAIGHT)
        )
    return ()


def _constant(value: object) -> _Varies:
    try:
        numbers = np.asarray(value, float)
    except TypeError:  # a random key, or a value of the caller's own trace
        return _Varies(signed=True)
    return _Varies(signed=bool((numbers < 0).any()), level=float(abs(numbers).max(initial=0)))


def _filled_mode(equation: JaxprEqn, operands: list[_Varies]) -> float | None:
    if kind_of(equation) is Kind.SIGN:
        for position, (people, other) in enumerate((operands, operands[::-1])):
            if other.level <= GUARD_LEVEL and people.states and not people.signed:
                return float(equation.primitive.name.startswith("g") != position)
    return None
