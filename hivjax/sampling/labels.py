"""Reads the names that a Series, a DataFrame or a DataArray gives to its entries, so that none is read by position."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.errors import InputError, listing


def by_label(given: object) -> dict[str, object] | None:
    """The entries along the first axis by name, or None if they have no names. Numbers in an index name nothing."""
    if isinstance(given, Mapping):
        return dict(given)
    if isinstance(given, xr.DataArray) and given.ndim in (1, 2):
        given = given.to_pandas()
    if not isinstance(given, pd.Series | pd.DataFrame) or not any(isinstance(label, str) for label in given.index):
        return None
    if given.index.has_duplicates:
        raise InputError(f"the label {given.index[given.index.duplicated()][0]!r} is given twice; remove one")
    entries = {label: given.loc[label] for label in given.index}
    return {label: entry.item() if isinstance(entry, np.generic) else entry for label, entry in entries.items()}


def in_order(given: Mapping[str, object], names: Sequence[object], subject: str) -> list[object]:
    if set(given) != set(map(str, names)):
        raise InputError(
            f"{subject} must have the labels {listing(map(repr, names))}, not {listing(map(repr, given))}; "
            "rename them, or give a plain list in that order"
        )
    return [given[str(name)] for name in names]
