"""Every route gives the same R0 and the same trajectory, for a model in which the start time matters."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import hivjax as hj
from hivjax.study.running import run_study

SOURCE = """
import hivjax as hj
def new(t, y, p):
    return dict(I=p.b * (1 + p["initial.time"] / 1000) * y.I * (1 - y.I))
def cost(p):
    return -p.b
model = hj.Model(
    lambda t, y, p: dict(I=new(t, y, p)["I"] - 0.5 * y.I),
    initial=lambda p: dict(I=0.01 + p["initial.time"] / 1e5),
    parameters=dict(b=0.4, idle=1.0),
    infected=["I"],
    new_infections=new,
    constraints={"starts late": lambda p: p["initial.time"] - 1000},
)
"""
exec(SOURCE, names := {})
MODEL, COST = names["model"], names["cost"]
TIMES, START, R0, ENDEMIC = [2000.0, 2005.0], {"initial.time": 2000}, 2.4, 1 - 1 / 2.4
FINAL = ENDEMIC / (1 + (ENDEMIC / 0.03 - 1) * np.exp(-0.7 * 5))
IDLE, BOTH = dict(idle=(0, 1)), ["I", "R0"]


def last(run, **where):
    return float(np.mean(run["I"].sel(time=2005, **where))), float(np.mean(run["R0"].sel(**where)))


def traced():
    run = jax.jit(lambda b: hj.solve(MODEL, TIMES, dict(b=b), outputs=BOTH))(0.4)
    return run["I"][-1], run["R0"]


def fitted():
    fit = hj.calibrate(MODEL, dict(I=pd.Series([0.03, FINAL], TIMES)), dict(b=(0.1, 1)), loss="sse", starts=2)
    return last(hj.simulate(MODEL, TIMES, fit.parameters, outputs=BOTH))


BASELINE = dict(scenario="baseline", statistic="estimate")
ROUTES = dict(
    simulate=lambda: last(hj.simulate(MODEL, TIMES, outputs=BOTH)),
    solve=lambda: [np.ravel(hj.solve(MODEL, TIMES, outputs=BOTH)[name])[-1] for name in BOTH],
    traced=traced,
    sweep=lambda: last(hj.sweep(MODEL, IDLE, n=4, times=TIMES, outputs=BOTH)),
    summarise=lambda: last(hj.summarise(MODEL, IDLE, n=4, times=TIMES, outputs=BOTH), statistic="mean"),
    fit=fitted,
    scenarios=lambda: last(hj.compare_scenarios(MODEL, dict(a=dict(b=0.1)), times=TIMES, space=IDLE, n=4), **BASELINE),
    best_mix=lambda: last(hj.best_mix(MODEL, dict(b=(0.1, 0.4)), COST, budget=0, times=TIMES).comparison, **BASELINE),
)


@pytest.mark.parametrize("route", ROUTES)
def test_runs(route):
    assert ROUTES[route]() == pytest.approx((FINAL, R0), rel=1e-5)


def test_what_is_built_on_r0():
    assert hj.r0(MODEL, START) == hj.next_generation(MODEL, START).R0 == pytest.approx(R0)
    assert hj.equilibria(MODEL, START).I.max() == pytest.approx(ENDEMIC)
    assert hj.threshold(MODEL, "b", START, bounds=(0.01, 1)) == pytest.approx(0.4 / R0)
    assert hj.cheapest_mix(MODEL, dict(b=(0.01, 0.4)), COST, times=TIMES).best["b"] == pytest.approx(0.4 / R0)
    slopes = hj.morris(MODEL, dict(b=(0, 1), **IDLE), n=16, times=TIMES, outputs=["R0"]).R0
    assert slopes.sel(statistic="mu", parameter="b") == pytest.approx(R0 / 0.4)
    settled = hj.check_convergence(MODEL, dict(I=(0.1, 0.9)), parameters=START, n=8, end=100)
    assert settled.converged.all()


def test_the_tables_of_a_study(tmp_path):
    (tmp_path / "model.py").write_text(SOURCE)
    (tmp_path / "study.toml").write_text("""
        model.file = "model.py"
        time = { start = 2000, end = 2005 }
        simulate.outputs = ["I", "R0"]
        next_generation = {}
        equilibria = {}
        threshold = { name = "b", bounds = [0.01, 1] }
        cheapest_mix = { levers.b = [0.01, 0.4], cost = "model.py:cost", frontier = false }
    """)
    run_study(tmp_path / "study.toml", tmp_path / "out")
    analyses = json.loads((tmp_path / "out/results.json").read_text("utf-8"))["analyses"]
    found = {name: analysis["results"] for name, analysis in analyses.items()}
    run = found["simulate"]["run"]["data_vars"]
    assert (run["I"]["data"][-1], run["R0"]["data"]) == pytest.approx((FINAL, R0), rel=1e-5)
    assert found["next_generation"]["R0"] == pytest.approx(R0)
    assert max(found["equilibria"]["equilibria"]["data_vars"]["I"]["data"]) == pytest.approx(ENDEMIC)
    assert found["threshold"]["thresholds"]["b"]["threshold"] == pytest.approx(0.4 / R0)
    assert found["cheapest_mix"]["best"]["b"] == pytest.approx(0.4 / R0)
