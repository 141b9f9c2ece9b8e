"""Code that JAX accepts but the modeller plainly did not mean. Any other warning fails a test."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import hivjax as hj

AGES = jnp.arange(3.0)
GENERATOR = np.random.default_rng(0)


def with_rates(function):
    return hj.Model(lambda t, y, p: dict(x=jnp.sum(function(y.x)) * y.x), initial=dict(x=[1.0, 2.0, 3.0]))


@pytest.mark.parametrize(
    ("function", "index"),
    [
        (lambda x: x[3], 3),
        (lambda x: x[-4], -4),
        (lambda x: x.at[7].get(), 7),
        (lambda x: x.at[3].add(1.0), 3),
        (lambda x: x.at[-5].set(1.0), -5),
        (lambda x: x.at[9].set(0.0, mode="drop").at[4].max(1.0), 4),
        (lambda x: x * AGES[3], 3),
        (lambda x: x[jnp.arange(3) + 1], 3),
        (lambda x: x[np.array([0, 5])], 5),
        (lambda x: x[jnp.array([0, 5])], 5),
        (lambda x: jnp.outer(x, x)[:, 3], 3),
        (lambda x: jnp.outer(x, x).at[jnp.arange(3), jnp.arange(3) + 1].set(0.0), 3),
        (lambda x: jax.jit(lambda v, i: v[i])(x, 4), 4),
        (lambda x: jax.vmap(lambda i: x[i + 1])(jnp.arange(3)), 3),
        (lambda x: lax.fori_loop(0, 3, lambda i, total: total + x[i + 1], 0.0), 3),
        (lambda x: lax.cond(x[0] > 0, lambda: x[3], lambda: x[0]), 3),
    ],
)
def test_a_fixed_index_past_the_end(function, index):
    with pytest.warns(
        hj.ResultWarning, match=rf"in rates.*line \d+ \(`.*the index {index} is outside an axis of length 3"
    ):
        with_rates(function)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[2] + x[-3] + x[1:9].sum() + x[3:].sum() + x.at[3:].set(0.0),
        lambda x: x.at[3].get(mode="clip") + x.at[jnp.arange(3) + 1].get(mode="fill", fill_value=0.0),
        lambda x: x.at[3].add(x[0], mode="drop"),
        lambda x: jnp.take(x, 5, mode="clip") + jax.ops.segment_sum(x, jnp.array([0, 1, 7]), 2),
        lambda x: jnp.interp(9.0, AGES, x) + jnp.interp(x, AGES, x) + jnp.repeat(x, np.array([2, 0, 1])),
        lambda x: x[jnp.minimum(jnp.arange(3) + 1, 2)] + x[(jnp.arange(3) + 1) % 3] + x[x[0].astype(int) + 5],
        lambda x: lax.fori_loop(0, 3, lambda i, total: total + lax.cond(i < 2, lambda: x[i + 1], lambda: 0.0), 0.0),
        lambda x: x * np.random.default_rng(1).random(3),
    ],
)
def test_no_false_alarm(function):
    with_rates(function)


@pytest.mark.parametrize(
    "draw",
    [
        lambda: np.random.randn(),
        lambda: np.random.binomial(1, 1e-9),
        lambda: random.random() < 2,
        lambda: GENERATOR.poisson(1e-9),
        lambda: np.random.default_rng().normal(size=3),
        lambda: jax.random.normal(jax.random.key(0)),
    ],
)
def test_a_random_draw(draw):
    with pytest.warns(hj.ResultWarning, match="rates.* draws random numbers"):
        with_rates(lambda x: draw())


@pytest.mark.parametrize("slip", [lambda p: p.v[2], lambda p: random.random()], ids=["index", "draw"])
@pytest.mark.parametrize(
    "argument",
    [
        lambda slip: dict(initial=lambda p: dict(x=slip(p))),
        lambda slip: dict(disease_free=lambda p: dict(x=slip(p))),
        lambda slip: dict(new_infections=lambda t, y, p: dict(x=slip(p))),
        lambda slip: dict(outputs=dict(seen=lambda t, y, p: slip(p))),
        lambda slip: dict(jumps=slip),
        lambda slip: dict(constraints=dict(positive=slip)),
    ],
)
def test_every_function_of_a_model_is_checked(argument, slip):
    with pytest.warns(hj.ResultWarning, match="is outside an axis|draws random numbers"):
        hj.Model(lambda t, y, p: dict(x=-y.x), **dict(initial=dict(x=1.0), parameters=dict(v=[1, 2])) | argument(slip))


@pytest.mark.parametrize("change", [lambda it: it.update(rate=2.0), lambda it: it["weights"].fill(2.0)])
def test_an_outer_variable_that_changes(change):
    settings, calls = dict(rate=1.0, weights=np.ones(3)), []

    def weighted(x):
        calls.append(1)
        return settings["rate"] * settings["weights"] * x

    model = with_rates(lambda x: -weighted(x))
    hj.simulate(model, [0, 1])
    hj.simulate(model, [0, 1])
    change(settings)
    with pytest.warns(hj.ResultWarning, match="'settings' has changed"):
        hj.simulate(model, [0, 1])


def test_a_global_that_changes_but_not_one_named_like_a_parameter(monkeypatch):
    monkeypatch.setitem(globals(), "x", 1.0)
    model = hj.Model(lambda t, y, p: dict(x=-AGES[1] * y.x), initial=dict(x=1.0))
    monkeypatch.setitem(globals(), "x", 2.0)
    hj.simulate(model, [0, 1])
    monkeypatch.setitem(globals(), "AGES", AGES + 1)
    with pytest.warns(hj.ResultWarning, match="'AGES' has changed"):
        hj.simulate(model, [0, 1])
