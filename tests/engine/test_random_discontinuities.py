"""Random epidemics with switches, pulses, events and troughs, against SciPy piece by piece and in logarithms."""

import itertools
import math
from types import SimpleNamespace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hivjax as hj

YEARS = 20.0
FEATURES = dict(  # each with the parameters that say when it acts
    window=("opens", "lasts"),  # transmission changes for a while
    season=("period",),  # and in the first part of each period
    threshold=("level",),  # prophylaxis is given while many are infected
    pulse=("peak",),  # a short smooth campaign
    trough=("rebound",),  # treatment takes the infected far under atol, and then stops
    campaign=("day",),  # an event at a date
    response=("alarm",),  # an event at a condition
)
SPELLINGS = (  # of "1 where x > 0"
    lambda x: jnp.where(x > 0, 1.0, 0.0),
    lambda x: 1.0 - (x <= 0),
    lambda x: (1 + jnp.sign(x)) / 2,
    lambda x: jnp.heaviside(x, 0.0),
    lambda x: jnp.searchsorted(jnp.zeros(1), x) * 1.0,
)


class Case(NamedTuple):
    features: frozenset[str]
    parameters: dict[str, float]
    origin: float
    people: float
    spelling: int

    @property
    def times(self):
        return self.origin + np.linspace(0, YEARS, 14)


def random_case(seed):
    random = np.random.default_rng(seed)
    uniform, features = random.uniform, frozenset(random.choice(list(FEATURES), 4, replace=False).tolist())
    parameters = dict(beta=uniform(4, 7), recovery=uniform(0.8, 1.5), turnover=uniform(0.05, 0.2))
    parameters |= dict(opens=uniform(1, 15), lasts=10 ** uniform(-2, 0.5), factor=uniform(0, 3), period=uniform(1, 4))
    parameters |= dict(level=uniform(0.01, 0.1), peak=uniform(1, 18), width=10 ** uniform(-2.5, -1))
    parameters |= dict(rebound=uniform(6, 8), treatment=uniform(12, 20), day=uniform(1, 18), alarm=uniform(0.1, 0.2))
    origin, people = random.choice([0.0, 1985.0]), random.choice([1.0, 1e6])
    parameters["seed"] = 10 ** uniform(-9, -3)
    return Case(features, parameters, float(origin), float(people), int(random.integers(len(SPELLINGS))))


def per_person(case, p, age, on, exp):
    """The rates of transmission, protection and removal. `on` is 1 for each switch that is."""
    beta = p.beta * (1 + (p.factor - 1) * on["window"]) * (1 + 0.3 * on["season"])
    pulse = 0.4 / p.width * exp(-(((age - p.peak) / p.width) ** 2)) if "pulse" in case.features else 0.0
    return beta, 0.5 * on["threshold"] + pulse, p.recovery + p.treatment * on["trough"]


def model_of(case):
    above, origin, people = SPELLINGS[case.spelling], case.origin, case.people

    def rates(t, y, p):
        age = t - origin
        on = dict(
            window=above(age - p.opens) * above(p.opens + p.lasts - age),
            season=above(0.4 - (age / p.period) % 1),
            threshold=above(y.I / people - p.level),
            trough=above(age - 3) * above(p.rebound - age),
        )
        on = {name: value if name in case.features else 0.0 for name, value in on.items()}
        beta, protection, removal = per_person(case, p, age, on, jnp.exp)
        infections = beta * y.S * y.I / people
        return dict(
            S=p.turnover * (people - y.S) - infections - protection * y.S,
            I=infections - (removal + p.turnover) * y.I,
            R=protection * y.S + removal * y.I - p.turnover * y.R,
        )

    events = dict(
        campaign=hj.Event(lambda t, y, p: dict(S=0.6 * y.S, R=y.R + 0.4 * y.S), at=lambda p: origin + p.day),
        response=hj.Event(
            lambda t, y, p: dict(I=0.3 * y.I, R=y.R + 0.7 * y.I), when=lambda t, y, p: y.I - p.alarm * people
        ),
    )
    return hj.Model(
        rates,
        initial=lambda p: dict(S=people * (1 - p.seed), I=people * p.seed, R=0.0),
        parameters=case.parameters,
        events={name: event for name, event in events.items() if name in case.features},
    )


