"""Both back ends and both methods on shared problems with known answers."""

import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hivjax as hj
from hivjax.compiler.graph import arithmetic
from hivjax.compiler.llvm.machine import MachineCode
from hivjax.engine.simd import kernel, linear_solve, straight_line

ENGINES = pytest.mark.parametrize(
    "engine",
    [dict(backend=backend, solver=solver) for backend in ("simd", "diffrax") for solver in ("explicit", "rosenbrock")],
    ids=lambda engine: "-".join(engine.values()),
)
TIMES = np.linspace(0, 50, 201)


def _trials(t, y, p):
    """One model for many trials, so that diffrax compiles once. The states do not interact."""
    pulse = jnp.where((t >= p.start) & (t < p.start + 0.01), 100.0, 0.0)
    return dict(
        tracker=-p.pull * (y.tracker - jnp.cos(t)) - jnp.sin(t),
        dose=pulse,
        riccati=p.growth * y.riccati**2 * jnp.sqrt(p.fuel - t),
    )


TRIALS = hj.Model(
    _trials,
    initial=dict(tracker=1.0, dose=0.0, riccati=1.0),
    parameters=dict(pull=1.0, start=30.1, growth=-1.0, fuel=100.0),
    jumps=lambda p: [p.start, p.start + 0.01],
)


def simulate(model, *arguments, **keywords):
    result = hj.simulate(model, *arguments, **keywords)
    assert result.attrs["backend"] == keywords.get("backend", "simd"), result.attrs.get("fallback")
    return result


@ENGINES
def test_closed_forms_and_a_narrow_pulse(engine):
    start = np.array([30.1, 0.0, 25.0, 49.995, 50.0, -0.005, 70.0, 24.99])  # on a start, an end, and a change of solve
    result = simulate(TRIALS, TIMES, dict(start=start), **engine)
    assert not result.status.any()
    np.testing.assert_allclose(result.tracker, np.tile(np.cos(TIMES), (8, 1)), atol=1e-5)
    np.testing.assert_allclose(result.riccati[0], 1 / (1 + (1000 - (100 - TIMES) ** 1.5) * 2 / 3), atol=1e-5)
    dose = 100 * (np.clip(TIMES, start[:, None], start[:, None] + 0.01) - np.clip(0, start, start + 0.01)[:, None])
    np.testing.assert_allclose(result.dose, dose, atol=1e-8)
    assert (result.dose[:, 0] == 0).all()


@pytest.mark.parametrize("backend", ["simd", "diffrax"])
def test_a_very_stiff_state_is_interpolated_accurately(backend):
    result = simulate(TRIALS, TIMES, dict(pull=[1e3, 1e6, 1e9], growth=0.0), backend=backend, solver="rosenbrock")
    np.testing.assert_allclose(result.tracker, np.tile(np.cos(TIMES), (3, 1)), atol=1e-5)


@ENGINES
def test_failed_runs_get_a_status_and_leave_their_neighbours_alone(engine):
    batch = dict(growth=np.full(40, -1.0), fuel=np.full(40, 100.0), pull=np.linspace(0.5, 2, 40))
    clean = simulate(TRIALS, TIMES, batch, **engine)
    batch["growth"][3], batch["fuel"][[17, 39]] = 1.0, (20.0, -1.0)
    with pytest.warns(hj.ResultWarning, match="3 of 40 runs failed") as caught:
        result = simulate(TRIALS, TIMES, batch, **engine)
    assert len(caught) == 1
    status = result.status.values
    assert status[3] == 3 and status[17] in (2, 3) and status[39] == 2
    assert np.isnan(result.dose[status != 0]).all()
    np.testing.assert_array_equal(result.tracker[status == 0], clean.tracker[status == 0])
    with pytest.warns(hj.ResultWarning, match="step limit"):
        assert simulate(TRIALS, TIMES, max_steps=10, **engine).status == 1


@ENGINES
def test_a_sample_is_bit_identical_in_any_company(engine):
    pull = np.random.default_rng(0).uniform(0.1, 5, 300)
    whole = simulate(TRIALS, TIMES, dict(pull=pull), threads=1, **engine).tracker.values
    np.testing.assert_array_equal(
        simulate(TRIALS, TIMES, dict(pull=pull[::-1]), threads=3, **engine).tracker, whole[::-1]
    )
    np.testing.assert_array_equal(simulate(TRIALS, TIMES, dict(pull=pull[77]), **engine).tracker, whole[77])


