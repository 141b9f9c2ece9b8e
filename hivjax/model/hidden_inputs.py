"""What a function reads besides its arguments, and tracing therefore freezes: random draws and outer variables."""

import dis
import functools
import pickle
import random
import threading
from collections.abc import Callable, Iterable, Iterator
from types import CellType, CodeType, FunctionType, MethodType
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from hivjax.errors import warn
from hivjax.model.jaxprs import constants, equations, is_modellers

Reader = Callable[[], object]  # gives a variable's present value

_MOST_WATCHED = 20_000  # numbers in one variable, since they are compared at every call


class Trace(NamedTuple):
    jaxpr: ClosedJaxpr
    moved_a_generator: bool


class Watch:
    """The numbers in the outer variables of some functions, as they were when it was made."""

    def __init__(self, functions: Iterable[object]) -> None:
        found = ((name, read, _numbers(read())) for name, read in outer_variables(functions))
        self._variables = [(name, read, numbers) for name, read, numbers in found if numbers is not None]

    def forget_changed(self) -> None:
        """For what the functions change themselves, such as a count of their calls."""
        self._variables = [(name, read, was) for name, read, was in self._variables if _numbers(read()) == was]

    def warn_of_float32(self) -> None:
        for name, read, _ in self._variables:
            if isinstance(value := read(), jax.Array) and value.dtype == np.float32 and _bytes(value):
                single = np.asarray(value)
                if not np.array_equal(single, single.astype(str).astype(float), equal_nan=True):  # 0.5 loses nothing
                    warn(f"{name!r} is float32, so it has lost digits; make it after importing hivjax, or with NumPy")

    def warn_of_change(self, owner: str) -> None:
        for name, read, was in self._variables:
            if _numbers(read()) != was:
                warn(
                    f"the variable {name!r} has changed since {owner} was made, and its compiled code may hold "
                    "either value; make it a parameter, or make the model again"
                )


def outer_variables(functions: Iterable[object]) -> Iterator[tuple[str, Reader]]:
    """The globals and enclosing variables that the modeller's code reads, in these functions or any that they call."""
    waiting, seen = list(functions), dict[int, object]()
    while waiting:
        if id(item := waiting.pop()) in seen:
            continue
        seen[id(item)] = item
        if isinstance(item, FunctionType):
            code, own = item.__code__, is_modellers(item.__code__.co_filename)
            cells = zip(code.co_freevars, item.__closure__ or (), strict=True)
            readers = {name: functools.partial(_contents, cell) for name, cell in cells}
            names = [name for name in _globals_read(code) if name in item.__globals__] if own else []
            readers |= {name: functools.partial(item.__globals__.get, name) for name in names}
            waiting += [read() for read in readers.values()]
            yield from readers.items() if own else ()
        elif isinstance(item, functools.partial):
            waiting += [item.func, *item.args, *item.keywords.values()]
        elif isinstance(item, MethodType):
            waiting += [item.__func__, *getattr(item.__self__, "__dict__", {}).values()]
        elif callable(item) and not isinstance(item, type):
            waiting += [type(item).__call__, *getattr(item, "__dict__", {}).values()]


def random_states(function: Callable) -> list[object]:
    """The states of NumPy's and Python's generators, and of any that `function` names."""
    values = (read() for _, read in outer_variables([function]))
    named = [item for item in values if isinstance(item, np.random.Generator | np.random.RandomState | random.Random)]
    generators = [item for item in named if not isinstance(item, random.SystemRandom)]
    return [random.getstate(), pickle.dumps([np.random.get_state(legacy=False), *generators])]


def is_random(first: Trace, second: Trace) -> bool:
    """From two traces of one function. If a generator moved only once, another thread may have moved it."""
    if first.moved_a_generator and (second.moved_a_generator or threading.active_count() == 1):
        return True
    numbers = [[_bytes(value) for value in constants(trace.jaxpr)] for trace in (first, second)]
    return numbers[0] != numbers[1] or any(item.primitive.name == "random_bits" for item in equations(first.jaxpr))


def _numbers(value: object, depth: int = 3) -> object:
    """A copy to compare, or None for what is not plain data."""
    if isinstance(value, int | float | np.number | np.bool_):
        return str(value)
    if isinstance(value, np.ndarray | jax.Array):
        return _bytes(value) if value.size <= _MOST_WATCHED else None
    if isinstance(value, dict | list | tuple) and depth and len(value) ** 2 <= _MOST_WATCHED:
        return [_numbers(item, depth - 1) for item in (value.values() if isinstance(value, dict) else value)]
    return value if isinstance(value, str) else None


def _bytes(value: object) -> bytes:
    try:
        return np.asarray(value).tobytes()
    except TypeError:  # a random key, or a value of the caller's own trace
        return b""


@functools.lru_cache(maxsize=1024)
def _globals_read(code: CodeType) -> set[str]:
    names = {item.argval for item in dis.get_instructions(code) if item.opname == "LOAD_GLOBAL"}
    return names.union(*(_globals_read(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def _contents(cell: CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return None
