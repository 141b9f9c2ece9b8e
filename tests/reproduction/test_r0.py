"""R0 of models that users might write, against closed forms and NumPy's eigenvalues."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hivjax as hj
from hivjax.dynamics import timeless_outputs
from hivjax.engine.options import Options
from hivjax.model.inputs import bind, read_inputs
from hivjax.reproduction.disease_free import disease_free_state
from hivjax.reproduction.perron import block_radius


def epidemic(infections, others, initial, infected, **more):
    """A model with the rates `others(y, p, new)`. `new` is `infections(y, p)`, into the first infected state."""
    return hj.Model(
        lambda t, y, p: others(y, p, infections(y, p)),
        initial=initial,
        infected=infected,
        new_infections=lambda t, y, p: {infected[0]: infections(y, p)},
        **dict(parameters=dict(beta=0.3, gamma=0.1)) | more,
    )


def sir_rates(y, p, new):
    return dict(
        S=p.mu * (y.S + y.I + y.R) + p.inflow - new - p.mu * y.S + p.waning * y.R,
        I=new - (p.gamma + p.mu) * y.I,
        R=p.gamma * y.I - (p.mu + p.waning) * y.R,
    )


SIR = epidemic(
    lambda y, p: p.beta * y.S * y.I / (y.S + y.I + y.R),
    sir_rates,
    dict(S=690.0, I=10.0, R=300.0),
    ["I"],
    parameters=dict(beta=0.3, gamma=0.1, mu=0.0, waning=0.0, inflow=0.0),
)


def settled(model, **changes):
    y, found = jax.jit(lambda: disease_free_state(model, bind(model, changes)))()
    assert found
    return {name: np.asarray(value).tolist() for name, value in y.items()}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, 2.1),
        (dict(waning=1e-7), 3.0),
        (dict(mu=0.05), 2.0),
        (dict(beta=0.0), 0.0),
        ({"initial.R": 0.0}, 3.0),
        ({"initial.S": 0.0, "initial.R": 0.0}, 3.0),
    ],
)
def test_closed_population(changes, expected):
    start = {"initial.S": 690.0, "initial.R": 300.0}
    assert hj.r0(SIR, start | changes) == pytest.approx(expected, rel=1e-12)


def test_transformations_agree_with_the_closed_form():
    def computed(x):
        return hj.r0(SIR, {"beta": x[0], "gamma": x[1], "initial.R": x[2]})

    def exact(x):
        return x[0] / x[1] * 700 / (700 + x[2])

    points = np.array([[0.3, 0.1, 300.0], [0.0, 0.2, 0.0]])

    def every_order(function):
        return jax.jit(jax.vmap(lambda x: (*jax.value_and_grad(function)(x), jax.hessian(function)(x))))(points)

    for one, other in zip(every_order(computed), every_order(exact), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-10, atol=1e-13)
    assert jax.jit(lambda: hj.r0(SIR))() == pytest.approx(2.1)
    assert isinstance(hj.r0(SIR), jax.Array) and hj.r0(SIR).shape == ()


def test_derivatives_of_a_batch_include_starting_values():
    inputs = read_inputs(SIR, dict(gamma=[0.1, 0.0, 0.2]))
    runs, slopes = timeless_outputs.derivatives(inputs, ("R0",), ("beta", "initial.I", "initial.time"), Options())
    assert runs.backend == "simd" and runs.status.tolist() == [0, 2, 0]
    np.testing.assert_allclose(slopes["R0"], [[7, 9e-4, 0], [np.nan] * 3, [3.5, 4.5e-4, 0]], rtol=1e-10)


def test_a_failed_sample_is_nan_and_says_why():
    with pytest.warns(hj.ResultWarning, match=r"2 of 3 samples.*sample 1 \(gamma = 0.*singular"):
        found = hj.r0(SIR, dict(gamma=[0.1, 0.0, 0.1], inflow=[0.0, 0.0, 1.0]))
    np.testing.assert_allclose(found, [2.1, np.nan, np.nan])
    with pytest.warns(hj.ResultWarning, match="1 of 2 runs failed"):
        result = hj.simulate(SIR, parameters=dict(inflow=[1.0, 0.0]), outputs=["R0"])
    assert result.status.values.tolist() == [4, 0]


def test_infected_return_to_their_own_group_and_a_reservoir_returns_nowhere():
    model = epidemic(
        lambda y, p: p.beta * y.W * y.S.at[0].add(y.V),
        lambda y, p, new: dict(
            S=-p.beta * y.W * y.S,
            V=-p.beta * y.W * y.V,
            E=new - p.gamma * y.E,
            I=p.gamma * y.E - y.I,
            W=p.shedding * y.I.sum() - y.W,
        ),
        dict(S=[30.0, 50.0], V=10.0, E=[1.0, 0.0], I=[3.0, 7.0], W=1e6),
        ["E", "I", "W"],
        parameters=dict(beta=0.3, gamma=0.1, shedding=0.5),
    )
    found = settled(model)
    assert found["S"] == pytest.approx([33, 57]) and found["V"] == pytest.approx(11)


def test_linear_rates_settle_with_their_total_conserved_and_a_tally_is_ignored():
    model = epidemic(
        lambda y, p: p.beta * y.S * y.I,
        lambda y, p, new: dict(
            S=-new - 500 * y.S + 1500 * y.V + p.gamma * y.I,
            V=500 * y.S - 1500 * y.V + 1e-5 * y.R,
            R=-1e-5 * y.R,
            I=new - p.gamma * y.I,
            years=y.S + y.V,
        ),
        dict(S=0.5, V=0.0, R=0.4, I=0.1, years=0.0),
        ["I"],
    )
    assert settled(model) == pytest.approx(dict(S=0.75, V=0.25, R=0, I=0, years=0), rel=1e-12)


def test_non_linear_rates_settle_in_the_basin_of_their_start():
    model = epidemic(
        lambda y, p: p.beta * y.S * y.I,
        lambda y, p, new: dict(S=y.S * (y.S / 10 - 1) * (1 - y.S / p.capacity) - new, I=new - p.gamma * y.I),
        dict(S=11.0, I=0.0),
        ["I"],
        parameters=dict(beta=0.3, gamma=0.1, capacity=100.0),
    )
    np.testing.assert_allclose(hj.r0(model, {"initial.S": [10.001, 9.0, 500.0]}), [300, 0, 300], rtol=1e-12)
    curvature = jax.hessian(lambda x: hj.r0(model, dict(capacity=x**3)))(4.0)
    assert curvature == pytest.approx(3 * 6 * 4.0, rel=1e-9)


def test_a_rest_state_that_depends_on_its_path_is_refused():
    model = epidemic(
        lambda y, p: p.beta * y.S * y.I,
        lambda y, p, new: dict(S=-new - y.S * y.campaign, campaign=-y.campaign, I=new - p.gamma * y.I),
        dict(S=0.9, campaign=1.0, I=0.1),
        ["I"],
    )
    with pytest.raises(hj.InputError, match=r"do not settle.*disease_free="):
        hj.r0(model)


def sis(infections=lambda y, p: p.beta * y.S * y.I, change=lambda y, p: {}, **more):
    def rates(y, p, new):
        plain = dict(S=p.gamma * y.I - new, I=new - p.gamma * y.I)
        return {name: rate + change(y, p).get(name, 0.0) for name, rate in plain.items()}

    return epidemic(infections, rates, dict(S=0.9, I=0.1), ["I"], **more)


def test_a_clamp_does_not_halve_the_slope():
    assert hj.r0(sis(lambda y, p: p.beta * y.S * jnp.maximum(y.I, 0.0))) == pytest.approx(3)


def test_a_function_that_does_not_unroll():
    model = sis(lambda y, p: p.beta * y.S * jax.scipy.special.erf(y.I))
    assert hj.r0(model) == pytest.approx(6 / np.sqrt(np.pi))


def test_a_given_state_serves_a_growing_population():
    assert hj.r0(sis(change=lambda y, p: dict(S=y.S), disease_free=lambda p: dict(S=2.0))) == pytest.approx(6)


GIVEN = dict(disease_free=dict(S=1.0))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: SIR.replace(infected=None), "names no infected states.*infected="),
        (lambda: SIR.replace(new_infections=None), "give Model new_infections="),
        (lambda: SIR.replace(rates=lambda t, y, p: sir_rates(y, p, jnp.sin(t))), "depend on time.*at=.*period="),
        (lambda: sis(change=lambda y, p: dict(S=0.01 * y.S)), "do not settle.*disease_free="),
        (lambda: sis(lambda y, p: p.beta * y.S * (y.I + 1e-6), **GIVEN), "new infections do not vanish"),
        (lambda: sis(change=lambda y, p: dict(I=1e-3), **GIVEN), "infected states do not vanish"),
        (lambda: sis(change=lambda y, p: dict(I=p.gamma * y.I), **GIVEN), "transition matrix is singular"),
        (lambda: sis(change=lambda y, p: dict(I=y.I), **GIVEN), "grow even without new infections"),
        (lambda: sis(lambda y, p: -p.beta * y.S * y.I, **GIVEN), "negative entry"),
        (lambda: sis(lambda y, p: p.beta * y.S * y.I**0.5, **GIVEN), "not finite"),
        (lambda: sis(disease_free=dict(S=1.0, I=0.1)), "other than zero"),
    ],
)
def test_a_model_without_r0_is_refused_with_the_cause(build, message):
    model = build()
    with pytest.raises(hj.InputError, match=message):
        hj.r0(model)
    with pytest.raises(hj.InputError, match=message):
        hj.simulate(model, outputs=["R0"])


def groups(size):
    """A closed population whose next-generation matrix is `contact` itself."""
    return epidemic(
        lambda y, p: y.S * (p.contact @ y.I),
        lambda y, p, new: dict(S=y.I - new, I=new - y.I),
        dict(S=np.full(size, 0.9), I=np.full(size, 0.1)),
        ["I"],
        parameters=dict(contact=np.ones((size, size))),
        disease_free=dict(S=np.ones(size)),
    )


def awkward_matrices(size):
    random, identity = np.random.default_rng(size), np.eye(size)
    dense, cycle, scales = random.uniform(size=(size, size)), np.roll(identity, 1, 0), np.logspace(-4, 4, size)
    sparse = random.uniform(size=(40, size, size)) * (random.uniform(size=(40, size, size)) < 0.4)
    special = [0 * dense, identity, np.triu(dense), np.triu(dense, 1), identity + np.triu(dense, 1), cycle * dense]
    return np.array([dense, *special, identity + 1e-9 * dense, dense * scales / scales[:, None], *sparse])


def radius(matrices):
    return np.abs(np.linalg.eigvals(matrices)).max(axis=-1)


@pytest.mark.parametrize("size", [2, 3, 6])
def test_reducible_periodic_tied_and_empty_matrices(size):
    model, matrices = groups(size), awkward_matrices(size)
    np.testing.assert_allclose(hj.r0(model, dict(contact=matrices)), radius(matrices), rtol=1e-11, atol=1e-13)
    # R0 is proportional to a common factor, whatever ties there are.
    slopes = jax.jit(jax.vmap(jax.grad(lambda matrix: block_radius(matrix))))(matrices)
    np.testing.assert_allclose((slopes * matrices).sum(axis=(1, 2)), radius(matrices), rtol=1e-9, atol=1e-13)


def test_new_infections_that_the_rates_lack_are_refused():
    model = groups(2).replace(new_infections=lambda t, y, p: dict(I=2 * y.S * (p.contact @ y.I)))
    with pytest.raises(hj.InputError, match="more than its rates add"):
        hj.r0(model)


def test_first_and_second_derivatives_of_a_perron_root():
    random, step = np.random.default_rng(0), 1e-4
    direction = random.uniform(size=(5, 5))

    def along(x, matrix):
        return block_radius(matrix + x * direction)

    both = jax.jit(lambda matrix: (jax.grad(along)(0.0, matrix), jax.hessian(along)(0.0, matrix)))
    for matrix in (random.uniform(size=(5, 5)), np.roll(np.diag([1.0, 2, 3, 4, 5]), 1, 0), np.diag([1.0, 2, 3, 4, 5])):
        below, at, above = (np.linalg.eigvals(matrix + x * direction).real.max() for x in (-step, 0, step))
        expected = (above - below) / (2 * step), (above - 2 * at + below) / step**2
        np.testing.assert_allclose(both(matrix), expected, rtol=1e-4)


def test_an_age_structured_model_of_200_states():
    size = 50
    contact = np.exp(-np.abs(np.subtract.outer(np.arange(size), np.arange(size))) / 2)
    contact /= contact.sum(axis=1, keepdims=True)
    ageing = 0.2 * np.eye(size, k=-1) - 0.21 * np.eye(size)
    model = epidemic(
        lambda y, p: p.beta * y.S * (contact @ ((10 * y.A + y.C + 0.05 * y.T) / (y.S + y.A + y.C + y.T))),
        lambda y, p, new: dict(
            S=ageing @ y.S - new + 220 * np.eye(size)[0],
            A=ageing @ y.A + new - 4 * y.A,
            C=ageing @ y.C + 4 * y.A - 0.3 * y.C + 0.05 * y.T,
            T=ageing @ y.T + 0.2 * y.C - 0.05 * y.T,
        ),
        {name: np.full(size, value) for name, value in dict(S=1000.0, A=1.0, C=4.0, T=0.0).items()},
        ["A", "C", "T"],
    )
    people = np.linalg.solve(-ageing, 220 * np.eye(size)[0])
    transmission = np.kron([[10, 1, 0.05], [0] * 3, [0] * 3], 0.3 * people[:, None] * contact / people)
    stages = np.kron([[-4, 0, 0], [4, -0.3, 0.05], [0, 0.2, -0.05]], np.eye(size))
    expected = radius(transmission @ np.linalg.inv(-stages - np.kron(np.eye(3), ageing)))
    runs, slopes = timeless_outputs.derivatives(read_inputs(model), ("R0",), ("beta",), Options())
    assert runs.values["R0"] == pytest.approx(expected, rel=1e-11)
    assert slopes["R0"][0, 0] == pytest.approx(expected / 0.3, rel=1e-10)


def test_a_transmitting_state_left_out_of_infected_is_refused_where_it_matters():
    model = epidemic(
        lambda y, p: p.b * y.S * (y.I + p.e * y.T),
        lambda y, p, new: dict(S=0.1 - new - 0.1 * y.S, I=new - 0.5 * y.I, T=0.4 * y.I - 0.1 * y.T),
        dict(S=0.99, I=0.01, T=0.0),
        ["I"],
        parameters=dict(b=1.0, e=0.0),
    )
    assert hj.r0(model, dict(e=0.0)) == pytest.approx(2)
    with pytest.raises(hj.InputError, match="a state that is not in `infected`"):
        hj.r0(model, dict(e=0.05))


def test_a_cohort_that_dies_out_is_asked_for_its_disease_free_state():
    model = epidemic(
        lambda y, p: p.b * y.S * y.I,
        lambda y, p, new: dict(S=-new - 0.02 * y.S, I=new - 0.1 * y.I),
        dict(S=0.99, I=0.01),
        ["I"],
        parameters=dict(b=0.3),
    )
    with pytest.raises(hj.InputError, match=r"nobody is left to infect.*disease_free"):
        hj.r0(model)


@pytest.mark.parametrize("groups", [1, 2, 9])
def test_a_guarded_empty_stratum_transmits_nothing(groups):
    """Nobody moves to the second column. The clamp needs a trace of infection, and the empty stratum must get none."""

    def infections(t, y, p):
        people = y.S + y.I
        return dict(I=0.6 * y.S * jnp.where(people > 0, jnp.maximum(y.I, 0) / people, 0).mean())

    def rates(t, y, p):
        def moves(x):
            return (p.up * x[:, :1] - 0.2 * x[:, 1:]) * np.array([-1.0, 1]) - 0.1 * x

        new = infections(t, y, p)["I"]
        return dict(S=np.array([10.0, 0]) - new + moves(y.S), I=new - p.exit * y.I + moves(y.I))

    start = dict(S=np.full((groups, 2), 100.0), I=np.ones((groups, 2)))
    model = hj.Model(rates, initial=start, parameters=dict(up=0.1, exit=0.1), infected=["I"], new_infections=infections)
    assert hj.r0(model, dict(up=0.0)) == pytest.approx(1.5)
    if groups == 1:
        assert hj.elasticities(model, dict(up=0.0), names="exit").R0.item() == pytest.approx(-0.5)
        assert hj.r0(model, dict(up=0.0), period=1) == pytest.approx(1.5, rel=1e-5)
        healthy = hj.equilibria(model, dict(up=0.0)).isel(equilibrium=0)
        assert healthy.eigenvalues.real.max() == pytest.approx(0.1)