@pytest.mark.parametrize("backend", ["simd", "diffrax"])
def test_auto_reruns_only_the_samples_that_prove_stiff(backend):
    result = simulate(TRIALS, TIMES, dict(pull=[1.0, 1e7, 2.0]), backend=backend)
    assert result.attrs["solver"] == "explicit+rosenbrock" and not result.status.any()
    explicit = simulate(TRIALS, TIMES, dict(pull=[1.0, 2.0]), backend=backend, solver="explicit")
    np.testing.assert_array_equal(result.tracker[::2], explicit.tracker)
    np.testing.assert_allclose(result.tracker[1], np.cos(TIMES), atol=1e-5)


@pytest.mark.parametrize("engine", [dict(solver="explicit"), dict(solver="rosenbrock"), dict(backend="diffrax")])
def test_a_seed_far_under_atol_takes_off_on_time(engine):
    model = hj.Model(lambda t, y, p: dict(share=y.share * (1 - y.share)), initial=dict(share=0.01))
    seed = np.array([1e-6, 1e-9, 1e-14])[:, None]
    result = simulate(model, TIMES, {"initial.share": seed[:, 0]}, **engine)
    np.testing.assert_allclose(result.share, 1 / (1 + (1 / seed - 1) * np.exp(-TIMES)), atol=1e-5)


def test_auto_sees_stiffness_that_the_start_does_not_show():
    def robertson(t, y, p):
        forward, back = 0.04 * y.a - 1e4 * y.b * y.c, 3e7 * y.b**2
        return dict(a=-forward, b=forward - back, c=back)

    result = simulate(hj.Model(robertson, initial=dict(a=1.0, b=0.0, c=0.0)), [0, 40, 1e5])
    assert result.attrs["solver"] == "rosenbrock"
    np.testing.assert_allclose(result.a, [1, 0.7158270687, 0.01786592114], rtol=1e-5)


def test_auto_keeps_a_long_smooth_run_explicit():
    spring = hj.Model(lambda t, y, p: dict(x=y.v, v=-y.x), initial=dict(x=1.0, v=0.0))
    assert simulate(spring, [0, 1000]).attrs["solver"] == "explicit"


def generated_model(seed, size):
    """Random flows between compartments, of the kinds that people write."""
    random = np.random.default_rng(seed)
    kinds = [
        lambda t, a, b: a,
        lambda t, a, b: a * b / (1 + b),
        lambda t, a, b: a * jnp.exp(-b) * (1.2 + jnp.sin(t)),
        lambda t, a, b: a * (b + 0.1) ** 0.7,
        lambda t, a, b: a * jnp.tanh(b) * jnp.log(2 + t),
        lambda t, a, b: a * jnp.interp(t, jnp.array([0.0, 2.0, 5.0]), jnp.array([1.0, 0.2, 2.0])),
    ]
    flows = [(kinds[k % len(kinds)], *random.integers(size, size=3)) for k in range(6)]
    mixing = random.random((size, size)) * (random.random((size, size)) < 0.3)

    def rates(t, y, p):
        change = p.mix * (mixing @ y.x - mixing.sum(0) * y.x)
        for k, (kind, source, target, other) in enumerate(flows):
            flow = p.rate[k] * kind(t, y.x[source], y.x[other])
            change = change.at[source].add(-flow).at[target].add(flow)
        return dict(x=change)

    parameters = dict(rate=random.uniform(0.5, 3, 6), mix=0.5)
    outputs = dict(share=lambda t, y, p: y.x[0] / y.x.sum() * jnp.exp(-t * p.mix))
    return hj.Model(
        rates, initial=dict(x=random.uniform(0.5, 2, size)), parameters=parameters, outputs=outputs, jumps=lambda p: 2.0
    )


@pytest.mark.parametrize(
    ("seed", "size", "width", "solver"),
    [(0, 3, "2", "rosenbrock"), (1, 7, "4", "explicit"), (2, 20, "8", "rosenbrock"), (3, 60, "4", "explicit")],
)
def test_back_ends_agree_on_generated_models(seed, size, width, solver, monkeypatch):
    monkeypatch.setenv("HIVJAX_VECTOR_WIDTH", width)
    model, times = generated_model(seed, size), np.linspace(0, 5, 14)
    batch = dict(mix=np.linspace(0.1, 3, 19))
    reference = simulate(model, times, batch, backend="diffrax", solver="explicit", rtol=1e-10, atol=1e-12)
    result = simulate(model, times, batch, solver=solver)
    for name in ("x", "share"):
        np.testing.assert_allclose(result[name], reference[name], atol=1e-5 * float(reference[name].max()))


