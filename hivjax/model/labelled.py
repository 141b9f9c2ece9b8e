"""Puts a Series, a DataFrame or an xarray object in the order of a model's axes, by its names and labels."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hivjax.errors import InputError, listing
from hivjax.model.values import real_array, tidy_label

if TYPE_CHECKING:
    import pandas as pd

Orders = Mapping[str, Sequence[object]]  # a model's axes, each with its labels in order, or with none

SAMPLE = "sample"
AUTOMATIC = re.compile(r"(.+_)?dim_\d+")
_BY_POSITION = "or pass .to_numpy() to go by position"


@dataclass(frozen=True, eq=False)
class Labelled:
    """Numbers with a name ("" for none) and perhaps labels for each axis."""

    values: np.ndarray
    dims: tuple[str, ...]
    labels: "tuple[pd.Index | None, ...]"
    ordered: bool = True  # a table has rows and then columns, but xarray's named axes come in no order

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    def has_labels(self, axis: int) -> bool:
        """0, 1, 2, ... are only positions."""
        index = self.labels[axis]
        return index is not None and not (index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index))))

    def labels_of(self, axis: int) -> list[object]:
        return [] if (index := self.labels[axis]) is None else index.tolist()

    def transposed(self, order: Sequence[int]) -> "Labelled":
        dims, labels = tuple(self.dims[i] for i in order), tuple(self.labels[i] for i in order)
        return Labelled(self.values.transpose(order), dims, labels, self.ordered)

    def taken(self, axis: int, positions: Sequence[int] | np.ndarray) -> "Labelled":
        labels = tuple(it[positions] if i == axis and it is not None else it for i, it in enumerate(self.labels))
        return Labelled(self.values.take(positions, axis), self.dims, labels, self.ordered)


def read_labelled(label: str, value: object) -> Labelled | None:
    """None for anything that has no names or labels. Neither pandas nor xarray is imported for this."""
    if isinstance(value, Labelled):
        return value
    if isinstance(value, list | tuple) and value and not np.isscalar(value[0]):
        parts = [read_labelled(label, part) for part in value]
        return _stacked(label, value, parts) if any(parts) else None
    if not getattr(value, "ndim", 0):
        return None
    if dims := getattr(value, "dims", None):
        labels = tuple(map(getattr(value, "indexes", {}).get, dims))
        return Labelled(real_array(value, label), tuple(map(str, dims)), labels, ordered=False)
    if axes := getattr(value, "axes", None):
        return Labelled(real_array(value, label), tuple(str(index.name or "") for index in axes), tuple(axes))
    return None


def match_axes(label: str, given: Labelled, axes: Mapping[str, int], orders: Orders) -> Labelled:
    """`given` along `axes` (names and sizes), after one more axis for the samples if it has one."""
    extra = given.values.ndim - len(axes)
    if extra not in (0, 1):
        raise InputError(f"{label} has shape {given.values.shape}, but in the model it has the axes {tuple(axes)}")
    given = given.transposed(_axis_order(label, given, dict.fromkeys([SAMPLE] * extra, 0) | dict(axes), orders))
    for place, axis in enumerate(axes, extra):
        name = given.dims[place]
        if given.has_labels(place) or _positions(given, place, orders.get(axis, ())):
            given = given.taken(place, _require_positions(label, given, place, axis, orders))
        elif (
            name != axis
            and not given.ordered
            and (name == SAMPLE or (name in orders and not AUTOMATIC.fullmatch(axis)))
        ):
            raise InputError(f"{label} lies along {name!r}, where the model has {axis!r}; rename it, {_BY_POSITION}")
    if extra and not given.ordered and given.dims[0] in orders:
        raise InputError(f"{label} has no axis {given.dims[0]!r} in the model; for a batch, call it {SAMPLE!r}")
    return given


def match_rows(batches: Mapping[str, Labelled]) -> dict[str, Labelled]:
    """Arrays whose leading axes are one and the same, each in the order of the first that has labels there."""
    named = {it.dims[0]: key for key, it in batches.items() if not (it.ordered or AUTOMATIC.fullmatch(it.dims[0]))}
    if len(named) > 1:
        along = listing(f"{key!r} lies along {name!r}" for name, key in named.items())
        raise InputError(f"{along}; give them one axis (xr.broadcast and stack make a grid), {_BY_POSITION}")
    matched, indexes = dict(batches), [(key, it.labels[0]) for key, it in batches.items() if it.labels[0] is not None]
    for key, index in indexes[1:]:
        first, wanted = indexes[0]
        if index.equals(wanted):
            continue
        comparable = index.is_unique and wanted.is_unique and len(index) == len(wanted)
        if not comparable or (positions := index.get_indexer(wanted)).min() < 0:
            raise InputError(f"the rows of {key!r} and {first!r} have different labels; align them, {_BY_POSITION}")
        matched[key] = matched[key].taken(0, positions)
    return matched


def match_dates(label: str, levels: Labelled, times: object) -> Labelled:
    """A table's levels with one row for each of `times`, by those times themselves or by the labels that they have."""
    dates = read_labelled("times", times)
    first = next((levels.dims.index(it) for it in (*(dates.dims if dates else ()), "time") if it in levels.dims), 0)
    levels = levels.transposed(sorted(range(len(levels.dims)), key=lambda i: i != first))
    levels = Labelled(levels.values, (SAMPLE, *levels.dims[1:]), levels.labels, levels.ordered)
    rows, index = levels.labels[0], dates.labels[0] if dates else None
    if rows is None or rows.equals(index):
        return levels
    if positions := _positions(levels, 0, np.ravel(real_array(times, "times")).tolist()):
        return levels.taken(0, positions)
    if dates and index is not None:
        return match_rows({"times": Labelled(dates.values, ("",), (index,)), label: levels})[label]
    if levels.has_labels(0):
        raise InputError(f"the rows of {label} are labelled {listing(rows)}; label them by its times, {_BY_POSITION}")
    return levels


