from pathlib import Path

import numpy as np
import pytest

import hivjax as hj
from hivjax.plots import interventions as plots
from hivjax.study.reading import read_study
from hivjax.study.running import run_analyses

EXAMPLE = Path(__file__).parents[2] / "examples" / "interventions.toml"


def test_the_example_states_an_answer_that_meets_its_goal():
    study = read_study(EXAMPLE)
    scenarios = {"all three": study.tables["compare_scenarios"][1].scenarios["all three"]}
    smaller = dict(best_mix=dict(n=16, starts=1, frontier=[30.0]), compare_scenarios=dict(scenarios=scenarios))
    for name, changes in smaller.items():
        study.tables[name] = (name, study.tables[name][1].model_copy(update=changes))
    sections = run_analyses(study)
    mix, (finding,) = sections["cheapest_mix"].result, sections["cheapest_mix"].findings
    assert finding.startswith("The cheapest way to bring R0 under 1") and "illustrative units" in finding
    draws = hj.latin_hypercube(study.space, 10_000)
    assert np.mean(np.asarray(hj.r0(study.model, {**draws, **mix.best})) < 1) >= 0.95
    assert sections["best_mix"].result.cost <= 30
    assert "“all three” averts" in sections["compare_scenarios"].findings[0]


def write(folder, course):
    path = folder / "study.toml"
    path.write_text(f'[model]\nname = "kaplan"\nschedule.flushing = {course}\n[time]\nend = 9\nstep = 1\n[simulate]')
    return path


def test_a_study_schedules_its_model(tmp_path):
    study = read_study(write(tmp_path, '{ kind = "step", start = 5, to = 0.5 }'))
    assert set(plots.schedules(study.model, study.times).axes[0].lines[0].get_ydata()) == {0.25, 0.5}


@pytest.mark.parametrize(
    ("course", "message"),
    [("0.5", "expected a schedule"), ("{ start = 5 }", "kind"), ('{ kind = "step", strat = 5 }', "mean 'start'")],
)
def test_a_bad_schedule_names_its_key(tmp_path, course, message):
    with pytest.raises(hj.InputError, match=f"flushing.*{message}"):
        read_study(write(tmp_path, course))
