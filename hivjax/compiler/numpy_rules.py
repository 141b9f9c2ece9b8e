"""The JAX operations that NumPy does alike, on arrays with one more axis in front."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from jax.extend.core import JaxprEqn

Shape = tuple[int, ...]
Rule = Callable[..., np.ndarray | list[np.ndarray]]  # (the result's shape, *operands, **options)

_ON_EACH: dict[str, Callable[..., np.ndarray]] = {
    "add": np.add, "add_any": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "abs": np.abs,
    "max": np.maximum, "min": np.minimum, "square": np.square, "is_finite": np.isfinite,
    "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal, "eq": np.equal, "ne": np.not_equal,
    "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert, "stop_gradient": np.asarray, "copy": np.asarray,
    "div": np.divide, "sqrt": np.sqrt,
}  # fmt: skip
_FLOATS_ONLY = frozenset({"div", "integer_pow", "convert_element_type"})  # JAX has its own ways with whole numbers


def has_rule(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name in _FLOATS_ONLY:
        kinds = [atom.aval.dtype.kind for atom in (equation.invars[0], equation.outvars[0])]  # type: ignore[attr-defined]
        return kinds[1] in "fb" or (name == "convert_element_type" and kinds[0] in "ib")
    if name == "pad":
        return min(map(min, equation.params["padding_config"]), default=0) >= 0
    return name in _ON_EACH or (name in _RULES and (name != "reshape" or equation.params["dimensions"] is None))


def under_numpy(equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
    name, aval = equation.primitive.name, equation.outvars[0].aval
    shape, dtype = aval.shape, aval.dtype  # type: ignore[attr-defined]
    if name in _ON_EACH:
        return [_ON_EACH[name](*_aligned(shape, operands)).astype(dtype, copy=False)]
    results = _RULES[name](shape, *operands, **equation.params)
    return results if isinstance(results, list) else [results.astype(dtype, copy=False)]


def _aligned(shape: Shape, operands: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
    """JAX lets a scalar stand beside an array."""
    return [x.reshape(-1, *[1] * len(shape)) if x.ndim == 1 else x for x in operands] if shape else operands


def _same_samples(operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [np.broadcast_to(x, (max(map(len, operands)), *x.shape[1:])) for x in operands]


def _behind(axes: Sequence[int]) -> Shape:
    return tuple(axis + 1 for axis in axes)


def _select(shape: Shape, *operands: np.ndarray, **_: object) -> np.ndarray:
    which, result, *others = _aligned(shape, operands)
    for number, case in enumerate(others, 1):
        result = np.where(which >= number, case, result)
    return result


def _broadcast(result: Shape, x: np.ndarray, *, broadcast_dimensions: Shape, **_: object) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape[1:], strict=True))
    return np.broadcast_to(x.reshape(len(x), *(sizes.get(axis, 1) for axis in range(len(result)))), (len(x), *result))


def _slice(_: Shape, x: np.ndarray, *, start_indices: Shape, limit_indices: Shape, strides: Shape | None) -> np.ndarray:
    return x[:, *map(slice, start_indices, limit_indices, strides or [1] * x.ndim)]


def _window(shape: Shape, *operands: np.ndarray, **_: object) -> np.ndarray:
    rows = []
    for x, *starts in zip(*_same_samples(operands), strict=True):
        firsts = np.clip(starts, 0, np.subtract(x.shape, shape))
        rows.append(x[tuple(map(slice, firsts, firsts + shape))])
    return np.stack(rows)


def _pad(shape: Shape, x: np.ndarray, filling: np.ndarray, *, padding_config: Sequence[Shape]) -> np.ndarray:
    result = np.empty((max(len(x), len(filling)), *shape), x.dtype)
    result[...] = _aligned(shape, [filling])[0]
    places = (slice(low, size - high, gap + 1) for size, (low, high, gap) in zip(shape, padding_config, strict=True))
    result[:, *places] = x
    return result


def _dot(
    shape: Shape, *operands: np.ndarray, dimension_numbers: tuple[Sequence[Shape], ...], **_: object
) -> np.ndarray:
    matrices = []
    for x, summed, batch in zip(operands, *dimension_numbers, strict=True):
        groups = batch, [axis for axis in range(x.ndim - 1) if axis not in (*summed, *batch)], summed
        sizes = [int(np.prod([x.shape[axis] for axis in _behind(group)])) for group in groups]
        matrices.append(x.transpose(0, *(axis for group in groups for axis in _behind(group))).reshape(len(x), *sizes))
    product = matrices[0] @ matrices[1].swapaxes(-1, -2)
    return product.reshape(len(product), *shape)


def _reduce(combine: np.ufunc, _: Shape, x: np.ndarray, *, axes: Shape, **options: object) -> np.ndarray:
    return combine.reduce(x, _behind(axes))


def _reshape(shape: Shape, x: np.ndarray, **_: object) -> np.ndarray:
    return x.reshape(len(x), *shape)


_REDUCTIONS = {"sum": np.add, "max": np.maximum, "min": np.minimum, "and": np.bitwise_and, "or": np.bitwise_or}
_RULES: dict[str, Rule] = {
    "convert_element_type": lambda shape, x, **_: x,
    "integer_pow": lambda shape, x, *, y: x**y,
    "select_n": _select,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "slice": _slice,
    "dynamic_slice": _window,
    "pad": _pad,
    "dot_general": _dot,
    "transpose": lambda shape, x, *, permutation: x.transpose(0, *_behind(permutation)),
    "rev": lambda shape, x, *, dimensions: np.flip(x, _behind(dimensions)),
    "iota": lambda result, *, dimension, **_: np.indices(result)[dimension][None],
    "concatenate": lambda shape, *parts, dimension: np.concatenate(_same_samples(parts), dimension + 1),
    "stack": lambda shape, *parts, axis: np.stack(_same_samples(parts), axis + 1),
    "unstack": lambda shape, x, *, axis: list(np.moveaxis(x, axis + 1, 0)),
    "split": lambda shape, x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis + 1),
    **{f"reduce_{name}": functools.partial(_reduce, combine) for name, combine in _REDUCTIONS.items()},
}
