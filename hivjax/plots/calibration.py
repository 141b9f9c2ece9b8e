"""Figures of a calibration: the fit, its residuals, its starts, profiles and posterior pairs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from hivjax.calibration.fit import Fit
from hivjax.calibration.uncertainty.bands import pooled
from hivjax.calibration.uncertainty.profile_likelihood import Profile
from hivjax.errors import InputError, require_known
from hivjax.plots import style

MOST_PAIRED = 6
_MOST_POINTS = 2000
_RESIDUAL_UNITS = dict(sse="data − fit", mape="% of the data")


def fitted(fit: Fit, posterior: object = None, *, confidence: float = 0.95) -> style.Figure:
    """Each series with the best fit and, under a likelihood, the band in which new data would fall.

    With `posterior` that band includes the parameters' uncertainty, and the credible band of the fit lies inside it.
    """
    table = _checked(fit).compare(posterior, confidence=confidence)
    drawing, panels = style.panels(len(fit._losses), columns=1)
    share, handles = f"{100 * confidence:g}%", dict[object, object]()
    for axes, (name, rows) in zip(panels, table.groupby("series", sort=False), strict=True):
        when = _time_axis(axes, fit, rows)
        for prefix, alpha, label in (("", 0.15, f"{share} of new data"), ("fitted_", 0.3, f"{share} credible band")):
            if f"{prefix}low" in rows and rows[f"{prefix}low"].notna().all():
                band = rows[f"{prefix}low"], rows[f"{prefix}high"]
                axes.fill_between(when, *band, color=style.BLUE, alpha=alpha, linewidth=0, label=label)
        axes.plot(when, rows.fitted, marker="_" * (len(rows) == 1), label="best fit", **style.line(0))
        axes.plot(when, rows.observed, "o", color=style.INK, markersize=3.5, label="data", rasterized=len(rows) > 500)
        axes.set_ylabel(style.label(name, fit._units[str(name)]))
        handles |= {handle.get_label(): handle for handle in axes.get_legend_handles_labels()[0]}
    style.legend(panels[0], list(handles.values())[::-1])
    return drawing


def residuals(fit: Fit) -> style.Figure:
    """Data less fit over time; under a likelihood, in standard deviations."""
    table = _checked(fit).compare()
    drawing, panels = style.panels(len(fit._losses), columns=1, height=2.4)
    for axes, (name, rows) in zip(panels, table.groupby("series", sort=False), strict=True):
        when = _time_axis(axes, fit, rows)
        axes.plot(when, rows.residual, "o", color=style.BLUE, markersize=3.5, rasterized=len(rows) > 500)
        style.reference(axes, y=0)
        style.title(axes, str(name))
        axes.set_ylabel(style.label("residual", _RESIDUAL_UNITS.get(fit._losses[str(name)], "SD")))
    return drawing


def starts(fit: Fit) -> style.Figure:
    """The final loss of each start, sorted. A flat step is an optimum that several starts found."""
    loss = _checked(fit).starts.loss.dropna("start").values
    drawing, axes = style.figure(2.8)
    rank, excess = np.arange(1, loss.size + 1), loss - loss[0]
    for rows, colour, label in (
        (rank <= fit.reached, style.BLUE, f"reached the best loss ({fit.reached})"),
        (rank > fit.reached, style.GREY, f"ended higher ({loss.size - fit.reached})"),
    ):
        axes.plot(
            rank[rows], excess[rows], "o", color=colour, markersize=3.5, label=label, clip_on=False, in_layout=False
        )
    linear = 10 ** np.ceil(np.log10(0.1 if fit._is_likelihood else max(0.01 * abs(loss[0]), 1e-300)))
    axes.set_yscale("symlog", linthresh=linear)
    axes.set_ylim(0, 2 * max(excess[-1], linear))
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    axes.set_xlabel("starts, best first" + (f" ({fit.failed} more failed)" if fit.failed else ""))
    axes.set_ylabel("loss above the best")
    style.legend(axes)
    return drawing


def profiles(results: Profile | Sequence[Profile]) -> style.Figure:
    """The loss curve of each profile around its plausible range. Crosses on the top edge mark failed points."""
    listed: list = list(results) if isinstance(results, list | tuple) else [results]
    if not listed or not all(isinstance(item, Profile) for item in listed):
        raise InputError("expected what fit.profile(name) returns, or a list of those")
    drawing, panels = style.panels(len(listed), sharey=True)
    for axes, profile in zip(panels, listed, strict=True):
        _draw_profile(axes, profile)
    for axes in panels[::2]:
        axes.set_ylabel("least loss")
    return drawing


def pairs(posterior: Any, names: Sequence[str] | None = None) -> style.Figure:
    """Posterior draws of each pair of `names`, by default the first six, with a histogram of each on the diagonal."""
    known = list(getattr(getattr(posterior, "posterior", None), "data_vars", ()))
    if not known:
        raise InputError("expected what fit.posterior() returns")
    names = known[:MOST_PAIRED] if names is None else [names] if isinstance(names, str) else list(names)
    for name in names:
        require_known("parameter", name, known, "the posterior")
    if not 0 < (count := len(names)) <= MOST_PAIRED:
        raise InputError(f"a figure of pairs shows 1 to {MOST_PAIRED} parameters, not {count}; choose some with names=")
    drawn = pooled(posterior, names, _MOST_POINTS)
    labels = [style.label_of(posterior.posterior[name]).replace(" (", "\n(") for name in names]
    size = 10.5 if count <= 3 else 8.5  # more panels leave less room for a name
    drawing, panels = style.panels(count**2, count, height=min(5.8 / count, 3), grid=None, sharex="col")
    for (row, column), axes in zip(np.ndindex(count, count), panels, strict=True):
        if column > row:
            axes.remove()
            continue
        across, up = drawn[names[column]], drawn[names[row]]
        if column == row:
            spacing = np.geomspace if _spans_decades(across) else np.linspace
            axes.hist(across, bins=spacing(across.min(), across.max(), 26).tolist(), color=style.BLUE)
            axes.set_yticks([])
        else:
            axes.scatter(across, up, s=3, color=style.BLUE, alpha=0.25, linewidths=0, rasterized=True)
        for name, axis, values in (("xscale", axes.xaxis, across), ("yscale", axes.yaxis, up))[: 1 + (column < row)]:
            axes.set(**{name: "log" if _spans_decades(values) else "linear"})
            axis.set_major_locator(ticker.LogLocator(numticks=4) if _spans_decades(values) else ticker.MaxNLocator(3))
            axis.set_minor_locator(ticker.NullLocator())
        axes.tick_params(labelsize=size - 1, labelleft=column == 0)
        axes.set_xlabel(labels[column] * (row == count - 1), fontsize=size)
        axes.set_ylabel(labels[row] * (column == 0 < row), fontsize=size)
    return drawing


def _checked(fit: object) -> Fit:
    if not isinstance(fit, Fit):
        raise InputError(f"expected what hj.calibrate returns, not {type(fit).__name__}")
    return fit


def _spans_decades(values: np.ndarray) -> bool:
    return bool(0 < 50 * values.min() < values.max())


def _time_axis(axes: Axes, fit: Fit, rows: pd.DataFrame) -> pd.Series:
    if "date" not in rows:
        axes.set_xlabel(style.label("time", fit.model.time_unit))
        return rows.time
    locator = dates.AutoDateLocator(minticks=3, maxticks=8)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return rows.date


def _draw_profile(axes: Axes, profile: Profile) -> None:
    least = np.nanmin(profile.loss)
    top = least + 2.5 * (profile.level - least)
    low_enough = np.flatnonzero(profile.loss <= top)
    shown = slice(max(low_enough[0] - 1, 0), low_enough[-1] + 2)
    values, loss = profile.values[shown], profile.loss[shown]
    axes.plot(values, loss, marker="o", markersize=2.5, **style.line(0))
    axes.plot(profile.estimate, least, "D", color=style.INK, markersize=4.5)
    axes.axvspan(*profile.plausible, color=style.BLUE, alpha=0.08, linewidth=0)
    style.reference(axes, y=profile.level)
    if profile._is_log and _spans_decades(values):
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(ticker.LogLocator(numticks=6))
    else:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(4))
    failed = profile.values[profile.failed]
    axes.plot(failed, np.full(failed.size, top), "x", color=style.VERMILION, clip_on=False, in_layout=False)
    axes.set_ylim(least - 0.06 * (top - least), top)
    axes.set_xlabel(style.label(profile.name, profile._unit))
    sides = [side for side, is_open in zip(("below", "above"), profile.open, strict=True) if is_open]
    verdict = "determined" if profile.determined else f"open {' and '.join(sides)}" if sides else "wider than tenfold"
    style.title(axes, f"{profile.name}: {verdict}")
