"""Numbers and lists as a report's sentences write them."""

import math
from typing import SupportsFloat

import numpy as np


def number(value: SupportsFloat, digits: int = 3) -> str:
    """`value` to `digits` significant figures. Whole digits are all kept, and nothing but 1 is rounded to 1."""
    value = float(value)
    if not math.isfinite(value):
        return "undefined" if math.isnan(value) else "∞" if value > 0 else "−∞"
    value = float(f"{value:.10g}")  # so that round-off does not make 1 read as 1.00000
    while value != 1 and float(f"{value:.{digits}g}") == 1 and digits < 6:  # R0 = 0.9996 is not 1.00
        digits += 1
    if value.is_integer() and abs(value) < 1e9:
        text = f"{int(value):,}"
    elif 1e-4 <= abs(value) < 1e9:
        exponent = int(f"{value:.{digits - 1}e}".partition("e")[2])
        text = f"{value:,.{max(digits - 1 - exponent, 0)}f}"
    else:
        mantissa, _, power = f"{value:.{digits - 1}e}".partition("e")
        text = f"{mantissa}e{int(power)}"
    return text.replace("-", "−")


def percent(share: SupportsFloat) -> str:
    """A share as a percentage that is 0% or 100% only when it is exactly so."""
    share = float(share)
    if math.isnan(share):
        return "undefined"
    if 0 < share < 0.001 or 0.999 < share < 1:
        return "under 0.1%" if share < 0.5 else "over 99.9%"
    if -0.001 < share < 0:
        return "between −0.1% and 0%"
    # Rounded as a share, so that a sentence agrees with a table that gives the share.
    return f"{100 * round(share, 3):z.1f}".removesuffix(".0").replace("-", "−") + "%"


def interval(low: SupportsFloat, high: SupportsFloat, digits: int = 3) -> str:
    return f"{number(low, digits)} to {number(high, digits)}"


def moment(time: SupportsFloat, unit: str | None) -> str:
    """`year 15`, or `time 15` for a model without a time unit."""
    return f"{unit or 'time'} {float(time):.8g}".replace("-", "−")


def exact(value: object, digits: int = 10) -> str:
    """An input as it was written: a number, a short list, or the shape and range of a larger array."""
    array = np.asarray(value, float)
    if array.ndim == 0:
        return f"{array:.{digits}g}".replace("e-0", "e-").replace("e+0", "e").replace("e+", "e").replace("-", "−")
    if array.ndim == 1 and array.size <= 6:
        return f"[{', '.join(map(exact, array))}]"
    spread = interval(array.min(), array.max()) if np.ptp(array) else f"all {exact(array.min(), digits)}"
    return f"{' × '.join(map(str, array.shape))} values, {spread}"
