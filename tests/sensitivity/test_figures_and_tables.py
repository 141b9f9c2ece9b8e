import io

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sensitivity.known_functions import UNIT

import hivjax as hj
from hivjax import plots
from hivjax.sensitivity.ranking import ranking
from hivjax.study.analyses._sensitivity import _agreement, negligible
from hivjax.study.reading import read_study
from hivjax.study.running import run_analyses

MODEL = """
import hivjax as hj
import numpy as np

model = hj.Model(
    lambda t, y, p: dict(x=p.a + 3 * p.b + 0.01 * p.c, pair=np.array([1.0, 0]) * p.a),
    initial=dict(x=1.0, pair=np.zeros(2)),
    parameters=dict(a=1.0, b=1.0, c=1.0),
    time_unit="year",
)
"""
HEAD = """
[model]
file = "model.py:model"
[time]
end = 2
step = 1
[vary]
all = "25%"
"""


def study_of(folder, tables):
    (folder / "model.py").write_text(MODEL)
    (folder / "study.toml").write_text(HEAD + tables)
    return read_study(folder / "study.toml")


@pytest.fixture(scope="module")
def result():
    space = {"cost in $_{": (0, 1), "b": (0, 1), "c": (0, 1)}
    x = hj.estimators.sobol_design(space, 1024, second_order=True)
    y = np.outer((x[:, 0] - 0.5) * (x[:, 1] - 0.5) * 4 + x[:, 1], [0, 1, 2, 0])
    return hj.estimators.sobol(x, y, space=space)


def test_bars_show_the_last_defined_time_in_order_and_keep_text_as_text(result):
    drawing = plots.index_bars(result)
    (axes,) = drawing.axes
    assert [label.get_text() for label in axes.get_yticklabels()] == ["b", "cost in $_{", "c"]
    assert_allclose([bar.get_width() for bar in axes.patches[:3]], [1, 4 / 7, 0], atol=0.02)
    assert axes.get_xlabel().endswith("y at time 2")
    drawing.savefig(io.BytesIO(), format="svg")


def test_lines_and_heat_map_hold_the_indices(result):
    line = plots.indices_over_time(result, statistic="S1", most=1).axes[0].lines[0]
    assert_allclose(line.get_ydata(), [np.nan, 3 / 7, 3 / 7, np.nan], atol=0.02)
    axes = plots.interactions(result).axes[0]
    assert_allclose(axes.collections[1].get_array().filled(np.nan), [[4 / 7, np.nan], [np.nan] * 2], atol=0.03)
    assert len(axes.texts) == 1


def test_rankings_are_compared_at_one_time(result):
    turned = result.copy(deep=True)
    turned["y"].loc[dict(time=2, parameter="c")] = 9
    ranks = hj.estimators.compare_rankings(dict(chosen=result.sel(time=1), whole=turned), "y")
    assert ranks["chosen"].tolist() == ranks["whole"].tolist() == [1, 2, 3]


def test_bounds_that_miss_a_jump_let_nothing_be_fixed():
    x = hj.estimators.dgsm_design(UNIT, 64, step=1e-9)
    with pytest.warns(hj.ResultWarning, match="no bound"):
        assert negligible(hj.estimators.dgsm(x, x[:, 0] + 3 * (x[:, 1] > 0.5), space=UNIT), "y") == []


def test_elasticities_that_are_all_round_off_rank_nothing():
    noise = hj.elasticities(lambda p: dict(total=1 + 1e-15 * p.a), dict(a=1.0))
    assert ranking(noise)["elasticity"].tolist() == [0]


def test_a_method_that_does_not_rank_a_parameter_does_not_dispute_it():
    ranks = pd.DataFrame(dict(PRCC=[1, 2, 3, 4], Elasticity=[1, None, 2, 3]), list("abcd")).astype("Int64")
    assert _agreement("y", ranks) == "For y, every method puts a and c among the first 3; they differ on d."


def test_a_tornado_of_a_batch_shows_medians():
    batch = hj.elasticities(lambda p: dict(y=jnp.exp(-p.a) * p.b), dict(a=[1.0, 2.0, 6.0], b=1.0))
    assert_allclose([bar.get_width() for bar in plots.tornado(batch).axes[0].patches], [-2, 1])


def test_scatter_plots_lead_with_a_parameter_that_has_no_trend():
    design = hj.latin_hypercube(UNIT, 500)
    runs = xr.Dataset(dict(y=8 * (design["c"] - 0.5) ** 2 + design["b"]), dict(design))
    runs.coords["label"] = "sample", ["text"] * 500
    assert [axes.get_xlabel() for axes in plots.scatter(runs).axes] == ["c", "b", "a"]


