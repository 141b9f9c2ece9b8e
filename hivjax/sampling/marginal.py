"""The distribution of one input, with one interface whether it came from a pair, a family or SciPy."""

import dataclasses
import functools
import math
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from hivjax.display import card
from hivjax.errors import InputError
from hivjax.sampling.quantile_table import QuantileTable

WHOLE_LINE = (-math.inf, math.inf)
_LEAST_MASS = 1e-200
_DESCRIBED_QUANTILES = (0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99)
_SHOWN = (0.025, 0.25, 0.5, 0.75, 0.975)


class Frozen(Protocol):
    """What is used of a frozen SciPy distribution."""

    def ppf(self, probability: ArrayLike, /) -> np.ndarray: ...
    def isf(self, probability: ArrayLike, /) -> np.ndarray: ...
    def cdf(self, value: ArrayLike, /) -> np.ndarray: ...
    def sf(self, value: ArrayLike, /) -> np.ndarray: ...
    def logpdf(self, value: ArrayLike, /) -> np.ndarray: ...
    def support(self) -> tuple[float, float]: ...
    def mean(self) -> float: ...
    def std(self) -> float: ...


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Distribution:
    """One input's distribution, made by `hj.distribution`. Its methods are named as in SciPy and take arrays."""

    family: str
    _arguments: dict[str, float]
    _limits: tuple[float, float] = WHOLE_LINE
    _source: Frozen | None = None  # for the family "scipy"
    _name: str = ""  # of that source
    discrete: bool = False

    @property
    def _truncated(self) -> bool:
        return self._limits != WHOLE_LINE

    def _truncate(self, low: float, high: float) -> "Distribution":
        """This distribution given that its value is between `low` and `high`."""
        least, most = self.support()
        if not low < high:
            raise InputError(f"a truncation must be (low, high) with low < high, not ({low:g}, {high:g})")
        if low <= least and most <= high:
            return self
        if self.discrete:
            raise InputError(f"{self} is discrete and cannot be cut; list its values with scipy.stats.rv_discrete")
        ends = max(low, least), min(high, most)
        if ends[0] < ends[1] and self.family in ("uniform", "log-uniform"):
            return Distribution(self.family, dict(low=ends[0], high=ends[1]))
        cut = dataclasses.replace(self, _limits=ends)
        if not (ends[0] < ends[1] and abs(cut._tail[2]) > _LEAST_MASS):
            raise InputError(f"{self} has no probability between {low:g} and {high:g}; widen the truncation")
        return cut

    def support(self) -> tuple[float, float]:
        return self._support

    def ppf(self, probability: ArrayLike) -> np.ndarray:
        """The quantile function: NaN for a probability outside [0, 1]."""
        u = np.asarray(probability, float)
        return self._ppf(np.where((u >= 0) & (u <= 1), u, np.nan))[()]

    def cdf(self, value: ArrayLike) -> np.ndarray:
        upper, start, mass = self._tail
        return np.clip(((self._whole.sf if upper else self._whole.cdf)(value) - start) / mass, 0, 1)

    def logpdf(self, value: ArrayLike) -> np.ndarray:
        if self.discrete:
            raise InputError(f"{self} is discrete and has no density; use a continuous distribution here")
        inside = (np.asarray(value) >= self._limits[0]) & (np.asarray(value) <= self._limits[1])
        return np.where(inside, self._whole.logpdf(value) - math.log(abs(self._tail[2])), -np.inf)

    def pdf(self, value: ArrayLike) -> np.ndarray:
        return np.exp(self.logpdf(value))

    def median(self) -> float:
        return float(self.ppf(0.5))

    def mean(self) -> float:
        if self.family == "uniform":
            return self.median()
        return self._moment(0.0, 1) if self._truncated else float(self._whole.mean())

    def std(self) -> float:
        if self.family == "uniform":
            return (self._support[1] - self._support[0]) / math.sqrt(12)
        return math.sqrt(self._moment(self.mean(), 2)) if self._truncated else float(self._whole.std())

    def describe(self) -> dict[str, object]:
        """As JSON-able data, with None for an infinite limit. Quantiles tell SciPy's distributions apart."""
        described = dict[str, object](distribution=self.family, **self._arguments)
        described |= dict(name=self._name) if self._name else {}
        if self._truncated:
            described["truncate"] = [end if math.isfinite(end) else None for end in self._limits]
        if self.family == "scipy":
            described["quantiles"] = [float(f"{value:.10g}") for value in self.ppf(_DESCRIBED_QUANTILES)]
        return described

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # tables are large

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value:.6g}" for name, value in self._arguments.items())
        text = self._name or f"{self.family}({listed})"
        return text + (f" truncated to [{self._limits[0]:g}, {self._limits[1]:g}]" if self._truncated else "")

    def _repr_html_(self) -> str:
        return card(repr(self), [], ("probability", "quantile"), zip(_SHOWN, self.ppf(_SHOWN), strict=True))

    def _ppf(self, u: np.ndarray) -> np.ndarray:
        """`ppf` for a design, whose probabilities need no check."""
        low, high = self._support
        if self.family == "uniform":
            return np.minimum(u * (high - low) + low, high)
        if self.family == "log-uniform":
            values = np.exp(u * (math.log(high) - math.log(low)) + math.log(low))
        elif self._truncated:
            upper, start, mass = self._tail
            values = (self._whole.isf if upper else self._quantiles.ppf)(np.clip(start + u * mass, 0, 1))
        else:
            values = self._quantiles.ppf(u)
        return np.where(u == 0, low, np.where(u == 1, high, np.clip(values, low, high)))

    @functools.cached_property
    def _support(self) -> tuple[float, float]:
        if self._truncated:
            return self._limits
        if self._source is not None:
            return tuple(map(float, self._source.support()))  # type: ignore[return-value]
        natural = {"normal": WHOLE_LINE, "beta": (0.0, 1.0)}.get(self.family, (0.0, math.inf))
        return self._arguments.get("low", natural[0]), self._arguments.get("high", natural[1])

    @functools.cached_property
    def _tail(self) -> tuple[bool, float, float]:
        """Whether to work from the upper tail, which keeps its digits there; where the kept part starts; its mass."""
        if not self._truncated:
            return False, 0.0, 1.0
        upper = bool(self._whole.cdf(self._limits[0]) > 0.5)
        start, end = (self._whole.sf if upper else self._whole.cdf)(np.array(self._limits))
        return upper, float(start), float(end - start)

    @functools.cached_property
    def _quantiles(self) -> QuantileTable | Frozen:
        whole = self._whole
        return QuantileTable(whole.ppf, whole.isf) if self.family in ("beta", "gamma", "pert") else whole

    @functools.cached_property
    def _whole(self) -> Frozen:
        """SciPy's frozen distribution, before truncation. Importing scipy.stats takes longer than a small sweep."""
        if self._source is not None:
            return self._source
        from scipy import stats

        given = self._arguments
        low, width = given.get("low", 0.0), given.get("high", 1.0) - given.get("low", 0.0)
        peak = (given.get("mode", low) - low) / width
        return {
            "uniform": lambda: stats.uniform(low, width),
            "log-uniform": lambda: stats.loguniform(low, given["high"]),
            "triangular": lambda: stats.triang(peak, low, width),
            "pert": lambda: stats.beta(1 + 4 * peak, 1 + 4 * (1 - peak), low, width),
            "beta": lambda: stats.beta(given["a"], given["b"]),
            "gamma": lambda: stats.gamma(given["shape"], scale=given["scale"]),
            "normal": lambda: stats.norm(given["mean"], given["sd"]),
            "log-normal": lambda: stats.lognorm(given["sigma"], scale=math.exp(given["mu"])),
        }[self.family]()

    def _moment(self, centre: float, order: int) -> float:
        from scipy.integrate import quad

        return quad(lambda u: float(self.ppf(u) - centre) ** order, 0, 1, epsabs=0, limit=200, full_output=True)[0]
