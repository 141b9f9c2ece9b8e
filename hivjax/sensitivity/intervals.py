"""Confidence intervals from resampled or left-out parts of a design."""

import warnings

import numpy as np

from hivjax.errors import InputError, whole_number
from hivjax.sensitivity.experiments.output_columns import Statistics

MOST_REPLICATES = 1000


def read_replicates(replicates: object) -> int:
    if (replicates := whole_number("replicates", replicates)) > MOST_REPLICATES:
        raise InputError(f"replicates must be at most {MOST_REPLICATES:,}, not {replicates:,}; raise n instead")
    return replicates


def student(confidence: float, degrees: int | np.ndarray) -> np.ndarray:
    """How many standard errors an interval reaches to each side."""
    from scipy.special import stdtrit

    return stdtrit(degrees, 0.5 + confidence / 2)


def leave_one_out(parts: np.ndarray) -> np.ndarray:
    """The sum over the first axis, once without each part."""
    return parts.sum(axis=0) - parts


def jackknife_margin(left_out: np.ndarray, confidence: float) -> np.ndarray:
    """Half an interval's width, from the estimates that each leave out one independent part. NaN if there is one."""
    degrees = len(left_out) - 1
    return student(confidence, degrees) * np.sqrt(degrees * left_out.var(axis=0))


def bootstrap_margin(resampled: np.ndarray, confidence: float, size: int) -> np.ndarray:
    """Half an interval's width, from resamples of `size` rows. Those in which an output is constant do not count."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        spread = np.nanstd(np.where(np.isfinite(resampled), resampled, np.nan), axis=0, ddof=1)
    return student(confidence, size - 1) * spread


def with_interval(name: str, estimate: np.ndarray, margin: np.ndarray) -> Statistics:
    return {name: estimate, f"{name}_low": estimate - margin, f"{name}_high": estimate + margin}
