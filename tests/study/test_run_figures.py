import matplotlib
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import hivjax as hj
from hivjax.plots import runs as plots
from hivjax.plots import style
from hivjax.study.report.formats import as_svg


@pytest.fixture(scope="module")
def runs():
    rate = (np.arange(4000) + 0.5) / 4000
    size = rate[:, None, None] * np.arange(3.0)[:, None] * [1, 2]
    variables = dict(
        size=(("sample", "time", "age"), size, dict(units="people")), R0=("sample", stats.norm.ppf(rate, 1.2, 0.2))
    )
    coordinates = dict(
        time=("time", [0, 1, 2], dict(units="year")), noise=("sample", rate * 997 % 1), rate=("sample", rate)
    )
    return xr.Dataset(variables | dict(status=("sample", 2 * (rate > 0.9))), coordinates)


def test_bands_are_the_quantiles_of_each_element(runs):
    first, second = plots.bands(runs, "size").axes
    np.testing.assert_allclose(second.lines[0].get_ydata(), [0, 1, 2])
    assert first.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(2 * 0.975, abs=1e-3)
    assert (first.get_xlabel(), first.get_ylabel()) == ("time (year)", "people")


def test_the_histogram_splits_at_1(runs):
    below, above = (sum(bar.get_height() for bar in bars) for bars in plots.histogram(runs).axes[0].containers)
    assert (below, above) == pytest.approx(100 * stats.norm.cdf([-1, 1]), abs=0.15)


def test_round_off_colours_no_bar_for_the_wrong_side_of_1():
    for low, high in np.random.default_rng(0).uniform([0, 1], [1, 5], (200, 2)):
        edges = plots._edges(low, high, 48, 1)
        assert 1 in edges and edges[0] <= low and edges[-1] > high


@pytest.mark.parametrize(
    "values", [[0.0] * 4, [1.0] * 4, [3.0] * 4, [0, 0, 0, 2], [0.01, 1, 5, 900], [1, 2, np.nan, 3]]
)
def test_a_histogram_holds_every_run_whatever_their_spread(values):
    figure = plots.histogram(xr.Dataset(dict(R0=("sample", values))))
    assert sum(bar.get_height() for bar in figure.axes[0].patches) == pytest.approx(100, abs=0.25)


def test_failures_are_drawn_against_their_cause(runs):
    axes = plots.failures(runs).axes[0]
    assert axes.get_xlabel() == "rate" and axes.collections[1].get_offsets()[:, 0].min() > 0.9


def test_a_wrong_result_or_name_is_refused(runs):
    for call in (
        lambda: plots.bands(runs, "R0"),
        lambda: plots.bands(runs.isel(sample=0)),
        lambda: plots.histogram(runs, "size"),
        lambda: plots.trajectories(runs, "sise"),
        lambda: plots.failures(runs.isel(sample=0)),
        lambda: plots.failures(runs["R0"]),
        lambda: plots.trajectories(runs["size"]),
    ):
        with pytest.raises(hj.InputError):
            call()


def test_the_style_keeps_text_as_text_and_leaves_matplotlib_alone():
    before = dict(dict.items(matplotlib.rcParams))
    figure, axes = style.figure()
    axes.plot([0, 1], [1e-6, 1], label="$a^$")
    axes.set(yscale="log", xticks=[0, 1], xticklabels=["$x_$", r"\$"])
    style.legend(axes)
    svg = as_svg(figure).decode()
    assert all(f">{text}<" in svg for text in ("$a^$", "$x_$", r"\$", "10⁻⁶", "0.01"))
    assert "mathdefault" not in svg
    assert dict(dict.items(matplotlib.rcParams)) == before
