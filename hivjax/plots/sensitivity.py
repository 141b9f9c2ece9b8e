"""Figures of elasticities and global sensitivity indices.

`output` is by default a result's first, and `time` the last at which it varies. Choose one element of an array
output first, as in `result.isel(age=0)`.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.ticker import NullLocator

from hivjax.errors import InputError, require_known, whole_number
from hivjax.plots import style
from hivjax.plots.style import Figure
from hivjax.sensitivity.ranking import clear_interactions, interval_names, method_of, ranking, statistics_of

MOST_BARS, MOST_LINES, MOST_INTERACTIONS = 20, 6, 10
_LABELS = dict(S1="first-order index", mu="μ", sigma="σ", nu="mean squared derivative", p_value="p-value")


def tornado(
    result: xr.Dataset, output: str | None = None, *, time: float | None = None, most: int = MOST_BARS
) -> Figure:
    """Signed bars, largest first, of elasticities or PRCC. A batch of elasticities shows its median and central 95%."""
    _require(result, "a tornado", "elasticities", "prcc")
    return index_bars(result, output, time=time, most=most)


def index_bars(
    result: xr.Dataset, output: str | None = None, *, time: float | None = None, most: int = MOST_BARS
) -> Figure:
    """The `most` influential parameters by any method, as bars with intervals."""
    method, frame = method_of(result), _ranked(result, output, time)
    shown = frame.head(whole_number("most", most))
    if (dummy := result.attrs.get("dummy")) in frame.index:
        shown = frame.loc[[*shown.index.drop(dummy, errors="ignore"), dummy]]
    rows, paired = np.arange(len(shown)), "S1" in shown
    drawing, axes = style.figure(style.bars_height(round(len(shown) * (1.4 if paired else 1))), grid="x")
    if paired:
        _bars(axes, rows - 0.19, shown, "ST", dict(height=0.38, color=style.BLUE, label="total"))
        _bars(axes, rows + 0.19, shown, "S1", dict(height=0.38, color=style.SKY, label="first-order"))
        style.legend(axes)
    elif method.statistic in ("elasticity", "prcc"):
        colours = np.where(shown[method.statistic] > 0, style.POSITIVE, style.NEGATIVE)
        _bars(axes, rows, shown, method.statistic, dict(height=0.7, color=colours))
    else:
        _bars(axes, rows, shown, method.statistic, dict(height=0.7, color=style.BLUE))
    if method.statistic == "prcc":
        axes.set_xlim(-1.02, 1.02)
    if dummy in frame.index:
        style.reference(axes, x=frame.loc[dummy, "ST"])
    axes.axvline(0, color=style.INK, linewidth=0.8)
    axes.set_yticks(rows, shown.index)
    axes.set_ylim(len(shown) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    measure = "share of the variance" if paired else method.label
    axes.set_xlabel(style.label(f"{measure} of {frame.attrs['subject']}", frame.attrs["units"]))
    return drawing


def indices_over_time(
    result: xr.Dataset, output: str | None = None, *, statistic: str | None = None, most: int = MOST_LINES
) -> Figure:
    """A line per parameter. The `most` that peak highest have a colour and an interval, and the rest are grey."""
    timed = (str(name) for name in getattr(result, "data_vars", ()) if "time" in result[name].dims)
    shown = next(timed, None) if output is None else output
    if "time" not in (variable := statistics_of(result, shown)).dims:
        raise InputError(f"{variable.name!r} does not change over time; draw it with index_bars")
    _ranked(result, shown, None)
    statistic = _statistic(result, output, statistic)
    values, times = variable.sel(statistic=statistic).to_pandas(), variable["time"].values
    order = values.abs().max().sort_values(ascending=False, kind="stable").index
    drawing, axes = style.figure()
    marker = "o" if values.notna().any(axis=1).sum() < 3 else ""
    for name, i in _series(result, order, most).items():
        axes.plot(times, values[name], label=name, marker=marker, zorder=3, **style.line(i))
        if ends := interval_names(variable["statistic"].values, statistic):
            low, high = variable.sel(statistic=ends, parameter=name).values
            axes.fill_between(times, low, high, color=style.colour(i), alpha=style.BAND_ALPHA, linewidth=0)
    if len(rest := order[most:]):
        lines = axes.plot(times, values[rest].to_numpy(), color=style.GREY, linewidth=0.7, alpha=0.7, marker=marker)
        lines[0].set_label(rest[0] if len(rest) == 1 else f"{len(rest)} others")
    if statistic == "prcc":
        axes.set_ylim(-1.04, 1.04)
    if len(times) > 1:
        axes.set_xlim(times[0], times[-1])
    axes.axhline(0, color=style.INK, linewidth=0.8)
    axes.set(xlabel=style.label_of(variable["time"]), ylabel=_label(result, statistic, variable.attrs.get("units")))
    style.title(axes, str(variable.name))
    style.legend(axes)
    return drawing


def interactions(
    result: xr.Dataset, output: str | None = None, *, time: float | None = None, most: int = MOST_INTERACTIONS
) -> Figure:
    """A heat map of second-order Sobol indices. A pair whose interval reaches 0 may be noise, and is grey."""
    _require(result, "a heat map of interactions", "sobol")
    frame = _ranked(result, output, time)
    if f"{frame.attrs['output']}.S2" not in result or len(frame) < 2:
        raise InputError("this result has no second-order indices; call hj.sobol with second_order=True")
    names = list(frame.index[: whole_number("most", most, 2)])
    clear = clear_interactions(result, frame.attrs["output"], frame.attrs["time"])
    shown = np.tri(len(names) - 1, dtype=bool)
    values = np.where(shown, clear.sel(parameter=names[1:], parameter_2=names[:-1]), np.nan)
    drawing, axes = style.figure(min(2.4 + 0.3 * len(names), 6), grid=None)
    limit, edges = np.nanmax(values, initial=0.01), np.arange(len(names)) - 0.5
    look: style.Look = dict(edgecolors="w", linewidth=1)
    axes.pcolormesh(edges, edges, np.where(shown, 0, np.nan), cmap=ListedColormap([style.PALE]), **look)
    mesh = axes.pcolormesh(edges, edges, values, cmap="YlOrRd", vmin=0, vmax=limit, **look)
    axes.invert_yaxis()
    for row, column in np.argwhere(np.isfinite(values)):
        colour = "w" if values[row, column] > 0.6 * limit else style.INK
        axes.text(column, row, f"{values[row, column]:.3f}", ha="center", va="center", fontsize=8, color=colour)
    if np.isnan(values).all():
        axes.text(0.98, 0.98, "no interaction is clear", transform=axes.transAxes, ha="right", va="top")
    else:
        style.colour_bar(axes, mesh, "second-order index")
    axes.set_xticks(range(len(values)), names[:-1], rotation=40, ha="right", rotation_mode="anchor")
    axes.set_yticks(range(len(values)), names[1:])
    style.title(axes, frame.attrs["subject"])
    return drawing


def morris_plane(result: xr.Dataset, output: str | None = None, *, time: float | None = None, most: int = 7) -> Figure:
    """σ against μ*. Influence grows to the right; a point near or over the line σ = μ* is far from linear."""
    _require(result, "the Morris plane", "morris")
    frame = _ranked(result, output, time)
    drawing, axes = style.figure(3.8, grid="both")
    points = frame.dropna(subset="sigma")
    for name, i in _series(result, points.index, most).items():
        row = points.loc[name]
        margins = [[row["mu_star"] - row["mu_star_low"]], [row["mu_star_high"] - row["mu_star"]]]
        look: style.Look = dict(color=style.colour(i), clip_on=False, zorder=3)
        axes.errorbar(row["mu_star"], row["sigma"], xerr=margins, fmt="none", linewidth=1, **look)
        axes.plot(row["mu_star"], row["sigma"], "osD^vPX"[i % 7], label=name, **look)
    if len(rest := points.iloc[most:]):
        label = rest.index[0] if len(rest) == 1 else f"{len(rest)} others"
        axes.plot(rest["mu_star"], rest["sigma"], ".", color=style.GREY, label=label, clip_on=False)
    right, top = 1.05 * frame["mu_star_high"].max() or 1, 1.1 * np.nan_to_num(frame["sigma"].max())
    axes.plot([0, right], [0, right], color=style.INK, linewidth=0.9, linestyle=(0, (4, 3)), label="σ = μ*")
    axes.set(xlim=(0, right), ylim=(0, max(top, right / 4)))
    axes.set_xlabel(style.label("μ*: mean size of the effects", frame.attrs["units"]))
    axes.set_ylabel(style.label("σ: their spread", frame.attrs["units"]))
    style.title(axes, frame.attrs["subject"])
    style.legend(axes)
    return drawing


def indices_against_n(
    results: Sequence[xr.Dataset],
    output: str | None = None,
    *,
    time: float | None = None,
    statistic: str | None = None,
    most: int = MOST_LINES,
) -> Figure:
    """An index and its interval against `n`, from results of one method at several sizes."""
    if not isinstance(results, Sequence) or len(results) < 2 or len({method_of(result) for result in results}) > 1:
        raise InputError("give a list of one method's results, such as [hj.sobol(..., n=n) for n in sizes]")
    _require(results[0], "convergence", "prcc", "sobol", "morris", "efast", "dgsm")
    results = sorted(results, key=lambda result: result.attrs["n"])
    final, statistic = _ranked(results[-1], output, time), _statistic(results[-1], output, statistic)
    frames = [ranking(result, final.attrs["output"], final.attrs["time"]).reindex(final.index) for result in results]
    sizes = [result.attrs["n"] for result in results]
    drawing, axes = style.figure()
    for name, i in _series(results[-1], final.index, most).items():
        rows = pd.DataFrame([frame.loc[name] for frame in frames])
        axes.plot(sizes, rows[statistic], marker="o", markersize=4, label=name, **style.line(i))
        if ends := interval_names(rows.columns, statistic):
            axes.fill_between(sizes, *rows[ends].T.to_numpy(), color=style.colour(i), alpha=style.BAND_ALPHA, lw=0)
    axes.set(xscale="log", xlabel="size of the design, n", ylabel=_label(results[-1], statistic, final.attrs["units"]))
    axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
    axes.xaxis.set_minor_locator(NullLocator())
    style.title(axes, final.attrs["subject"])
    style.legend(axes)
    return drawing


def _series(result: xr.Dataset, ranked: pd.Index, most: int) -> dict[str, int]:
    """The number of each leader's colour. While the colours last, a parameter has the same one in every figure."""
    leaders, names = ranked[: whole_number("most", most)], result.indexes["parameter"]
    return {name: names.get_loc(name) if len(names) <= len(style.COLOURS) else i for i, name in enumerate(leaders)}


