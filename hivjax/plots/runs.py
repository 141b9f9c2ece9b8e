"""Figures of runs: trajectories, quantile bands, the distribution of R0, scatter plots, and where runs failed."""

import textwrap
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from hivjax.errors import InputError, require_known
from hivjax.plots import style
from hivjax.runs.result_elements import elements
from hivjax.sensitivity.rank_sums import ranks
from hivjax.sensitivity.ranking import at_time, when
from hivjax.sweeps.sweep_reader import input_names, output_names, read_runs

BAND_LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
MAX_PANELS = 12
MAX_LINES = 200
MAX_POINTS = 2000

_BINS, _LETTERS_PER_INCH = 48, 12
_FEWEST_LEVELS = 100  # for a histogram from a summary's quantiles


def trajectories(runs: xr.Dataset, outputs: Sequence[str] | str | None = None) -> style.Figure:
    """A result of `simulate` over time, one panel for each output (by default all, up to twelve).

    An array has a line for each element. Of a batch, the first 200 runs are drawn.
    """
    if not isinstance(runs, xr.Dataset) or _is_summary(runs):
        raise InputError("expected runs from simulate or sweep; hj.plots.bands draws a summary")
    timed = [str(name) for name in runs.data_vars if "time" in runs[name].dims]
    names = _chosen(outputs, timed, "output over time")[:MAX_PANELS]
    figure, panels = _time_panels(len(names), runs["time"])
    for axes, name in zip(panels, names, strict=True):
        values = runs[name].isel(sample=slice(MAX_LINES), missing_dims="ignore")
        batch: style.Look = dict(linewidth=0.6, alpha=0.35) if "sample" in values.dims else {}
        series = list(elements(values, "sample", "time"))
        for index, (label, item) in enumerate(series):
            lines = axes.plot(runs["time"], item.transpose("time", ...).values, **style.line(index) | batch)
            lines[0].set_label(label)
        _name_panel(axes, runs[name], len(names))
        if len(names) == 1 and 1 < len(series) <= 2 * MAX_PANELS:
            style.legend(axes)
        elif 1 < len(series) <= len(style.COLOURS):
            axes.legend(frameon=False, fontsize=8, handlelength=1.2, labelspacing=0.2)
    return figure


def bands(runs: xr.Dataset, output: str | None = None) -> style.Figure:
    """The median of an output over time, with the ranges that hold the central 50% and 95% of runs.

    `runs` comes from `sweep`, `simulate` or `summarise`. An array has a panel for each element, up to twelve.
    """
    name = _chosen(output, [name for name in _outputs(runs) if "time" in runs[name].dims], "output over time")[0]
    series = list(elements(_quantiles(runs, name, BAND_LEVELS), "quantile", "time"))[:MAX_PANELS]
    figure, panels = _time_panels(len(series), runs["time"])
    for axes, (label, quantiles) in zip(panels, series, strict=True):
        draw_bands(axes, runs["time"].values, quantiles.transpose("quantile", "time").values)
        _name_panel(axes, runs[name].rename(label), len(series))
    median = panels[0].lines[-1]
    median.set_label("median")
    outer, inner = (band.get_alpha() or 1 for band in panels[0].collections)
    shades = {"50% of runs": 1 - (1 - outer) * (1 - inner), "95% of runs": outer}  # the inner band lies on the outer
    keys = [Patch(color=style.BLUE, alpha=alpha, linewidth=0, label=label) for label, alpha in shades.items()]
    style.legend(panels[0], [median, *keys])
    return figure


def draw_bands(
    axes: Axes, times: np.ndarray, quantiles: np.ndarray, *, colour: str = style.BLUE, label: str | None = None
) -> None:
    """A median line inside nested bands. `quantiles` is [3 or 5, time], lowest first."""
    middle = len(quantiles) // 2
    for index in range(middle):
        alpha = style.BAND_ALPHA + 0.12 * index
        axes.fill_between(times, quantiles[index], quantiles[-1 - index], color=colour, alpha=alpha, linewidth=0)
        if len(times) == 1:
            ends = [quantiles[index], quantiles[-1 - index]]
            axes.plot([times[0]] * 2, ends, color=colour, alpha=alpha, linewidth=24, solid_capstyle="butt")
            axes.set_xticks(times)
    axes.plot(times, quantiles[middle], color=colour, linewidth=1.8, label=label, marker="o" * (len(times) == 1))
    axes.margins(x=0)


