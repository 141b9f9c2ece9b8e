"""Writes LLVM IR as text: vector arithmetic from scalar graphs, and the loops and branches around it."""

import contextlib
import itertools
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from hivjax.compiler.graph.nodes import LIBRARY_FUNCTIONS, Node, walk
from hivjax.compiler.llvm.instructions import fused_side, instructions, operands

Integer = int | str  # a literal or the name of an i64

# An aligned stack keeps a spilled vector within one cache line.
_ATTRIBUTES = 'noinline nounwind alignstack=64 "prefer-vector-width"="512" "min-legal-vector-width"="512"'
_BINARY = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq"}
_INTRINSICS = {"abs": "fabs", "rint": "roundeven"} | {
    name: name for name in ("sqrt", "floor", "ceil", "trunc", "copysign", "fma")
}


class Memory(NamedTuple):
    """Where the leaves of one name live: leaf i starts `i · stride` doubles past `pointer`."""

    pointer: str
    stride: Integer
    uniform: bool = False  # one double, the same for every lane
    invariant: bool = False  # the function never writes it
    mask: str | None = None  # the lanes that a store may write


class Module:
    def __init__(self) -> None:
        self.declarations: dict[str, None] = {}
        self.functions: list[str] = []
        self.tables: dict[tuple[float, ...], str] = {}

    def table(self, values: tuple[float, ...]) -> str:
        if values not in self.tables:
            self.tables[values] = name = f"@table{len(self.tables)}"
            items = ", ".join(f"double {_hexadecimal(value)}" for value in values)
            self.declarations[f"{name} = private constant [{len(values)} x double] [{items}]"] = None
        return self.tables[values]

    def by_lane(self, name: str, count: int, width: int) -> str:
        """A function of `count` vectors that calls the C library's `name` on each lane."""
        vector, function = f"<{width} x double>", f"@{name}.{width}"
        lines, result = [], "poison"
        for lane in range(width):
            lines += [f"%x{i}.{lane} = extractelement {vector} %x{i}, i32 {lane}" for i in range(count)]
            lines.append(f"%y{lane} = call double @{name}({', '.join(f'double %x{i}.{lane}' for i in range(count))})")
            lines.append(f"%z{lane} = insertelement {vector} {result}, double %y{lane}, i32 {lane}")
            result = f"%z{lane}"
        head = f"define {vector} {function}({', '.join(f'{vector} %x{i}' for i in range(count))}) #0 {{"
        self.declarations[f"declare double @{name}({', '.join(['double'] * count)})"] = None
        self.declarations["\n".join([head, *lines, f"ret {vector} {result}", "}"])] = None
        return function

    @contextlib.contextmanager
    def function(self, name: str, arguments: str, width: int) -> Iterator["Writer"]:
        """A function that returns the i64 in `writer.result`."""
        writer = Writer(self, width)
        yield writer
        body = "\n".join([*writer.entry, *writer.lines])
        self.functions.append(f"define i64 @{name}({arguments}) #0 {{\nentry:\n{body}\nret i64 {writer.result}\n}}")

    def __str__(self) -> str:
        return "\n".join([*self.declarations, *self.functions, f"attributes #0 = {{ {_ATTRIBUTES} }}", "!0 = !{}"])


