"""Splits an array output into its named elements, for a figure or a table."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from hivjax.model.values import element_name


def elements(values: xr.DataArray, *whole: str) -> Iterator[tuple[str, xr.DataArray]]:
    """Each element with its name, such as `S[young]` or `S[0]`. The dimensions in `whole` are kept."""
    axes = [axis for axis in values.dims if axis not in whole]
    for index in np.ndindex(*(values.sizes[axis] for axis in axes)):
        labels = (values[axis].values[i] for axis, i in zip(axes, index, strict=True))  # indices, if it has no labels
        yield element_name(str(values.name), labels), values.isel(dict(zip(axes, index, strict=True)))
