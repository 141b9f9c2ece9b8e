"""The one error and the one warning that users meet, and the checks and phrases that many calls share."""

import contextlib
import difflib
import importlib
import inspect
import numbers
import os
import warnings
from collections.abc import Collection, Iterable, Iterator
from types import ModuleType
from typing import Any

import psutil

_LISTED_NAMES = 12
_EXTRAS = dict(store="a stored sweep", cluster="a cluster")


class InputError(ValueError):
    """Bad input. The message names the cause and the fix."""


class ResultWarning(UserWarning):
    """A result needs care: runs failed, or a method's assumption does not hold."""


def warn(message: str) -> None:
    """Raise a ResultWarning that points at the caller's line, outside this package."""
    package, level, frame = os.path.dirname(__file__), 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ResultWarning, stacklevel=level)


@contextlib.contextmanager
def explaining_callbacks() -> Iterator[None]:
    """Puts JAX's refusal to differentiate a callback in the modeller's terms."""
    try:
        yield
    except ValueError as error:
        if "callbacks do not support JVP" not in str(error):
            raise
        raise InputError(
            "this needs derivatives, and a callback in the model has none; give the callback a jax.custom_jvp, "
            "or use a method that needs none, such as hj.sweep, hj.morris or hj.sobol"
        ) from error


def unknown_name(kind: str, name: object, known: Iterable[str], owner: str = "") -> str:
    """Say that `name` is no known `kind`, and suggest the nearest or list the choices."""
    choices = list(known)
    message = f"no {kind} {name!r}" + (f" in {owner}" if owner else "")
    folded = {choice.casefold(): choice for choice in choices}
    if nearest := difflib.get_close_matches(str(name)[:200].casefold(), folded, n=1):
        return f"{message}; did you mean {folded[nearest[0]]!r}?"
    if not choices:
        return f"{message}; there are none"
    more = ", ..." if len(choices) > _LISTED_NAMES else ""
    return f"{message}; choose from {', '.join(map(repr, choices[:_LISTED_NAMES]))}{more}"


def require_known(kind: str, name: object, known: Collection[str], owner: str = "") -> str:
    if not isinstance(name, str) or name not in known:
        raise InputError(unknown_name(kind, name, known, owner))
    return name


def listing(items: Iterable[object], most: int = 8) -> str:
    """`a, b and c`, or the first `most` and how many more."""
    words = [str(item) for item in items]
    if len(words) > most + 1:
        words = [*words[:most], f"{len(words) - most} more"]
    return " and ".join([", ".join(words[:-1]), words[-1]]) if len(words) > 1 else "".join(words)


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """`value` as an int. Floats such as 1e6 pass when they are whole."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and minimum <= value < 2**63 and value == int(value)):
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value)


def read_probability(name: str, value: object) -> float:
    if not (isinstance(value, numbers.Real) and 0 < float(value) < 1):
        raise InputError(f"{name} must lie between 0 and 1, such as 0.95, not {value!r:.80}")
    return float(value)


def require_memory(size: float, request: str, fix: str) -> None:
    """Refuse a request for `size` bytes that this machine cannot hold."""
    if size < 2**26:  # asking the system costs more than a small run
        return
    available = psutil.virtual_memory().available
    if size > 0.8 * available:
        raise InputError(f"{request} needs {size / 1e9:,.1f} GB of memory and {available / 1e9:,.1f} GB is free; {fix}")


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"{_EXTRAS[extra]} needs {module}; install it with pip install 'hivjax[{extra}]'") from error
