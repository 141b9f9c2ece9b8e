"""Finds a fixed index past the end of an axis, which JAX would clamp or drop without a word."""

import dis
from collections.abc import Callable, Generator, Sequence

import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from hivjax.model.jaxprs import Call, call_behind, carry_of, equations, inner_jaxprs

Known = np.ndarray | None  # whole numbers or truth values that depend on no argument
Search = Generator[tuple[Call, str], None, list[Known]]  # yields the faults, and returns the function's results

_MAX_TURNS = 4096
_SUBSCRIPTS = ("_forward_operator_to_aval.", "_IndexUpdateRef.", "ArrayImpl.__getitem__", "Tracer.__getitem__")

# Enough to follow the arithmetic of indices. JAX itself would compile each operation.
_ELEMENTWISE: dict[str, Callable[..., np.ndarray]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "rem": np.fmod, "sign": np.sign,
    "div": lambda x, y: np.trunc(x / y), "max": np.maximum, "min": np.minimum, "lt": np.less, "le": np.less_equal,
    "gt": np.greater, "ge": np.greater_equal, "eq": np.equal, "ne": np.not_equal, "and": np.bitwise_and,
    "or": np.bitwise_or, "not": np.invert, "convert_element_type": np.asarray, "copy": np.asarray,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases, mode="clip"),
}  # fmt: skip


def index_past_the_end(traced: ClosedJaxpr) -> tuple[Call, str] | None:
    """The first such `x[i]` or `x.at[i]` without a `mode=` in the modeller's own code, and what is wrong with it."""
    with np.errstate(all="ignore"):
        return next(_search(traced), None) if _has_index(traced) else None


def _has_index(traced: ClosedJaxpr) -> bool:
    return any(map(_is_index, equations(traced)))


def _is_index(equation: JaxprEqn) -> bool:
    return equation.primitive.name.startswith(("gather", "scatter", "dynamic_slice"))


def _search(traced: ClosedJaxpr, arguments: Sequence[Known] = ()) -> Search:
    jaxpr = traced.jaxpr
    known = dict(zip(jaxpr.constvars, map(_whole, traced.consts), strict=False))
    known.update(zip(jaxpr.invars, arguments, strict=False))

    def read(atoms: Sequence) -> list[Known]:
        return [_whole(atom.val) if isinstance(atom, Literal) else known.get(atom) for atom in atoms]

    for equation in jaxpr.eqns:
        operands, name, inner = read(equation.invars), equation.primitive.name, inner_jaxprs(equation)
        results: list[Known] = []
        if _is_index(equation):
            if (fault := _fault(equation, operands)) and (call := call_behind(equation)) and _is_unguarded(call):
                yield call, fault
        elif name in ("jit", "closed_call", "custom_jvp_call", "remat2", "checkpoint"):
            results = yield from _search(inner[0], operands)
        elif name == "scan" and _has_index(inner[0]) and call_behind(equation):
            yield from _search_loop(equation, inner[0], operands)
        elif name == "cond":
            for branch in inner if operands[0] is None else [inner[int(operands[0])]]:
                yield from _search(branch, operands[1:])
        elif inner:
            for part in inner:
                yield from _search(part)
        elif all(operand is not None for operand in operands):
            results = [_evaluate(equation, operands)]
        known.update(zip(equation.outvars, results, strict=False))
    return read(jaxpr.outvars)


def _search_loop(equation: JaxprEqn, body: ClosedJaxpr, operands: list[Known]) -> Search:
    first, last = carry_of(equation, body)
    carry = operands[first:last]
    for turn in range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1][:_MAX_TURNS]:
        rows = [x if x is None else x[turn] for x in operands[last:]]
        carry = (yield from _search(body, [*operands[:first], *carry, *rows]))[: last - first]
    return carry


def _shape(atom: Var | Literal) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def _whole(value: object) -> Known:
    try:
        return np.asarray(value) if np.result_type(getattr(value, "dtype", type(value))).kind in "biu" else None
    except TypeError:  # a random key, or a value of the caller's own trace
        return None


def _evaluate(equation: JaxprEqn, operands: list) -> Known:
    result = equation.outvars[0].aval if len(equation.outvars) == 1 else None
    if not isinstance(result, ShapedArray) or getattr(result.dtype, "kind", "f") not in "biu":
        return None
    options, shape = equation.params, result.shape
    match name := equation.primitive.name:
        case "iota":
            value = np.indices(shape, sparse=True)[options["dimension"]]
        case "broadcast_in_dim":
            value = np.expand_dims(
                operands[0], [i for i in range(len(shape)) if i not in options["broadcast_dimensions"]]
            )
        case "squeeze" | "reshape" if name == "squeeze" or options["dimensions"] is None:
            value = operands[0].reshape(shape)
        case "concatenate":
            value = np.concatenate(operands, options["dimension"])
        case "stack":
            value = np.stack(operands, options["axis"])
        case "slice":
            steps = options["strides"] or [1] * len(shape)
            value = operands[0][tuple(map(slice, options["start_indices"], options["limit_indices"], steps))]
        case _ if name in _ELEMENTWISE:
            value = _ELEMENTWISE[name](*operands)
        case _:
            return None
    return np.broadcast_to(np.asarray(value).astype(result.dtype), shape)


def _fault(equation: JaxprEqn, operands: list[Known]) -> str:
    name, shape, indices = equation.primitive.name, _shape(equation.invars[0]), operands[1:]
    starts = dict(enumerate(indices))
    if name != "dynamic_slice":
        axes = equation.params["dimension_numbers"][2]
        starts = {} if indices[0] is None else {axis: indices[0][..., i] for i, axis in enumerate(axes)}
    for axis, start in starts.items():
        if start is not None and (outside := np.extract((start < 0) | (start >= shape[axis]), start)).size:
            index = outside[0] - shape[axis] * (outside[0] < 0)  # JAX has added the length to a negative index
            effect = "drops what is written there" if name.startswith("scatter") else "reads the nearest element"
            return f"the index {index} is outside an axis of length {shape[axis]}, so JAX {effect}"
    return ""


def _is_unguarded(call: Call) -> bool:
    """The jaxpr does not tell `mode="drop"` from the default, but the bytecode lists a call's keywords before it."""
    last = [item for item in dis.get_instructions(call.code) if item.offset <= call.offset][-3:]
    keywords = [call.code.co_consts[item.arg or 0] for item in last if item.opcode in dis.hasconst]
    has_mode = any(isinstance(names, tuple) and "mode" in names for names in keywords)
    return call.callee.startswith(_SUBSCRIPTS) and not has_mode
