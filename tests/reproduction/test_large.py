"""R0 of models of hundreds of states and more, which never forms F, V or F V⁻¹."""

import functools
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.sparse import csc_array

import hivjax as hj
from hivjax.engine.options import Options
from hivjax.model.inputs import read_inputs
from hivjax.reproduction import reproduction_number
from hivjax.reproduction.faults import Fault
from hivjax.reproduction.sparse.arnoldi import perron
from hivjax.reproduction.sparse.components import dominant, perron_vectors

TOWNS = 50
random = np.random.default_rng(0)
ROADS = random.random((TOWNS, TOWNS)) * (random.random((TOWNS, TOWNS)) < 0.08)
TRAVEL = random.dirichlet(np.ones(TOWNS), TOWNS).T - np.eye(TOWNS)
SIZES, SEEDS = random.uniform(500, 2000, TOWNS), random.uniform(0, 100, (TOWNS, 3))
PARAMETERS = dict(
    contact=random.uniform(0.5, 1, TOWNS), local=1.0, roads=0.3, onward=0.0, travel=0.0, progression=0.5, recovery=0.2,
    births=0.03, renewal=0.0, deaths=0.03, vaccination=0.1, waning=0.2, refusal=0.0,
    leak=0.0, moving=0.0, imported=0.0, arriving=0.0, claimed=1.0, unlisted=0.0, crowding=0.0,
)  # fmt: skip
KEYS = ("contact[7]", "local", "roads", "progression", "recovery", "vaccination", "waning", "initial.S[3]")
CLOSED = dict(births=0.0, deaths=0.0)


def infections(y, p, xp):
    shares = y["I"] @ np.array([3.0, 1.0, 2.0]) / SIZES
    met = p["local"] * shares + p["roads"] * (ROADS @ shares) + p["onward"] * xp.concatenate([xp.zeros(1), shares[:-1]])
    return p["contact"] * met * xp.stack([y["S"], 0.3 * y["V"]]) + p["imported"]


def rates(y, p, xp, crowded):
    """Towns with three stages of infection. Travel and renewal pass through long sums."""
    S, V, ill = y["S"], y["V"], y["I"]
    new, onward = infections(y, p, xp), ill * xp.array([4.0, p["progression"], 0.0])
    staged = xp.concatenate([new.sum(0)[:, None], onward[:, :2]], axis=1) - onward - (p["recovery"] + p["deaths"]) * ill
    deaths = p["deaths"] + (p["crowding"] * (S + V) / SIZES if crowded else 0.0)
    born = p["births"] * SIZES + p["renewal"] * (S.sum() + V.sum()) * SIZES / SIZES.sum()
    moved = p["vaccination"] * S - p["waning"] * V
    return dict(
        S=born - new[0] - moved - (deaths + p["refusal"]) * S + p["recovery"] * ill.sum(1) + p["moving"] * (TRAVEL @ S),
        V=moved - new[1] - deaths * V,
        R=p["refusal"] * S,
        I=staged
        + p["travel"] * ((TRAVEL - p["leak"] * np.eye(TOWNS)) @ ill)
        + p["arriving"]
        + p["unlisted"] * y["V"][:, None],
    )


@functools.cache
def towns(crowded=False):
    def new_infections(t, y, p):
        return dict(I=p.claimed * infections(y, p, jnp).sum(0)[:, None] * np.array([1.0, 0.0, 0.0]))

    return hj.Model(
        lambda t, y, p: rates(y, p, jnp, crowded),
        initial=dict(S=SIZES, V=SIZES / 10, R=np.zeros(TOWNS), I=SEEDS),
        parameters=PARAMETERS,
        infected=["I"],
        new_infections=new_infections,
    )