def test_scatter_plots_show_every_level_of_a_large_grid():
    grid = hj.full_grid(dict(a=(0, 1), b=(0, 1)), dict(a=2000, b=3))
    (axes,) = plots.scatter(xr.Dataset(dict(y=grid["a"] + grid["b"]), dict(grid)), names="b").axes
    assert set(axes.lines[0].get_xdata()) == {0, 0.5, 1}


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda result: plots.index_bars(result, "z"), "no output 'z'"),
        (lambda result: plots.index_bars(result, time=0), "constant"),
        (lambda result: plots.index_bars(result, time=9), "outside"),
        (lambda result: plots.index_bars(result, time=[1, 2]), "one number"),
        (lambda result: plots.index_bars(result.sel(time=1), time=2), "outside"),
        (lambda result: plots.index_bars(result["y"]), "expected the Dataset"),
        (lambda result: plots.index_bars(result.sel(statistic="ST")), "give it whole"),
        (lambda result: plots.index_bars(result.sel(parameter="b")), "give it whole"),
        (lambda result: plots.interactions(result[["y"]]), "second_order=True"),
        (lambda result: plots.indices_over_time(result, statistic="S3"), "no statistic"),
        (plots.morris_plane, "hj.morris"),
        (plots.indices_against_n, "a list of"),
        (plots.scatter, "hj.sweep"),
    ],
)
def test_figures_refuse_what_they_cannot_draw(result, draw, message):
    with pytest.raises(hj.InputError, match=message):
        draw(result)


def test_a_study_with_every_method_names_drivers_and_compares_rankings(tmp_path):
    tables = dict(elasticities="", prcc="n = 300", sobol="n = 512\nsecond_order = true", morris="", efast="", dgsm="")
    text = "".join(f"[{name}]\noutputs = 'x'\n{keys}\n" for name, keys in tables.items())
    sections = run_analyses(study_of(tmp_path, text))
    assert not any(section.warnings for section in sections.values())
    assert sections["sobol"].findings == [
        "The main driver of x at year 2 is b (Sobol total index 0.90); c could be fixed for this output, having a "
        "total index under 0.01 at every time."
    ]
    for name in ("sobol", "morris", "efast", "dgsm"):
        assert sections[name].results["could_be_fixed"] == dict(x=["c"])
    assert "+0.665% for b" in sections["elasticities"].findings[0]
    drawn = {item.name.removesuffix(" x") for section in sections.values() for item in section.figures}
    assert drawn == {"bars", "over time", "scatter", "convergence", "plane"}
    assert "no pair of parameters has an interaction" in sections["sobol"].notes[0]
    rankings = sections["sensitivity"].tables[0].frame.set_index("parameter").drop(columns="output")
    assert list(rankings) == ["Elasticity", "PRCC", "Sobol", "Morris", "eFAST", "DGSM"]
    assert rankings.T.to_dict("list") == dict(b=[1] * 6, a=[2] * 6, c=[3] * 6)


def test_a_study_of_an_array_output_with_groups_and_a_precision(tmp_path):
    text = "[sobol]\noutputs = 'pair'\nprecision = 0.05\ngroups = { rest = ['b', 'c'] }\n"
    (section,) = run_analyses(study_of(tmp_path, text)).values()
    assert section.results["could_be_fixed"] == {"pair[0]": ["rest"]}
    assert section.notes == ["pair[1] is the same in every run, so no parameter is ranked for it."]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("[prcc]\nn = 3", "at least 6 runs"),
        ("[sobol]\nn = 64\nprecision = 0.1", "either n"),
        ("[sobol]\ngroups = { g = ['d'] }", "groups: no parameter 'd'"),
        ("[morris]\nlevels = 3", "even"),
        ("[morris]\nlevels = 1e10", "at most 1,000"),
        ("[efast]\nn = 10", "at least 65"),
        ("[dgsm]\noutputs = ['y']", "no output 'y'"),
        ("[elasticities]\nnames = ['d']", "names: no parameter 'd'"),
    ],
)
def test_bad_tables_are_refused_before_any_work(tmp_path, table, message):
    with pytest.raises(hj.InputError, match=message):
        study_of(tmp_path, table)


def test_a_parameter_keeps_its_colour_and_round_off_ranks_nothing():
    space = dict(a=(0, 1), b=(0, 1), c=(0, 1))
    design = hj.estimators.sobol_design(space, 1024)
    outputs = {name: np.outer(design @ weights, [1, 2]) for name, weights in dict(y=[3, 1, 0], z=[0, 1e-9, 1]).items()}
    result = hj.estimators.sobol(design, outputs, space=space)
    y, z = (
        {line.get_label(): line.get_color() for line in hj.plots.indices_over_time(result, name).axes[0].lines[:3]}
        for name in outputs
    )
    assert y == z and list(y) != list(z)
    assert result["z"].sel(statistic="ST", parameter="b").min() > 0
    assert ranking(result, "z")["ST"].tolist()[1:] == [0, 0]
