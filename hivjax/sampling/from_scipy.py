"""Takes in SciPy's distributions: frozen ones such as `norm(0, 1)`, and the newer kind such as `Normal()`."""

import math
from typing import Any

import numpy as np

from hivjax.errors import InputError
from hivjax.sampling.marginal import Distribution

Named = tuple[str, dict[str, float]]  # a family or SciPy's name for one, and its arguments


class _NewerKind:
    """A distribution of the newer kind under the method names of a frozen one."""

    def __init__(self, given: Any) -> None:
        self.ppf, self.isf, self.cdf, self.sf = given.icdf, given.iccdf, given.cdf, given.ccdf
        self.support, self.logpdf = given.support, given.logpdf
        self.mean, self.std = given.mean, given.standard_deviation


def from_scipy(given: Any) -> Distribution | Named:
    """`given` wrapped, or the family that is the same. SciPy has no public class for its kinds of distribution."""
    from scipy import stats

    # Histograms and lists of values are complete as they are; `scipy.stats.norm` itself is not.
    name = given.__name__ if isinstance(given, type) else getattr(given, "name", None) or ""
    if isinstance(given, type) or getattr(stats, name, False) is given:
        raise InputError(f"{name} needs its parameters; call it, as in scipy.stats.{name}(...)")
    if not hasattr(given, "support"):
        raise InputError(f"{given!r:.80} has no support() method; give a one-dimensional SciPy distribution")
    newer = hasattr(given, "icdf")
    name, arguments = (" ".join(str(given).split()), {}) if newer else name_and_arguments(given)
    listed = ", ".join(f"{key}={value}" for key, value in arguments.items())
    label = f"{name}({listed})" if arguments else name
    low, high = given.support()
    if np.ndim(low) or np.ndim(high):
        raise InputError(f"{label:.80} holds several distributions; give each element its own, as in 'name[0]'")
    source = _NewerKind(given) if newer else given
    if not (low < high and np.isfinite(source.ppf(0.5))):
        raise InputError(f"SciPy finds the parameters of {label} invalid; check their signs and order")
    kind = type(getattr(given, "dist", given))
    if kind.__module__.startswith("scipy.stats") and (family := _as_family(name, float(low), float(high), arguments)):
        return family
    discrete = any(base.__name__ in ("rv_discrete", "DiscreteDistribution") for base in kind.__mro__)
    return Distribution("scipy", {}, _source=source, _name=label, discrete=discrete)


def name_and_arguments(given: object) -> Named:
    if not (hasattr(given, "dist") and hasattr(given, "args") and hasattr(given, "kwds")):
        return type(given).__name__, {}
    names = [*(given.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    return given.dist.name, dict(zip(names, given.args, strict=False)) | given.kwds


def _as_family(name: str, low: float, high: float, arguments: dict[str, float]) -> Named | None:
    """The same distribution as one of the eight families, which SALib, reports and priors can name."""
    loc, scale = arguments.get("loc", 0.0), arguments.get("scale", 1.0)
    if name == "uniform":
        return "uniform", dict(low=low, high=high)
    if name == "triang":
        return "triangular", dict(low=low, mode=loc + arguments["c"] * scale, high=high)
    if name == "norm":
        return "normal", dict(mean=loc, sd=scale)
    if name == "truncnorm" and max(arguments["a"], -arguments["b"]) < 25:  # SciPy's own reaches further into a tail
        return "normal", dict(mean=loc, sd=scale, low=low, high=high)
    if loc != 0:
        return None
    if name in ("loguniform", "reciprocal"):
        return "log-uniform", dict(low=low, high=high)
    if name == "lognorm":
        return "log-normal", dict(mu=math.log(scale), sigma=arguments["s"])
    if name == "gamma":
        return "gamma", dict(shape=arguments["a"], scale=scale)
    return ("beta", dict(a=arguments["a"], b=arguments["b"])) if name == "beta" and scale == 1 else None
