"""Figures of equilibria, bifurcations, phase portraits and the evidence on global stability."""

from typing import Unpack

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from hivjax.dynamics.phase_portrait import Portrait, portrait
from hivjax.dynamics.region import GivenRegion
from hivjax.engine.options import SolverKeywords
from hivjax.engine.result_attributes import unit_attributes
from hivjax.errors import InputError, require_known
from hivjax.model.model import Model
from hivjax.model.types import GivenParameters, Output
from hivjax.plots import style

_MOST_NAMED = 14  # equilibria in a legend
_MOST_POINTS = 2000
_MOST_RUNS = 200
_MARKERS = "os^Dv"


def equilibria(result: xr.Dataset, output: str | None = None) -> style.Figure:
    """`output` (summed, if it is an array) at each equilibrium of `hj.equilibria`, beside their eigenvalues."""
    _require(result, "eigenvalues", "equilibrium", "equilibria")
    amount, label = _amount(result, output, "equilibrium")
    figure, (left, right) = style.panels(2, height=3.2, grid=None)
    handles = []
    for i, (stable, values) in enumerate(zip(result["stable"].values, result["eigenvalues"].values, strict=True)):
        verdict = "stable" if stable else "unstable" if values[0].real > 0 else "neutral"
        look: style.Look = _marker(stable, style.colour(i)) | dict(marker=_MARKERS[i % len(_MARKERS)])
        kind = "disease-free, " if result["disease_free"][i] else ""
        handles += left.plot(i, amount[i], label=f"{i}: {kind}{verdict}", **look)
        right.plot(values.real, values.imag, **{**look, "markersize": 6, "alpha": 0.85})
    left.set(xlabel="equilibrium", ylabel=label, xlim=(-0.6, len(amount) - 0.4))
    left.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)  # type: ignore[call-arg]
    left.grid(True, axis="y", color=style.PALE)
    sizes = np.abs(result["eigenvalues"].values.real)
    if (sizes := sizes[sizes > 1e-9 * np.nanmax(sizes, initial=0)]).size and sizes.max() > 50 * sizes.min():
        right.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(sizes.min())))
        right.xaxis.get_major_locator().set_params(numticks=5)  # type: ignore[call-arg]
    right.set(xlabel=style.label("real part", result["growth_rate"].attrs.get("units")), ylabel="imaginary part")
    style.reference(right, x=0)
    right.autoscale_view()
    style.title(left, "equilibria")
    style.title(right, "eigenvalues")
    style.legend(left, handles[:_MOST_NAMED])
    return figure


def bifurcation(result: xr.Dataset, output: str | None = None) -> style.Figure:
    """`output` (summed, if it is an array) along each branch of `hj.bifurcation`: solid where it is stable."""
    _require(result, "fold", "point", "bifurcation")
    (amount, label), parameter = _amount(result, output, "point"), result[result.attrs["parameter"]]
    figure, axes = style.figure()
    values, stable, folds = parameter.values, result["stable"].values, result["fold"].values
    looks: dict[bool, style.Look] = {
        True: dict(color=style.BLUE, linewidth=2.2, zorder=3),
        False: dict(color=style.VERMILION, linewidth=1.6, linestyle=(0, (3, 2))),
    }
    for branch in np.unique(result["branch"]):
        rows = np.flatnonzero(result["branch"].values == branch)
        solid = stable[rows][:-1] | stable[rows][1:]
        edges = [0, *(np.flatnonzero(np.diff(solid)) + 1), len(solid)]
        for first, last in zip(edges, edges[1:] if solid.size else [], strict=False):
            axes.plot(values[rows[first : last + 1]], amount[rows[first : last + 1]], **looks[bool(solid[first])])
    handles = [
        Line2D([], [], label="stable" if kind else "unstable", **looks[kind])
        for kind in (True, False)
        if kind in stable
    ]
    if folds.any():
        handles += axes.plot(values[folds], amount[folds], label="fold", **_marker(True, style.INK))
    for value, direction in zip(result["critical_value"].values, result["direction"].values, strict=True):
        look: style.Look = dict(color=style.GREY, linestyle=":", linewidth=1.2)
        handles.append(axes.axvline(value, label=f"R0 = 1 at {value:.4g} ({direction})", **look))
    axes.set(xlabel=style.label_of(parameter), ylabel=label)
    style.legend(axes, handles)
    return figure


def phase_portrait(
    model: Model,
    x: str,
    y: str,
    parameters: GivenParameters = None,
    *,
    end: float,
    region: GivenRegion | None = None,
    where: Output | None = None,
    n: int = 24,
    seed: int = 0,
    **solver: Unpack[SolverKeywords],
) -> style.Figure:
    """`n` runs to the time `end` in the plane of two states or outputs, with the equilibria.

    The runs start in `region`, cut by `where`, as in `hj.check_convergence`. Without a region, they start at random
    mixtures of the model's own start and its equilibria, with some states then lowered at random.
    """
    found = portrait(model, x, y, parameters, end=end, region=region, where=where, n=n, seed=seed, **solver)
    return draw_portrait(model, x, y, found)


