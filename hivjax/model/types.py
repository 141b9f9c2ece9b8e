"""Names for what passes between a model, the engine and the analyses."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import jax
import numpy as np
import numpy.typing as npt

from hivjax.model.values import Values

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Shape = tuple[int, ...]
Array: TypeAlias = np.ndarray | jax.Array  # a tracer is a jax.Array too
Number: TypeAlias = float | Array

States = dict[str, jax.Array]  # one run's states, or their rates, by name
Changes: TypeAlias = Mapping[str, Number]  # one run's parameters, starting values and start time, by canonical key
Batch = dict[str, np.ndarray]  # by name, with the samples as the leading axis

# A model's own functions.
ByState: TypeAlias = Mapping[str, npt.ArrayLike]
Rates = Callable[[Number, Values, Values], ByState]  # (t, y, p)
Output = Callable[[Number, Values, Values], Number]  # (t, y, p)
StatesAt = Callable[[Values], ByState]  # (p)
TimesAt = Callable[[Values], Sequence[Number] | Array]  # (p)
Constraint = Callable[[Values], Number]  # (p) -> a margin or a truth value

# What callers may give, before it is checked.
GivenParameters: TypeAlias = "Mapping[str, npt.ArrayLike] | xr.Dataset | pd.DataFrame | pd.Series | None"
GivenTimes: TypeAlias = npt.ArrayLike | None
GivenOutputs: TypeAlias = str | Sequence[str] | None
