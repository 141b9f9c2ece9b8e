"""Functions of six numbers that use every operation that compiles, by kind."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

TABLE = np.linspace(-3, 3, 40) ** 3 / 9
MATRIX = np.arange(24.0).reshape(2, 3, 4) % 5


def index(x):
    return (x * 3).astype(int)


OPERATIONS = {
    "logic": lambda x: [
        jnp.where((x[0] > 0) & ~(x[1] <= 0.5) | (x[2] > 1) ^ (x[3] < 0), x[4], -1.0),
        jnp.minimum(x, 0.2), jnp.maximum(x, x[0]), jnp.clip(x, -0.5, x[1] ** 2), jnp.sign(x), jnp.abs(x),
        jnp.any(x > 2), jnp.all(x > -2), jnp.sum(x > 0),
        x.argmin(), jnp.log(x).argmax(), jnp.heaviside(x, 0.5), jnp.isfinite(jnp.log(x)),
        jnp.select([x < -1, x < 1], [x, 2 * x], 7.0), lax.cond(x[0] > 0, lambda: x * 2, lambda: x - 1),
        lax.switch(index(x[1]), [lambda: x[0], lambda: x[1], lambda: x[2]]),
    ],
    "whole numbers": lambda x: [
        index(x), index(x) // 2, index(x) % 3, lax.div(index(x), -2), lax.rem(index(x), 2), x.astype(bool),
        jnp.floor(x), jnp.ceil(x), jnp.round(index(x) / 2), lax.round(index(x) / 2), x % 0.7, x // 0.3,
        (x * 1e12).astype(jnp.int32), jnp.log(x).astype(jnp.int32), (x * 1e12).astype(int).astype(jnp.int32),
    ],
    "powers": lambda x: [
        x**2, x**-3, x**0, x**2.0, jnp.abs(x) ** x[0], x**1.5, 2.0**x, jnp.square(x), jnp.sqrt(x), lax.rsqrt(x),
        jax.nn.sigmoid(x), jax.nn.softplus(x), jax.nn.relu(x), jnp.exp2(x), jnp.log10(x), jnp.tan(x),
        jnp.log2(x), jnp.sinh(x), jnp.cosh(x), 0.0 * jnp.log(x),
    ],
    "shapes": lambda x: [
        x.reshape(2, 3).T, x[::-2], jnp.roll(x, 2), jnp.pad(x, (1, 2), constant_values=3.0), jnp.diff(x),
        lax.pad(x, 9.0, [(-1, 2, 1)]), jnp.tile(x[:2], (2, 2)), jnp.repeat(x, 2), jnp.stack([x, -x], 1),
        jnp.split(x, [1, 4])[1], jnp.diag(x[:3], 1), jnp.tril(jnp.outer(x, x)), jnp.array([a * 2 for a in x]),
        lax.reshape(x.reshape(2, 3), (6,), (1, 0)), jnp.broadcast_to(x[:, None], (2, 6, 2)),
    ],
    "reductions": lambda x: [
        x.sum(), x.prod(), x.max(), x.reshape(2, 3).min(0), x.reshape(2, 3).mean(1), jnp.cumsum(x), jnp.cumprod(x),
        lax.cummax(x, reverse=True), MATRIX @ x[:4], jnp.einsum("bij,bi->jb", MATRIX, x.reshape(2, 3)),
        jnp.einsum("ib,bi->b", x.reshape(3, 2), x.reshape(2, 3)), jnp.linalg.norm(x),
        x[:3] @ jnp.linalg.inv(jnp.eye(3) + 1),
        lax.scan(lambda carry, a: (carry * x[0] + a, carry), 1.0, x, reverse=True)[1],
        lax.fori_loop(0, 3, lambda i, total: total + x[i], 0.0),
    ],
    "indexing": lambda x: [
        x[jnp.array([4, 0, -1])], x[index(x[0])], x[index(x)], jnp.take(x, index(x)), jnp.asarray(TABLE)[7 * index(x)],
        x.reshape(3, 2)[index(x[:2]), 1], lax.dynamic_slice(x, [index(x[0])], [2]), x.at[1].set(x[0]), x.at[1:3].mul(2),
        x.at[jnp.array([0, 0, 9])].add(x[3:]), x.reshape(2, 3).at[:, 1].max(0.0), x.at[2].min(x[0]),
        lax.dynamic_update_slice(x, x[:2], [5]), x.reshape(2, 3)[index(x[:2]), index(x[2:4])],
        x.at[9].set(0.0, mode="clip"), x.at[index(x[0])].set(x[1]), x.at[index(3 * x[:2])].add(x[4:]),
        lax.dynamic_update_slice(x, 2 * x[:2], [index(3 * x[2])]), x.at[index(x[3])].max(0, mode="clip"),
        jnp.take_along_axis(x.reshape(2, 3), index(x).reshape(2, 3), 1), x.reshape(2, 3)[:, jnp.array([[2], [0]])],
        jax.vmap(lambda row, i: row.at[i].add(1.0))(x.reshape(2, 3), jnp.array([2, 0])),
    ],
    "tables": lambda x: [
        jnp.interp(x, TABLE, np.cos(TABLE)), jnp.interp(x[0], jnp.cumsum(x**2) - 2, x), jnp.searchsorted(TABLE, x),
        jnp.interp(x[0], jnp.array([0.0, 1.0]), x[1:3], left=5.0), jnp.digitize(x, jnp.array([-1.0, 0.0, 1.0])),
    ],
    "derivatives": lambda x: [
        jax.jacfwd(lambda v: jnp.tanh(v) * v.sum() / v[0])(x), jax.grad(lambda v: jnp.prod(v[:3] ** 2) + v.max())(x),
    ],
}  # fmt: skip
