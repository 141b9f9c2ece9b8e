import pytest

import hivjax as hj
from hivjax.study.reading import read_study
from hivjax.study.running import run_analyses

MODEL = '[model]\nname = "greenhalgh_hay"\n'
SQUARE = "region = { infected = [0, 1], needles = [0, 1] }"
TABLES = f"""
[equilibria]
[bifurcation]
name = "transmission"
bounds = [0, 0.1]
levels = 10
[phase_portrait]
x = "infected"
y = "needles"
[check_lyapunov]
function = "claims.py:one"
criterion = "dulac"
where = "claims.py:lower"
{SQUARE}
[check_convergence]
n = 16
{SQUARE}
"""


def study_of(folder, tables):
    (folder / "claims.py").write_text("one = lambda t, y, p: 1.0\nlower = lambda t, y, p: y.needles < y.infected\n")
    (folder / "study.toml").write_text(MODEL + tables)
    return read_study(folder / "study.toml")


def test_every_table_reports_and_draws(tmp_path):
    sections = run_analyses(study_of(tmp_path, TABLES))
    assert "1 endemic equilibrium, which is stable, with prevalence 0.924" in sections["equilibria"].findings[0]
    assert "transmission is 0.0155, and the bifurcation is forward" in sections["bifurcation"].findings[0]
    assert "keeps one sign" in sections["check_lyapunov"].findings[0]
    assert sections["check_convergence"].findings[0].startswith("Of 16 runs, all come")
    assert sections["phase_portrait"].result.attrs["solver"] in ("explicit", "rosenbrock")
    for name in ("equilibria", "bifurcation", "phase_portrait", "check_lyapunov", "check_convergence"):
        assert sections[name].figures[0].figure.axes[0].lines


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('[bifurcation]\nname = "transmision"\nbounds = [0, 1]', "did you mean 'transmission'"),
        ('[phase_portrait]\nx = "infected"\ny = "needle"', "y: .*did you mean 'needles'"),
        ("[check_convergence]\nregion = { infected = [1, 0] }", "low ≤ high"),
        (f'[check_lyapunov]\nfunction = "claims.py:two"\n{SQUARE}', "function: "),
    ],
)
def test_bad_tables(tmp_path, table, message):
    with pytest.raises(hj.InputError, match=message):
        run_analyses(study_of(tmp_path, table))
