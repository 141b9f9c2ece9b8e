"""Any text gives a study or an InputError. STUDY_EXAMPLES sets how many are tried for each table."""

import copy
import json
import os

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import hivjax as hj
from hivjax.study import analyses
from hivjax.study.reading import read_study

EXAMPLES = int(os.environ.get("STUDY_EXAMPLES", "20"))
QUICK = settings(derandomize=True, deadline=None, suppress_health_check=list(HealthCheck), database=None)

FILES = {
    "x.py": "def f(p): return 1 + p.flushing\ndef v(t, y, p): return y.infected\n",
    "x.csv": "time,value\n0,0.1\n1,0.2\n2,0.3\n",
}
STEP = dict(kind="step", start=1, to=0.2)
REGION = dict(infected=[0, 1], needles=[0, 1])
MIX = dict(levers=dict(flushing=[0.1, 0.3]), cost="x.py:f")
SHARED = dict(model=dict(name="kaplan"), time=dict(end=2), vary=dict(flushing=[0.1, 0.3], sharing_rate="10%"))
# A valid form of every table, so that one change to it gets past the schema to the checks behind.
VALID = {
    "model": dict(name="kaplan", options={}, set=dict(flushing=0.2), schedule=dict(flushing=STEP)),
    "time": dict(start=0, end=2, step=1),
    "vary": {
        "all": "5%",
        "except": ["sharing_rate"],
        "flushing": dict(distribution="beta", a=2, b=3, truncate=[0.1, 0.9]),
        "initial.infected": [0.1, 0.2],
        "correlations": [["flushing", "initial.infected", 0.5]],
        "constraints": ["flushing < 1"],
        "groups": dict(a=["flushing"]),
    },
    **{name: {} for name in ("simulate", "elasticities", "prcc", "morris", "efast", "dgsm", "next_generation")},
    "equilibria": {},
    "sweep": dict(outputs=["infected"], quantiles=[0.1], thresholds=dict(infected=[0.5])),
    "sobol": dict(n=64, groups=dict(a=["flushing"])),
    "threshold": dict(name="flushing", bounds=[0, 1]),
    "r0_grid": dict(space=dict(flushing=[0, 1], sharing_rate=[0, 1])),
    "bifurcation": dict(name="flushing", bounds=[0, 1]),
    "phase_portrait": dict(x="infected", y="needles", region=REGION),
    "check_convergence": dict(region=REGION, equilibrium=dict(infected=0, needles=0)),
    "check_lyapunov": dict(region=REGION, function="x.py:v"),
    "calibrate": dict(
        data=dict(infected=dict(file="x.csv", loss="normal", scale=1.0, value="value")),
        space=dict(flushing=[0.1, 0.3]),
        profiles=["flushing"],
    ),
    "compare_scenarios": dict(scenarios=dict(a=dict(flushing=STEP), b=dict(flushing=0.5))),
    "cheapest_mix": MIX,
    "best_mix": MIX | dict(budget=2, frontier=[1.1, 1.2]),
}
FURTHER_KEYS = dict(model=["file"], time=["values"], vary=["file", "initial"])

VOCABULARY = """sharing_rate flushing initial initial.infected initial.time infected R0 endemic.infected distribution
    beta normal a b low high mean sd truncate 25% kaplan x.py:f x.py:v x.csv . flushing<1 flushing[0] name self kind
    table ramp times factor end"""
WORDS = st.sampled_from(VOCABULARY.split()) | st.text(max_size=4)
NUMBERS = st.integers(-2, 3) | st.floats(0, 1) | st.integers() | st.floats()
VALUES = st.recursive(
    WORDS | st.booleans() | NUMBERS | st.dates(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=6,
)


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{toml(key)} = {toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | int) else str(value)


def text_of(study):
    return "\n".join(f"{toml(name)} = {toml(table)}" for name, table in study.items())


def study_with(name):
    run = dict(sweep=dict(outputs=["infected"])) if name in SHARED else {}
    return copy.deepcopy(SHARED | run | {name: VALID[name]})


def places(table):
    """Every value within a table or a list, as its container and its key."""
    for key, value in table.items() if isinstance(table, dict) else enumerate(table):
        yield table, key
        if isinstance(value, dict | list):
            yield from places(value)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    for name, text in FILES.items():
        (folder / name).write_text(text)
    return folder / "study.toml"


def reads_or_refuses(path, text):
    path.write_text(text, encoding="utf-8", errors="replace")
    try:
        assert read_study(path).tables
    except hj.InputError as error:
        assert str(error).startswith(str(path))


@pytest.mark.parametrize("name", [*SHARED, *analyses.names()])
def test_any_value_of_any_key(path, name):
    path.write_text(text_of(study_with(name)))
    assert read_study(path).tables
    keys = FURTHER_KEYS.get(name) or list(analyses.load(name).Schema.model_fields)

    @settings(QUICK, max_examples=EXAMPLES)
    @given(st.data())
    def change(data):
        study = study_with(name)
        for _ in range(data.draw(st.integers(1, 2))):
            holder, key = data.draw(st.sampled_from([*places(study[name]), *((study[name], key) for key in keys)]))
            holder[key] = data.draw(NUMBERS | st.lists(NUMBERS, max_size=2) | WORDS | VALUES)
        reads_or_refuses(path, text_of(study))

    change()


@settings(QUICK, max_examples=2 * EXAMPLES)
@given(st.sampled_from([*VALID, "title", "description", "seed", "format_version"]), VALUES)
def test_any_value_in_place_of_a_table(path, name, value):
    reads_or_refuses(path, text_of(study_with("sweep") | {name: value}))


@settings(QUICK, max_examples=10 * EXAMPLES)
@given(st.integers(0, 200), st.integers(0, 5), st.text("[]{}=\"'.,\n\\#%-e019 a\0é", max_size=5))
def test_any_slip_of_the_keyboard(path, place, lost, typed):
    text = text_of(study_with("sweep"))
    reads_or_refuses(path, text[:place] + typed + text[place + lost :])