def reference(case, **changes):
    """The logarithms of S and I as [state, time]. SciPy sees only smooth rates."""
    p, features, ages = SimpleNamespace(**case.parameters | changes), case.features, case.times - case.origin
    seasons = p.period * (np.arange(YEARS)[:, None] + [0, 0.4]).ravel()
    dates = [p.opens, p.opens + p.lasts, 3, p.rebound, p.day, *(p.peak + p.width * np.array([-6, 0, 6])), *seasons]
    edges = np.unique([*ages, *(date for date in dates if 0 < date < YEARS)])

    def rates(age, z, on):
        beta, protection, removal = per_person(case, p, age, on, math.exp)
        s, i = np.exp(np.clip(z, -700, 1))
        return [p.turnover * (1 / s - 1) - beta * i - protection, beta * s - removal - p.turnover]

    def meets(share, direction):
        def distance(age, z, on):
            return z[1] - math.log(share)

        distance.terminal, distance.direction = True, direction
        return distance

    z, high, found = np.log([1 - p.seed, p.seed]), False, []
    for age, end in itertools.pairwise(edges):
        if age in ages:
            found.append(z)
        middle = (age + end) / 2
        timed = dict(window=0 < middle - p.opens < p.lasts, season=middle / p.period % 1 < 0.4)
        timed["trough"] = 3 < middle < p.rebound
        while age < end:
            on = {name: value and name in features for name, value in (timed | dict(threshold=high)).items()}
            stops = [meets(p.level, -1 if high else 1), meets(p.alarm if "response" in features else 2, 1)]
            piece = solve_ivp(
                rates, (age, end), z, "DOP853", events=stops, args=(on,), rtol=1e-12, atol=1e-12, max_step=0.1
            )
            assert piece.success
            age, z = piece.t[-1], piece.y[:, -1]
            high ^= bool(piece.t_events[0].size)
            if piece.t_events[1].size:
                z = z + np.log([1, 0.3])
                high = z[1] > math.log(p.level)
        if end == p.day and "campaign" in features:
            z = z + np.log([0.6, 1])
    return np.transpose([*found, z]) + math.log(case.people)


def reference_elasticity(case, name, step=1e-6):
    up, down = (reference(case, **{name: case.parameters[name] * math.exp(sign * step)}) for sign in (1, -1))
    return (up - down) / (2 * step)


def routes(simd_seeds, diffrax_seeds):
    simd = [(seed, "simd", ("explicit", "rosenbrock")[seed % 2]) for seed in simd_seeds]
    return [*simd, *((seed, "diffrax", "explicit") for seed in diffrax_seeds)]


@pytest.mark.parametrize("seed, backend, solver", routes(range(6), [8]))
def test_values_match_scipy_at_the_default_tolerances(seed, backend, solver):
    case = random_case(seed)
    betas = case.parameters["beta"] * np.array([1.0, 0.9, 1.1])
    runs = hj.simulate(model_of(case), case.times, dict(beta=betas), backend=backend, solver=solver)
    assert (runs.status == 0).all() and runs.attrs["backend"] == backend
    expected = np.exp([reference(case, beta=beta) for beta in betas])
    np.testing.assert_allclose(np.stack([runs.S, runs.I], axis=1), expected, rtol=1e-3, atol=1e-8)


@pytest.mark.parametrize("seed, backend, solver", routes([10, 12, 17, 19], []))
def test_elasticities_match_differences_of_scipy(seed, backend, solver):
    case = random_case(seed)
    names = ["beta", *(name for feature in sorted(case.features) for name in FEATURES[feature])]
    found = hj.elasticities(
        model_of(case), times=case.times, outputs="S", names=names, backend=backend, solver=solver, rtol=1e-8
    )
    assert found.status == 0
    for name in names:
        expected = reference_elasticity(case, name)[0]
        np.testing.assert_allclose(found.S.sel(parameter=name), expected, atol=1e-3 * abs(expected).max() + 1e-5)
