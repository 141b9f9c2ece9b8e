"""Events, against closed forms, by every route."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from routes import ROUTES, run_and_slopes

import hivjax as hj

TIMES = np.array([0, 2, 3, 5, 10.0])
MODEL = hj.Model(
    lambda t, y, p: dict(S=-p.loss * y.S, I=p.growth * y.I),
    initial=dict(S=100.0, I=1.0),
    parameters=dict(loss=0.1, growth=0.5, day=3.0, dose=30.0, limit=8.0),
    events=dict(
        campaign=hj.Event(lambda t, y, p: dict(S=y.S + p.dose), at=lambda p: [p.day]),
        alarm=hj.Event(lambda t, y, p: dict(I=y.I - 6), when=lambda t, y, p: y.I - p.limit),
    ),
)
POINT = dict(MODEL.parameters)


def closed_form(p, t=TIMES):
    S = 100 * jnp.exp(-p["loss"] * t) + jnp.where(t >= p["day"], p["dose"] * jnp.exp(-p["loss"] * (t - p["day"])), 0)
    first, period = jnp.log(p["limit"]) / p["growth"], jnp.log(p["limit"] / (p["limit"] - 6)) / p["growth"]
    return dict(
        S=S,
        I=jnp.where(
            t < first, jnp.exp(p["growth"] * t), (p["limit"] - 6) * jnp.exp(p["growth"] * ((t - first) % period))
        ),
    )


@pytest.mark.parametrize(("backend", "solver"), ROUTES)
def test_values_and_derivatives(backend, solver):
    run = hj.simulate(MODEL, TIMES, backend=backend, solver=solver)
    values, slopes = run_and_slopes(MODEL, TIMES, list(POINT), backend=backend, solver=solver)
    for name, exact in closed_form(POINT).items():
        np.testing.assert_allclose([run[name], values[name]], [exact, exact], rtol=1e-5)
        expected = jax.jacfwd(closed_form)(POINT)[name]
        np.testing.assert_allclose(slopes[name].T, [expected[key] for key in POINT], rtol=3e-5, atol=1e-8)


def test_reverse_mode():
    def total(values):
        return (values["S"] + values["I"] * TIMES).sum()

    found = jax.jit(jax.grad(lambda p: total(hj.solve(MODEL, TIMES, p, solver="explicit", max_steps=128))))(POINT)
    expected = jax.grad(lambda p: total(closed_form(p)))(POINT)
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), rtol=3e-5)


@pytest.mark.parametrize("backend", ["simd", "diffrax"])
def test_dates_at_the_ends_outside_and_together(backend):
    model = hj.Model(
        lambda t, y, p: dict(x=0.0),
        initial=dict(x=1.0),
        events=dict(
            add=hj.Event(lambda t, y, p: dict(x=y.x + t), at=[2003, 1999, 2001, 2000, 2001, 2004]),
            double=hj.Event(lambda t, y, p: dict(x=2 * y.x), when=lambda t, y, p: t - 2001),
        ),
    )
    times = np.linspace(2000, 2003, 301)
    expected = np.select([times < 2001, times < 2003], [2001, 8004], 10_007)
    np.testing.assert_allclose(hj.simulate(model, times, backend=backend).x, expected, rtol=1e-14)
    assert hj.simulate(model, [2000], {"initial.time": 2000}, backend=backend).x == 2001


def test_tied_events_have_their_own_derivatives():
    model = hj.Model(
        lambda t, y, p: dict(a=0.0, b=0.0, area=y.a + 3 * y.b + 5 * (t > p.rise)),
        initial=dict(a=0.0, b=0.0, area=0.0),
        parameters=dict(first=4.0, second=4.0, rise=4.0),
        events=dict(
            a=hj.Event(lambda t, y, p: dict(a=1.0), at=lambda p: p.first),
            b=hj.Event(lambda t, y, p: dict(b=1.0), at=lambda p: [p.second]),
        ),
    )
    values, slopes = run_and_slopes(model, [0, 4, 10], ["first", "second", "rise"])
    assert values["a"][1] == values["b"][1] == 1
    np.testing.assert_allclose(slopes["area"][-1], [-1, -3, -5], rtol=1e-9)


def test_an_event_sets_off_another_and_a_response_ends_after_a_delay():
    model = hj.Model(
        lambda t, y, p: dict(I=0.0, since=0.0, days=1.0 * (t < y.since + p.length)),
        initial=dict(I=0.0, since=-100.0, days=0.0),
        parameters=dict(day=2.0, length=3.0),
        events=dict(
            response=hj.Event(lambda t, y, p: dict(since=t), when=lambda t, y, p: y.I > 5),
            outbreak=hj.Event(lambda t, y, p: dict(I=10.0), at=lambda p: p.day),
        ),
    )
    values, slopes = run_and_slopes(model, [0, 4, 10], ["day", "length"])
    np.testing.assert_allclose(values["days"], [0, 2, 3], atol=1e-9)
    np.testing.assert_allclose(slopes["days"][1:], [[-1, 0], [0, 1]], atol=1e-9)


@pytest.mark.parametrize(("when", "count"), [(lambda t, y, p: t > 5, 1), (lambda t, y, p: t % 2 - 1, 5)])
def test_a_condition_on_time_alone(when, count):
    counted = hj.Event(lambda t, y, p: dict(n=y.n + 1), when=when)
    model = hj.Model(lambda t, y, p: dict(n=0.0), initial=dict(n=0.0), events=dict(tick=counted))
    assert hj.simulate(model, [0, 10]).n[-1] == count


def test_a_condition_that_settles_at_zero_lets_the_run_end():
    peak = hj.Event(lambda t, y, p: dict(top=jnp.maximum(y.top, y.I)), when=lambda t, y, p: y.I * (0.12 - 0.5 * y.S))
    model = hj.Model(
        lambda t, y, p: dict(S=0.02 * (1 - y.S) - 0.5 * y.S * y.I, I=0.5 * y.S * y.I - 0.12 * y.I, top=0.0),
        initial=dict(S=1.0, I=1e-3, top=0.0),
        events=dict(peak=peak),
    )
    highest = hj.simulate(model, np.linspace(0, 50, 5001)).I.max()
    assert hj.simulate(model, [0, 3000]).top[-1] == pytest.approx(float(highest), rel=1e-5)


def test_a_condition_fires_only_as_it_rises():
    counted = hj.Event(lambda t, y, p: dict(n=y.n + 1), when=lambda t, y, p: jnp.cos(2 * np.pi * t) - 0.99)
    model = hj.Model(lambda t, y, p: dict(n=0.0), initial=dict(n=0.0), events=dict(peak=counted))
    assert hj.simulate(model, [0, 0.9, 1, 200.5]).n.values.tolist() == [0, 0, 1, 200]


@pytest.mark.parametrize("backend", ["simd", "diffrax"])
def test_chatter_ends_with_a_status(backend):
    bounce = hj.Event(lambda t, y, p: dict(v=-p.kept * y.v), when=lambda t, y, p: -y.height)
    ball = hj.Model(
        lambda t, y, p: dict(height=y.v, v=-2.0),
        initial=dict(height=1.0, v=0.0),
        parameters=dict(kept=1.0),
        events=dict(bounce=bounce),
    )
    with pytest.warns(hj.ResultWarning, match="4 with status 5, chatter"):
        runs = hj.simulate(ball, [0, 29.5], dict(kept=[1, 0.9, 0.5, 0.1, 0.01]), backend=backend)
    assert runs.status.values.tolist() == [0, 5, 5, 5, 5] and runs.height[0, -1] == pytest.approx(0.75, rel=1e-5)


@pytest.mark.parametrize("below", [0, 1e-12, 1e-9])
def test_a_reset_to_the_threshold_chatters(below):
    cap = hj.Event(lambda t, y, p: dict(I=p.limit - below), when=lambda t, y, p: y.I - p.limit)
    with pytest.warns(hj.ResultWarning, match="chatter"):
        assert hj.simulate(MODEL.replace(events=dict(alarm=cap)), TIMES).status == 5


def test_events_that_set_each_other_off_for_ever():
    up = hj.Event(lambda t, y, p: dict(x=-1.0), when=lambda t, y, p: y.x - 0.5)
    down = hj.Event(lambda t, y, p: dict(x=1.0), when=lambda t, y, p: -0.5 - y.x)
    model = hj.Model(lambda t, y, p: dict(x=1.0), initial=dict(x=0.0), events=dict(up=up, down=down))
    with pytest.warns(hj.ResultWarning, match="chatter"):
        assert hj.simulate(model, [0, 1]).status == 5


def test_a_reset_sees_schedules():
    model = hj.schedule(MODEL, dict(dose=hj.Step(3, factor=2)))
    assert hj.simulate(model, TIMES).S[-1] == pytest.approx(
        float(closed_form(POINT | dict(dose=60))["S"][-1]), rel=1e-6
    )


def test_sweeps_and_stores(tmp_path):
    space, store = dict(day=(0, 12), limit=(7, 20)), tmp_path / "runs.zarr"
    runs = hj.sweep(MODEL, space, n=200, times=TIMES, store=store)
    exact = closed_form(POINT | {key: runs[key].values[:, None] for key in space})
    for name in exact:
        np.testing.assert_allclose(runs[name], exact[name], rtol=2e-5)
    assert runs.backend == "simd"
    alone = hj.simulate(MODEL, TIMES, {key: runs[key].values[17] for key in space})
    assert (runs.I[17] == alone.I).all()
    moved = MODEL.replace(events=dict(campaign=hj.Event(MODEL.events["campaign"].reset, at=4)))
    with pytest.raises(hj.InputError, match="events"):
        hj.sweep(moved, space, n=200, times=TIMES, store=store)


def test_a_fit_finds_a_date_and_a_threshold():
    total = MODEL.replace(rates=lambda t, y, p: dict(MODEL.rates(t, y, p), both=y.S + 20 * y.I), initial=dict(both=0.0))
    times = np.linspace(0, 8, 17)
    data = pd.Series(hj.simulate(total, times, dict(day=2.2, limit=9.0), rtol=1e-10).both, times)
    fit = hj.calibrate(total, dict(both=data), dict(day=(1, 5), limit=(7, 12)), loss="sse", starts=8)
    assert fit.best == pytest.approx(dict(day=2.2, limit=9.0), rel=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hj.Event(lambda t, y, p: {}), "either at="),
        (lambda: hj.Event(dict(S=1), at=1), "function of"),
        (lambda: hj.Event(lambda t, y, p: {}, at=[np.nan]), "finite times"),
        (lambda: MODEL.replace(events=dict(a=lambda t, y, p: {})), "must be an hj.Event"),
        (lambda: MODEL.replace(events=dict(a=hj.Event(lambda t, y, p: dict(s=1), at=1))), "did you mean 'S'"),
        (
            lambda: MODEL.replace(events=dict(a=hj.Event(lambda t, y, p: {}, when=lambda t, y, p: jnp.ones(2)))),
            "one number",
        ),
    ],
)
def test_bad_events_are_refused(make, message):
    with pytest.raises(hj.InputError, match=message):
        make()
