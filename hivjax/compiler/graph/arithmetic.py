"""Rules for JAX primitives that act on each element alone. Whole numbers are held as floats."""

import functools
import math
from collections.abc import Callable

import numpy as np

from hivjax.compiler.graph.nodes import Node, product

# A rule's options are its keyword arguments, so one that it does not know sends the model to the other back end.
Rule = Callable[..., Node]


def _plain(op: str) -> Rule:
    def rule(*args: Node, accuracy: None = None) -> Node:
        return args[0].graph.apply(op, *args)

    return rule


def as_number(x: Node) -> Node:
    return x.graph.where(x, 1.0, 0.0) if x.is_truth else x


def largest(x: Node, y: Node) -> Node:
    return x | y if x.is_truth else x.graph.where((x > y) | x.graph.isnan(x), x, y)


def smallest(x: Node, y: Node) -> Node:
    return x & y if x.is_truth else x.graph.where((x < y) | x.graph.isnan(x), x, y)


def choose(index: Node, cases: list[Node], first: int = 0) -> Node:
    """cases[index − first], with the index clamped."""
    graph = index.graph
    if index.is_truth:
        return graph.where(index, cases[1], cases[0])
    if index.level and len(cases) > 8 and all(case.op == "const" and not case.is_truth for case in cases):
        return graph.apply("lookup", index - first, value=tuple(case.value for case in cases))
    result = cases[0]
    for position in range(1, len(cases)):
        if cases[position] is not cases[position - 1]:
            result = graph.where(index >= position + first, cases[position], result)
    return result


def integer_power(x: Node, *, y: int) -> Node:
    """By squaring, in the order in which JAX multiplies."""
    if y < 0:
        return 1.0 / integer_power(x, y=-y)
    if y < 2:
        return x if y else x.graph.constant(1)
    squares = [x]
    while 2 ** len(squares) <= y:
        squares.append(squares[-1] * squares[-1])
    return functools.reduce(Node.__mul__, (square for bit, square in enumerate(squares) if y >> bit & 1))


def _power(x: Node, y: Node) -> Node:
    if y.op == "const" and y.value in (-1, 0, 1, 2):  # these round once at most
        return integer_power(x, y=int(y.value))
    return x.graph.sqrt(x) if y.equals(0.5) else x.graph.apply("pow", x, y)


def _divide(x: Node, y: Node) -> Node:
    """Older JAX writes log2 as a quotient, which misses some whole numbers."""
    return x.graph.apply("log2", *x.args) if x.op == "log" and y.equals(math.log(2)) else x / y


def _round(x: Node, *, rounding_method: int) -> Node:
    if rounding_method == 1:
        return x.graph.apply("rint", x)
    whole = x.graph.apply("trunc", x)
    return x.graph.where(abs(x - whole) >= 0.5, whole + _sign(x), whole)


def _sign(x: Node) -> Node:
    return x.graph.where(x > 0, 1.0, x.graph.where(x < 0, -1.0, x))


def _equal(x: Node, y: Node) -> Node:
    return x.graph.equal(as_number(x), as_number(y))


def _sorts_before(x: Node, y: Node) -> Node:
    """The total order that sorting uses, in which NaN comes last."""
    return (x < y) | (x.graph.isnan(y) & ~x.graph.isnan(x))


def _unary(function: Rule) -> Rule:
    return lambda x, accuracy=None: function(x)


_RULES: dict[str, Rule] = {
    **{op: _plain(op) for op in ("add", "sub", "neg", "abs", "sqrt", "floor", "ceil", "rem")},
    **{op: _plain(op) for op in ("exp", "expm1", "log", "log1p", "log2", "sin", "cos", "tanh")},
    "add_any": _plain("add"),
    "mul": lambda x, y, out_dtype=None: x * y,
    "div": _divide,
    "square": lambda x: x * x,
    "one_minus_square": _unary(lambda x: (1.0 - x) * (1.0 + x)),
    "integer_pow": integer_power,
    "pow": _power,
    "rsqrt": _unary(lambda x: 1.0 / x.graph.sqrt(x)),
    "exp2": _unary(lambda x: x.graph.apply("pow", 2.0, x)),
    "sinh": _unary(lambda x: (x.graph.apply("expm1", x) - x.graph.apply("expm1", -x)) * 0.5),
    "cosh": _unary(lambda x: (x.graph.apply("exp", x) + x.graph.apply("exp", -x)) * 0.5),
    "logistic": _unary(lambda x: 1.0 / (1.0 + x.graph.apply("exp", x.graph.minimum(709.0, -x)))),  # a finite slope
    "tan": _unary(lambda x: x.graph.apply("sin", x) / x.graph.apply("cos", x)),
    "max": largest,
    "min": smallest,
    "clamp": lambda low, x, high: smallest(largest(x, low), high),
    "sign": _sign,
    "round": _round,
    "is_finite": lambda x: abs(x) < math.inf,
    "select_n": lambda index, *cases: choose(index, list(cases)),
    "eq": _equal,
    "ne": lambda x, y: ~_equal(x, y),
    "lt": lambda x, y: as_number(x) < as_number(y),
    "le": lambda x, y: as_number(x) <= as_number(y),
    "gt": lambda x, y: as_number(x) > as_number(y),
    "ge": lambda x, y: as_number(x) >= as_number(y),
    "lt_to": _sorts_before,
    "le_to": lambda x, y: ~_sorts_before(y, x),
}
_LOGIC: dict[str, Rule] = {
    "and": lambda x, y: x & y,
    "or": lambda x, y: x | y,
    "not": lambda x: ~x,
    "xor": lambda x, y: ~_equal(x, y),
}


def elementwise_rule(name: str, operands: list[np.ndarray], source: np.dtype, target: np.dtype) -> Rule | None:
    """The rule for a primitive from dtype `source` to `target`, or None if it is not one of these."""
    if name == "convert_element_type":
        return functools.partial(_convert, source=source, target=target)
    if name in _LOGIC:
        return _LOGIC[name] if target.kind == "b" else None
    if target.kind == "u" and name in ("sub", "neg"):
        return lambda *args: _wrapped_below_zero(_RULES[name](*args), target)
    if target.kind in "iu" and name == "div":
        return lambda x, y: x.graph.where(x.graph.equal(y, 0), -1.0, x.graph.apply("trunc", x / y))
    if target.kind in "iu" and name == "rem":
        return lambda x, y: x.graph.where(x.graph.equal(y, 0), x, x.graph.apply("rem", x, y))
    if name == "mul" and not any(all(node.equals(0) for node in operand.flat) for operand in operands):
        return lambda x, y, out_dtype=None: product(x, y)  # zeros among other numbers are a mask or a sparse matrix
    return _RULES.get(name)


def _wrapped_below_zero(x: Node, dtype: np.dtype) -> Node:
    return x.graph.where(x < 0, x + 2.0 ** (8 * dtype.itemsize), x)


def _convert(x: Node, *, source: np.dtype, target: np.dtype, **_: object) -> Node:
    graph = x.graph
    if target.kind == "b":
        return x if x.is_truth else ~graph.equal(x, 0)
    if source.kind == "f" and target.kind in "iu":
        limits = np.iinfo(target)
        whole = graph.maximum(limits.min, graph.minimum(limits.max, graph.apply("trunc", x)))
        return graph.where(graph.isnan(x), 0.0, whole)
    if source.kind in "iu" and target.kind in "iu" and not np.can_cast(source, target):
        span, low = 2.0 ** (8 * target.itemsize), np.iinfo(target).min
        return x - graph.apply("floor", (x - low) / span) * span
    return as_number(x)