def histogram(runs: xr.Dataset, output: str = "R0") -> style.Figure:
    """A histogram of an output that has one value in each run, without the most extreme 0.1% on either side.

    `runs` comes from `sweep` or `simulate`, or from `summarise` with at least 100 quantiles. R0 is coloured by its
    side of 1.
    """
    _chosen(output, [name for name in _outputs(runs) if runs[name].ndim == 1], "output with one value per run")
    levels = runs["quantile"].values if _is_summary(runs) else np.linspace(0, 1, 2001)
    if len(levels) < _FEWEST_LEVELS:
        raise InputError("a histogram needs more quantiles; summarise with quantiles=np.linspace(0, 1, 401)")
    levels = np.sort(levels)
    values = _quantiles(runs, output, levels).values
    if not np.isfinite(values).all():
        raise InputError(f"no run has a value of {output!r}; see why the runs failed")
    count = runs[output].sel(statistic="count").item() if _is_summary(runs) else runs.sizes["sample"]
    low, high = np.interp([0.001, 0.999], levels, values)
    logarithmic = low > 0 and high > 100 * low
    bins = int(np.clip(np.sqrt(count), 5, _BINS))
    edges = 10 ** _edges(np.log10(low), np.log10(high), bins, 0) if logarithmic else _edges(low, high, bins, 1)
    shares = 100 * np.diff(np.interp(np.nextafter(edges, -np.inf), values, levels, left=0, right=1))

    figure, axes = style.figure(2.9)
    above = (edges[:-1] >= 1) & (output == "R0")
    for side, colour, label in ((~above, style.NEGATIVE, "R0 below 1"), (above, style.POSITIVE, "R0 above 1")):
        if side.any():
            look = dict(color=colour, label=label, align="edge", edgecolor="w", linewidth=0.5)
            axes.bar(edges[:-1][side], shares[side], np.diff(edges)[side], **look)  # type: ignore[arg-type]
    axes.set(xlabel=style.label_of(runs[output]), ylabel="share of runs (%)", xscale="log" if logarithmic else "linear")
    if output == "R0":
        if 2 * low - high < 1 < 2 * high - low or logarithmic:
            style.reference(axes, x=1)
        if above.any() and not above.all():
            style.legend(axes)
    return figure


