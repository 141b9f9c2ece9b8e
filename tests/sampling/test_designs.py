import hashlib
import itertools
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import hivjax as hj
from hivjax.sampling.domain import Domain
from hivjax.sampling.hypercube import Hypercube

SQUARE = hj.Space(dict(a=(0, 1), b=(0, 1)))
TRIANGLE = hj.Space(SQUARE, constraints={"a + b ≤ 1": lambda p: 1 - p.a - p.b})


def table(design):
    return np.array([design[name] for name in design])


@pytest.mark.parametrize("n", [1, 2, 7, 4096, 4097, 8192, 70_001])
def test_every_stratum_holds_one_sample(n):
    space = hj.Space(dict(a=(0, 1), b=hj.distribution("log-uniform", low=1, high=100), c=stats.norm(3, 2)))
    design = hj.latin_hypercube(space, n, seed=n)
    for unit in (design.a, np.log10(design.b) / 2, stats.norm(3, 2).cdf(design.c)):
        np.testing.assert_array_equal(np.sort(np.floor(unit * n)), np.arange(n))


@pytest.mark.parametrize(
    ("space", "n", "digest"),
    [
        (SQUARE, 10, "88a8f2a2310dbb68"),
        (SQUARE, 5000, "a058f112b472b5f5"),
        (SQUARE, 10**12, "0598b856a658ad78"),
        (TRIANGLE, 5000, "fec623bb90c5e58f"),
    ],
)
def test_a_seed_gives_the_same_hypercube_in_every_release(space, n, digest):
    """Never update these digests: a change here changes the designs behind published results."""
    rows = Hypercube(Domain(space), n, seed=1).rows(max(n - 5000, 0))
    assert hashlib.sha256(table(rows).astype("<f8").tobytes()).hexdigest()[:16] == digest


MIXED = dict(
    a=hj.distribution("beta", a=16, b=9),
    b=hj.distribution("normal", mean=1, sd=1, low=0),
    c=hj.distribution("log-uniform", low=0.01, high=1),
)
LINKED = hj.Space(MIXED, correlations={("a", "b"): 0.6, ("c", "b"): -0.4})
PINNED = [
    (SQUARE, [[0.246140564326, 0.797930962872, 0.379389183441], [0.452426953396, 0.72918541062, 0.0705300338256]]),
    (TRIANGLE, [[0.246140564326, 0.272068651221, 0.379389183441], [0.452426953396, 0.470261654742, 0.0705300338256]]),
    (
        MIXED,
        [
            [0.575851373464, 0.721198647048, 0.61375175994],
            [1.09867614279, 1.74595125097, 0.221018571391],
            [0.0504696187465, 0.0238820484696, 0.378723935546],
        ],
    ),
    (
        LINKED,
        [
            [0.575851373464, 0.721198647048, 0.61375175994],
            [0.779721220723, 2.10575095098, 0.272766715409],
            [0.0623191964809, 0.0192405357665, 0.717509640927],
        ],
    ),
    (
        hj.Space(LINKED, constraints={"b < a + c": lambda p: p.b < p.a + p.c}),
        [
            [0.701780134275, 0.525362212462, 0.61375175994],
            [0.406986759758, 0.182600477338, 0.272766715409],
            [0.2042584037, 0.333360182245, 0.717509640927],
        ],
    ),
]


@pytest.mark.filterwarnings("ignore:the constraints move the rank correlation")
@pytest.mark.parametrize(("space", "expected"), PINNED)
def test_a_seed_gives_these_values_in_every_release(space, expected):
    """Never update these either. Quantile functions round differently between machines, so they have no digest."""
    np.testing.assert_allclose(table(hj.latin_hypercube(space, 3, seed=1)), expected, rtol=1e-10)


@pytest.mark.parametrize("n", [900, 40_000])
def test_any_rows_can_be_made_alone(n):
    ranges = dict(a=stats.lognorm(0.5), b=stats.beta(2, 3), c=hj.distribution("log-uniform", low=0.1, high=1))
    space = hj.Space(ranges, correlations={("a", "b"): 0.5}, constraints=dict(rare=lambda p: p.a < p.b + p.c))
    cube = Hypercube(Domain(space), n, 5)
    whole, cuts = table(cube.rows()), [0, 1, 2, 9, 700, n - 1, n]
    np.testing.assert_array_equal(np.hstack([table(cube.rows(*ends)) for ends in itertools.pairwise(cuts)]), whole)


