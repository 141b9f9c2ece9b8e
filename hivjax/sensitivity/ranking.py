"""Reads a ranking of the parameters off any method's result, and says when a result cannot support one."""

import functools
from collections.abc import Container, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.errors import InputError, listing, unknown_name, warn
from hivjax.model.values import element_name, real_array

_TOO_WIDE = 0.25  # an interval of a total index, as a share of the variance
_TOO_FEW_ROWS = 64
_LEAST_INTERACTION = 0.0005
_ROUND_OFF = 1e-12  # of the largest index
_DERIVED = (".overall", ".S2", ".S2_low", ".S2_high")


class Ranking(NamedTuple):
    title: str
    statistic: str  # the one that ranks
    label: str  # of that statistic


METHODS = dict(
    elasticities=Ranking("Elasticity", "elasticity", "elasticity"),
    prcc=Ranking("PRCC", "prcc", "PRCC"),
    sobol=Ranking("Sobol", "ST", "total index"),
    morris=Ranking("Morris", "mu_star", "μ*"),
    efast=Ranking("eFAST", "ST", "total index"),
    dgsm=Ranking("DGSM", "ST_bound", "bound on the total index"),
)


def method_of(result: object) -> Ranking:
    if not isinstance(result, xr.Dataset) or result.attrs.get("method") not in METHODS:
        raise InputError(f"expected the Dataset that one of hj.{', hj.'.join(METHODS)} returns")
    return METHODS[result.attrs["method"]]


def output_names(result: xr.Dataset) -> list[str]:
    """The outputs that were analysed, without the variables that Sobol derives from them."""
    derived = {f"{name}{ending}" for name in result.data_vars for ending in _DERIVED}
    return [str(name) for name in result.data_vars if "parameter" in result[name].dims and name not in derived]


def statistics_of(result: xr.Dataset, output: str | None = None) -> xr.DataArray:
    """An output's variable with a `statistic` dimension. A batch of elasticities gives its median and central 95 %."""
    statistic = method_of(result).statistic
    known = [str(name) for name in result.data_vars if result[name].dims[-1:] == ("parameter",)]
    if not known or (statistic != "elasticity" and statistic not in result.indexes.get("statistic", ())):
        raise InputError(
            f"this result has lost its list of parameters or the statistic {statistic!r}; "
            "give it whole, or choose from it by lists, as in result.sel(parameter=['a', 'b'])"
        )
    if (output := known[0] if output is None else output) not in known:
        raise InputError(unknown_name("output", output, known, "this result"))
    variable = result[output]
    if "statistic" in variable.dims:
        return variable
    if "sample" not in variable.dims:
        return variable.expand_dims(statistic=["elasticity"])
    defined = variable.notnull().any("sample")
    spread = variable.where(defined, 0).quantile([0.5, 0.025, 0.975], "sample").where(defined)
    return spread.rename(quantile="statistic").assign_coords(statistic=["elasticity", "low", "high"])


def at_time(variable: xr.DataArray, time: float | None = None) -> xr.DataArray:
    """At the nearest time, or by default the last at which the output is not constant."""
    if "time" not in variable.coords:
        return variable
    variable = _with_time_axis(variable)
    times = variable["time"].values
    if time is None:
        defined = variable.notnull().any([dim for dim in variable.dims if dim != "time"]).values
        return variable.isel(time=np.flatnonzero(defined)[-1] if defined.any() else -1)
    if real_array(time, "time").ndim:
        raise InputError("time must be one number, not several")
    if not times[0] <= (time := float(time)) <= times[-1]:
        raise InputError(f"time {time:g} is outside the result, which runs from {times[0]:g} to {times[-1]:g}")
    return variable.sel(time=time, method="nearest")


def _with_time_axis(variable: xr.DataArray) -> xr.DataArray:
    """A variable whose time was chosen already holds at that time alone."""
    return variable if "time" in variable.dims else variable.expand_dims("time")


def when(variable: xr.DataArray) -> str:
    """For a variable at one time, words such as " at year 15"."""
    if "time" not in variable.coords:
        return ""
    return f" at {variable['time'].attrs.get('units', 'time')} {float(variable['time']):.8g}"


def interval_names(known: Container[str], statistic: str) -> list[str]:
    """Those of the `known` statistics that bound `statistic`, or none."""
    bare = ["low", "high"] if statistic in ("prcc", "elasticity") else []
    return [name for name in (f"{statistic}_low", f"{statistic}_high", *bare) if name in known]


