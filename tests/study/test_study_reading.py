import re

import numpy as np
import pytest

import hivjax as hj
from hivjax.study.inequality import read_inequality
from hivjax.study.reading import read_study
from hivjax.study.running import run_analyses

TIME = "[time]\nend = 2\nstep = 1\n"
RUN = '[simulate]\noutputs = ["I"]\n'
SWEEP = TIME + '[vary]\nbeta = [1, 3]\n[sweep]\noutputs = "I"\n'


@pytest.mark.parametrize(
    ("table", "times", "start"),
    [
        ("end = 0.4\nstep = 0.1", [0, 0.1, 0.2, 0.3, 0.4], 0),
        ("start = 2011\nend = 2016\nstep = 2", [2011, 2013, 2015, 2016], 2011),
        ("end = 1\nstep = 5", [0, 1], 0),
        ("values = [0, 3]", [0, 3], 0),
        ("values = [5, 10]", [5, 10], 0),
    ],
)
def test_times(write, table, times, start):
    study = read_study(write(f"[time]\n{table}\n{RUN}"))
    assert study.times.tolist() == times
    assert study.parameters == {"initial.time": start}


def test_a_table_has_the_study_s_values_under_its_own(write):
    tables = SWEEP.replace("[sweep]", "[[sweep]]") + 'n = 1e3\n[[sweep]]\noutputs = "I"\nseed = 0\nparameters.gamma = 3'
    study = read_study(write(tables, "seed = 7", "set = { gamma = 2, initial.I = 5 }"))
    first, second = (study.arguments(table) for _, table in study.tables.values())
    assert list(study.tables) == ["sweep", "sweep_2"]
    assert (first["n"], first["seed"], first["parameters"]) == (
        1000,
        7,
        {"initial.time": 0, "gamma": 2, "initial.I": 5},
    )
    assert (second["seed"], second["parameters"]) == (0, {"initial.time": 0, "gamma": 3, "initial.I": 5})


def test_times_of_its_own_do_not_move_a_table_s_start(write):
    study = read_study(write("[time]\nstart = 1\nend = 9\n" + RUN + "times = [3, 4]"))
    np.testing.assert_allclose(run_analyses(study)["simulate"].result["I"], np.exp([2, 3]), rtol=1e-5)


def test_a_value_that_draws_replace_is_pointed_out(write):
    (warning,) = read_study(write(SWEEP + "parameters = { beta = 1, gamma = 2 }")).warnings
    assert "[sweep] sets beta in" in warning


def test_calendar_years_without_a_start_are_pointed_out(write):
    (warning,) = read_study(write("[time]\nvalues = [2010, 2015]\n" + RUN)).warnings
    assert "If 2010 is a calendar year" in warning
    assert not read_study(write("[time]\nstart = 0\nend = 2010\n" + RUN)).warnings
    assert not read_study(write("[time]\nend = 2010\n" + RUN, model="set = { initial.time = -5 }")).warnings


def test_every_form_of_vary(write, tmp_path):
    (tmp_path / "ranges.txt").write_text("cap 11 12 limits\nunused 0 1 limits\n")
    vary = """
        [vary]
        all = "50%"
        file = "ranges.txt"
        except = "unused"
        gamma = { distribution = "log-uniform", low = 0.1, high = 10, truncate = [-inf, inf] }
        initial.I = "± 10 %"
        correlations = [["beta", "initial.I", 0.5]]
        constraints = ["gamma ≤ beta", "model.py:slow"]
        groups = { rates = ["beta", "gamma"] }
    """
    space = read_study(write(TIME + vary + RUN, model="set = { beta = 4 }")).space
    supports = {name: item.support() for name, item in space.items()}
    assert supports == {"beta": (2, 6), "gamma": (0.1, 10), "cap": (11, 12), "initial.I": (0.9, 1.1)}
    assert space["gamma"].median() == pytest.approx(1)
    assert dict(space.correlations) == {("beta", "initial.I"): 0.5}
    assert (space.groups["rates"], space.groups["limits"]) == (("beta", "gamma"), ("cap",))
    with pytest.warns(hj.ResultWarning, match="move the rank correlation"):
        draws = hj.latin_hypercube(space, 200)
    assert ((draws["gamma"] <= draws["beta"]) & (draws["beta"] < 3)).all()


@pytest.fixture(scope="module")
def awkward():
    parameters = {"lambda": 2.0, "a b": 3.0, "λ₁": 4.0, "m": np.array([[1.0, 2.0], [3.0, 4.0]])}
    return hj.Model(lambda t, y, p: dict(I=-y.I), initial=dict(I=1.0), parameters=parameters)


@pytest.mark.parametrize(
    ("text", "margin"),
    [
        ("lambda <= `a b`", 1),
        ("1e1 >= λ₁^2 / lambda", 2),
        ("0 < m[1, 0] - initial.I < 2.5", 0.5),
        ("-lambda^2 < sqrt(λ₁) * sum(m)", 24),
        ("m > 1.5", -0.5),
    ],
)
def test_an_inequality_gives_its_margin(awkward, text, margin):
    assert read_inequality(text, awkward)({**awkward.parameters, "initial.I": 1.0}) == pytest.approx(margin)


