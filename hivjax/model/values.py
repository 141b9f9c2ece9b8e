"""Named values, as a model's functions see them, and the names of array elements."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hivjax.errors import InputError, unknown_name

Shape = tuple[int, ...]

INITIAL = "initial."
START_TIME = "initial.time"
OFFSET = "offset/"  # before a key, inside the package: an amount added to the value that it would have


class _MissingAttribute(InputError, AttributeError):
    pass


class _MissingKey(InputError, KeyError):
    __str__ = InputError.__str__


class Values(Mapping[str, Any]):
    """The `y` or `p` of a model's functions: read as `y.S` or `y["S"]`."""

    # The values are the instance's __dict__, so a state called "items" wins over the method.
    __slots__ = ("__dict__", "__kind")

    def __init__(self, values: Mapping[str, Any], kind: str = "parameter") -> None:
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

    def __setattr__(self, name: str, value: Any) -> None:
        raise InputError(f"{self.__kind} {name!r} cannot be assigned to; use a local variable")

    def __reduce__(self) -> tuple[Any, ...]:
        return Values, (dict(self.__dict__), self.__kind)

    def __iter__(self) -> Iterator[str]:
        return iter(self.__dict__)

    def __len__(self) -> int:
        return len(self.__dict__)

    def __repr__(self) -> str:
        return f"Values({self.__dict__})"


def states(values: Mapping[str, Any]) -> Values:
    return Values(values, "state")


def element_name(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{','.join(map(str, index))}]" if index else name


def element_names(name: str, shape: Shape) -> list[str]:
    """One name per element, in C order: `contact[0,0]`, `contact[0,1]`, ..."""
    return [element_name(name, index) for index in np.ndindex(shape)]


def split_element(key: str) -> tuple[str, tuple[int, ...]]:
    """`"contact[0, 1]"` as `("contact", (0, 1))`. A whole value has the index `()`."""
    name, bracket, rest = key.partition("[")
    if not bracket:
        return key, ()
    parts = rest.removesuffix("]").split(",")
    if not rest.endswith("]") or not all(part.strip().isdecimal() and len(part) < 12 for part in parts):
        raise InputError(f"cannot read {key!r}; name one element with indices from 0, as in '{name}[0,1]'")
    return name, tuple(map(int, parts))


def real_array(value: Any, label: str) -> np.ndarray:
    """`value` as a float64 array, or an error about `label`. A masked entry becomes NaN."""
    try:
        array = np.asarray(np.ma.filled(value.astype(float), np.nan) if isinstance(value, np.ma.MaskedArray) else value)
        if array.dtype.kind in "biuf" or (array.dtype.kind == "O" and value is not None):
            return array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{label} must be a real number or an array of them, not {repr(value)[:80]}")
