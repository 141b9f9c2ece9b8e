"""The one style of every figure. It uses neither pyplot nor Matplotlib's global settings."""

import io
import math
from typing import Any

import matplotlib
import matplotlib.figure
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.text import Text

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness. Its yellow is too pale.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
INK, GREY, PALE = "#1F2933", "#7B8794", "#E4E7EB"
COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, INK)
POSITIVE, NEGATIVE = VERMILION, BLUE  # more infection, and less
DIVERGING = "RdBu_r"
BAND_ALPHA = 0.2

WIDTH, HEIGHT = 6.4, 3.4  # inches: the text width of a page
Look = dict[str, Any]  # Matplotlib's keywords

_DASHES = ("-", "--", ":", "-.")
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Figure(matplotlib.figure.Figure):
    """A figure whose text is never read as TeX, so that a name may hold `$`. It shows itself in a notebook."""

    def draw(self, renderer: Any) -> None:
        for axes in self.axes:
            for axis in (axes.xaxis, axes.yaxis):
                if isinstance(axis.get_major_formatter(), ticker.LogFormatterMathtext):
                    axis.set_major_formatter(_PlainLogFormatter())
                if isinstance(axis.get_minor_formatter(), ticker.LogFormatterMathtext):
                    axis.set_minor_formatter(_PlainLogFormatter(minor_thresholds=(1, 0.4)))
        for text in self.findobj(Text):
            text.set(parse_math=False, usetex=False)
        super().draw(renderer)

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


class _PlainLogFormatter(ticker.LogFormatter):
    """Labels the ticks that Matplotlib would, without TeX."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        if x and not super().__call__(x, pos):
            return ""
        if x == 0 or 1e-3 <= abs(x) < 1e5:
            return self.fix_minus(f"{x:,g}")
        digits, exponent = f"{x:.1e}".split("e")
        factor = {"1.0": "", "-1.0": "-"}.get(digits, digits.removesuffix(".0") + "×")
        return self.fix_minus(f"{factor}10{str(int(exponent)).translate(_SUPERSCRIPTS)}")


def figure(height: float = HEIGHT, *, grid: str | None = "y") -> tuple[Figure, Axes]:
    """A figure with one pair of axes. `grid` is "x", "y", "both" or None."""
    drawing, (axes,) = panels(1, height=height, grid=grid)
    return drawing, axes


def panels(
    count: int, columns: int = 2, *, height: float | None = None, grid: str | None = "y", **shared: Any
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels, row by row, each row `height` inches high. `shared` is `sharex` or `sharey`."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    drawing = Figure((WIDTH, rows * (height or (HEIGHT if count == 1 else 2.4))), layout="constrained", facecolor="w")
    every = list(drawing.subplots(rows, columns, squeeze=False, **shared).flat)
    for spare, above in zip(every[count:], every[count - columns :], strict=False):
        spare.remove()
        above.tick_params(labelbottom=True)
    for axes in every[:count]:
        axes.set_prop_cycle(color=COLOURS)
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set(color=GREY, linewidth=0.8)
        axes.tick_params(which="both", color=GREY, labelcolor=INK, labelsize=9.5)
        for axis in (axes.xaxis, axes.yaxis):
            axis.label.set(color=INK, fontsize=10.5)
            if isinstance(formatter := axis.get_major_formatter(), ticker.ScalarFormatter):
                formatter.set_useOffset(False)  # or the year 2015.5 reads as 0.5, with +2015 in a corner
            if isinstance(locator := axis.get_major_locator(), ticker.AutoLocator):
                locator.set_params(steps=[1, 2, 5, 10])  # no ticks at the year 2012.5
        axes.set_axisbelow(True)
        if grid:
            axes.grid(True, axis=grid, color=PALE, linewidth=0.7)  # type: ignore[arg-type]
    return drawing, every[:count]


def colour_bar(axes: Axes, colours: Any, label: str, **keywords: Any) -> Colorbar:
    """The key to a mesh or an image. `keywords` are those of Matplotlib's `colorbar`."""
    bar = axes.figure.colorbar(colours, ax=axes, **keywords)
    bar.set_label(label, color=INK, fontsize=10.5)
    bar.ax.tick_params(color=GREY, labelcolor=INK, labelsize=9.5)
    bar.ax.spines[:].set_visible(False)
    return bar


def bars_height(count: int) -> float:
    """The height of a figure with `count` horizontal bars."""
    return max(0.9 + 0.24 * count, 1.7)


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def line(index: int) -> Look:
    """Keywords for the line of series `index`. Dashes tell series apart once the colours run out."""
    return dict(color=colour(index), linestyle=_DASHES[index // len(COLOURS) % len(_DASHES)], linewidth=1.8)


def label(name: object, unit: str | None = None) -> str:
    """An axis label: `sharing_rate (per year)`."""
    return f"{name} ({unit})" if unit else str(name)


def label_of(variable: Any) -> str:
    """The axis label of a variable or a coordinate of a result, with its unit."""
    return label(variable.name, variable.attrs.get("units"))


def title(axes: Axes, text: str) -> None:
    """Name a panel. A whole figure needs no title, since it has a caption."""
    axes.set_title(text, loc="left", fontsize=10.5, color=INK)


def reference(axes: Axes, *, x: float | None = None, y: float | None = None, **keywords: Any) -> None:
    """A dashed line at a value that matters, such as R0 = 1."""
    look: Look = dict(color=INK, linewidth=0.9, linestyle=(0, (4, 3))) | keywords
    if x is not None:
        axes.axvline(x, **look)
    if y is not None:
        axes.axhline(y, **look)


def legend(axes: Axes, handles: Any = None) -> None:
    """A legend under the figure, where it hides no data, for the labelled artists of `axes` or for `handles`."""
    handles = list(axes.get_legend_handles_labels()[0] if handles is None else handles)
    if labels := [handle.get_label() for handle in handles]:
        widths = [0.55 + 0.075 * len(text) for text in labels]  # inches, roughly
        rows = 1 if sum(widths) <= WIDTH else math.ceil(len(labels) / max(WIDTH // max(widths), 1))
        drawing: Any = axes.figure
        drawing.set_figheight(drawing.get_figheight() + 0.21 * rows)
        look = dict(frameon=False, fontsize=9.5, labelcolor=INK, columnspacing=1.4, handlelength=1.8)
        drawing.legend(handles, labels, loc="outside lower center", ncols=math.ceil(len(labels) / rows), **look)