@pytest.mark.parametrize(
    "text", ["lambda", "lambda == 1", "1 < 2", "print(m) < 1", "m.T < 1", "[m] < 1", "m < 1 and m > 0", "m <", "m < 1j"]
)
def test_only_arithmetic_is_an_inequality(awkward, text):
    with pytest.raises(hj.InputError):
        read_inequality(text, awkward)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ("", "nothing to run"),
        ("[swep]", "no table 'swep'; did you mean 'sweep'?"),
        ("[R0]", "[next_generation] gives R0"),
        (SWEEP + "title = 'x'", "[sweep] title: this key belongs to the study; move it above the first table"),
        (SWEEP + "rtoll = 1", "[sweep] no key 'rtoll'; did you mean 'rtol'?"),
        (SWEEP + "rtol = 2", "[sweep] rtol must be"),
        (SWEEP + "n = 2.5", "[sweep] n: expected a whole number, not 2.5"),
        (SWEEP + "n = true", "[sweep] n: expected a whole number, not true"),
        (SWEEP + "n = 1e12", "[sweep] n: expected at most 10,000,000,000"),
        (SWEEP + "n = 1,000", "no commas"),
        (SWEEP + "thresholds = { J = 1 }", "[sweep] thresholds: 'J'"),
        (TIME + "[sweep]", "add a [vary] table"),
        (TIME + RUN + "times = [-1, 1]", "[simulate] 'initial.time' is 0, after the first"),
        (RUN, "add a [time] table"),
        (TIME + '[simulate]\noutputs = ["i"]', "[simulate] outputs: no output 'i' in growth; did you mean 'I'?"),
        (TIME + RUN + "parameters = { beta = [1, 2] }", "[simulate] parameters: 'beta' has several values"),
        ("set = { beta = 11 }", "[model] set: 'beta' is 11.0; its allowed range is [0, 10]"),
        ("set = { beta = nan }", "[model] set: 'beta' is NaN"),
        ("set = { beta = true }", "[model] set: 'beta' must be a number"),
        ("[time]\nend = -1", "[time] end: -1 must be after the start"),
        ("[time]\nend = inf", "[time] end: expected a finite number"),
        ("[time]\nend = 1\nstep = 1e-9", "[time] step: 1e-09 gives more than the limit"),
        ("[time]\nvalues = [2, 1]", "[time] values: times must increase"),
        ("[vary]\nbta = [1, 2]", "[vary] no parameter 'bta' in growth; did you mean 'beta'?"),
        ("[vary]\nbeta = [2, 1]", "[vary] beta: "),
        ("[vary]\nbeta = 2", "put it in [model] under set"),
        ('[vary]\nbeta = { distribution = "normal", mean = 2, sd = 1 }', "truncate = [0, 10]"),
        ('[vary]\nunused = "10%"', "[vary] unused: its value is 0"),
        ("[vary]\nall = 0.25", '[vary] all: expected a percentage up to 100 in quotes, such as "25%"'),
        ("[vary]\nall = 25%", "line 6, 'all = 25%'"),
        ("[vary]\nall = “25%”", "straight quotes"),
        ('[vary]\nfile = "absent.txt"', "[vary] file: no file"),
        ('[vary]\nall = "5%"\nconstraints = ["bet < 1"]', "did you mean 'beta'?"),
        ('[vary]\nall = "5%"\nconstraints = ["model.py:slo"]', "did you mean 'slow'?"),
        (RUN + RUN, "write [[name]] to repeat"),
        ("x = " + "[" * 5000 + "]" * 5000, "nest more than"),
        ("x" + ".x" * 50_000 + " = 1", "nest more than"),
        ("x" + '.","' * 50_000 + " = 1", "nest more than"),
        ("seed = 3", "[model] seed: this key belongs to the study"),
        ("x = 0x" + "f" * 9000, "under 2^63"),
        ("#" * 300_000, "larger than the limit of 250 kB"),
        ("[[simulate]]\n" * 101, "at most 100 analyses"),
    ],
    ids=lambda value: value[-25:],
)
def test_an_error_names_the_file_the_key_and_the_fix(write, tables, message):
    with pytest.raises(hj.InputError, match=r"^\S*study\.toml.*" + re.escape(message)):
        read_study(write(tables))


def test_an_error_in_a_legacy_file_names_the_code_page(tmp_path):
    (tmp_path / "study.toml").write_bytes('title = "表"'.encode("cp932"))
    with pytest.raises(hj.InputError, match="save it as UTF-8"):
        read_study(tmp_path / "study.toml")


def test_a_newer_format_is_refused(write):
    with pytest.raises(hj.InputError, match="upgrade hivjax"):
        read_study(write("[unheard_of]", "format_version = 2"))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x = 1\nmodel = 1 / 0", "model.py, line 2: ZeroDivisionError"),
        ("\n\ndef f(:", "model.py, line 3: SyntaxError"),
        ("import sys\nsys.exit(0)", "model.py, line 2: SystemExit"),
        ("model = 3", "name a hivjax Model"),
        ("def model(t, y, p): pass", "name a hivjax Model"),
        ("def model():\n    return {}['a']", "model.py, line 2: KeyError"),
    ],
)
def test_a_mistake_in_a_model_file_is_given_with_its_line(write, tmp_path, source, message):
    (tmp_path / "model.py").write_text(source)
    with pytest.raises(hj.InputError, match=message):
        read_study(write(TIME + RUN))


def test_a_function_of_the_options_may_make_the_model(write, tmp_path):
    (tmp_path / "model.py").write_text("import hivjax as hj\ndef model(base): return hj.models.get(base)", "utf-16")
    path = write(TIME + '[simulate]\noutputs = "infected"', model='options = { base = "kaplan" }')
    assert read_study(path).model.name == "kaplan"
