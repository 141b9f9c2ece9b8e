import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hivjax as hj
from hivjax.cli import main
from hivjax.study.analyses import simulate
from hivjax.study.reading import read_study
from hivjax.study.running import run_analyses

SWEEP = '[time]\nend = 2\nstep = 1\n[vary]\nbeta = [0.5, 2.5]\n[sweep]\nn = 2000\noutputs = ["I", "R0"]\n'


def run(path, out, *flags):
    assert main(["run", str(path), *flags]) == 0
    return json.loads((out / "results.json").read_text("utf-8"), parse_constant=pytest.fail)


def test_a_sweep_gives_the_closed_form(write, tmp_path, capsys):
    path = write(SWEEP + "quantiles = [0.1]\nthresholds = { I = 1 }\n[simulate]\n", 'title = "Growth"')
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-16"))
    results = run(path, out := tmp_path / "results/study")
    sweep = results["analyses"]["sweep"]
    assert results["format_version"] == 1
    assert " ".join(results) == "format_version title seed warnings model times vary software study analyses"
    assert " ".join(results["model"]) == "name source time_unit options schedule parameters initial start"
    assert " ".join(sweep) == "table title settings engine findings warnings methods results figures tables"
    assert (results["model"]["initial"], results["model"]["start"]) == (dict(I=1), 0)
    assert sweep["results"]["probability_R0_above_1"] == 0.75
    assert sweep["engine"]["backend"] == "simd"
    assert "P(R0 > 1) is 75%" in " ".join(capsys.readouterr().out.split())
    table = pd.read_csv(out / "tables/sweep-over-time.csv")
    for column, level in {"2.5%": 0.025, "10%": 0.1, "median": 0.5, "97.5%": 0.975}.items():
        np.testing.assert_allclose(table[column], np.exp((2 * level - 0.5) * table["time"]), rtol=5e-3)
    assert table["P(> 1)"].tolist() == [0, 0.75, 0.75]
    np.testing.assert_allclose(pd.read_csv(out / "tables/simulate-run.csv")["I"], np.exp([0, 1, 2]), rtol=1e-5)
    listed = {name for item in results["analyses"].values() for name in item["figures"] + item["tables"]}
    assert listed == {path.relative_to(out).as_posix() for path in out.glob("*/*")}


def test_failed_runs_are_counted_located_and_left_out(write):
    section = run_analyses(read_study(write(SWEEP, model="set = { cap = 2 }")))["sweep"]
    assert section.results["failed"] == 500
    assert "500 of 2,000 runs failed" in section.warnings[0]
    tables = {item.name: item.frame for item in section.tables}
    assert len(tables["failures"]) == 500 and tables["failures"]["beta"].min() > 2
    assert tables["over time"]["median"].iloc[-1] == pytest.approx(np.exp(0.5), rel=5e-3)
    assert "failures" in [item.name for item in section.figures]


def test_a_model_whose_rates_depend_on_time_is_swept_without_r0(write, tmp_path):
    (tmp_path / "model.py").write_text((tmp_path / "model.py").read_text().replace("p.gamma", "p.gamma * t"))
    study = read_study(write(SWEEP.replace('outputs = ["I", "R0"]', "")))
    assert study.headline_outputs(study.tables["sweep"][1]) == ["I"]


def test_a_study_in_which_every_run_fails_says_so(write):
    sections = run_analyses(read_study(write(SWEEP + "[simulate]", model="set = { cap = 0 }")))
    assert all(section.warnings and "failed" in section.findings[-1] for section in sections.values())


def test_a_run_keeps_the_outputs_that_did_not_fail(write):
    tables = '[time]\nend = 1\n[simulate]\noutputs = ["I", "R0"]'
    section = run_analyses(read_study(write(tables, model="set = { gamma = 0 }")))["simulate"]
    assert "to 7.39 at year 1" in section.findings[0] and section.findings[-1] == "The run failed to give R0."


def test_a_store_and_a_cluster_change_no_number(write, tmp_path):
    pytest.importorskip("distributed")
    alone = run_analyses(read_study(write(SWEEP)))["sweep"].tables[0].frame
    model = (tmp_path / "model.py").read_text().replace("p.beta - p.gamma", "net_growth(p)")
    (tmp_path / "model.py").write_text("from beside_the_model import net_growth\n" + model)
    (tmp_path / "beside_the_model.py").write_text("def net_growth(p): return p.beta - p.gamma")
    results = run(write(SWEEP + 'store = "runs.zarr"'), tmp_path / "out", f"--out={tmp_path}/out", "--workers=1")
    assert list(results["study"]["sha256"]) == ["model.py", "beside_the_model.py"]
    assert hj.open_sweep(tmp_path / "runs.zarr").sizes["sample"] == 2000
    stored = pd.read_csv(tmp_path / "out/tables/sweep-summary.csv")
    np.testing.assert_allclose(stored["median"], alone["median"], rtol=1e-12)


@pytest.mark.parametrize(("error", "code"), [(KeyboardInterrupt, 130), (hj.InputError("no"), 2), (MemoryError, 1)])
def test_a_study_that_stops_writes_nothing(write, tmp_path, monkeypatch, error, code):
    def stop(study, table):
        raise error

    monkeypatch.setattr(simulate, "run", stop)
    assert main(["run", str(write('[time]\nend = 1\n[simulate]\noutputs = "I"')), "--out", str(tmp_path / "o")]) == code
    assert not (tmp_path / "o").exists()


def test_every_table_is_checked_before_any_runs(write, tmp_path, monkeypatch):
    monkeypatch.setattr(simulate, "run", pytest.fail)
    assert main(["run", str(write("[time]\nend = 1\n[simulate]\n[sweep]")), "--out", str(tmp_path / "out")]) == 2


def test_bad_input_exits_with_2_and_no_traceback(tmp_path):
    (tmp_path / "s.toml").write_text('[model]\nname = "three_stag"\n')
    command = [sys.executable, "-m", "hivjax", "run", str(tmp_path / "s.toml")]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, cwd=Path(hj.__file__).parents[1])
    assert done.returncode == 2
    assert done.stderr.endswith("s.toml: [model] name: no built-in model 'three_stag'; did you mean 'three_stage'?\n")
    assert "Traceback" not in done.stderr


def test_models(capsys):
    assert main(["models"]) == main(["models", "awareness"]) == 0
    text, model = capsys.readouterr().out, hj.models.get("awareness")
    assert all(word in text for word in (*hj.models.names(), *model.states, *model.parameters, "exponential", "λ₁"))
    assert main(["models", "awarness"]) == 2


def test_the_starter_runs_as_it_is_and_overwrites_nothing(tmp_path):
    folder = tmp_path / "first"
    assert main(["new", str(folder)]) == 0
    sections = run_analyses(read_study(folder / "study.toml"))
    assert sections["simulate"].result["R0"] == pytest.approx(0.4 / 0.38 * (1 + 0.04 * 0.25 / 0.03))
    assert not any(section.warnings for section in sections.values())

    text = (folder / "study.toml").read_text("utf-8")
    head, mark, optional = text.partition("# [sobol]")
    (folder / "study.toml").write_text(edited := head + ("\n" + mark + optional).replace("\n# ", "\n"), "utf-8")
    assert len(read_study(folder / "study.toml").tables) == 7
    assert main(["new", str(folder)]) == 2
    assert (folder / "study.toml").read_text("utf-8") == edited


def test_the_demo_is_a_valid_study():
    study = read_study(Path(__file__).parents[2] / "examples/needle_sharing.toml")
    assert study.tables["sweep"][1].n == 10**6
