"""Functions whose sensitivity indices are known exactly, and one small epidemic."""

import jax.numpy as jnp
import numpy as np

import hivjax as hj

CUBE = hj.Space({name: (-np.pi, np.pi) for name in ("x1", "x2", "x3")})
UNIT = hj.Space({name: (0, 1) for name in ("a", "b", "c")})

_V1, _V2, _V13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
_V = _V1 + _V2 + _V13
ISHIGAMI_S1, ISHIGAMI_ST, ISHIGAMI_S13 = np.array([_V1, _V2, 0]) / _V, np.array([_V1 + _V13, _V2, _V13]) / _V, _V13 / _V


def ishigami(p):
    return dict(y=jnp.sin(p.x1) * (1 + 0.1 * p.x3**4) + 7 * jnp.sin(p.x2) ** 2)


def ishigami_of(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def linear(p):
    """On UNIT the indices are 0.2, 0.8 and 0."""
    return dict(y=p.a + 2 * p.b)


def _infections(t, y, p):
    return dict(I=p.transmission * y.S * y.I / (y.S + y.I + y.R))


def _sir(t, y, p):
    new = _infections(t, y, p)["I"]
    return dict(S=-new, I=new - p.recovery * y.I, R=p.recovery * y.I)


def _invariant(t, y, p):
    """Conserved like the total, but only to the solver's tolerance."""
    return y.S * jnp.exp(p.transmission / p.recovery * y.R / 1000)


SIR = hj.Model(
    _sir,
    initial=dict(S=999.0, I=1.0, R=0.0),
    parameters=dict(transmission=0.3, recovery=0.1, unused=1.0),
    infected=["I"],
    new_infections=_infections,
    outputs=dict(total=lambda t, y, p: y.S + y.I + y.R, invariant=_invariant),
)
SIR_SPACE = hj.Space.around(SIR, 0.25)
SIR_RUN = dict(times=[0, 10, 20], outputs=["R", "total", "invariant"])
