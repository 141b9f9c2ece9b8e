"""Checks the names (`dims`) and labels (`coords`) of a model's array axes."""

import numbers
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from hivjax.errors import InputError, unknown_name, warn
from hivjax.model.checks import as_dict, check_names
from hivjax.model.types import Shape
from hivjax.model.values import tidy_label

Dims = Mapping[str, str | Sequence[str]] | str | Sequence[str] | None
Label = str | int | float


def read_axes(
    given: Dims, coords: object, shapes: Mapping[str, Shape], states: Collection[str], outputs: Collection[str]
) -> tuple[dict[str, tuple[str, ...]], dict[str, tuple[Label, ...]]]:
    """The axes of each array that has named ones, and the labels of each axis that has any."""
    if isinstance(given, str | list | tuple):
        count = 1 if isinstance(given, str) else len(given)
        named = [key for key in states if len(shapes[key]) == count] or list(states)
        named += [key for key in outputs if shapes[key] == shapes[named[0]]]
        given = dict.fromkeys(named, given)
    dims, sizes = {}, dict[str, int]()
    for key, value in as_dict("dims", given).items():
        if key not in shapes:
            raise InputError(f"in dims: {unknown_name('state, parameter or output', key, shapes)}")
        if isinstance(value, Mapping):  # taking the labels would change what `S[0]` and `.sel` mean
            warn(f"dims only names axes, so the labels given there for {key!r} are ignored; give them in coords=")
        dims[key] = axes = axis_names(value)
        if len(set(axes)) != len(axes) or len(axes) != len(shapes[key]):
            raise InputError(f"{key!r} has shape {shapes[key]}; give it one distinct name per axis in dims")
        for axis, size in zip(axes, shapes[key], strict=True):
            if sizes.setdefault(axis, size) != size:
                raise InputError(f"the axis {axis!r} has length {sizes[axis]}, but {size} in {key!r}; rename one")
    check_names({"state, parameter or output": shapes, "axis": sizes})
    return dims, {axis: _read_labels(axis, labels, sizes) for axis, labels in as_dict("coords", coords).items()}


def axis_names(given: str | Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


def _read_labels(axis: str, given: object, sizes: Mapping[str, int]) -> tuple[Label, ...]:
    if axis not in sizes:
        raise InputError(f"in coords: {unknown_name('axis', axis, sizes)} (dims= names the axes)")
    array = np.asarray(given, object)
    if array.shape != (sizes[axis],):
        raise InputError(f"the axis {axis!r} needs a list of {sizes[axis]} labels in coords, not {given!r:.80}")
    labels = tuple(label.item() if isinstance(label, np.generic) else label for label in array)
    kind = str if isinstance(labels[0], str) else numbers.Real
    for label, text in zip(labels, map(str, labels), strict=True):
        if not isinstance(label, kind) or label != label:
            raise InputError(f"the labels of {axis!r} must be all text or all numbers, but one is {label!r}")
        if not text or text != text.strip() or not text.isprintable() or set(text) & set(",[]"):
            raise InputError(f"the label {label!r} of {axis!r} may not be blank, padded or hold , [ ]; rename it")
    if len(set(map(tidy_label, labels))) < len(labels):
        raise InputError(f"the axis {axis!r} has the same label twice; give each its own")
    return labels if kind is str else tuple(np.array(labels).tolist())
