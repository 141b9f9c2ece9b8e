"""Says when a few extreme runs hold a variance. Intervals cannot, since they know nothing of the runs yet to come."""

import numpy as np

from hivjax.errors import warn
from hivjax.sensitivity.experiments.output_columns import OutputLayout

_FEWEST_RUNS = 40
_LEAST_KURTOSIS = 9  # an exponential's. Under it a small n is to blame, and the intervals show that


def rests_on_few(
    squares: np.ndarray, fourth_powers: np.ndarray, runs: float | np.ndarray, fewest: int = _FEWEST_RUNS
) -> np.ndarray:
    """Whether a sum of squares has a small effective sample size (Kish 1965), given the sum of their own squares."""
    return squares**2 < fourth_powers * np.minimum(fewest, runs / _LEAST_KURTOSIS)


def warn_of_heavy_tails(layout: OutputLayout, flagged: np.ndarray) -> None:
    if flagged.any():
        warn(
            f"a few extreme runs hold most of the variance of {layout.describe(flagged)}, so the indices there can be "
            "far outside their intervals; analyse its logarithm, truncate the inputs' long tails, or raise n"
        )
