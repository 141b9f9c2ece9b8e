"""The sentence that says which parameters drive an output, and which could be fixed."""

import pandas as pd
import xarray as xr

from hivjax.errors import listing
from hivjax.sensitivity.dgsm import fails_to_bound
from hivjax.sensitivity.ranking import method_of
from hivjax.study.wording import number, percent

_NAMED = 3
_DRIVING = 0.2  # of the leader's index
_NEGLIGIBLE_SHARE = 0.01  # of the variance
_NEGLIGIBLE_EFFECT = 0.05  # of the largest μ*

_REASONS = dict(
    sobol=f"a total index under {_NEGLIGIBLE_SHARE}",
    dgsm=f"a bound under {_NEGLIGIBLE_SHARE}",
    efast=f"a total index within {_NEGLIGIBLE_SHARE} of the dummy's",
    morris=f"a μ* under {percent(_NEGLIGIBLE_EFFECT)} of the largest",
)


def describe_drivers(result: xr.Dataset, frame: pd.DataFrame, subject: str) -> str:
    """`frame` is the ranking of one output, and `subject` names it with its time."""
    kind, method = result.attrs["method"], method_of(result)
    values = frame[method.statistic].drop(result.attrs.get("dummy", [])).dropna()
    if kind == "prcc":
        values = values[(frame["low"] > 0) | (frame["high"] < 0)]
    values = values[(values.abs() >= _DRIVING * values.abs().max()) & (values != 0)]
    if values.empty:
        return f"No parameter has a {'clear monotone' if kind == 'prcc' else 'detectable'} effect on {subject}."
    # Parameters that tie with the last one named are named too.
    leaders = values[values.abs() >= values.abs().iloc[:_NAMED].min() * (1 - 1e-6)]
    if kind == "elasticities":
        return _elasticities(leaders, subject)
    measure = method.label if kind == "prcc" else f"{method.title} {method.label}"
    named = [
        f"{name} ({f'{measure} ' * (i == 0)}{number(value, 2)})" for i, (name, value) in enumerate(leaders.items())
    ]
    if kind == "prcc":
        turning = "; the response is not always monotone, so read these with care" * (
            "non_monotone" in result[frame.attrs["output"]].attrs
        )
        return f"The strongest trend{'s' * (len(named) > 1)} in {subject} {_be(named)} with {listing(named)}{turning}."
    drivers = f"The main driver{'s' * (len(named) > 1)} of {subject} {_be(named)} {listing(named)}"
    if frame[f"{method.statistic}_high"].isna().all():
        return f"{drivers}; without intervals, no parameter can be shown to be safe to fix."
    if not (fixable := negligible(result, frame.attrs["output"])):
        return f"{drivers}; no parameter is shown to be safe to fix for this output."
    always = " at every time" * (frame.attrs["time"] is not None)
    reason = f"{'each ' * (len(fixable) > 1)}having {_REASONS[kind]}{always}"
    return f"{drivers}; {listing(fixable)} could be fixed for this output, {reason}."


def negligible(result: xr.Dataset, output: str) -> list[str]:
    """The parameters whose whole interval is negligible at every time when the output varies.

    PRCC and elasticities name none: they can be 0 for a parameter that matters.
    """
    if (kind := result.attrs["method"]) not in _REASONS:
        return []
    statistic = method_of(result).statistic
    values, high = (result[output].sel(statistic=name, drop=True) for name in (statistic, f"{statistic}_high"))
    if kind == "morris":
        small = high < _NEGLIGIBLE_EFFECT * values.max("parameter")
    else:
        small = high < _NEGLIGIBLE_SHARE + (values.sel(parameter=result.attrs["dummy"]) if kind == "efast" else 0)
    if kind == "dgsm":
        small &= ~fails_to_bound(high.sum("parameter"))
    always = (small | values.isnull()).all([dim for dim in small.dims if dim != "parameter"])
    return [str(name) for name in result["parameter"].values[always.values] if name != result.attrs.get("dummy")]


def _elasticities(leaders: pd.Series, subject: str) -> str:
    effects = [f"{'+' * (value > 0)}{number(value)}% for {name}" for name, value in leaders.items()]
    changes = "changes" if len(effects) > 1 else "change"
    return f"Per 1% rise in a parameter, the largest {changes} in {subject} {_be(effects)} {listing(effects)}."


def _be(items: list[str]) -> str:
    return "are" if len(items) > 1 else "is"
