"""Named values, as a model's functions see them, and the names of array elements."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from hivjax.errors import InputError, unknown_name

INITIAL = "initial."
START_TIME = "initial.time"
OFFSET = "offset/"  # before a key, inside the package: an amount added to the value that it would have

# A margin this far below zero is round-off, as in 0.7 + 0.2 + 0.1 ≤ 1.
CONSTRAINT_SLACK = 1e-12


class _MissingAttribute(InputError, AttributeError):
    pass


class _MissingKey(InputError, KeyError):
    __str__ = InputError.__str__


class Values(Mapping[str, Any]):
    """The `y` or `p` of a model's functions: read as `y.S` or `y["S"]`."""

    # The values are the instance's __dict__, so a state called "items" wins over the method.
    __slots__ = ("__dict__", "__kind")

    def __init__(self, values: Mapping[str, object], kind: str = "parameter") -> None:
        self.__dict__.update(values)
        object.__setattr__(self, "_Values__kind", kind)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise _MissingAttribute(unknown_name(self.__kind, name, self.__dict__))

    def __getitem__(self, name: str) -> Any:
        if name not in self.__dict__:
            raise _MissingKey(unknown_name(self.__kind, name, self.__dict__))
        return self.__dict__[name]

    def __setattr__(self, name: str, value: object) -> None:
        raise InputError(f"{self.__kind} {name!r} cannot be assigned to; use a local variable")

    def __reduce__(self) -> tuple[type["Values"], tuple]:
        return Values, (dict(self.__dict__), self.__kind)

    def __iter__(self) -> Iterator[str]:
        return iter(self.__dict__)

    def __len__(self) -> int:
        return len(self.__dict__)

    def __repr__(self) -> str:
        return f"Values({self.__dict__})"


def states(values: Mapping[str, object]) -> Values:
    return Values(values, "state")


def element_name(name: str, labels: Iterable[object]) -> str:
    parts = ",".join(map(str, labels))
    return f"{name}[{parts}]" if parts else name


def split_element(key: str) -> tuple[str, tuple[str, ...]]:
    """`"contact[young, 01]"` as `("contact", ("young", "1"))`. A whole value has no parts."""
    name, bracket, rest = key.partition("[")
    parts = tuple(map(tidy_label, rest.removesuffix("]").split(","))) if bracket else ()
    if bracket and not (rest.endswith("]") and all(parts)):
        raise InputError(f"cannot read {key!r}; name one element by its labels or indices, as in '{name}[0,1]'")
    return name, parts


def tidy_label(label: object) -> str:
    text = str(label).strip()
    return text.lstrip("0") or "0" if text.isdecimal() else text


def real_array(value: object, label: str) -> np.ndarray:
    """`value` as a float64 array, or an error about `label`. A masked entry becomes NaN."""
    try:
        array = np.asarray(np.ma.filled(value.astype(float), np.nan) if isinstance(value, np.ma.MaskedArray) else value)
        if array.dtype.kind in "biuf" or (array.dtype.kind == "O" and value is not None):
            return array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{label} must be a real number or an array of them, not {repr(value)[:80]}")
