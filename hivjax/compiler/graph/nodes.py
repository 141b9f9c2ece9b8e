"""A graph of scalar operations that folds constants and shares equal subexpressions as it grows."""

import contextlib
import enum
import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

MAX_NODES = 400_000

# These come from the C library, as XLA's mostly do, unless the node's `value` is QUICK: then a few ulps may be lost.
LIBRARY_FUNCTIONS = frozenset({"exp", "expm1", "log", "log1p", "log2", "pow", "sin", "cos", "tanh"})
QUICK = "quick"


class Unsupported(Exception):
    """The function cannot be unrolled or compiled. The message says why."""


class Level(enum.IntEnum):
    """How often a value changes. A node has the highest level among its arguments."""

    CONSTANT = 0
    SAMPLE = 1
    TIME = 2
    STATE = 3
    ADJOINT = 4  # linear in the weights of a pull-back
    ELEMENT = 5  # stands for each element of a state vector in turn


_FOLD: dict[str, Callable[..., Any]] = dict(
    add=np.add, sub=np.subtract, mul=np.multiply, div=np.divide, neg=np.negative, abs=np.abs, sqrt=np.sqrt,
    floor=np.floor, ceil=np.ceil, trunc=np.trunc, rint=np.rint, rem=np.fmod, copysign=np.copysign,
    exp=np.exp, expm1=np.expm1, log=np.log, log1p=np.log1p, log2=np.log2, pow=np.power,
    sin=np.sin, cos=np.cos, tanh=np.tanh,
    lt=np.less, le=np.less_equal, eq=np.equal, both=np.logical_and, either=np.logical_or, invert=np.logical_not,
)  # fmt: skip
_STEEP_AT_ZERO = frozenset({"log", "log2", "log1p", "pow", "sqrt", "div"})
_TRUTH_VALUED = frozenset({"lt", "le", "eq", "both", "either", "invert"})
_FINITE_IF_ARGUMENTS_ARE = frozenset({"leaf", "add", "sub", "mul", "neg", "abs", "select", "sin", "cos", "tanh"})


class Node:
    """One scalar: a number or a truth value. Arithmetic on it adds to its graph."""

    __slots__ = ("args", "finite", "graph", "is_truth", "level", "op", "order", "value")

    def __init__(self, graph: "Graph", op: str, args: tuple["Node", ...], value: Any, level: int) -> None:
        self.graph, self.op, self.args, self.value, self.level = graph, op, args, value, level
        self.order = len(graph.nodes)
        self.is_truth: bool = op in _TRUTH_VALUED or (op == "const" and isinstance(value, bool))
        self.finite: bool = (
            bool(np.isfinite(value))
            if op == "const"
            else self.is_truth or (op in _FINITE_IF_ARGUMENTS_ARE and all(arg.finite for arg in args))
        )

    def equals(self, number: float) -> bool:
        return self.op == "const" and self.value == number

    def __bool__(self) -> bool:
        raise TypeError("a node has no truth value until it runs; use Graph.where")

    def __add__(self, other: Any) -> "Node":
        return self.graph.apply("add", self, other)

    def __sub__(self, other: Any) -> "Node":
        return self.graph.apply("sub", self, other)

    def __rsub__(self, other: Any) -> "Node":
        return self.graph.apply("sub", other, self)

    def __mul__(self, other: Any) -> "Node":
        return self.graph.apply("mul", self, other)

    def __truediv__(self, other: Any) -> "Node":
        return self.graph.apply("div", self, other)

    def __rtruediv__(self, other: Any) -> "Node":
        return self.graph.apply("div", other, self)

    def __neg__(self) -> "Node":
        return self.graph.apply("neg", self)

    def __abs__(self) -> "Node":
        return self.graph.apply("abs", self)

    def __lt__(self, other: Any) -> "Node":
        return self.graph.apply("lt", self, other)

    def __le__(self, other: Any) -> "Node":
        return self.graph.apply("le", self, other)

    def __gt__(self, other: Any) -> "Node":
        return self.graph.apply("lt", other, self)

    def __ge__(self, other: Any) -> "Node":
        return self.graph.apply("le", other, self)

    def __and__(self, other: Any) -> "Node":
        return self.graph.apply("both", self, other)

    def __or__(self, other: Any) -> "Node":
        return self.graph.apply("either", self, other)

    def __invert__(self) -> "Node":
        return self.graph.apply("invert", self)

    __radd__, __rmul__, __rand__, __ror__ = __add__, __mul__, __and__, __or__


class WhileLoop(NamedTuple):
    """The `carry` leaves are set to `first`, and then to `following` while `going` holds."""

    carry: list[Node]
    first: list[Node]
    following: list[Node]
    going: Node


