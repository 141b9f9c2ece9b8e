import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hivjax as hj
from hivjax.engine.options import Options
from hivjax.runs.runner import Runner

TANK = hj.Model(
    lambda t, y, p: dict(x=p.inflow - p.leak.sum() * y.x),
    initial=lambda p: dict(x=p.inflow),
    parameters=dict(inflow=hj.Parameter(0.5, range=(0, 1)), leak=[0.1, 0.2]),
    outputs=dict(flow=lambda t, y, p: p.inflow),
)
PULSE = hj.schedule(TANK, {"inflow": hj.Step(20, 20.01, to=1.0)})
MIXED = hj.schedule(
    TANK,
    {"inflow": [hj.Ramp(2, 4, to=0.8), hj.Step(3, factor=0.5)], "leak[1]": hj.Table([1, 5, 6], factor=[2, 3, 0.5])},
)
TIMES, TIGHT = np.arange(11.0), dict(rtol=1e-10, atol=1e-12)


def test_courses_match_a_piecewise_scipy_solution():
    def rates(t, x, middle):
        inflow = np.interp(t, [2, 4], [0.5, 0.8]) * (0.5 if middle > 3 else 1)
        return inflow - (0.1 + 0.2 * (np.interp(t, [1, 5, 6], [2, 3, 0.5]) if middle > 1 else 1)) * x

    expected = [0.5]
    for span in itertools.pairwise(TIMES):
        expected.append(solve_ivp(rates, span, expected[-1:], args=(np.mean(span),), **TIGHT).y[0, -1])
    run = hj.simulate(MIXED, TIMES, **TIGHT)
    assert run.attrs["backend"] == "simd"
    np.testing.assert_allclose(run["x"], expected, rtol=1e-7)
    np.testing.assert_allclose(run["flow"][1:6], [0.5, 0.5, 0.325, 0.4, 0.4])


@pytest.mark.parametrize("backend", ["simd", "diffrax"])
def test_a_narrow_pulse_is_not_missed(backend):
    run = hj.simulate(PULSE, [0, 50], dict(inflow=0, leak=[0, 0]), backend=backend, solver="explicit")
    assert run["x"][-1] == pytest.approx(0.01, rel=1e-6)


def test_dates_and_levels_have_the_derivatives_of_finite_differences():
    point = {"inflow_start": 2, "inflow_to": 0.8, "inflow_2_start": 3, "leak_1_times[0]": 1, "leak_1_factor[1]": 3}
    runner = Runner.read(MIXED, [0, 7], point, ["x"], Options(**TIGHT))
    slopes = runner.derivatives(runner.inputs, list(point))[1]["x"][0, -1]
    steps = 1e-4 * np.vstack([np.eye(5), -np.eye(5)])
    moved = {key: value + steps[:, j] for j, (key, value) in enumerate(point.items())}
    up, down = runner.run(runner.varying(moved)).values["x"][:, -1].reshape(2, 5)
    np.testing.assert_allclose(slopes, (up - down) / 2e-4, rtol=1e-4)


def test_a_later_schedule_acts_on_top_and_starting_values_ignore_both():
    first = hj.schedule(TANK, {"inflow": hj.Table([0, 2], to=[0.2, 0.6], between="constant")})
    run = hj.simulate(hj.schedule(first, {"inflow": hj.Step(3, to=0.9)}), [0, 1, 2, 3])
    np.testing.assert_allclose(run["flow"], [0.2, 0.2, 0.6, 0.9])
    assert run["x"][0] == pytest.approx(0.5)


def test_a_space_around_the_defaults_varies_levels_but_not_dates():
    space = hj.Space.around(MIXED.replace(parameters=dict(inflow_end=5)), 0.1)
    assert list(space) == ["inflow", "inflow_to", "inflow_2_factor"]


def test_a_course_reads_as_it_was_written():
    assert repr(hj.Step(5, to=1)) == "Step(start=5.0, to=1.0)" and len(repr(hj.Table(range(99), to=range(99)))) < 120


CAPPED = TANK.replace(constraints={"cap": lambda p: 0.7 - p.inflow})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.schedule(TANK, {"inflw": hj.Step(1, to=1)}), "did you mean 'inflow'"),
        (lambda: hj.schedule(TANK, {"inflow": hj.Step(1, to=1.2)}), "allowed range"),
        (lambda: hj.schedule(TANK, {"inflow": hj.Table([1, 2], factor=[1, 3])}), r"within \[0, 1\]"),
        (lambda: hj.schedule(TANK, {"inflow": [hj.Step(1, to=1), hj.Step(2, 3, factor=1.5)]}), "within"),
        (lambda: hj.schedule(CAPPED, {"inflow": hj.Step(1, 2, to=0.8)}), "'cap'"),
        (lambda: hj.simulate(PULSE.replace(constraints=CAPPED.constraints), TIMES), "'cap'"),
        (lambda: PULSE.replace(rates=TANK.rates), "new rates would lose"),
        (lambda: PULSE.replace(jumps=lambda p: [3.0]), "new jumps would lose"),
        (lambda: hj.schedule(TANK, {"initial.x": hj.Step(1, to=1)}), "cannot follow"),
        (lambda: hj.schedule(TANK, {"inflow": 0.3}), "hj.Step"),
        (lambda: hj.Table([1, 3, 2], to=[1, 1, 1]), "must increase"),
        (lambda: hj.Table([1, 2], to=[1]), "as many levels"),
        (lambda: hj.Ramp(3, 2, to=1), "must increase"),
        (lambda: hj.Step(np.nan, to=1), "finite"),
        (lambda: hj.Step(1), "either"),
        (lambda: hj.simulate(PULSE, TIMES, {"inflow_start": [1, 30]}), "inflow_start ≤ inflow_end"),
        (lambda: hj.sweep(PULSE, hj.Space({"inflow_start": (1, 30)}), n=8, times=TIMES), "inflow_start ≤ inflow_end"),
        (lambda: hj.simulate(PULSE, TIMES, {"inflow_to": [0.5, 1.5]}), "allowed range"),
    ],
)
def test_bad_schedules_are_refused(call, message):
    with pytest.raises(hj.InputError, match=message):
        call()


def test_an_output_added_later_sees_the_schedule_once():
    halved = hj.schedule(TANK, {"inflow": hj.Step(5, factor=0.5)})
    outputs = dict(direct=lambda t, y, p: p.inflow, through=lambda t, y, p: halved.outputs["flow"](t, y, p))
    model = hj.schedule(halved.replace(outputs=outputs), {"inflow": hj.Step(7, factor=0.2)})
    result = hj.simulate(model, [0, 6, 8])
    for name in ("flow", "direct", "through"):
        np.testing.assert_allclose(result[name], [0.5, 0.25, 0.05])