@pytest.mark.parametrize(("solver", "compiled"), [("explicit", 0), ("rosenbrock", 0), ("rosenbrock", 100)])
@pytest.mark.parametrize("width", ["2", "4", "8"])
def test_looped_steps_match_scipy_at_every_width(solver, compiled, width, monkeypatch):
    monkeypatch.setattr(linear_solve, "COMPILED_INSTRUCTIONS", compiled)
    monkeypatch.setenv("HIVJAX_VECTOR_WIDTH", width)
    monkeypatch.setattr(kernel, "UNROLLED_OPERATIONS", 0)
    model = hj.Model(
        lambda t, y, p: dict(x=p.contact @ y.x * (1 - y.x) - y.x * (1 + 0.5 * jnp.cos(t))),
        initial=dict(x=[0.1, 0.0, 0.3]),
        parameters=dict(contact=np.arange(9.0).reshape(3, 3) / 6),
    )
    contact, times = np.random.default_rng(4).random((5, 3, 3)), np.linspace(1, 9, 11)
    result = simulate(model, times, dict(contact=contact), solver=solver)
    for matrix, found in zip(contact, result.x, strict=True):
        exact = solve_ivp(
            lambda t, x, c=matrix: c @ x * (1 - x) - x * (1 + 0.5 * np.cos(t)),
            (1, 9),
            [0.1, 0, 0.3],
            t_eval=times,
            rtol=1e-11,
            atol=1e-13,
        )
        np.testing.assert_allclose(found, exact.y.T, atol=3e-6)


@pytest.mark.parametrize("solver", ["explicit", "rosenbrock"])
def test_pieces_hand_on_numbers_and_truth_values(solver, monkeypatch):
    times, batch = np.linspace(0, 5, 14), dict(mix=np.linspace(0.1, 3, 5))
    whole = simulate(generated_model(5, 4), times, batch, solver=solver, rtol=1e-9)
    monkeypatch.setattr(kernel, "UNROLLED_OPERATIONS", 0)
    monkeypatch.setattr(straight_line, "PIECE_INSTRUCTIONS", 7)
    cut = simulate(generated_model(5, 4), times, batch, solver=solver, rtol=1e-9)
    np.testing.assert_allclose(cut.x, whole.x, atol=1e-7)


def test_a_slow_rate_survives_beside_a_far_faster_one():
    def rates(t, y, p):
        return dict(a=p.fast * (y.b - y.a) - p.slow * y.a, b=p.fast * y.a - p.fast * y.b - p.slow * y.b)

    model = hj.Model(rates, initial=dict(a=1.0, b=1.0), parameters=dict(fast=1e9, slow=0.01))
    np.testing.assert_allclose(simulate(model, TIMES).b, np.exp(-0.01 * TIMES), atol=1e-5)


def test_a_model_that_does_not_compile_runs_on_diffrax_and_says_so():
    model = hj.Model(lambda t, y, p: dict(x=jax.scipy.special.erf(t)), initial=dict(x=0.0))
    result = hj.simulate(model, [0, 2])
    assert result.attrs["backend"] == "diffrax" and "'erf'" in result.attrs["fallback"]
    assert result.x[-1] == pytest.approx(2 * 0.9953222650189527 + (np.exp(-4) - 1) / np.sqrt(np.pi), rel=1e-6)
    with pytest.warns(hj.ResultWarning, match="'erf'"):
        hj.simulate(model, [0, 2], backend="simd")


def test_wrongly_compiled_code_is_caught_before_its_first_use(monkeypatch):
    monkeypatch.setitem(arithmetic._RULES, "square", lambda x: x * x * 1.001)
    result = hj.simulate(hj.Model(lambda t, y, p: dict(x=-jnp.square(y.x)), initial=dict(x=1.0)), [0, 1])
    assert "disagreed with JAX" in result.attrs["fallback"]
    assert result.x[-1] == pytest.approx(0.5, abs=1e-5)


def test_ctrl_c_cancels_a_long_run(monkeypatch):
    simulate(TRIALS, TIMES, solver="explicit")
    call, outcomes = MachineCode.call, []

    def interrupted(code, name, *arguments):
        outcomes.append(arguments[10])
        arguments[10][:] = np.nan
        threading.Timer(0.1, signal.pthread_kill, (threading.main_thread().ident, signal.SIGINT)).start()
        call(code, name, *arguments)

    monkeypatch.setattr(MachineCode, "call", interrupted)
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    try:
        with pytest.raises(KeyboardInterrupt):
            hj.simulate(TRIALS, TIMES, dict(pull=1e12), solver="explicit", max_steps=2 * 10**9)
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert np.isnan(outcomes[0]).all()  # the kernel never reached its step limit
