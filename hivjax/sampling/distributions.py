"""`hj.distribution`: the eight families, in the forms in which papers state them."""

import math
import numbers
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeGuard

import numpy as np

from hivjax.errors import InputError, unknown_name
from hivjax.sampling.from_scipy import from_scipy
from hivjax.sampling.labels import by_label, in_order
from hivjax.sampling.marginal import Distribution, Frozen

Arguments = dict[str, float]
Limits = tuple[float | None, float | None]

MAX_INPUTS = 10_000

_POSITIVE = frozenset({"a", "b", "shape", "scale", "rate", "sd", "sigma", "median"})
_UNBOUNDED = ("gamma", "normal", "log-normal")  # for these, low= and high= can only mean a truncation
_LARGEST_LOG = 700.0
_ENDS = dict(low="low", lower="low", min="low", high="high", upper="high", max="high")


def _beta_from_moments(mean: float, sd: float) -> Arguments:
    if not sd * sd < mean * (1 - mean):
        raise InputError(f"beta needs 0 < mean < 1 and sd² < mean (1 − mean), not mean = {mean:g} and sd = {sd:g}")
    size = mean * (1 - mean) / sd / sd - 1
    return dict(a=mean * size, b=(1 - mean) * size)


def _log_normal_from_moments(mean: float, sd: float) -> Arguments:
    variance = math.log1p(sd / mean * sd / mean)
    return dict(mu=math.log(mean) - variance / 2, sigma=math.sqrt(variance))


# Each family's forms, as the arguments of a form and how they give those of the first.
_FORMS: dict[str, dict[tuple[str, ...], Callable[..., Arguments]]] = {
    "uniform": {("low", "high"): dict},
    "log-uniform": {("low", "high"): dict},
    "triangular": {("low", "mode", "high"): dict},
    "pert": {("low", "mode", "high"): dict},
    "beta": {("a", "b"): dict, ("mean", "sd"): _beta_from_moments},
    "gamma": {
        ("shape", "scale"): dict,
        ("shape", "rate"): lambda shape, rate: dict(shape=shape, scale=1 / rate),
        ("mean", "sd"): lambda mean, sd: dict(shape=mean / sd * mean / sd, scale=sd / mean * sd),
    },
    "normal": {("mean", "sd"): dict},
    "log-normal": {
        ("mu", "sigma"): dict,
        ("median", "sigma"): lambda median, sigma: dict(mu=math.log(median), sigma=sigma),
        ("mean", "sd"): _log_normal_from_moments,
    },
}


def distribution(name: str | Distribution | Frozen, /, **arguments: float | Limits | None) -> Distribution:
    """A distribution for one input of a `Space`.

    | name | arguments |
    | --- | --- |
    | "uniform", "log-uniform" | low, high |
    | "triangular", "pert" | low, mode, high |
    | "beta" | a, b; or mean, sd |
    | "gamma" | shape, scale; or shape, rate; or mean, sd |
    | "normal" | mean, sd |
    | "log-normal" | mu, sigma (of the natural logarithm); or median, sigma; or mean, sd (of the value itself) |

    `truncate=(low, high)` cuts any of them, or a SciPy distribution given in place of the name; None leaves an end
    open. For gamma, normal and log-normal, `low=` and `high=` do the same. The other arguments describe the
    distribution before it is cut.
    """
    limits: object = arguments.pop("truncate", None)
    if isinstance(name, str):
        family = _family(name)
        if family in _UNBOUNDED and limits is None:
            limits = arguments.pop("low", None), arguments.pop("high", None)
        whole = _of_family(family, arguments)
    elif arguments:
        raise InputError(f"a ready-made distribution takes only truncate=(low, high), not {next(iter(arguments))}=")
    else:
        whole = as_distribution(name)
    return whole if limits is None else whole._truncate(*_read_limits(limits))