def _bars(axes: Axes, rows: np.ndarray, frame: pd.DataFrame, statistic: str, look: style.Look) -> None:
    axes.barh(rows, frame[statistic], **look)
    if ends := interval_names(frame.columns, statistic):
        axes.hlines(rows, frame[ends[0]], frame[ends[1]], color=style.INK, linewidth=1.2)


def _ranked(result: xr.Dataset, output: str | None, time: float | None) -> pd.DataFrame:
    frame = ranking(result, output, time)
    if frame[method_of(result).statistic].isna().all():
        raise InputError(
            f"{frame.attrs['subject']} is constant or undefined, so there is nothing to draw; choose another"
        )
    return frame


def _statistic(result: xr.Dataset, output: str | None, statistic: str | None) -> str:
    known = statistics_of(result, output)["statistic"].values.tolist()
    usual = method_of(result).statistic
    return usual if statistic is None else require_known("statistic", statistic, known, "this result")


def _label(result: xr.Dataset, statistic: str, unit: str | None) -> str:
    method = method_of(result)
    return style.label(method.label if statistic == method.statistic else _LABELS.get(statistic, statistic), unit)


def _require(result: xr.Dataset, figure: str, *methods: str) -> None:
    method_of(result)
    if result.attrs["method"] not in methods:
        raise InputError(
            f"{figure} needs the result of hj.{' or hj.'.join(methods)}, not of hj.{result.attrs['method']}"
        )