def own_orders(label: str, given: Labelled, axes: Sequence[str], orders: Orders) -> dict[str, tuple[object, ...]]:
    """The orders that a default gives to those of its axes which have none yet."""
    found: dict[str, tuple[object, ...]] = {}
    for axis, place in zip(axes, _axis_order(label, given, dict.fromkeys(axes, 0), orders), strict=True):
        if given.has_labels(place) and not orders.get(axis):
            alike = (labels for labels in (*orders.values(), *found.values()) if _positions(given, place, labels))
            found[axis] = tuple(next(alike, given.labels_of(place)))
    return found


def _axis_order(label: str, given: Labelled, axes: Mapping[str, int], orders: Orders) -> list[int]:
    """Which of the given axes is each of `axes`: by name, and then by labels, and then by size."""
    named = {axis: given.dims.index(axis) for axis in axes if axis in given.dims}
    spare, left = [i for i in range(len(axes)) if i not in named.values()], [it for it in axes if it not in named]
    ordered = given.ordered or all(AUTOMATIC.fullmatch(given.dims[i]) for i in spare)
    if ordered and not given.ordered:
        spare.sort(key=given.dims.__getitem__)

    def fits(place: int, axis: str) -> bool:
        if given.has_labels(place) and axis == SAMPLE:
            return not any(_positions(given, place, labels) for labels in orders.values())
        if given.has_labels(place) and orders.get(axis):
            return bool(_positions(given, place, orders[axis]))
        return (ordered and not given.has_labels(place)) or axes[axis] in (0, given.values.shape[place])

    choices = [order for order in itertools.permutations(spare) if all(map(fits, order, left))] or [tuple(spare)]
    if len(choices) > 1 and not ordered:
        raise InputError(
            f"{label} has the axes {given.dims}, but the model has {tuple(axes)}; "
            f"use the model's names, which its dims= sets, {_BY_POSITION}"
        )
    places = named | dict(zip(left, choices[0], strict=True))
    return [places[axis] for axis in axes]


def _require_positions(label: str, given: Labelled, place: int, axis: str, orders: Orders) -> list[int]:
    """An axis with no labels of its own goes by those of the model's that are the same."""
    candidates = [orders[axis]] if orders.get(axis) else orders.values()
    found = {tuple(positions) for labels in candidates if (positions := _positions(given, place, labels))}
    if len(found) == 1:
        return list(found.pop())
    has = f"has {listing(map(repr, orders[axis]))}; give each once" if orders.get(axis) else ""
    raise InputError(
        f"{label} has the labels {listing(map(repr, given.labels_of(place)))}, but the model's axis {axis!r} "
        f"{has or 'has none; give Model dims= and coords='}, {_BY_POSITION}"
    )


def _positions(given: Labelled, place: int, wanted: Sequence[object]) -> list[int]:
    """Where each of the `wanted` labels is. Empty unless both have the same labels, once each."""
    if (index := given.labels[place]) is None or len(index) != len(wanted):
        return []
    where, keys = {_spelled(label): i for i, label in enumerate(index)}, list(map(_spelled, wanted))
    return [where[key] for key in keys] if len(where) == len(keys) and where.keys() == set(keys) else []


def _spelled(label: object) -> str:
    """A file's header has "15" where a model has 15 or 15.0."""
    return tidy_label(int(label) if isinstance(label, float) and label.is_integer() else label)


def _stacked(label: str, value: Sequence[object], parts: Sequence[Labelled | None]) -> Labelled:
    first = next(filter(None, parts))
    orders = {f"dim_{i}" if first.ordered else name: first.labels_of(i) for i, name in enumerate(first.dims)}
    axes = dict(zip(orders, first.values.shape, strict=True))
    rows = [match_axes(label, part, axes, orders) if part else row for row, part in zip(value, parts, strict=True)]
    return Labelled(real_array(rows, label), (SAMPLE, *first.dims), (None, *first.labels), first.ordered)
