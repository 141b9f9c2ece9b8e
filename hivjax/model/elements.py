"""The names of a model's array elements: `contact[young,old]` where axes have labels, and else `contact[0,1]`."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from hivjax.errors import InputError, unknown_name
from hivjax.model.model import Model, axes_of
from hivjax.model.values import element_name, split_element, tidy_label

Index = tuple[int, ...]


def locate(model: Model, key: str, scalar: bool = False) -> tuple[str, Index]:
    """The name in `key`, and the element's index. `scalar` refuses a whole array."""
    name, parts = split_element(key)
    axes = _labels(model, name)
    if len(parts) != len(axes) and (parts or scalar):
        fix = f"name one element, such as {name_of(model, name, (0,) * len(axes))!r}"
        raise InputError(f"cannot use {key!r}, since {name!r} has shape {tuple(map(len, axes))}; {fix}")
    return name, tuple(_position(key, part, labels) for part, labels in zip(parts, axes, strict=False))


def locate_output(model: Model, key: str) -> tuple[str, Index]:
    """A scalar state or output, or one element of one."""
    if (name := split_element(key)[0]) not in (known := (*model.states, *model.outputs)):
        raise InputError(unknown_name("output", name, known, model.name))
    return locate(model, key, scalar=True)


def name_of(model: Model, name: str, index: Index) -> str:
    return element_name(name, (labels[i] for labels, i in zip(_labels(model, name), index, strict=False)))


def element_names(model: Model, name: str) -> list[str]:
    """One name per element, in C order. A scalar or an element stands for itself."""
    axes = [] if "[" in name else _labels(model, name)
    return [element_name(name, labels) for labels in itertools.product(*axes)]


def value_of(model: Model, p: Mapping[str, Any], key: str) -> Any:
    """The value that a key, which may name one element, has in `p`."""
    name, index = locate(model, key)
    return p[name][index] if index else p[name]


def _labels(model: Model, name: str) -> list[Sequence[str | int]]:
    source = name.rpartition(".")[2]  # starting and endemic values have their state's axes
    if source not in model.shapes:
        return []
    sizes = zip(axes_of(model, source), model.shapes[source], strict=True)
    return [list(map(tidy_label, model.coords[axis])) if axis in model.coords else range(size) for axis, size in sizes]


def _position(key: str, part: str, labels: Sequence[str | int]) -> int:
    """A whole number is an index, unless the axis has whole numbers for labels."""
    if not isinstance(labels, range) and part in labels:
        return labels.index(part)
    numbered = not isinstance(labels, range) and any(str(label).isdecimal() for label in labels)
    if part.isdecimal() and not numbered and len(part) < 12 and int(part) < len(labels):
        return int(part)
    if isinstance(labels, range):
        fix = "indices start at 0" if part.lstrip("-").isdecimal() else "to use labels, give Model dims= and coords="
        raise InputError(f"there is no element {key!r}, since that axis has the indices 0 to {labels[-1]}; {fix}")
    raise InputError(f"in {key!r}: {unknown_name('label', part, map(str, labels))}")