@pytest.mark.parametrize("n", [500, 4097, 16_384])
def test_columns_rows_and_seeds_are_as_unrelated_as_chance_makes_them(n):
    space = {f"x{i}": (0, 1) for i in range(20)}
    columns = np.vstack([table(hj.latin_hypercube(space, n, seed=seed)) for seed in (0, 1)])
    for points in (columns, columns * n % 1, np.vstack([columns, np.roll(columns, 1, axis=1)])):
        scores = np.corrcoef(points)[np.triu_indices(len(points), 1)] * np.sqrt(n)
        assert 0.9 < scores.std() < 1.1 and abs(scores).max() < 5
    cells = (columns * 8).astype(int)
    p_values = [stats.chi2_contingency(stats.contingency.crosstab(cells[0], other).count).pvalue for other in cells[1:]]
    assert stats.kstest(p_values, "uniform").pvalue > 1e-3


def test_rank_correlations_are_met_and_margins_kept():
    ranges = dict(a=stats.lognorm(1), b=(0, 1), c=stats.gamma(2), d=(0, 1))
    design = hj.latin_hypercube(hj.Space(ranges, correlations={("a", "b"): 0.6, ("c", "b"): -0.4}), 100_000)
    expected = [[1, 0.6, 0, 0], [0.6, 1, -0.4, 0], [0, -0.4, 1, 0], [0, 0, 0, 1]]
    np.testing.assert_allclose(stats.spearmanr(table(design), axis=1).statistic, expected, atol=0.009)
    assert stats.kstest(design.c, ranges["c"].cdf).pvalue > 0.01


def test_a_constraint_gives_the_conditional_distribution():
    design, free = hj.latin_hypercube(TRIANGLE, 20_000), hj.latin_hypercube(SQUARE, 20_000)
    assert (design.a + design.b <= 1).all() and stats.kstest(design.a, stats.beta(1, 2).cdf).pvalue > 0.01
    inside = (free.a + free.b <= 1).values
    np.testing.assert_array_equal(design.a[inside], free.a[inside])
    rare = hj.latin_hypercube(hj.Space(SQUARE, constraints=dict(rare=lambda p: p.a < 0.003)), 1000)
    assert stats.kstest(rare.a, stats.uniform(0, 0.003).cdf).pvalue > 0.01


def test_a_uniform_space_does_not_import_scipy_stats():
    script = "import sys, hivjax as hj; hj.latin_hypercube(dict(a=(0, 1)), 9); sys.exit('scipy.stats' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_full_grid():
    space = dict(a=(0, 1), b=hj.distribution("log-uniform", low=1, high=100), c=stats.norm(), d=(0, 9))
    grid = hj.full_grid(space, dict(a=2, b=3, c=2, d=[7]))
    expected = itertools.product([0, 1], [1, 10, 100], stats.norm.ppf([0.25, 0.75]), [7])
    np.testing.assert_allclose(table(grid).T, list(expected))
    cut = hj.full_grid(TRIANGLE, 11)
    assert (cut.sizes["sample"], cut.attrs["dropped"]) == (66, 55)