def draw_portrait(model: Model, x: str, y: str, found: Portrait) -> style.Figure:
    (figure, axes), paths = style.figure(height=4.2, grid=None), found.paths
    axes.plot(paths[0].T, paths[1].T, color=style.BLUE, linewidth=0.9, alpha=0.55)
    handles = axes.plot(*paths[:, :, 0], ".", color=style.BLUE, markersize=5, label="start")
    _arrows(axes, paths)
    for stable, label in ((True, "stable equilibrium"), (False, "unstable equilibrium")):
        if (chosen := found.rests[:, found.stable == stable]).size:
            handles += axes.plot(*chosen, label=label, **_marker(stable, style.VERMILION))
    across, up = (style.label(key, unit_attributes(model, key).get("units")) for key in (x, y))
    axes.set(xlabel=across, ylabel=up)
    style.legend(axes, handles)
    return figure


def lyapunov(result: xr.Dataset) -> style.Figure:
    """The rate under test at the points of `hj.check_lyapunov`, with the violations marked."""
    _require(result, "violated", "sample", "check_lyapunov")
    figure, axes = style.figure()
    rate, wrong, dulac = result["rate"].values, result["violated"].values, result.attrs["criterion"] == "dulac"
    across = next(result[name] for name in result if str(name).startswith("sampled.")) if dulac else result["value"]
    values = across.values.reshape(len(rate), -1)[:, 0]
    for chosen, label, colour in ((~wrong, "as claimed", style.BLUE), (wrong, "violation", style.VERMILION)):
        if (rows := np.flatnonzero(chosen)[:_MOST_POINTS]).size:
            axes.plot(
                values[rows], rate[rows], ".", color=colour, markersize=3.5, alpha=0.6, label=label, rasterized=True
            )
    if not dulac and (sizes := np.abs(rate[np.isfinite(rate) & (rate != 0)])).size:
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(np.quantile(sizes, 0.02))))
        axes.yaxis.get_major_locator().set_params(numticks=8)  # type: ignore[call-arg]
        axes.set_xscale("log" if np.nanmin(values) > 0 else "linear")
    style.reference(axes, y=0)
    axes.set(
        xlabel=str(across.name).removeprefix("sampled.") if dulac else "V", ylabel="div(B f)" if dulac else "dV/dt"
    )
    axes.autoscale_view()
    style.legend(axes)
    return figure


def convergence(result: xr.Dataset) -> style.Figure:
    """Each run's distance from the equilibrium, for `hj.check_convergence`."""
    _require(result, "converged", "sample", "check_convergence")
    figure, axes = style.figure()
    tolerance, converged, handles = result.attrs["tolerance"], result["converged"].values, []
    distance = np.maximum(result["distance"].values, 1e-4 * tolerance)  # below this is the solver's error
    for chosen, label, colour in (
        (converged, "converged", style.BLUE),
        (~converged, "did not converge", style.VERMILION),
    ):
        if chosen.any():
            axes.plot(
                result["time"], distance[chosen][:_MOST_RUNS].T, color=colour, linewidth=0.7, alpha=0.3, rasterized=True
            )
            handles.append(Line2D([], [], color=colour, label=f"{label} ({chosen.sum():,})"))
    style.reference(axes, y=tolerance, label="tolerance")
    axes.set(xlabel=style.label_of(result["time"]), ylabel="relative distance from equilibrium", yscale="log")
    style.legend(axes, [*handles, axes.lines[-1]])
    return figure


def _require(result: object, variable: str, dim: str, call: str) -> None:
    if not isinstance(result, xr.Dataset) or variable not in result or dim not in result.dims:
        raise InputError(f"this figure takes the whole result of hj.{call}")


def _amount(result: xr.Dataset, output: str | None, dim: str) -> tuple[np.ndarray, str]:
    known = [str(name) for name, variable in result.items() if dim in variable.dims and variable.dtype.kind == "f"]
    name = require_known("state or output", output or result.attrs["headline"], known)
    label = "total " * (result[name].ndim > 1) + style.label_of(result[name])
    return result[name].values.reshape(result.sizes[dim], -1).sum(axis=1), label


def _marker(filled: bool, colour: str) -> style.Look:
    face = colour if filled else "w"
    return dict(
        marker="o", linestyle="", markersize=8, color=colour, markerfacecolor=face, markeredgewidth=1.5, zorder=4
    )


def _arrows(axes: Axes, paths: np.ndarray) -> None:
    """An arrowhead a third of the way along each path."""
    spans = np.fmax.reduce(paths, axis=(1, 2)) - np.fmin.reduce(paths, axis=(1, 2)) + 1e-300
    lengths = np.linalg.norm(np.diff(paths) / spans[:, None, None], axis=0).cumsum(axis=1)
    head = dict(arrowstyle="-|>", color=style.BLUE, linewidth=0, mutation_scale=11, shrinkA=0, shrinkB=0)
    for path, length in zip(paths.transpose(1, 2, 0)[:_MOST_RUNS], lengths, strict=False):
        if length[-1] > 0.05:
            i = int(np.searchsorted(length, length[-1] / 3))
            axes.annotate("", path[i + 1], path[i], arrowprops=head)
