"""Figures of interventions: schedules, scenarios, infections averted, and cost against effect."""

import jax
import numpy as np
import xarray as xr

from hivjax.errors import InputError, require_known
from hivjax.model.elements import value_of
from hivjax.model.inputs import bind, read_inputs
from hivjax.model.model import Model
from hivjax.model.time_varying import in_force
from hivjax.model.types import GivenParameters, GivenTimes
from hivjax.model.values import split_element
from hivjax.plots import style
from hivjax.plots.runs import MAX_PANELS, draw_bands
from hivjax.runs.request import read_times
from hivjax.runs.result_elements import elements

_BAND = ["low", "estimate", "high"]


def schedules(model: Model, times: GivenTimes, parameters: GivenParameters = None) -> style.Figure:
    """Each scheduled parameter of a model from the first of `times` to the last."""
    inputs, times = read_inputs(model, parameters), read_times(times)
    if not (scheduled := model.schedules) or inputs.size:
        raise InputError("expected a model from hj.schedule, and one value for each of parameters")
    p = bind(model, inputs.fixed)
    dates = np.concatenate([item.dates(p) for item in scheduled])
    grid = np.concatenate([np.linspace(times[0], times[-1], 200), dates, dates - 1e-9 * np.ptp(times)])
    grid = np.unique(grid[(grid >= times[0]) & (grid <= times[-1])])
    keys = list(dict.fromkeys(item.key for item in scheduled))[:MAX_PANELS]
    paths = jax.jit(jax.vmap(lambda t: [value_of(model, in_force(scheduled, t, p), key) for key in keys]))(grid)
    figure, panels = style.panels(len(keys), sharex=True)
    for axes, key, path in zip(panels, keys, paths, strict=True):
        axes.plot(grid, np.reshape(path, (len(grid), -1)), linewidth=1.8)
        axes.set(xlabel=style.label("time", model.time_unit), ylabel=model.definitions[split_element(key)[0]].unit)
        axes.margins(x=0)
        style.title(axes, key)
    return figure


def scenarios(result: xr.Dataset, output: str = "infections") -> style.Figure:
    """A variable of `compare_scenarios` over time: each scenario's median, between the dotted ends of its interval."""
    timed = [str(name) for name in _comparison(result).data_vars if "time" in result[name].dims]
    require_known("variable over time", output, timed, "the comparison")
    series = list(elements(result[output], "scenario", "statistic", "time"))[:MAX_PANELS]
    figure, panels = style.panels(len(series), sharex=True)
    for axes, (label, values) in zip(panels, series, strict=True):
        for index, name in enumerate(values["scenario"].values):
            low, middle, high = values.isel(scenario=index).sel(statistic=_BAND).values
            look = style.line(index - 1) if index else dict(color=style.GREY, linewidth=1.8)
            # Filled bands would merge into one colour where they overlap.
            axes.plot(values["time"], np.transpose([low, high]), ":", color=look["color"], linewidth=0.9)
            axes.plot(values["time"], middle, label=str(name), **look)
        axes.set(xlabel=style.label_of(values["time"]), ylabel=style.label_of(values.rename(label)))
        axes.margins(x=0)
    style.legend(panels[0], panels[0].lines[2::3])
    return figure


def averted(result: xr.Dataset) -> style.Figure:
    """The share of the baseline's infections that each scenario averts by the horizon, with its interval."""
    shares = _comparison(result)["averted_share"].isel(time=-1, scenario=slice(1, None))
    low, middle, high = 100 * shares.sel(statistic=_BAND).transpose("statistic", "scenario").values
    rows = np.arange(len(middle))
    figure, axes = style.figure(style.bars_height(len(rows)) + 0.3, grid="x")
    axes.barh(rows, middle, 0.6, color=[style.colour(row) for row in rows.tolist()])
    axes.hlines(rows, low, high, color=style.INK, linewidth=1.4)
    axes.set_yticks(rows, [str(name)[:40] for name in shares["scenario"].values])
    axes.set(xlabel="infections averted (% of the baseline's)", ylim=(len(rows) - 0.4, -0.6))
    return figure


def frontier(result: xr.Dataset, *, chosen: float | None = None, cost_unit: str | None = None) -> style.Figure:
    """Cost against effect, from a mix's `frontier()`, and the levers that each cost buys. `chosen` marks one cost."""
    if not isinstance(result, xr.Dataset) or "mix" not in result or "budget" not in result.dims:
        raise InputError("expected the result of .frontier(), from cheapest_mix or best_mix")
    effect = "averted" if "averted" in result else "R0"
    shown = [effect, *(["probability"] if "probability" in result and result.attrs["n_fresh"] > 1 else [])]
    titles = dict(averted="infections averted", R0="R0", probability="probability that R0 < 1")
    levers, cost = result["parameter"].values[: MAX_PANELS - 2], result["cost"].values
    figure, panels = style.panels(len(shown) + len(levers), height=2.0, sharex=True)
    for axes, name in zip(panels, shown, strict=False):
        draw_bands(axes, cost, result[name].sel(statistic=_BAND).transpose("statistic", "budget").values)
        style.title(axes, titles[name])
        axes.set_ylabel(result[name].attrs.get("units", ""))
        if name == "R0":
            style.reference(axes, y=1)
    for axes, name in zip(panels[len(shown) :], levers, strict=True):
        axes.plot(cost, result["mix"].sel(parameter=name), color=style.GREEN, linewidth=1.8, marker="o", markersize=3)
        style.title(axes, str(name))
        axes.set_ylabel(result["unit"].sel(parameter=name).item())
    for axes in panels[-2:]:
        axes.set_xlabel(style.label("cost", cost_unit))
    for axes in panels:
        style.reference(axes, x=chosen, color=style.VERMILION)
    return figure


def _comparison(result: object) -> xr.Dataset:
    if not isinstance(result, xr.Dataset) or "averted" not in result or "scenario" not in result.dims:
        raise InputError("expected the result of compare_scenarios, or the .comparison of best_mix")
    return result