def test_one_at_a_time_scans_from_the_base_point():
    model = hj.Model(lambda t, y, p: dict(y=p.a), initial=lambda p: dict(y=2 * p.b), parameters=dict(a=0.1, b=0.2))
    scan = hj.one_at_a_time(SQUARE, 2)
    assert table(scan).tolist() == [[0, 1, 0.5, 0.5], [0.5, 0.5, 0, 1]] and list(scan.parameter) == list("aabb")
    scan = hj.one_at_a_time({"a": (0, 1), "initial.y": (0, 1)}, 2, model=model, parameters=dict(b=0.3))
    assert table(scan).tolist() == [[0, 1, 0.1, 0.1], [0.6, 0.6, 0, 1]]
    np.testing.assert_allclose(hj.simulate(model, [0, 1], scan).y[:, 1], [0.6, 1.6, 0.1, 1.1])
    scan = hj.one_at_a_time({"a": (0, 1), "initial.time": (1980, 1990)}, 2, model=model)
    assert scan["initial.time"].values.tolist() == [1985, 1985, 1980, 1990]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.latin_hypercube(SQUARE, 10**11), "GB of memory"),
        (lambda: hj.latin_hypercube(SQUARE, 10**13), "at most"),
        (lambda: hj.latin_hypercube(SQUARE, 5, seed=None), "seed must be a whole number"),
        (lambda: hj.latin_hypercube(SQUARE, 5, model="sir"), "must be a hivjax Model"),
        (lambda: hj.latin_hypercube(hj.Space(SQUARE, constraints=dict(no=lambda p: p.a > 2)), 5), "'no' fails most"),
        (lambda: hj.latin_hypercube(hj.Space(SQUARE, constraints=dict(x=lambda p: p.aa)), 5), "did you mean 'a'"),
        (lambda: hj.latin_hypercube(hj.Space(SQUARE, constraints=dict(x=lambda p: 0 < p.a < 1)), 5), "jnp.where"),
        (lambda: hj.full_grid(SQUARE, 10**6), "GB of memory"),
        (lambda: hj.full_grid({f"x{i}": (0, 1) for i in range(400)}, 10), r"10\^400 points"),
        (lambda: hj.full_grid(SQUARE, 0), "whole number"),
        (lambda: hj.full_grid(SQUARE, dict(a=3)), "nothing for 'b'"),
        (lambda: hj.full_grid(SQUARE, dict(a=3, b=3, c=3)), "no parameter 'c'"),
        (lambda: hj.full_grid(SQUARE, dict(a=3, b=[2.0])), "range"),
        (lambda: hj.full_grid(TRIANGLE, dict(a=[1], b=[1])), "every point"),
        (lambda: hj.full_grid(hj.Space(SQUARE, correlations={("a", "b"): 0.5}), 3), "needs independent inputs"),
        (lambda: hj.one_at_a_time(SQUARE, 3, parameters=dict(a=[0.1, 0.2])), "not a batch"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(hj.InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("a", "b", "asked"),
    [
        (stats.bernoulli(0.5), stats.bernoulli(0.5), 0.6),
        (stats.bernoulli(0.5), stats.bernoulli(0.5), -0.97),
        (stats.bernoulli(0.2), stats.lognorm(1), -0.6),
        (stats.poisson(0.7), stats.randint(0, 3), 0.8),
        (stats.rv_discrete(values=([0.5, 2.5, 40], [0.7, 0.2, 0.1])), stats.binom(4, 0.3), 0.4),
    ],
)
def test_rank_correlations_are_met_despite_ties(a, b, asked):
    design = hj.latin_hypercube(hj.Space(dict(a=a, b=b), correlations={("a", "b"): asked}), 100_000)
    assert stats.spearmanr(design.a, design.b).statistic == pytest.approx(asked, abs=0.008)
    assert float(design.b.mean()) == pytest.approx(b.mean(), rel=0.02)


def test_a_correlation_that_ties_rule_out_is_refused():
    # At best the rare one is 1 only where the other is: (0.1 − 0.05) / (0.5 × 0.3).
    with pytest.raises(hj.InputError, match=r"between -0\.333 and 0\.333"):
        hj.Space(dict(a=stats.bernoulli(0.5), b=stats.bernoulli(0.1)), correlations={("a", "b"): 0.5})


def test_ties_too_rare_to_matter_leave_the_design_alone():
    many, smooth = (
        hj.latin_hypercube(hj.Space(dict(a=a, b=(0, 1)), correlations={("a", "b"): 0.6}), 100)
        for a in (stats.randint(0, 50), (0, 1))
    )
    np.testing.assert_array_equal(many.b, smooth.b)


def test_a_constraint_that_undoes_a_correlation_is_warned_of():
    with pytest.warns(hj.ResultWarning, match=r"from 0\.3 to about") as caught:
        design = hj.latin_hypercube(hj.Space(TRIANGLE, correlations={("a", "b"): 0.3}), 20_000)
    told = float(str(caught[0].message).split("about ")[1].split(";")[0])
    assert stats.spearmanr(design.a, design.b).statistic == pytest.approx(told, abs=0.03)


@pytest.mark.parametrize("design", [hj.latin_hypercube, hj.full_grid, hj.one_at_a_time])
def test_a_design_says_when_a_constraint_needs_the_start_time(design):
    model = hj.Model(lambda t, y, p: dict(x=-y.x), initial=dict(x=1.0), parameters=dict(date=2010.0))
    space = hj.Space(dict(date=(1990, 2010)), constraints=dict(later=lambda p: p.date - p["initial.time"]))
    with pytest.warns(hj.ResultWarning, match="depends on the start time"):
        design(space, 9, model=model)
    assert design(space, 9, model=model, parameters={"initial.time": 2000}).date.min() >= 2000