def reference(changes, crowded=False):
    """By a long run, complex steps and LAPACK."""
    p = PARAMETERS | {"initial.S": SIZES} | changes
    for key in [key for key in p if "[" in key]:
        name, index = key[:-1].split("[")
        p[name] = np.where(np.arange(TOWNS) == int(index), p[key], p[name])
    start = np.stack([p["initial.S"], SIZES / 10])

    def state(u, ill=0 * SEEDS):
        return dict(S=u[:TOWNS], V=u[TOWNS:], I=ill)

    def settling(t, u):
        found = rates(state(u), p, np, crowded)
        return np.concatenate([found["S"], found["V"]])

    u = (start * (1 + SEEDS.sum(1) / start.sum(0))).ravel()
    u = solve_ivp(settling, (0, 2000), u, "LSODA", rtol=1e-12, atol=1e-12).y[:, -1]
    F, V = np.zeros((2, TOWNS, 3, 3 * TOWNS))
    for column, unit in enumerate(np.eye(3 * TOWNS)):
        y = state(u, 1e-30j * unit.reshape(TOWNS, 3))
        F[:, 0, column] = infections(y, p, np).sum(0).imag * 1e30
        V[..., column] = F[..., column] - rates(y, p, np, crowded)["I"].imag * 1e30
    return np.abs(np.linalg.eigvals((F[:, 0] @ np.linalg.inv(V.reshape(3 * TOWNS, -1)))[:, ::3])).max()


def gradients(cases, crowded=False, **solver):
    """Every parameter varies, so that all the tests share one compilation."""
    batch = {name: np.array([case.get(name, value) for case in cases]) for name, value in PARAMETERS.items()}
    with jax.enable_x64(True):
        runs, slopes = reproduction_number.gradients(read_inputs(towns(crowded), batch), KEYS, Options(**solver))
    assert runs.backend == "simd" and not runs.fallback
    return runs.values["R0"], slopes, runs.values["fault"]


def assert_agrees(case, crowded=False):
    (r0,), (slopes,), _ = gradients([case], crowded)
    assert r0 == pytest.approx(reference(case, crowded), rel=1e-9)
    p = PARAMETERS | case
    here = np.array([p["contact"][7], *(p[key] for key in KEYS[1:-1]), SIZES[3]])
    move = 1e-5 * here * np.random.default_rng(1).uniform(0.5, 1, len(KEYS))
    up, down = (reference(case | dict(zip(KEYS, here + way * move, strict=True)), crowded) for way in (1, -1))
    assert slopes @ move == pytest.approx((up - down) / 2, abs=1e-10 * r0)


CASES = {
    "a network": {},
    "a dense transition matrix": dict(travel=0.7),
    "a way out in a long sum": CLOSED | dict(travel=0.7, leak=0.2, recovery=0.0),
    "migration": CLOSED | dict(moving=0.4),
    "nearly uncoupled": dict(roads=1e-7),
    "uncoupled": dict(roads=0.0),
    "reducible": dict(roads=0.0, onward=0.5),
    "closed towns": CLOSED,
    "slow closed towns": CLOSED | dict(vaccination=1e-2, waning=2e-2, recovery=500.0),
    "one conserved total": dict(births=0.0, renewal=0.03),
    "births by the total": dict(renewal=0.01),
}


@pytest.mark.parametrize("case", CASES)
def test_r0_and_its_slopes_agree_with_numpy(case):
    assert_agrees(CASES[case])


@pytest.mark.parametrize("case", [dict(crowding=0.05), dict(crowding=0.05, births=0.0, renewal=0.1), CLOSED])
def test_uninfected_rates_need_not_be_linear(case):
    assert_agrees(case, crowded=True)


FAULTS = [
    (dict(deaths=0.0), Fault.UNSETTLED),
    (dict(deaths=-0.01), Fault.UNSETTLED),
    (dict(renewal=0.05), Fault.UNSETTLED),
    (dict(imported=0.1), Fault.NEW_INFECTIONS_REMAIN),
    (dict(arriving=0.1), Fault.INFECTED_ARRIVE),
    (dict(claimed=1.5), Fault.MISMATCH),
    (CLOSED | dict(recovery=0.0), Fault.SINGULAR),
    (CLOSED | dict(recovery=0.0, travel=0.5), Fault.SINGULAR),
    (dict(recovery=-0.1), Fault.GROWING),
    (dict(recovery=-0.1, travel=0.5), Fault.GROWING),
    (dict(roads=-1e-4), Fault.NEGATIVE),
    (dict(contact=np.where(np.arange(TOWNS) == 9, -1e-3, 1.0)), Fault.NEGATIVE),
    (dict(unlisted=0.1, vaccination=0.0), Fault.UNLISTED),
]


