"""Tells outputs that vary from those that only round-off or the solver moves, which get NaN and no ranking."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hivjax.errors import warn
from hivjax.sensitivity.experiments.output_columns import OutputLayout, Statistics

_ULPS = 100
_GATHERED_ROUND_OFF = 100  # times as much again, in a conserved total after many steps


def is_constant(mean: np.ndarray, deviation: np.ndarray, solver_error: float | np.ndarray = 0.0) -> np.ndarray:
    """By column, from the mean and the standard deviation over the runs."""
    return deviation <= np.maximum(_ULPS * np.spacing(np.abs(mean)), solver_error)


def is_constant_when_finished(
    mean: np.ndarray, deviation: np.ndarray, attributes: Mapping[str, Any], layout: OutputLayout
) -> np.ndarray:
    """Finished runs cannot be repeated more tightly, so the tolerances that they record stand for their error."""
    if "rtol" not in attributes or "atol" not in attributes:
        return is_constant(mean, deviation)
    allowed = float(attributes["atol"]) + float(attributes["rtol"]) * np.abs(mean)
    if (doubtful := (deviation <= allowed) & ~is_constant(mean, deviation / _GATHERED_ROUND_OFF)).any():
        warn(
            f"the runs differ by less than their solver's tolerance in {layout.describe(doubtful)}, which therefore "
            "holds NaN; to rank such small effects, run them with a tighter rtol and atol"
        )
    return is_constant(mean, deviation, allowed)


def blanked(statistics: Statistics, constant: np.ndarray) -> Statistics:
    return {name: np.where(constant, np.nan, values) for name, values in statistics.items()}


class Centring:
    """Brings each column near 0 and under about 1, so that no offset or unit spoils a sum of squares."""

    def __init__(self, first_rows: np.ndarray) -> None:
        self.unit = np.ldexp(1.0, np.clip(np.frexp(np.abs(first_rows).max(axis=0))[1], -1000, 1000))
        self._inverse = 1 / self.unit  # a power of two, so scaling rounds nothing
        scaled = first_rows * self._inverse
        self._shift = scaled[0] + (scaled - scaled[0]).mean(axis=0)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        centred = values * self._inverse
        centred -= self._shift
        return centred

    def restored(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation in the columns' own units, from those of centred values."""
        return (mean + self._shift) * self.unit, np.sqrt(np.maximum(variance, 0)) * self.unit


def mean_and_deviation(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centring = Centring(table)
    centred = centring(table)
    return centring.restored(centred.mean(axis=0), centred.var(axis=0))