class Writer:
    """The body of one function, whose vectors have `width` lanes."""

    def __init__(self, module: Module, width: int) -> None:
        self.module, self.width = module, width
        self.vector, self.truths = f"<{width} x double>", f"<{width} x i1>"
        self.entry: list[str] = []
        self.lines: list[str] = []
        self.memory: dict[str, Memory] = {}
        self.known: dict[Node, str] = {}  # nodes that are already in registers
        self.invariant: set[tuple[str, int]] = set()  # further leaves that the function never writes
        self.reread: set[Node] = set()  # leaves to load at every use, which LLVM would else copy to the stack
        self.pool: dict[float, int] | None = None  # constants to read from the memory `pool`, by their places there
        self.result: Integer = 0
        self._numbers = itertools.count()

    # Scalars, pointers and control flow.

    def let(self, instruction: str) -> str:
        name = f"%v{next(self._numbers)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def integer(self, operation: str, first: Integer, second: Integer) -> str:
        return self.let(f"{operation} i64 {first}, {second}")

    def offset(self, pointer: str, count: Integer, size: Integer = 1, kind: str = "double") -> str:
        """`pointer` moved on by `count · size` items of `kind`."""
        if count == 0:
            return pointer
        items = count * size if isinstance(count, int) and isinstance(size, int) else self.integer("mul", count, size)
        return self.let(f"getelementptr inbounds {kind}, ptr {pointer}, i64 {items}")

    def load(self, pointer: str, index: Integer = 0, kind: str = "i64") -> str:
        value = self.let(f"load {kind}, ptr {self.offset(pointer, index, 1, kind)}")
        return self.let(f"sext i32 {value} to i64") if kind == "i32" else value

    def store(self, value: Integer, pointer: str, index: Integer = 0, kind: str = "i64") -> None:
        self.lines.append(f"store {kind} {value}, ptr {self.offset(pointer, index, 1, kind)}")

    def variable(self, kind: str = "i64", start: Integer | None = None) -> str:
        name = f"%v{next(self._numbers)}"
        self.entry.append(f"{name} = alloca {kind}")
        if start is not None:
            self.store(start, name, kind=kind)
        return name

    def call(self, name: str, *arguments: str) -> str:
        return self.let(f"call i64 @{name}({', '.join(arguments)})")

    def intrinsic(self, result: str, name: str, *arguments: tuple[str, Integer]) -> str:
        self.module.declarations[f"declare {result} @llvm.{name}({', '.join(kind for kind, _ in arguments)})"] = None
        call = f"call {result} @llvm.{name}({', '.join(f'{kind} {value}' for kind, value in arguments)})"
        if result != "void":
            return self.let(call)
        self.lines.append(call)
        return ""

    @contextlib.contextmanager
    def when(self, condition: str) -> Iterator[None]:
        label, known = f"b{next(self._numbers)}", dict(self.known)
        self.lines += [f"br i1 {condition}, label %{label}, label %{label}.end", f"{label}:"]
        yield
        self.lines += [f"br label %{label}.end", f"{label}.end:"]
        self.known = known

    @contextlib.contextmanager
    def repeat(self) -> Iterator[str]:
        """A loop that runs until `leave_if` is given its label and a true condition."""
        label, known = f"b{next(self._numbers)}", dict(self.known)
        self.lines += [f"br label %{label}", f"{label}:"]
        yield label
        self.lines += [f"br label %{label}", f"{label}.end:"]
        self.known = known

    def leave_if(self, condition: str, loop: str) -> None:
        label = f"b{next(self._numbers)}"
        self.lines += [f"br i1 {condition}, label %{loop}.end, label %{label}", f"{label}:"]

    @contextlib.contextmanager
    def loop(self, stop: Integer, start: Integer = 0, step: int = 1) -> Iterator[str]:
        counter = self.variable(start=start)
        with self.repeat() as label:
            index = self.load(counter)
            self.leave_if(self.integer("icmp sge", index, stop), label)
            yield index
            self.store(self.integer("add", index, step), counter)

    @contextlib.contextmanager
    def each_set_bit(self, bits: str) -> Iterator[str]:
        remaining = self.variable(start=bits)
        with self.repeat() as label:
            left = self.load(remaining)
            self.leave_if(self.integer("icmp eq", left, 0), label)
            self.store(self.integer("and", left, self.integer("sub", left, 1)), remaining)
            yield self.intrinsic("i64", "cttz.i64", ("i64", left), ("i1", "true"))

    # Vectors.

    @contextlib.contextmanager
    def widened(self, width: int, nodes: Sequence[Node]) -> Iterator[None]:
        """Code in vectors of `width`, if there is one lane. Of what is known it may use only `nodes`."""
        before = self.width, self.vector, self.truths, dict(self.known)
        if width != self.width:
            kinds = {node: self.truths if node.is_truth else self.vector for node in nodes}
            self.width, self.vector, self.truths = width, f"<{width} x double>", f"<{width} x i1>"
            spread = f"poison, <{width} x i32> zeroinitializer"
            self.known = {
                it: self.let(f"shufflevector {of} {self.known[it]}, {of} {spread}") for it, of in kinds.items()
            }
        yield
        self.width, self.vector, self.truths, self.known = before

    def lanes_where(self, truth: Node) -> str:
        """One bit per lane, as an i64."""
        packed = self.let(f"bitcast {self.truths} {self.value(truth)} to i{self.width}")
        return self.let(f"zext i{self.width} {packed} to i64")

    def when_any(self, truth: Node) -> contextlib.AbstractContextManager[None]:
        """Code that runs only if `truth` holds in some lane. It reads the leaves of `truth` anew."""
        known, bits = dict(self.known), self.lanes_where(truth)
        self.known = known
        return self.when(self.integer("icmp ne", bits, 0))

    def assign(self, stores: Iterable[tuple[Node, Node]], also: Sequence[Node] = ()) -> None:
        """Store values at leaves, all as of before the first store. Only the nodes in `also` stay known."""
        stores, before = [(target, value) for target, value in stores if target is not value], dict(self.known)
        read = {node.value for node in walk([*(value for _, value in stores), *also]) if node.op == "leaf"}
        early: dict[Node, list[Node]] = {}
        for target, value in stores:
            if target.value not in read:  # storing at once frees the register
                early.setdefault(value, []).append(target)
        self._compute([*(value for _, value in stores), *also], early)
        for target, value in stores:
            if target.value in read or value in before:
                self._store(target, self.known[value])
        self.known = before | {node: self.known[node] for node in also}

    def value(self, node: Node) -> str:
        self._compute([node], {})
        return self.known[node]

    def _compute(self, roots: Sequence[Node], early: Mapping[Node, list[Node]]) -> None:
        # A leaf is loaded at its first use.
        for node in [*instructions(roots, self.known), *roots]:
            for item in (*(operands(node) if node not in self.known else ()), node):
                if item not in self.known:
                    self.known[item] = self._instruction(item)
                    for target in early.get(item, ()):
                        self._store(target, self.known[item])

    def _instruction(self, node: Node) -> str:
        op, vector, truths = node.op, self.vector, self.truths
        if op == "const" and self.pool is not None and not node.is_truth and node.value != 0:
            place = self.pool.setdefault(node.value, len(self.pool))
            return self._load(node.graph.leaf("pool", place))
        if op == "const":
            return (
                f"splat (i1 {str(node.value).lower()})"
                if node.is_truth
                else f"splat (double {_hexadecimal(node.value)})"
            )
        if op == "leaf":
            return self._load(node)
        x = [self._load(arg, "volatile ") if arg in self.reread else self.known[arg] for arg in operands(node)]
        if (side := fused_side(node)) is not None:
            if op == "sub":
                negated = 0 if side else 2
                x[negated] = self.let(f"fneg {vector} {x[negated]}")
            return self.intrinsic(vector, f"fmuladd.v{self.width}f64", *((vector, item) for item in x))
        if op in _BINARY:
            return self.let(f"{_BINARY[op]} {vector} {x[0]}, {x[1]}")
        if op in _COMPARISONS:
            return self.let(f"fcmp {_COMPARISONS[op]} {vector} {x[0]}, {x[1]}")
        if op in _INTRINSICS:
            return self.intrinsic(vector, f"{_INTRINSICS[op]}.v{self.width}f64", *((vector, item) for item in x))
        if op in LIBRARY_FUNCTIONS:
            function = self.module.by_lane(op, len(x), self.width)
            return self.let(f"call {vector} {function}({', '.join(f'{vector} {item}' for item in x)})")
        match op:
            case "neg":
                return self.let(f"fneg {vector} {x[0]}")
            case "both" | "either":
                return self.let(f"{'and' if op == 'both' else 'or'} {truths} {x[0]}, {x[1]}")
            case "invert":
                return self.let(f"xor {truths} {x[0]}, splat (i1 true)")
            case "select":
                return self.let(f"select {truths} {x[0]}, {vector} {x[1]}, {vector} {x[2]}")
            case "bits":
                operation, operand, reverse = node.value
                whole = f"<{self.width} x i64>"
                pair = [self.let(f"bitcast {vector} {x[0]} to {whole}"), f"splat (i64 {operand})"]
                result = self.let(f"{operation} {whole} {', '.join(pair[::-1] if reverse else pair)}")
                return self.let(f"bitcast {whole} {result} to {vector}")
            case "lookup":
                return self._lookup(x[0], node.value)
        raise NotImplementedError(f"no instruction for {op}")

    def _lookup(self, index: str, table: tuple[float, ...]) -> str:
        vector, width = self.vector, self.width
        for name, bound in (("maxnum", 0.0), ("minnum", len(table) - 1.0)):  # these also turn NaN into an index
            limit = f"splat (double {_hexadecimal(bound)})"
            index = self.intrinsic(vector, f"{name}.v{width}f64", (vector, index), (vector, limit))
        whole, result = self.let(f"fptosi {vector} {index} to <{width} x i32>"), "poison"
        for lane in range(width):
            place = self.let(f"extractelement <{width} x i32> {whole}, i32 {lane}")
            item = self.load(self.module.table(table), self.let(f"zext i32 {place} to i64"), "double")
            result = self.let(f"insertelement {vector} {result}, double {item}, i32 {lane}")
        return result

    def _load(self, leaf: Node, mark: str = "") -> str:
        memory = self.memory[leaf.value[0]]
        address = self.offset(memory.pointer, leaf.value[1], memory.stride)
        hint = ", !invariant.load !0" if memory.invariant or leaf.value in self.invariant else ""
        if not memory.uniform:
            return self.let(f"load {mark}{self.vector}, ptr {address}, align 8{hint}")
        first = self.let(
            f"insertelement {self.vector} poison, double {self.let(f'load double, ptr {address}{hint}')}, i32 0"
        )
        return self.let(
            f"shufflevector {self.vector} {first}, {self.vector} poison, <{self.width} x i32> zeroinitializer"
        )

    def _store(self, leaf: Node, value: str) -> None:
        memory = self.memory[leaf.value[0]]
        address = self.offset(memory.pointer, leaf.value[1], memory.stride)
        if memory.mask is None:
            self.lines.append(f"store {self.vector} {value}, ptr {address}, align 8")
        else:
            arguments = (self.vector, value), ("ptr", address), ("i32", 8), (self.truths, memory.mask)
            self.intrinsic("void", f"masked.store.v{self.width}f64.p0", *arguments)


def _hexadecimal(number: float) -> str:
    return "0x" + struct.pack(">d", number).hex()
