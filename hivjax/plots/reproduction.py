"""Figures of R0: along one parameter, over two, and the next-generation matrix."""

import math

import numpy as np
import xarray as xr
from matplotlib import colors, ticker
from matplotlib.lines import Line2D

from hivjax.engine.options import Options
from hivjax.engine.result_attributes import unit_attributes
from hivjax.errors import InputError
from hivjax.model.inputs import Inputs, current_values, read_inputs
from hivjax.model.model import Model
from hivjax.model.types import GivenParameters
from hivjax.plots import style
from hivjax.plots.runs import draw_bands
from hivjax.reproduction.thresholds import find_thresholds, r0_along, read_search

_POINTS = 161
_MAX_SAMPLES = 1000
_MAX_PRINTED, _MAX_LABELS = 8, 16


def threshold(
    model: Model,
    name: str,
    parameters: GivenParameters = None,
    *,
    bounds: tuple[float, float] | None = None,
    at: float | None = None,
    period: float | None = None,
) -> style.Figure:
    """R0 against one parameter, with the value at which it is 1. The arguments are those of `hj.threshold`.

    A batch is drawn as medians and central 95% intervals: of all its thresholds, and of R0 in up to 1,000 samples.
    """
    inputs, options = read_inputs(model, parameters), Options(at=at, period=period)
    key, ends = read_search(model, name, bounds, options)
    return draw_threshold(inputs, key, ends, find_thresholds(inputs, key, ends, options).nearest, options)


def draw_threshold(
    inputs: Inputs, key: str, ends: tuple[float, float], roots: np.ndarray, options: Options, confidence: float = 0.95
) -> style.Figure:
    """The figure of `threshold`, from the `roots` that a search has found."""
    tail, own, roots = (1 - confidence) / 2, np.median(current_values(inputs, [key])), roots[~np.isnan(roots)]
    levels = [tail, 0.5, 1 - tail]
    marks = np.quantile(roots, levels) if roots.size else np.zeros(0)
    x = np.linspace(*_view(ends, [own, *marks]), _POINTS)
    rows = np.random.default_rng(0).permutation(inputs.size or 1)[:_MAX_SAMPLES]  # a batch may be in order
    curves = r0_along(inputs, key, np.tile(x, len(rows)), np.repeat(rows, _POINTS), options).reshape(len(rows), -1)
    # Quantiles of only the samples that happen to be defined would mislead.
    shown = np.isnan(curves).mean(axis=0) <= tail
    bands = np.full((3, _POINTS), np.nan)
    if shown.any():
        bands[:, shown] = np.nanquantile(curves[:, shown], levels, axis=0)

    figure, axes = style.figure()
    spread = f"median and {100 * confidence:.4g}%"
    if inputs.size:
        draw_bands(axes, x, bands, label=f"R0: {spread}")
    else:
        axes.plot(x, bands[1], **style.line(0), label="R0")
    style.reference(axes, y=1)
    if x[0] <= own <= x[-1]:
        label = "median value" if key in inputs.varied else "stated value"
        style.reference(axes, x=own, color=style.GREY, linewidth=1, linestyle=":", label=label)
    if marks.size:
        found = f"threshold: {spread}" if inputs.size else f"R0 = 1 at {marks[1]:.4g}"
        axes.plot(marks[[0, 2]], [1, 1], color=style.VERMILION, linewidth=3, solid_capstyle="butt")
        axes.plot(marks[1], 1, "o", color=style.VERMILION, label=found)
    # R0 can be unbounded at an end of the range, which would flatten the rest.
    top = min(np.nanmax(bands), 3 * np.nanquantile(bands[2], 0.7)) if shown.any() else 1.0
    axes.set(xlim=(x[0], x[-1]), ylim=(0, 1.08 * max(top, 1.1)), ylabel="R0")
    axes.set_xlabel(style.label(key, unit_attributes(inputs.model, key).get("units")))
    style.legend(axes)
    return figure


def r0_grid(result: xr.Dataset) -> style.Figure:
    """A result of `hj.r0_grid`, with the contour R0 = 1. The first parameter runs across."""
    values = _variable(result, "R0", "hj.r0_grid")
    if min(values.shape) < 2:
        raise InputError("a contour needs at least two levels of each parameter; raise levels=")
    x, y = (result[name] for name in values.dims)
    grid = np.ma.masked_invalid(values.values.T)
    known = grid.compressed() if grid.count() else np.ones(1)
    top = max(float(np.quantile(known, 0.98)), 1.5)
    figure, axes = style.figure(height=4.2, grid=None)
    scale = colors.TwoSlopeNorm(1.0, 0.0, top)
    mesh = axes.pcolormesh(x, y, grid, norm=scale, cmap=style.DIVERGING, shading="nearest", rasterized=True)
    bar = style.colour_bar(axes, mesh, "R0", extend="max" if known.max() > top else "neither")
    above = ticker.MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(1, top)
    bar.set_ticks([0, 0.5, 1, *(tick for tick in above if 1 + (top - 1) / 10 < tick <= top)])
    axes.set(xlabel=style.label_of(x), ylabel=style.label_of(y), facecolor=style.GREY)
    axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    if known.min() < 1 < known.max():
        axes.contour(x, y, grid, [1.0], colors=style.INK, linewidths=1.8)
        style.legend(axes, [Line2D([], [], color=style.INK, linewidth=1.8, label="R0 = 1")])
    return figure


def next_generation(result: xr.Dataset) -> style.Figure:
    """The matrix in a result of `hj.next_generation` for one set of parameters."""
    matrix = _variable(result, "matrix", "hj.next_generation")
    labels, values = matrix["infectee"].values.tolist(), matrix.values
    figure, axes = style.figure(height=min(2.4 + 0.3 * len(labels), 5.0), grid=None)
    image = axes.imshow(values, cmap="Blues", vmin=0, vmax=values.max() or 1, aspect="auto")
    style.colour_bar(axes, image, "new infections per case")
    ticks = range(0, len(labels), math.ceil(len(labels) / _MAX_LABELS))
    slanted: style.Look = dict(rotation=45, ha="right", rotation_mode="anchor") if len(labels) > 2 else {}
    axes.set_xticks(ticks, [labels[index] for index in ticks], **slanted)
    axes.set_yticks(ticks, [labels[index] for index in ticks])
    axes.set(xlabel="infector began as", ylabel="infectee begins as")
    if len(labels) <= _MAX_PRINTED:
        for (i, j), value in np.ndenumerate(values):
            colour = "w" if value > 0.55 * values.max() else style.INK
            axes.text(j, i, f"{value:.3g}", ha="center", va="center", color=colour, fontsize=9)
    return figure


def _variable(result: object, name: str, source: str) -> xr.DataArray:
    if not isinstance(result, xr.Dataset) or name not in result or result[name].ndim != 2:
        raise InputError(f"this figure needs a result of {source} for one set of parameters")
    return result[name]


def _view(ends: tuple[float, float], marks: list[float]) -> tuple[float, float]:
    """The whole range if it is bounded, and else a stretch that holds the marks."""
    low, high = ends
    if math.isfinite(high - low):
        return low, high
    least = low if math.isfinite(low) else min(0, 1.5 * min(*marks, high))
    most = high if math.isfinite(high) else least + (1.5 * (max(marks) - least) if max(marks) > least else 1.0)
    return (least if least < most else most - 1), most
