"""Switches that no `jumps` lists, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from routes import ROUTES, run_and_slopes
from scipy.integrate import quad

import hivjax as hj
from hivjax.engine.binding import engine_inputs, problem_for
from hivjax.model.inputs import read_inputs

DATES, LEVELS = np.array([0, 3, 3.001, 3.002, 7, 10.0]), np.array([0, 0, 900, 0, 0, 1.0])

# Each rate of time, for p.a = 4, with its integral from 0 to 10 and the integral's derivative by p.a.
IN_TIME = {
    "pulse": (lambda t, p: jnp.where((t >= p.a) & (t < 4.001), 1e3, 0.0), 1, -1e3),
    "moving pulse": (lambda t, p: jnp.where(abs(t - p.a) < 1e-3, t, 0.0), 8e-3, 2e-3),
    "floor": (lambda t, p: jnp.floor(t / p.a), 8, -3),
    "ceil": (lambda t, p: jnp.ceil(t / p.a), 18, -3),
    "round": (lambda t, p: jnp.round(t / (p.a + 1)), 10, -2),
    "yearly": (lambda t, p: jnp.where(t % 1 < p.a / 4000, 100.0, 0.0), 1, 0.25),
    "period": (lambda t, p: 1.0 * ((t - 20.5) % p.a < 1), 3, 0),
    "quotient": (lambda t, p: t // p.a, 8, -3),
    "sign": (lambda t, p: jnp.sign(t - p.a), 2, -2),
    "index": (lambda t, p: jnp.array([1.0, 5.0, 2.0])[(t / p.a).astype(int)], 28, 2),
    "search": (lambda t, p: LEVELS[:3].sum() * (jnp.searchsorted(DATES + p.a, t) == 2), 0.9, 0),
    "table": (lambda t, p: jnp.interp(t, DATES * p.a / 4, LEVELS), 2.4, (2.4 - 10) / 4),
    "nearest": (lambda t, p: jnp.argmin(abs(t - jnp.array([0, p.a, 9]))) * 1.0, 11.5, -1),
    "cond": (lambda t, p: jax.lax.cond(t > 1, lambda: jnp.where(t > p.a, 1.0, 0.0), lambda: 2.0), 8, -1),
    "season": (
        lambda t, p: 1.0 * (jnp.sin(2 * np.pi * t) > np.cos(1e-2) * p.a / 4),
        0.1 / np.pi,
        -2.5 / np.pi / np.tan(1e-2),
    ),
    "calendar": (lambda t, p: 1.0 * (t + 1990 >= 1990 + p.a), 6, -1),
    "bell": (lambda t, p: jnp.exp(-(((t - p.a) / 1e-3) ** 2)) * p.a, 4e-3 * np.sqrt(np.pi), 1e-3 * np.sqrt(np.pi)),
    "two edges": (lambda t, p: jnp.tanh((t - p.a) * 1e3) - jnp.tanh((t - 4.02) * 1e3), 0.04, -2),
    "product": (lambda t, p: 1.0 * ((t - p.a) * (t - 4.05) < 0), 0.05, -1),
    "bin": (lambda t, p: 1.0 * jnp.digitize(t - p.a, jnp.array([0.0, 50.0])), 6, -1),
    "rank": (lambda t, p: 1.0 * jnp.argsort(jnp.array([p.a, t, -1]))[-1], 6, -1),
    "clipped": (
        lambda t, p: jnp.maximum(
            0, 0.6 * jnp.sin(2 * np.pi * t) + 0.8 * jnp.cos(2 * np.pi * t) - np.cos(0.1) * p.a / 4
        ),
        10 * (np.sin(0.1) - 0.1 * np.cos(0.1)) / np.pi,
        -np.cos(0.1) / 4 / np.pi,
    ),
    "tent": (lambda t, p: jnp.maximum(0, 1 - abs(t - 5) * 100 / p.a), 0.04, 0.01),
}


@pytest.mark.parametrize("name", IN_TIME)
def test_a_switch_in_time_is_found(name):
    rate, total, slope = IN_TIME[name]
    model = hj.Model(lambda t, y, p: dict(x=rate(t, p)), initial=dict(x=0.0), parameters=dict(a=4.0))
    run = hj.simulate(model, [0, 10])
    assert run.backend == "simd" and run.x[-1] == pytest.approx(total, rel=1e-5)
    assert run_and_slopes(model, [0, 10], ["a"])[1]["x"][-1, 0] == pytest.approx(slope, rel=2e-4, abs=1e-5)


@pytest.mark.parametrize(("backend", "solver"), ROUTES[1:])
def test_switches_in_time_together(backend, solver):
    names = ["pulse", "floor", "yearly", "table", "season", "bell"]
    model = hj.Model(
        lambda t, y, p: {name: IN_TIME[name][0](t, p) for name in names},
        initial=dict.fromkeys(names, 0.0),
        parameters=dict(a=4.0),
    )
    run = hj.simulate(model, [0, 10], backend=backend, solver=solver)
    _, slopes = run_and_slopes(model, [0, 10], ["a"], backend=backend, solver=solver)
    for name in names:
        assert run[name][-1] == pytest.approx(IN_TIME[name][1], rel=1e-5)
        assert slopes[name][-1, 0] == pytest.approx(IN_TIME[name][2], rel=2e-4)


@pytest.mark.parametrize(
    "rate",
    [
        lambda t: jnp.cos(np.pi * t) ** 2000,
        lambda t: jnp.exp(300 * (jnp.sin(2 * np.pi * t + 1) - 1)),
        lambda t: jnp.exp(-(t * t - 14 * t + 49) * 200),
        lambda t: 1 / (1 + ((t - 6.3) * 300) ** 4),
        lambda t: jnp.exp(-((jnp.log(t + 1e-9) - 2) ** 2) * 5e6),
    ],
    ids=["power of a wave", "von Mises", "expanded square", "flat top", "log-normal"],
)
def test_a_smooth_pulse_is_not_missed(rate):
    model = hj.Model(lambda t, y, p: dict(x=rate(t)), initial=dict(x=0.0))
    grid = np.linspace(0, 10, 400_001)
    assert hj.simulate(model, [0, 10]).x[-1] == pytest.approx(np.trapezoid(rate(grid), grid), rel=2e-5)


def test_a_pulse_at_an_age_is_not_missed():
    model = hj.Model(
        lambda t, y, p: dict(x=jnp.exp(-(((y.age - 25) / 0.01) ** 2)), age=1.0), initial=dict(x=0.0, age=0.0)
    )
    assert hj.simulate(model, [0, 60]).x[-1] == pytest.approx(0.01 * np.sqrt(np.pi), rel=1e-5)


def test_no_step_spans_whole_seasons():
    model = hj.Model(
        lambda t, y, p: dict(x=1 + jnp.sin(2 * np.pi * (t - p.phase))), initial=dict(x=0.0), parameters=dict(phase=0.0)
    )
    np.testing.assert_allclose(
        hj.simulate(model, [0, 400], dict(phase=np.linspace(0, 1, 2000))).x[:, -1], 400, rtol=2e-5
    )


def test_a_steep_sigmoid_has_a_jacobian():
    model = hj.Model(lambda t, y, p: dict(x=jax.nn.sigmoid((t - 30) * 500)), initial=dict(x=0.0))
    assert hj.simulate(model, [0, 40], solver="rosenbrock").x[-1] == pytest.approx(10, rel=1e-6)


def growth(t, y, p):
    return dict(I=jnp.where(p.limit > y.I, p.rate, 0.1) * y.I)


GROWTH = hj.Model(growth, initial=dict(I=1.0), parameters=dict(rate=0.5, limit=20.0))


def grown(p):
    return p[1] * jnp.exp(0.1 * (10 - jnp.log(p[1] / p[2]) / p[0]))


@pytest.mark.parametrize(("backend", "solver"), ROUTES)
def test_a_threshold_on_a_state_moves_with_the_parameters(backend, solver):
    values, slopes = run_and_slopes(GROWTH, [0, 10], ["rate", "limit", "initial.I"], backend=backend, solver=solver)
    point = jnp.array([0.5, 20, 1])
    assert values["I"][-1] == pytest.approx(float(grown(point)), rel=2e-6)
    np.testing.assert_allclose(slopes["I"][-1], jax.grad(grown)(point), rtol=2e-5)


def test_solve_has_first_and_second_derivatives_across_a_threshold():
    def last(p):
        given = {"rate": p[0], "limit": p[1], "initial.I": p[2]}
        return hj.solve(GROWTH, [0, 10], given, solver="explicit", max_steps=128, rtol=1e-8)["I"][-1]

    point = jnp.array([0.5, 20, 1])
    second, first = jax.jit(jax.jacfwd(lambda p: (jax.grad(last)(p),) * 2, has_aux=True))(point)
    np.testing.assert_allclose(first, jax.grad(grown)(point), rtol=1e-6)
    np.testing.assert_allclose(second, jax.hessian(grown)(point), rtol=1e-5)


def test_groups_that_cross_together_keep_their_own_derivatives():
    model = GROWTH.replace(initial=dict(I=np.ones(3)), parameters=dict(rate=hj.Parameter([0.5] * 3)))
    _, slopes = run_and_slopes(model, [0, 10], ["rate[0]", "rate[2]", "limit"])
    by_rate, by_limit, _ = jax.grad(grown)(jnp.array([0.5, 20, 1]))
    expected = [[by_rate, 0, by_limit], [0, 0, by_limit], [0, by_rate, by_limit]]
    np.testing.assert_allclose(slopes["I"][-1], expected, rtol=2e-5, atol=1e-6)


def test_one_threshold_written_in_two_ways_is_one_switch():
    def rates(t, y, p):
        return dict(I=(jnp.where(p.limit > y.I, p.rate, 0) + jnp.where(jnp.log(y.I / p.limit) >= 0, 0.1, 0)) * y.I)

    _, slopes = run_and_slopes(GROWTH.replace(rates=rates), [0, 10], ["rate", "limit", "initial.I"])
    np.testing.assert_allclose(slopes["I"][-1], jax.grad(grown)(jnp.array([0.5, 20, 1])), rtol=2e-5)


def test_levels_of_a_state():
    model = hj.Model(
        lambda t, y, p: dict(x=p.speed * (1 + jnp.floor(y.x)), odd=1.0 * (y.x % 2 >= 1)),
        initial=dict(x=0.0, odd=0.0),
        parameters=dict(speed=1.0),
    )
    values, slopes = run_and_slopes(model, [0, 2.2], ["speed"])
    assert values["x"][-1] == pytest.approx(4 + 5 * (2.2 - 25 / 12)) and values["odd"][-1] == pytest.approx(0.75)
    assert slopes["x"][-1, 0] == pytest.approx(11, rel=1e-5) and slopes["odd"][-1, 0] == pytest.approx(-0.75, rel=1e-5)


def test_a_threshold_that_is_only_grazed():
    model = hj.Model(
        lambda t, y, p: dict(x=2 * (5.3 - t), above=1.0 * (y.x > 5.3**2 - p.depth)),
        initial=dict(x=0.0, above=0.0),
        parameters=dict(depth=1.0),
    )
    depths = np.array([1, 1e-2, 1e-4, -1e-4])
    np.testing.assert_allclose(
        hj.simulate(model, [0, 50], dict(depth=depths)).above[:, -1], 2 * np.sqrt(depths.clip(0)), atol=1e-6
    )


def held(model):
    inputs, shared = engine_inputs(read_inputs(model, {}))
    switching = problem_for(model, inputs, shared, model.states).switching
    return switching.mode_count if switching else 0


def test_a_guard_is_not_held_and_a_stock_out_is():
    def rates(t, y, p, doses):
        people = y.S + y.I
        new = p.contact * y.S * jnp.where(people > 0, y.I / people, 0)
        given = jnp.where((y.S > 0) & (t > 3) & (t < 9), doses, 0)
        return dict(S=-new - given, I=new - jnp.where(y.I < 0, 0, y.I) * 0.1, V=given)

    arguments = dict(initial=dict(S=100.0, I=0.0, V=0.0), parameters=dict(contact=0.3, doses=40.0))
    assert held(hj.Model(lambda t, y, p: rates(t, y, p, y.S), **arguments)) == 0
    _, slopes = run_and_slopes(hj.Model(lambda t, y, p: rates(t, y, p, p.doses), **arguments), [0, 5, 10], ["doses"])
    np.testing.assert_allclose(slopes["V"][:, 0], [0, 2, 0], atol=1e-6)


def test_comparisons_with_zero_that_are_no_guards():
    def rates(t, y, p):
        counted = dict(solvent=1.0 * (y.budget > 0), served=1.0 * (y.clients > 0), lasting=1.0 * (y.I > 1e-12))
        return dict(
            budget=p.income - 0.01 * y.people, people=0.0, clients=0.5 * (t > p.start), I=-p.loss * y.I, **counted
        )

    initial = dict(budget=1e5, people=1e6, clients=0.0, I=1.0, solvent=0.0, served=0.0, lasting=0.0)
    model = hj.Model(rates, initial=initial, parameters=dict(income=5e3, start=7.0, loss=1.0))
    _, slopes = run_and_slopes(model, [0, 60], ["income", "start", "loss"])
    found = [slopes[name][-1] for name in ("solvent", "served", "lasting")]
    np.testing.assert_allclose(found, np.diag([20 / 5e3, -1, np.log(1e-12)]), rtol=1e-4, atol=1e-8)


def test_whole_numbers_of_people_are_not_crossed_one_by_one():
    model = hj.Model(lambda t, y, p: dict(I=0.1 * jnp.floor(y.I)), initial=dict(I=1e6))
    assert hj.simulate(model, [0, 10], max_steps=500).I[-1] == pytest.approx(0.5 + (1e6 - 0.5) * np.e, rel=1e-5)


@pytest.mark.parametrize("backend", ["simd", "diffrax"])
def test_sliding_along_a_threshold_gives_values_but_no_derivatives(backend):
    model = hj.Model(
        lambda t, y, p: dict(x=jnp.where(y.x < p.limit, 1, -1.0)), initial=dict(x=0.0), parameters=dict(limit=1.0)
    )
    assert hj.simulate(model, [0, 1.02], backend=backend).x[-1] == pytest.approx(1, abs=1e-3)
    with pytest.warns(hj.ResultWarning, match="status 5, chatter"):
        assert hj.elasticities(model, outputs=["x"], times=[0, 1.02], backend=backend).status == 5


def test_a_rate_that_is_undefined_past_its_switch():
    model = hj.Model(
        lambda t, y, p: dict(x=1.0, area=jnp.where(y.x < 2, jnp.sqrt(2 - y.x), 0)), initial=dict(x=0.0, area=0.0)
    )
    assert hj.simulate(model, [0, 5]).area[-1] == pytest.approx(2**2.5 / 3, rel=1e-5)


def test_a_large_model_locates_its_switches_in_loops():
    rates = np.linspace(0.4, 0.9, 90)
    model = GROWTH.replace(initial=dict(I=np.ones(90)), parameters=dict(rate=hj.Parameter(rates)))
    np.testing.assert_allclose(hj.simulate(model, [0, 10]).I[-1], grown([rates, 20, 1]), rtol=2e-6)


def test_float32_steps_onto_switches_too():
    model = GROWTH.replace(rates=lambda t, y, p: dict(I=growth(t, y, p)["I"] * (1 + 100 * (abs(t - 9) < 0.01))))
    found = hj.simulate(model, [0, 10], dtype="float32").I[-1]
    assert found == pytest.approx(float(grown([0.5, 20, 1])) * np.exp(0.2), rel=1e-3)


@pytest.mark.parametrize(("backend", "solver"), ROUTES)
def test_derivatives_at_an_empty_compartment(backend, solver):
    model = hj.Model(
        lambda t, y, p: dict(
            I=p.seed,
            root=jnp.sqrt(y.I),
            power=y.I**p.exponent,
            held=jnp.maximum(y.idle, 0),
            idle=0.0,
        ),
        initial=dict(I=0.0, root=0.0, power=0.0, held=0.0, idle=0.0),
        parameters=dict(seed=2.0, exponent=0.97),
        outputs=dict(force=lambda t, y, p: y.I**0.97),
    )
    _, slopes = run_and_slopes(model, [0, 2], ["seed", "exponent", "initial.idle"], backend=backend, solver=solver)
    by_power = quad(lambda t: (2 * t) ** 0.97 * np.log(2 * t), 0, 2)[0]
    np.testing.assert_allclose(slopes["root"][-1], [2 / 3, 0, 0], rtol=1e-5)
    np.testing.assert_allclose(slopes["power"][-1], [0.97 * 4**0.97 / 1.97, by_power, 0], rtol=1e-5)
    np.testing.assert_allclose(slopes["held"][-1], [0, 0, 2], rtol=1e-5)
    np.testing.assert_allclose(slopes["force"][:, 0], [0, 0.97 * 4**0.97 / 2], rtol=1e-5)


@pytest.mark.parametrize("when", [lambda t: t == 3, lambda t: t % 2 == 0])
def test_a_test_of_an_instant_is_warned_of(when):
    model = hj.Model(lambda t, y, p: dict(x=1.0 * when(t)), initial=dict(x=0.0))
    with pytest.warns(hj.ResultWarning, match="tests the time with =="):
        hj.simulate(model, [0, 5])
    sound = model.replace(rates=lambda t, y, p: dict(x=jnp.where(t == 0, 0, when(t // 1))))
    assert hj.simulate(sound, [0, 4]).x[-1] == pytest.approx(when(np.arange(4)).sum())


def test_derivatives_warn_of_a_switch_that_cannot_be_read():
    def rates(t, y, p):
        return dict(I=jax.lax.fori_loop(0, 200, lambda _, total: total + growth(t, y, p)["I"] / 200, 0.0))

    model = GROWTH.replace(rates=rates)
    assert hj.simulate(model, [0, 10]).I[-1] == pytest.approx(float(grown([0.5, 20, 1])), rel=1e-3)
    with pytest.warns(hj.ResultWarning, match="cannot find the switch"):
        hj.elasticities(model, times=[0, 10], outputs="I")


def test_a_callback_runs_explicitly_and_is_not_differentiated():
    def rates(t, y, p):
        forcing = jax.pure_callback(np.cos, jax.ShapeDtypeStruct((), float), t, vmap_method="expand_dims")
        return dict(x=-p.k * (y.x - forcing), on=1.0 * (t > 0.5))

    model = hj.Model(rates, initial=dict(x=0.0, on=0.0), parameters=dict(k=1500.0))
    run = hj.simulate(model, [0, 1])
    assert run.x[-1] == pytest.approx((1500 * np.cos(1) + np.sin(1)) / (1500 + 1 / 1500), rel=1e-5)
    assert run.on[-1] == pytest.approx(0.5)
    with pytest.raises(hj.InputError, match="custom_jvp"):
        hj.simulate(model, [0, 1], solver="rosenbrock")
    found = hj.elasticities(model, outputs=["x"], times=[0, 1]).x[-1, 0]  # the callback reads only the time
    assert found == pytest.approx(-np.tan(1) / 1500, rel=1e-2)

    def new(t, y, p):
        return dict(x=jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), float), y.x, vmap_method="expand_dims"))

    with pytest.raises(hj.InputError, match="custom_jvp"):
        hj.r0(
            hj.Model(
                lambda t, y, p: dict(x=new(t, y, p)["x"] - y.x), initial=dict(x=0.1), infected="x", new_infections=new
            )
        )
