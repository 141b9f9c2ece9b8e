"""exp, log, pow, sin and their kin as vector arithmetic, a few ulps off, for smooth rates. `%` is exact."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from hivjax.compiler.graph.nodes import QUICK, Node

# The high part has trailing zeros, so that its product with an exponent is exact.
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_HALF_PI_PARTS = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
_LARGEST_ANGLE = 1e15  # past it, neighbouring floats are far apart on the circle
_TWO_52 = 2.0**52


def _bits(x: Node, operation: str, operand: int, reverse: bool = False) -> Node:
    """An LLVM integer instruction on the bits of `x`."""
    return x.graph.apply("bits", x, value=(operation, operand, reverse))


def _pattern(number: float) -> int:
    return int(np.float64(number).view(np.int64))


def _polynomial(x: Node, coefficients: Sequence[float | Node]) -> Node:
    """Estrin's scheme, whose chain of dependent operations is short."""
    terms = [x.graph.constant(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        terms = [terms[i] + terms[i + 1] * x if i + 1 < len(terms) else terms[i] for i in range(0, len(terms), 2)]
        x = x * x
    return terms[0]


def _power_of_two(whole: Node) -> Node:
    return _bits(whole + (_TWO_52 + 1023), "shl", 52)


def _reduced_exp(x: Node) -> tuple[Node, Node]:
    """k and m with exp(x) = 2ᵏ (1 + m)."""
    graph = x.graph
    x = graph.maximum(-750.0, graph.minimum(750.0, x))
    k = graph.apply("rint", x * (1 / math.log(2)))
    rest = x - k * _LN2_HIGH - k * _LN2_LOW
    return k, rest + rest * rest * _polynomial(rest, [1 / math.factorial(n) for n in range(2, 14)])


def _exp(x: Node) -> Node:
    k, rest = _reduced_exp(x)
    half = x.graph.apply("floor", k * 0.5)  # in two factors, to overflow and underflow as floats do
    return (rest + 1.0) * _power_of_two(half) * _power_of_two(k - half)


def _expm1(x: Node) -> Node:
    k, rest = _reduced_exp(x)
    return x.graph.where(x.graph.equal(k, 0), rest, _exp(x) - 1.0)


def _log(x: Node) -> Node:
    graph = x.graph
    subnormal = x < np.finfo(float).tiny
    # Adding these bits moves the boundary between exponents from 1 to √½.
    shifted = _bits(graph.where(subnormal, x * _TWO_52, x), "add", _pattern(1.0) - _pattern(math.sqrt(0.5)))
    exponent = _bits(_bits(shifted, "lshr", 52), "or", _pattern(_TWO_52)) - (_TWO_52 + 1023)
    exponent = graph.where(subnormal, exponent - 52.0, exponent)
    f = _bits(_bits(shifted, "and", 2**52 - 1), "add", _pattern(math.sqrt(0.5))) - 1.0
    s = f / (f + 2.0)
    series = s * s * _polynomial(s * s, [2 / n for n in range(3, 23, 2)])  # log(1 + f) = 2 artanh(s)
    result = exponent * _LN2_HIGH + (f - s * (f - series) + exponent * _LN2_LOW)
    unusual = graph.where(graph.equal(x, 0), -math.inf, graph.where(x < 0, math.nan, x))
    return graph.where((x > 0) & (x < math.inf), result, unusual)


def _log1p(x: Node) -> Node:
    u = x + 1.0
    lost = (x - (u - 1.0)) / u  # what rounding 1 + x took away
    return _log(u) + x.graph.where((u > 0) & (u < math.inf), lost, 0.0)


def _pow(x: Node, y: Node) -> Node:
    graph = x.graph
    size = graph.where(graph.equal(abs(x), 1) | graph.equal(y, 0), 1.0, _exp(y * _log(abs(x))))
    whole = graph.equal(graph.apply("floor", y), y)
    odd = whole & ~graph.equal(graph.apply("floor", y * 0.5), y * 0.5)
    signed = graph.where(odd, graph.apply("copysign", size, x), size)
    return graph.where((x < 0) & (x > -math.inf) & ~whole, math.nan, signed)


def _sine(x: Node, quarter_turns: int) -> Node:
    graph = x.graph
    k, rest = graph.apply("rint", x * (2 / math.pi)), x
    for part in _HALF_PI_PARTS:
        rest = graph.apply("fma", k, -part, rest)
    square = rest * rest
    sine = rest + rest * square * _polynomial(square, [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 10)])
    cosine = 1.0 + square * _polynomial(square, [(-1) ** n / math.factorial(2 * n) for n in range(1, 10)])
    quadrant = k + quarter_turns - graph.apply("floor", (k + quarter_turns) * 0.25) * 4.0
    value = graph.where(graph.equal(abs(quadrant - 2.0), 1), cosine, sine)
    return graph.where(abs(x) < _LARGEST_ANGLE, graph.where(quadrant >= 2, -value, value), math.nan)


def _tanh(x: Node) -> Node:
    less_one = _expm1(abs(x) * -2.0)
    return x.graph.apply("copysign", less_one / (less_one + 2.0), x)


def _remainder(x: Node, y: Node) -> Node:
    graph, top, bottom = x.graph, abs(x), abs(y)
    turns = graph.apply("floor", top / bottom)
    turns = graph.where(graph.apply("fma", -turns, bottom, top) < 0, turns - 1.0, turns)  # the quotient rounded up
    rest = graph.where(turns < _TWO_52, graph.apply("fma", -turns, bottom, top), math.nan)
    return graph.where(top < bottom, x, graph.apply("copysign", rest, x))


EXPANSIONS: dict[str, Callable[..., Node]] = {
    "exp": _exp,
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
    "log2": lambda x: _log(x) * (1 / math.log(2)),
    "pow": _pow,
    "sin": lambda x: _sine(x, 0),
    "cos": lambda x: _sine(x, 1),
    "tanh": _tanh,
}


def expand(node: Node) -> Node:
    """`node` as operations that the writer knows."""
    if node.op == "rem":
        return _remainder(*node.args)
    return EXPANSIONS[node.op](*node.args) if node.value == QUICK else node


def rough_reciprocal(x: Node) -> Node:
    """1/x within 5.1 %, for positive x, in one integer instruction."""
    return _bits(x, "sub", 0x7FDE623822FC16E6, reverse=True)


def rough_power(x: Node, exponent: float, factor: float) -> Node:
    """factor · x**exponent within 4 %, for x ≥ 0 and −1 < exponent < 0. A float's bits are nearly its logarithm."""
    one = _pattern(1.0) - round(0.043 * _TWO_52)
    offset = round(one * (1 - exponent) + math.log2(factor) * _TWO_52)
    return _bits(_bits(_bits(abs(x), "lshr", 32), "mul", round(-exponent * 2**32)), "sub", offset, reverse=True)
