"""Models that the tests of sweeps share, so that each is compiled once."""

import numpy as np

import hivjax as hj


def infections(t, y, p):
    return dict(I=p.transmission * y.S * y.I / (y.S + y.I + y.R))


def sir(t, y, p):
    new = infections(t, y, p)["I"]
    return dict(S=-new, I=new - p.recovery * y.I, R=p.recovery * y.I)


SIR = hj.Model(
    sir,
    initial=dict(S=999.0, I=1.0, R=0.0),
    parameters=dict(transmission=hj.Parameter(0.3, unit="per day", range=(0, np.inf)), recovery=0.1),
    infected=["I"],
    new_infections=infections,
    outputs=dict(prevalence=lambda t, y, p: y.I / (y.S + y.I + y.R)),
    time_unit="days",
)
SPACE = hj.Space(dict(transmission=(0.2, 0.5), recovery=(0.05, 0.15)))
TIMES = np.linspace(0, 20, 5)

# y = 1 / (1 - rate t), which reaches t = 1 only if rate < 1.
BLOW_UP = hj.Model(lambda t, y, p: dict(y=p.rate * y.y**2), initial=dict(y=1.0), parameters=dict(unused=0.5, rate=0.5))