def test_each_fault_is_found_and_no_sample_depends_on_its_neighbours():
    cases = [*CASES.values(), *(case for case, _ in FAULTS)]
    r0, slopes, faults = gradients(cases, threads=1)
    assert faults.tolist() == [0] * len(CASES) + [fault for _, fault in FAULTS]
    assert (np.isnan(r0) == (faults != 0)).all()
    order = np.random.default_rng(2).permutation(len(cases))
    for found, expected in zip(gradients([cases[k] for k in order], threads=2), (r0, slopes, faults), strict=True):
        np.testing.assert_array_equal(found, expected[order])


@pytest.mark.parametrize("onward", [0.0, 0.4])
def test_identical_towns_tie_and_give_the_mean_slope(onward):
    """With `onward` the root is also defective."""
    (r0,), (slopes,), _ = gradients([dict(contact=np.ones(TOWNS), roads=0.0, onward=onward)])
    exposed, infectious = (0.23 + 0.3 * 0.1) / 0.33, (3 + 4 / 0.73 * (1 + 2 * 0.5 / 0.23)) / 4.23
    assert r0 == pytest.approx(exposed * infectious, rel=1e-12)
    assert slopes[:2] == pytest.approx([r0 / TOWNS, r0], rel=1e-10)


def test_r0_is_zero_where_nothing_transmits():
    assert gradients([dict(local=0.0, roads=0.0)])[0] == 0


@pytest.mark.parametrize("kind", ["sparse", "periodic", "badly scaled", "a chain"])
def test_perron_roots_agree_with_lapack(kind):
    random, size = np.random.default_rng(3), 120
    matrices = random.random((4, size, size)) * (random.random((4, size, size)) < 0.03)
    if kind == "periodic":
        matrices *= (np.arange(size)[:, None] - np.arange(size)) % 3 == 1
    if kind == "a chain":
        matrices = np.array([np.diag(random.uniform(0.9, 1, size)) + np.eye(size, k=-1) for _ in range(4)])
    expected = np.abs(np.linalg.eigvals(matrices)).max(axis=1)
    if kind == "badly scaled":
        matrices *= (scales := 10 ** random.uniform(-6, 6, size)) / scales[:, None]
    with np.errstate(all="ignore"):
        roots = perron(lambda x: np.einsum("lij,jl->il", matrices, x), size, np.ones(4, bool)).root
    assert kind == "a chain" or not np.isnan(roots).any()
    np.testing.assert_allclose(np.where(np.isnan(roots), expected, roots), expected, rtol=1e-10)
    for matrix, root in zip(map(csc_array, matrices), expected, strict=True):
        found = dominant(matrix)
        assert found.root == pytest.approx(root, rel=1e-12)
        ((right, left),) = perron_vectors(matrix, found)
        assert left @ matrix @ right == pytest.approx(root, rel=1e-10)


def test_pooled_infected_return_to_groups_that_then_split_for_good():
    """Infection enters one state through a long sum, and the rates on the way decide where people end up."""

    def new(t, y, p):
        return dict(I=(SIZES * (y.S + 0.25 * y.A)).sum() * y.I)

    def rates(t, y, p):
        S, A = -(p.a + p.b + SIZES * y.I) * y.S, p.a * y.S - 0.25 * SIZES * y.I * y.A
        return dict(S=S, A=A, B=p.b * y.S, I=new(t, y, p)["I"] - 2 * y.I)

    initial = dict(S=np.ones(TOWNS), A=np.zeros(TOWNS), B=np.zeros(TOWNS), I=10.0)
    model = hj.Model(rates, initial=initial, parameters=dict(a=0.3, b=0.1), infected=["I"], new_infections=new)
    assert hj.r0(model) == pytest.approx(0.25 * SIZES.sum() * (1 + 10 / TOWNS) * 0.75 / 2, rel=1e-10)
    np.testing.assert_allclose(hj.elasticities(model).R0, [0.25, -0.25], rtol=1e-9)


def ring(size, **more):
    """R0 is contact · (1 − cover) / recovery, however many groups there are."""

    def new(t, y, p):
        return dict(I=p.contact * (1 - p.cover) * y.S * (y.I + jnp.roll(y.I, 1)) / (2 * (y.S + y.I)))

    def rates(t, y, p):
        flow = new(t, y, p)["I"] - p.recovery * y.I
        return dict(S=-flow, I=flow)

    parameters = dict(contact=0.9, cover=hj.Parameter(0.2, range=(0, 1)), recovery=0.3)
    initial = dict(S=np.full(size, 90.0), I=np.full(size, 10.0))
    return hj.Model(rates, **dict(initial=initial, parameters=parameters, infected=["I"], new_infections=new) | more)


