"""Models with closed forms, shared so that each compiles once."""

import numpy as np
import pandas as pd

import hivjax as hj

# y = y0 exp((birth − death) t), and R0 = birth / death.
GROWTH = hj.Model(
    lambda t, y, p: dict(y=(p.birth - p.death) * y.y),
    initial=dict(y=10.0),
    parameters=dict(birth=hj.Parameter(0.3, range=(0, np.inf)), death=hj.Parameter(0.1, range=(0, np.inf))),
    infected=["y"],
    new_infections=lambda t, y, p: dict(y=p.birth * y.y),
    outputs=dict(births=lambda t, y, p: p.birth * y.y, prevalence=lambda t, y, p: y.y / (y.y + 100)),
    time_unit="day",
)
GROWTH_SPACE = {"birth": (0.01, 1), "initial.y": (1, 100)}

# y = y0 + slope t: a linear regression.
LINE = hj.Model(lambda t, y, p: dict(y=p.slope), initial=dict(y=0.0), parameters=dict(slope=1.0))
LINE_SPACE = {"slope": (-20, 20), "initial.y": (-50, 50)}

TIMES = np.arange(12.0)
DESIGN = np.stack([TIMES, np.ones(12)], axis=1)


def series(values, times=TIMES):
    return pd.Series(values, index=times)


def noisy_line(seed=0):
    return series(3 + 2 * TIMES + np.random.default_rng(seed).normal(size=12))