def ranking(result: xr.Dataset, output: str | None = None, time: float | None = None) -> pd.DataFrame:
    """Every statistic of one output at one time, a row per parameter, with the most influential first."""
    statistic, variable = method_of(result).statistic, at_time(statistics_of(result, output), time)
    if extra := [dim for dim in variable.dims if dim not in ("statistic", "parameter")]:
        raise InputError(f"{variable.name!r} is an array; choose one element first, as in result.isel({extra[0]}=0)")
    frame = variable.transpose("parameter", "statistic").to_pandas().rename_axis(columns=None)
    frame = _without_round_off(frame, statistic)
    frame.attrs = dict(output=variable.name, time=float(variable["time"]) if "time" in variable.coords else None)
    frame.attrs |= dict(subject=f"{variable.name}{when(variable)}", units=variable.attrs.get("units"))
    return frame.sort_values(statistic, key=np.abs, ascending=False, kind="stable")


def _without_round_off(frame: pd.DataFrame, statistic: str) -> pd.DataFrame:
    """An index such as 3e-27 beside one of 1 is 0, and must neither rank its parameter nor be printed."""
    if statistic == "prcc":
        return frame
    sizes = frame[statistic].abs()
    largest = sizes[np.isfinite(sizes)].max()
    if statistic == "elasticity":  # those of a conserved total are all round-off
        largest = max(largest, 1.0)
    own_unit = frame.columns.str.startswith("nu")  # a mean squared derivative has its parameter's unit
    return frame.mask((frame.abs() < _ROUND_OFF * largest) & ~own_unit, 0.0)


def clear_interactions(result: xr.Dataset, output: str, time: float | None) -> xr.DataArray:
    """Second-order indices at one time, with NaN for a pair whose interval reaches 0 or whose share is next to none."""
    values, low = (at_time(result[f"{output}.{name}"], time) for name in ("S2", "S2_low"))
    return values.where(~(low <= 0) & (values >= _LEAST_INTERACTION))


def compare_rankings(results: Mapping[str, xr.Dataset], output: str, *, time: float | None = None) -> pd.DataFrame:
    """Each parameter's rank (1 is the most influential) by each labelled result, in the order of the mean rank."""
    if not isinstance(results, Mapping) or not results:
        raise InputError("results must map labels to results, such as dict(PRCC=hj.prcc(...), Sobol=hj.sobol(...))")
    if time is None and (shared := shared_times(results.values(), output)) is not None:
        if not shared.size:
            raise InputError(f"these results share no time at which {output!r} varies; give them the same times")
        time = shared[-1]
    ranks = {}
    for label, result in results.items():
        sizes = ranking(result, output, time)[method_of(result).statistic].abs()
        sizes = sizes.drop(result.attrs.get("dummy", []), errors="ignore")
        # Values that differ only by round-off, such as two elasticities of 1, share a rank.
        ranks[label] = (sizes / (sizes.max() or 1)).round(9).rank(ascending=False, method="min")
    frame = pd.DataFrame(ranks).rename_axis("parameter")
    return frame.loc[frame.mean(axis=1).sort_values(kind="stable").index].astype("Int64")


def shared_times(results: Iterable[xr.Dataset], output: str) -> np.ndarray | None:
    """The times at which every result ranks the parameters for `output`, or None if it has no time."""
    variables = [statistics_of(result, output) for result in results]
    timed = [_with_time_axis(variable) for variable in variables if "time" in variable.coords]
    own = [variable.dropna("time", how="all")["time"].values for variable in timed]
    return functools.reduce(np.intersect1d, own) if own else None


def scalar_outputs(result: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    """Each output, or each element of an array output, by name, with a result in which it has that name."""
    for name in output_names(result):
        axes = [dim for dim in result[name].dims if dim not in ("statistic", "sample", "time", "parameter")]
        endings = [ending for ending in ("", *_DERIVED) if name + ending in result]
        own = result[[name + ending for ending in endings]]
        for index in np.ndindex(*(result.sizes[axis] for axis in axes)):
            label = element_name(name, (result[axis].values[i] for axis, i in zip(axes, index, strict=True)))
            element = own.isel(dict(zip(axes, index, strict=True)), drop=True)
            yield label, element.rename({name + ending: label + ending for ending in endings})


def warn_if_unranked(result: xr.Dataset, rows: int) -> None:
    """Warn if two total indices have intervals that overlap and are wide. A tie between sharp indices is a finding."""
    unranked = []
    for name in output_names(result):
        variable = result[f"{name}.overall" if f"{name}.overall" in result else name]
        total, low, high = at_time(variable).sel(statistic=["ST", "ST_low", "ST_high"]).values
        overlap = (low[..., None] <= high[..., None, :]) & (high[..., None] >= low[..., None, :])
        vague = (high - low > _TOO_WIDE) & (overlap.sum(axis=-1) > 1)
        lost = np.isnan(high) & bool(result.attrs.get("bootstrap") or result.attrs["replicates"] > 1)
        if (np.isfinite(total) & (vague | lost | (rows < _TOO_FEW_ROWS))).any():
            unranked.append(repr(name))
    if unranked:
        warn(
            f"n = {result.attrs['n']} is too small to rank the parameters for {listing(unranked)}: the total indices "
            "are too uncertain to put in order; raise n at least fourfold"
        )