def test_every_call_takes_a_large_model():
    model = ring(60)
    assert hj.r0(model) == pytest.approx(2.4, rel=1e-10)
    assert hj.threshold(model, "cover", dict(contact=[0.6, 0.9])) == pytest.approx([1 / 2, 2 / 3], rel=1e-10)
    grid = hj.r0_grid(model, dict(contact=(0.5, 1), cover=(0, 0.5)), levels=3)
    np.testing.assert_allclose(grid.R0, grid.contact * (1 - grid.cover) / 0.3, rtol=1e-10)
    assert pytest.approx(2.4) == hj.next_generation(model).R0

    def r0(x):
        return hj.r0(model, dict(contact=x[0], recovery=x[1], cover=0.5))

    points = jnp.array([[0.9, 0.3], [0.5, 0.5]])
    np.testing.assert_allclose(jax.jit(jax.vmap(r0))(points), [1.5, 0.5], rtol=1e-10)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(r0)))(points), [[5 / 3, -5], [1, -1]], rtol=1e-9)
    np.testing.assert_allclose(jax.hessian(r0)(points[1]), [[0, -2], [-2, 4]], atol=1e-7)


def test_twenty_thousand_states_need_no_square_array():
    model = ring(10_000)
    tracemalloc.start()
    try:
        assert hj.r0(model) == pytest.approx(2.4, rel=1e-10)
        assert tracemalloc.get_traced_memory()[1] < 20_000**2
    finally:
        tracemalloc.stop()
    with pytest.raises(hj.InputError, match="next_generation is limited to 1,000 states"):
        hj.next_generation(model)
    with pytest.raises(hj.InputError, match="period= is limited to 1,000 states"):
        hj.r0(model, period=1)
    with pytest.raises(hj.InputError, match="R0 is limited to 50,000 states"):
        hj.r0(ring(25_001))


def test_a_large_model_is_warned_of_new_infections_that_disagree():
    whole = ring(600)
    model = whole.replace(new_infections=lambda t, y, p: dict(I=0.8 * whole.new_infections(t, y, p)["I"]))
    with pytest.warns(UserWarning, match="disagrees with the infections"):
        hj.r0(model)


def test_an_empty_stratum_transmits_nothing_and_units_do_not_matter():
    def shares(y):
        return jnp.where(y.S + y.I > 0, y.I / (y.S + y.I), 0).mean()

    def new(t, y, p):
        return dict(I=y.S * (p.direct * shares(y) + p.shared * y.needles))

    def change(t, y, p):
        def moved(x, up):
            return (up * x[:, :1] - 0.2 * x[:, 1:]) * np.array([-1.0, 1.0]) - 0.1 * x

        infected = new(t, y, p)["I"]
        return dict(
            S=p.entry * np.array([1.0, 0.0]) - infected + moved(y.S, p.up),
            I=infected - 0.1 * jnp.maximum(y.I, 0) + moved(y.I, p.up + p.jailed),
            needles=20 * (shares(y) * (1 - y.needles) - y.needles),
        )

    usual = dict(direct=0.4, shared=0.2, up=0.0, jailed=0.0, entry=10.0)
    start = dict(S=np.full((100, 2), 100.0), I=np.ones((100, 2)), needles=0.0)
    model = hj.Model(change, initial=start, parameters=usual, infected=["I", "needles"], new_infections=new)
    cases = [
        {},
        dict(direct=0.0),
        dict(entry=1e-9),
        dict(up=0.1, entry=1e12),
        dict(up=0.1, entry=1e-9),
        dict(jailed=0.1),
    ]
    changes = {name: np.array([(usual | case)[name] for case in cases]) for name in usual}
    with pytest.warns(hj.ResultWarning, match="not finite"):  # the first infected in jail would be all who are there
        found = hj.simulate(model, parameters=changes, outputs=["R0"]).R0
    np.testing.assert_allclose(found, [1.5, 0.5, 1.5, 3.2, 3.2, np.nan], rtol=1e-10)
    changes = {name: values[:3] for name, values in changes.items()}
    slopes = hj.elasticities(model, changes, outputs=["R0"], names=["shared", "entry"]).R0
    np.testing.assert_allclose(slopes.transpose("sample", ...), [[1 / 3, 0], [1, 0], [1 / 3, 0]], atol=1e-10)