class Graph:
    """Makes nodes. Its methods named as in `jax.numpy` let one piece of code serve both back ends."""

    def __init__(self) -> None:
        self.nodes: dict[Hashable, Node] = {}
        self.loops: list[WhileLoop] | None = None  # in the order in which they run; None if its user can run none

    def constant(self, value: Any) -> Node:
        if isinstance(value, Node):
            return value
        value = bool(value) if isinstance(value, bool | np.bool_) else float(value)
        return self._intern(repr(value), "const", (), value, Level.CONSTANT)

    def leaf(self, memory: str, index: int, level: int = Level.STATE) -> Node:
        """The number at `index` in a named piece of memory."""
        return self._intern((memory, index, level), "leaf", (), (memory, index), level)

    def apply(self, op: str, *operands: Any, value: Any = None) -> Node:
        args = tuple(item if isinstance(item, Node) else self.constant(item) for item in operands)
        level = max((arg.level for arg in args), default=Level.CONSTANT)
        if level == Level.CONSTANT:
            if op in _FOLD:
                return self.constant(_folded(op, [arg.value for arg in args]))
            level = Level.SAMPLE  # an operation that is left to the machine is not a literal
        if (simpler := self._simplify(op, args)) is not None:
            return simpler
        unordered = op in ("add", "mul") and args[0].order > args[1].order
        return self._intern((op, args[::-1] if unordered else args, value), op, args, value, level)

    def where(self, condition: Any, chosen: Any, otherwise: Any) -> Node:
        condition, chosen, otherwise = map(self.constant, (condition, chosen, otherwise))
        if condition.op == "const" or chosen is otherwise:
            return chosen if condition.value else otherwise
        if chosen.is_truth:
            return (condition & chosen) | (~condition & otherwise)
        return self.apply("select", condition, chosen, otherwise)

    def minimum(self, first: Any, second: Any) -> Node:
        """One instruction. Unlike JAX's, it gives `second` when either is NaN."""
        return self.where(self.apply("lt", first, second), first, second)

    def maximum(self, first: Any, second: Any) -> Node:
        """One instruction. Unlike JAX's, it gives `second` when either is NaN."""
        return self.where(self.apply("lt", second, first), first, second)

    def equal(self, first: Any, second: Any) -> Node:
        return self.apply("eq", first, second)

    def isnan(self, x: Any) -> Node:
        return ~self.equal(x, x)

    def sqrt(self, x: Any) -> Node:
        return self.apply("sqrt", x)

    def rebuild(self, node: Node, args: Iterable[Node]) -> Node:
        return self.where(*args) if node.op == "select" else self.apply(node.op, *args, value=node.value)

    def _simplify(self, op: str, args: tuple[Node, ...]) -> Node | None:
        first, last = args[0], args[-1]
        if op in ("add", "mul", "both", "either"):
            neutral = op in ("mul", "both")
            for one, other in ((first, last), (last, first)):
                if one.equals(neutral):
                    return other
                # 0·x stays when x may be NaN or infinite, so that no failure is hidden.
                if op != "add" and one.equals(not neutral) and other.finite:
                    return one
                if op == "mul" and one.equals(-1):
                    return -other
        if (op == "sub" and last.equals(0)) or (op == "div" and last.equals(1)):
            return first
        if op == "sub" and first.equals(0):
            return -last
        if op in ("neg", "invert") and first.op == op:
            return first.args[0]
        if op in ("add", "sub") and last.op == "neg":
            return self.apply("sub" if op == "add" else "add", first, last.args[0])
        if op == "add" and first.op == "neg":
            return last - first.args[0]
        return None

    def _intern(self, key: Hashable, op: str, args: tuple[Node, ...], value: Any, level: int) -> Node:
        node = self.nodes.get(key)
        if node is None:
            if len(self.nodes) >= MAX_NODES:
                raise Unsupported(f"it unrolls to more than {MAX_NODES:,} operations")
            node = self.nodes[key] = Node(self, op, args, value, level)
        return node


def _folded(op: str, numbers: list[float]) -> float:
    if op in LIBRARY_FUNCTIONS:  # NumPy's own versions round differently on some CPUs
        with contextlib.suppress(ValueError, OverflowError):
            return getattr(math, op)(*numbers)
    with np.errstate(all="ignore"):
        return _FOLD[op](*numbers)


def walk(roots: Iterable[Node], stop: Callable[[Node], bool] = lambda node: False) -> list[Node]:
    """What `roots` depend on, depth first, arguments before users. A `stop` node is listed but not entered."""
    seen: set[Node] = set()
    ordered = []
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, finished = stack.pop()
        if finished:
            ordered.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if not stop(node):
                stack.extend((arg, False) for arg in reversed(node.args))
    return ordered


def substitute(
    roots: Iterable[Node], replacements: Mapping[Node, Node], rewrite: Callable[[Node], Node] | None = None
) -> list[Node]:
    """`roots` with some nodes replaced, and each other operation passed through `rewrite`."""
    roots, done = list(roots), dict(replacements)
    for node in walk(roots, replacements.__contains__):
        if node not in done:
            new = node.graph.rebuild(node, [done[arg] for arg in node.args]) if node.args else node
            done[node] = rewrite(new) if rewrite and new.args else new
    return [done[root] for root in roots]


def count_operations(nodes: Iterable[Node]) -> int:
    return sum(bool(node.args) for node in walk(nodes))


def evaluate(root: Node, leaves: Mapping[Node, np.ndarray | None]) -> np.ndarray:
    """`root` under NumPy, for arrays of its leaves' values."""
    done: dict[Node, Any] = dict(leaves)
    for node in walk([root]):
        args = [done[arg] for arg in node.args]
        if node.op == "lookup":
            done[node] = np.take(node.value, np.nan_to_num(args[0]).astype(int), mode="clip")
        elif node.op != "leaf":
            done[node] = (
                node.value if node.op == "const" else np.where(*args) if node.op == "select" else _FOLD[node.op](*args)
            )
    return np.asarray(done[root], float)


def is_steep(node: Node, moves: Callable[[Node], bool]) -> bool:
    """Whether it is a logarithm or a root of something that `moves`, or a quotient by it."""
    return node.op in _STEEP_AT_ZERO and any(map(moves, walk([node.args[node.op == "div"]], moves)))


def product(first: Node, second: Node) -> Node:
    """A product in which a constant zero is structure, as in a sparse matrix, and always gives zero."""
    return first if first.equals(0) else second if second.equals(0) else first * second
