"""Takes in SciPy's distributions: frozen ones such as `norm(0, 1)`, and the newer kind such as `Normal()`."""

import math
from typing import Any

import numpy as np

from hivjax.errors import InputError
from hivjax.sampling.distributions import distribution
from hivjax.sampling.marginal import Distribution


class _NewerKind:
    """A distribution of the newer kind under the method names of a frozen one."""

    def __init__(self, given: Any) -> None:
        self.ppf, self.isf, self.cdf, self.sf = given.icdf, given.iccdf, given.cdf, given.ccdf
        self.support, self.logpdf, self.mean, self.std = (
            given.support,
            given.logpdf,
            given.mean,
            given.standard_deviation,
        )


def from_scipy(given: Any) -> Distribution:
    if isinstance(given, type) or _is_unfrozen(given):
        name = getattr(given, "name", None) or given.__name__
        raise InputError(f"{name} needs its parameters; call it, as in scipy.stats.{name}(...)")
    if not hasattr(given, "support"):
        raise InputError(f"{given!r:.80} has no support() method; give a one-dimensional SciPy distribution")
    newer = hasattr(given, "icdf")
    name, arguments = (" ".join(str(given).split()), {}) if newer else _name_and_arguments(given)
    listed = ", ".join(f"{key}={value}" for key, value in arguments.items())
    label = f"{name}({listed})" if arguments else name
    low, high = given.support()
    if np.ndim(low) or np.ndim(high):
        raise InputError(f"{label:.80} holds several distributions; give each element its own, as in 'name[0]'")
    source = _NewerKind(given) if newer else given
    if not (low < high and np.isfinite(source.ppf(0.5))):
        raise InputError(f"SciPy finds the parameters of {label} invalid; check their signs and order")
    ours = type(getattr(given, "dist", given)).__module__.startswith("scipy.stats")
    if ours and (family := _as_family(name, float(low), float(high), arguments)):
        return family
    kinds = {kind.__name__ for kind in type(getattr(given, "dist", given)).__mro__}
    discrete = bool(kinds & {"rv_discrete", "DiscreteDistribution"})
    return Distribution("scipy", dict(name=label), _source=source, discrete=discrete)


def _is_unfrozen(given: Any) -> bool:
    """Histograms and lists of values are complete as they are; `scipy.stats.norm` itself is not."""
    from scipy import stats

    return getattr(stats, getattr(given, "name", None) or "", None) is given


def _name_and_arguments(given: Any) -> tuple[str, dict[str, Any]]:
    if not hasattr(given, "dist"):
        return type(given).__name__, {}
    names = [*(given.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    return given.dist.name, dict(zip(names, given.args, strict=False)) | given.kwds


def _as_family(name: str, low: float, high: float, arguments: dict[str, Any]) -> Distribution | None:
    """The same distribution as one of the eight families, which SALib, reports and priors can name."""
    loc, scale = arguments.get("loc", 0.0), arguments.get("scale", 1.0)
    if name == "uniform":
        return distribution("uniform", low=low, high=high)
    if name == "triang":
        return distribution("triangular", low=low, mode=loc + arguments["c"] * scale, high=high)
    if name == "norm":
        return distribution("normal", mean=loc, sd=scale)
    if name == "truncnorm" and max(arguments["a"], -arguments["b"]) < 25:  # SciPy's own reaches further into a tail
        return distribution("normal", mean=loc, sd=scale, truncate=(low, high))
    if loc != 0:
        return None
    if name in ("loguniform", "reciprocal"):
        return distribution("log-uniform", low=low, high=high)
    if name == "lognorm":
        return distribution("log-normal", mu=math.log(scale), sigma=arguments["s"])
    if name == "gamma":
        return distribution("gamma", shape=arguments["a"], scale=scale)
    return distribution("beta", a=arguments["a"], b=arguments["b"]) if name == "beta" and scale == 1 else None
