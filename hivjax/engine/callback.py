"""Calls NumPy code from a JAX trace.

`jax.pure_callback` first copies large arguments to a device, on the threads that run the callback. With few cores it
then waits for ever. This one hands over the arrays as they are.
"""

from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

Flat = Callable[..., tuple[np.ndarray, ...]]
Kinds = tuple[jax.core.ShapedArray, ...]

_call = Primitive("numpy_callback")
_call.multiple_results = True


def call_on_host(function: Callable[..., object], shapes: object, *arguments: object) -> Any:
    """`shapes` describes the results for one sample. Under `vmap` every argument and result gains the leading axes."""
    (leaves, given), (kinds, returned) = jax.tree.flatten(arguments), jax.tree.flatten(shapes)

    def flat(*values: np.ndarray) -> tuple[np.ndarray, ...]:
        results = jax.tree.leaves(function(*jax.tree.unflatten(given, map(np.array, values))))
        return tuple(np.asarray(result, kind.dtype) for result, kind in zip(results, kinds, strict=True))

    abstract = tuple(jax.core.ShapedArray(kind.shape, kind.dtype) for kind in kinds)
    return jax.tree.unflatten(returned, _call.bind(*leaves, function=flat, kinds=abstract))


def _eagerly(*values: jax.Array, function: Flat, kinds: Kinds) -> list[jax.Array]:
    return list(map(jax.numpy.asarray, function(*values)))


def _batched(
    values: Sequence[jax.Array], axes: Sequence[int | None], *, function: Flat, kinds: Kinds
) -> tuple[list[jax.Array], list[int]]:
    pairs = list(zip(values, axes, strict=True))
    size = next(value.shape[axis] for value, axis in pairs if axis is not None)
    leading = [
        jax.lax.broadcast(it, (size,)) if axis is None else jax.numpy.moveaxis(it, axis, 0) for it, axis in pairs
    ]
    kinds = tuple(jax.core.ShapedArray((size, *kind.shape), kind.dtype) for kind in kinds)
    return _call.bind(*leading, function=function, kinds=kinds), [0] * len(kinds)


def _lowered(context: mlir.LoweringRuleContext, *values: mlir.ir.Value, function: Flat, kinds: Kinds) -> Sequence:
    given = cast(Kinds, context.avals_in)
    return mlir.emit_python_callback(
        context, function, None, list(values), given, kinds, has_side_effect=False, returns_token=False
    )[0]


_call.def_impl(_eagerly)
_call.def_abstract_eval(lambda *values, function, kinds: kinds)
batching.primitive_batchers[_call] = _batched
mlir.register_lowering(_call, _lowered, cacheable=False)
