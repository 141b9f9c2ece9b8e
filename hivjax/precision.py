"""Keeps JAX in float64 inside the package, whatever other code does to its flag.

The setting belongs to a thread, so it is made at each way in: a public name, a result's method, a worker's task.
"""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import lazy_loader

from hivjax.errors import InputError, explaining_callbacks

P = ParamSpec("P")
T = TypeVar("T")


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(function)
    def call(*args: P.args, **keywords: P.kwargs) -> T:
        if not jax.enable_x64.value and any(
            isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((args, keywords))
        ):
            raise InputError(
                "JAX is tracing in float32, since jax_enable_x64 was switched off, and hivjax needs float64; "
                "call the function that you gave to jit, vmap or grad inside `with jax.enable_x64(True):`"
            )
        with jax.enable_x64(True), explaining_callbacks():
            return function(*args, **keywords)

    return call


def methods_in_float64(kind: type[T]) -> type[T]:
    """`in_float64` for a class's constructor, and for its public methods and properties."""
    for name, item in list(vars(kind).items()):
        if name.startswith("_") and name != "__init__":
            continue
        if isinstance(item, functools.cached_property):
            item.func = in_float64(item.func)
        elif isinstance(item, property) and item.fget:
            setattr(kind, name, item.getter(in_float64(item.fget)))
        elif inspect.isfunction(item):
            setattr(kind, name, in_float64(item))
    return kind


def public_names(package: str, file: str) -> tuple[Callable[[str], object], Callable[[], list[str]], list[str]]:
    """A package's `__getattr__`, `__dir__` and `__all__`, from its stub. Each name is imported at first use."""
    load, listing, names = lazy_loader.attach_stub(package, file)

    def find(name: str) -> object:
        item = in_float64(load)(name)
        if inspect.isfunction(item):
            item = in_float64(item)
            item.__module__ = package  # where pickle will find it
        setattr(sys.modules[package], name, item)
        return item

    return find, listing, names
