"""`hj.Observed`: a series, and how it was observed."""

import numbers
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.calibration.losses import LOSSES
from hivjax.errors import InputError, require_known

ENDS = ("starting", "ending")


@dataclass(frozen=True, eq=False, repr=False)
class Observed:
    """Data for `hj.calibrate` that need more than a plain Series of levels.

    Args:
        values: a Series indexed by model time or by date. NaN marks a gap.
        loss: this series' own loss.
        scale: the data are this multiple of the output. A range or a distribution is fitted.
        noise: the loss's noise parameter. It is fitted, within a range or a distribution if given; a number fixes it.
        trials: for "binomial", the number tested: one number, or one for each row.
        interval: for counts per interval, whether a row's time is the interval's "starting" or "ending" edge.
        width: the intervals' length in model time, or as a duration ("7D"), or one for each row.
            By default it is the spacing of the rows.
        cumulative: whether the output is a running total, whose rise over an interval is counted, and not a rate.
        output: the output's name, if the key in `data` is only a label.
    """

    values: pd.Series
    _: KW_ONLY
    loss: str | None = None
    scale: object = None
    noise: object = None
    trials: object = None
    interval: str | None = None
    width: Any = None
    cumulative: bool | None = None
    output: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", _as_series(self.values))
        if self.loss is not None:
            require_known("loss", self.loss, LOSSES)
        if self.interval is not None and self.interval not in ENDS:
            raise InputError(
                f"interval must say which edge a row's time labels, 'starting' or 'ending', not {self.interval!r}"
            )
        if self.cumulative not in (None, True, False):
            raise InputError(f"cumulative must be True or False, not {self.cumulative!r}")
        if self.interval is None and (self.width is not None or self.cumulative):
            raise InputError("width= and cumulative= describe counts per interval; add interval='starting' or 'ending'")
        for name, given in (("scale", self.scale), ("noise", self.noise)):
            if isinstance(given, numbers.Real) and not 0 < float(given) < np.inf:
                raise InputError(f"{name} must be a positive number, or a range (low, high) to fit, not {given!r}")

    def __repr__(self) -> str:
        given = {name: value for name, value in vars(self).items() if value is not None}
        shown = {name: f"<{len(it):,} rows>" if np.ndim(it) and len(it) > 2 else repr(it) for name, it in given.items()}
        shown["values"] = f"<{len(self.values):,} rows>"
        return f"Observed({', '.join(f'{name}={text}' for name, text in shown.items())})"


def _as_series(values: object) -> pd.Series:
    if isinstance(values, Mapping):
        return pd.Series(values)
    if isinstance(values, xr.DataArray) and values.ndim == 1 and values.dims[0] in values.coords:
        return values.to_series()
    if not isinstance(values, pd.Series):
        raise InputError(
            f"data must be a pandas Series indexed by time, not {type(values).__name__}; "
            "use pd.Series(values, index=times) or hj.read_series(path)"
        )
    return values.copy()