def scatter(
    runs: xr.Dataset, output: str | None = None, *, time: float | None = None, names: Sequence[str] | None = None
) -> style.Figure:
    """An output of a sweep against parameters (by default the six that shift it most), with its running median."""
    if not isinstance(runs, xr.Dataset) or "sample" not in runs.dims:
        raise InputError("scatter plots show runs, not indices; give the result of hj.sweep")
    runs = read_runs(runs)
    output, size = output_names(runs, output)[0], runs.sizes["sample"]
    # Every tenth run, say, of a grid would show only some of its levels.
    chosen = np.sort(np.random.default_rng(0).choice(size, min(size, MAX_POINTS), replace=False))
    values = at_time(runs[output].isel(sample=chosen).compute(), time)
    if values.ndim > 1:
        raise InputError(f"{output!r} is an array; choose one element first, as in runs.isel({values.dims[-1]}=0)")
    values = values[np.isfinite(values.values)]
    known = input_names(values)
    if not known or not values.size:
        raise InputError(f"there is nothing to draw: no parameter varies, or no run has a value of {output!r}")
    parts = min(max(values.size // 200, 5), values.size)
    bins = {key: np.array_split(np.argsort(values[key].values), parts) for key in known}
    if names is None:
        rank = ranks(values.values[:, None])[0]
        names = sorted(known, key=lambda key: -np.var([rank[rows].mean() for rows in bins[key]]))[:6]
    names = [names] if isinstance(names, str) else list(names)
    for name in names or [""]:
        require_known("varied parameter", name, known)
    drawing, panels = style.panels(len(names), height=2.0 if len(names) > 2 else 3.0, sharey=True)
    for axes, name in zip(panels, names, strict=True):
        x, y = values[name].values, values.values
        axes.plot(x, y, ".", color=style.BLUE, markersize=3, alpha=0.3, markeredgewidth=0, rasterized=True)
        axes.plot(*np.transpose([np.median([x[rows], y[rows]], axis=1) for rows in bins[name]]), color=style.VERMILION)
        axes.set_xlabel(style.label_of(values[name]))
    label = style.label(output + when(values), values.attrs.get("units"))
    lines = textwrap.fill(label, int(_LETTERS_PER_INCH * drawing.get_figheight()))
    drawing.supylabel(lines, fontsize=10.5, color=style.INK, multialignment="center")
    return drawing


def failures(runs: xr.Dataset) -> style.Figure:
    """Failed runs among the others, in the two varied parameters that best tell them apart."""
    batch = isinstance(runs, xr.Dataset) and "status" in runs
    varied = [name for name in runs.coords if name != "sample" and runs[name].dims == ("sample",)] if batch else []
    if not varied:
        raise InputError("expected a batch of runs with varied parameters, from sweep or simulate")
    status = runs["status"].values
    failed = status > 0

    def contrast(name: object) -> float:
        values = runs[name].values
        quarters = np.searchsorted(np.quantile(values, [0.25, 0.5, 0.75]), values)
        return float(np.var(np.bincount(quarters, failed, 4) / np.maximum(np.bincount(quarters, minlength=4), 1)))

    shown = [runs[name] for name in sorted(varied, key=contrast, reverse=True)[:2]]
    across, up = shown if len(shown) == 2 else (shown[0], runs["status"])
    figure, axes = style.figure(grid=None)
    for rows, colour, marker, label in (
        (status == 0, style.SKY, ".", "succeeded"),
        (failed, style.VERMILION, "x", "failed"),
    ):
        rows = np.flatnonzero(rows)[:MAX_POINTS]
        look: style.Look = dict(color=colour, marker=marker, label=label, linewidths=0.7, rasterized=True)
        axes.scatter(across.values[rows], up.values[rows], s=14, **look)
    axes.set(xlabel=style.label_of(across), ylabel=style.label_of(up))
    style.legend(axes)
    return figure


def _edges(low: float, high: float, bins: int, anchor: float) -> np.ndarray:
    """Equal bins that cover `low` to `high`, with an edge at `anchor` if it lies among them."""
    width = max((high - low) / bins, 1e-6 * max(abs(low), abs(high)) or 1e-6)
    origin = anchor if low < anchor < high else low  # counted from there, so that the edge is exactly on it
    return origin + width * np.arange(np.floor((low - origin) / width), int((high - origin) / width) + 2)


def _is_summary(runs: xr.Dataset) -> bool:
    return "quantile" in runs.dims and "sample" not in runs.dims


def _outputs(runs: xr.Dataset) -> list[str]:
    if not isinstance(runs, xr.Dataset) or not ("sample" in runs.dims or _is_summary(runs)):
        raise InputError("expected a batch of runs from sweep or simulate, or a summary from summarise")
    names = [str(name) for name in runs.data_vars if name != "status"]
    return [name for name in names if f"{name}.quantile" in runs] if _is_summary(runs) else names


def _chosen(wanted: Sequence[str] | str | None, known: list[str], kind: str) -> list[str]:
    listed = [wanted] if isinstance(wanted, str) else wanted or known
    names = [require_known(kind, name, known, "the result") for name in listed]
    if not names:
        raise InputError(f"the result has no {kind}; ask for one in outputs=")
    return names


def _quantiles(runs: xr.Dataset, name: str, levels: Sequence[float] | np.ndarray) -> xr.DataArray:
    if not _is_summary(runs):
        return runs[name].compute().quantile(levels, "sample", skipna=True)
    try:
        return runs[f"{name}.quantile"].sel(quantile=list(levels), method="nearest", tolerance=1e-9).rename(name)
    except KeyError:
        raise InputError(f"the summary lacks some quantiles; summarise with quantiles={tuple(levels)}") from None


def _name_panel(axes: Axes, values: xr.DataArray, panels: int) -> None:
    if panels == 1:
        axes.set_ylabel(style.label_of(values))
    else:
        style.title(axes, str(values.name))
        axes.set_ylabel(values.attrs.get("units", ""))
    axes.margins(x=0)
    low, high = axes.dataLim.intervaly
    if 0 <= low < 0.5 * high:  # a scale that nearly reaches zero should show it
        axes.set_ylim(bottom=0)


def _time_panels(count: int, time: xr.DataArray) -> tuple[style.Figure, list[Axes]]:
    """Many panels are smaller, so that twelve fit a page."""
    columns, height = (3, 1.8) if count > 6 else (2, None)
    figure, panels = style.panels(count, columns, height=height, sharex=True)
    for axes in panels[-columns:]:
        axes.set_xlabel(style.label_of(time))
    return figure, panels