def as_distribution(given: object) -> Distribution:
    """An entry of a space: a pair is uniform."""
    if isinstance(given, Distribution):
        return given
    if hasattr(given, "ppf") or hasattr(given, "icdf"):
        found = from_scipy(given)
        return found if isinstance(found, Distribution) else distribution(found[0], **found[1])
    if _is_pair(given):
        low, high = read_pair(given)
        return _of_family("uniform", dict(low=low, high=high))
    advice = "; to fix a value, put it in parameters=" if isinstance(given, numbers.Real) else ""
    raise InputError(f"expected (low, high), hj.distribution(...) or a SciPy distribution, not {given!r:.80}{advice}")


def read_pair(given: Iterable[object]) -> list[object]:
    """The low and the high end, by their labels if they have any."""
    if (labelled := by_label(given)) is None:
        return list(given)
    ends = {_ENDS.get(str(label).casefold(), label): value for label, value in labelled.items()}
    return in_order(ends, ("low", "high"), "a range")


def check_count(inputs: int) -> None:
    if inputs > MAX_INPUTS:
        raise InputError(f"a space holds at most {MAX_INPUTS:,} inputs, not {inputs:,}; vary fewer")


def _family(name: str) -> str:
    spellings = {family.replace("-", ""): family for family in _FORMS}
    if family := spellings.get(re.sub(r"[-_ ]", "", name).casefold()):
        return family
    raise InputError(unknown_name("distribution", name, _FORMS))


def _of_family(family: str, given: Mapping[str, object]) -> Distribution:
    forms = _FORMS[family]
    form = next((form for form in forms if set(form) == set(given)), None)
    if form is None:
        takes = " or ".join(f"({', '.join(form)})" for form in forms)
        advice = "; cut it with truncate=(low, high)" if {"low", "high"} & set(given) - set(next(iter(forms))) else ""
        raise InputError(f"{family} takes {takes}, not ({', '.join(given)}){advice}")
    values = _checked(family, {name: given[name] for name in form})
    return Distribution(family, _checked(family, forms[form](**values)))


def _checked(family: str, given: Mapping[str, object]) -> Arguments:
    values = {name: _number(name, value) for name, value in given.items()}
    for name, value in values.items():
        if not math.isfinite(value):
            raise InputError(f"{name} must be finite, not {value}")
        if value <= 0 and (name in _POSITIVE or (name == "mean" and family != "normal")):
            raise InputError(f"the {name} of a {family} distribution must be above 0, not {value:g}")
    if abs(values.get("mu", 0)) > _LARGEST_LOG:
        raise InputError(f"mu is the mean of the logarithm and cannot be {values['mu']:g}; give median or mean instead")
    if "low" in values:
        _check_bounds(family, **values)
    return values


def _check_bounds(family: str, low: float, high: float, mode: float | None = None) -> None:
    if low > high:
        raise InputError(f"the bounds ({low:g}, {high:g}) are reversed; give (low, high)")
    if low == high:
        raise InputError(f"both bounds are {low:g}; give low < high, or fix the value in parameters=")
    if not math.isfinite(high - low):
        raise InputError(f"the bounds ({low:g}, {high:g}) are too far apart to compute with; narrow them")
    if family == "log-uniform" and low <= 0:
        raise InputError(f"a log scale cannot reach {low:g}; give a low bound above 0, or use a uniform distribution")
    if mode is not None and not low <= mode <= high:
        raise InputError(f"the mode {mode:g} must lie between low = {low:g} and high = {high:g}")


def _read_limits(limits: object) -> tuple[float, float]:
    if not _is_pair(limits):
        raise InputError(f"truncate must be (low, high), not {limits!r:.80}")
    low, high = read_pair(limits)
    return -math.inf if low is None else _number("low", low), math.inf if high is None else _number("high", high)


def _is_pair(given: object) -> TypeGuard[Sequence[object]]:
    return len(given) == 2 if isinstance(given, list | tuple) else getattr(given, "shape", None) == (2,)


def _number(name: str, value: object) -> float:
    array = np.asarray(value if not isinstance(value, list | tuple) else None)
    if array.ndim or array.dtype.kind not in "iuf":
        raise InputError(f"{name} must be a number, not {value!r:.80}")
    if np.isnan(array):
        raise InputError(f"{name} is NaN; give a number")
    return float(array)
