"""Windarto and Eridani (2020): Table 2, Figure 1, and the functions U and V and the Dulac condition."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import hivjax as hj

model = hj.models.get("greenhalgh_hay")
CASES = np.array([11585, 15681, 20030, 26433, 32646, 36881, 44949, 53641])  # East Java, 2011 to 2018
TABLE_2 = pd.DataFrame(
    [
        [0.118593, 0.086516, 2.3790, 4.7432, 1.2892, 0.2773, 0.0193],
        [0.119980, 0.079262, 3.4187, 6.0882, 3.3441, 0.3379, 0.0141],
        [0.123532, 0.071872, 4.4768, 8.7402, 4.4420, 0.3310, 0.0125],
        [0.091608, 0.101401, 2.5473, 5.9607, 3.9028, 0.5549, 0.0127],
        [0.088779, 0.073013, 3.2430, 8.8956, 4.0158, 0.4332, 0.0125],
    ],
    index=pd.Index([0.1, 0.2, 0.3, 0.4, 0.5], name="mutation rate"),
    columns=["initial.needles", "initial.infected", *model.parameters],
)

fits = hj.simulate(model, np.arange(8), TABLE_2, outputs=["infected", "R0"])
people = CASES[0] / TABLE_2["initial.infected"]
error = 100 * np.abs(people.to_numpy()[:, None] * fits["infected"].values / CASES - 1).mean(axis=1)
printed = [1.764, 1.723, 1.738, 1.768, 1.722]
print(pd.DataFrame({"printed MAPE": printed, "computed MAPE": error, "R0": fits["R0"].values, "N": people}))

# Assumed: the 60 years that Figure 1 covers.
run = hj.simulate(model, np.linspace(2011, 2071, 241))
figure, axes = plt.subplots(layout="constrained")
axes.plot(run["time"], people[0.5] * run["infected"], label="model")
axes.plot(np.arange(2011, 2019), CASES, "o", label="cumulative cases")
axes.set(xlabel="year", ylabel="infected people who inject drugs")
axes.legend(frameon=False)
figure.savefig("windarto-figure-1.png")


def u_family(m, n):
    """The functions of the remark after Theorem 2.2, with weights such that mσ + nν = (m + n) τ."""

    def u(t, y, p):
        squares = m * y.needles**2 / p.contamination + n * y.infected**2 / p.transmission
        return p.turnover * squares + y.needles + p.contamination * y.infected / p.exit_rate

    return u


def v(t, y, p):
    r0 = p.contamination * p.transmission / (p.clearance * p.exit_rate)
    needles, infected = y.needles - p["equilibrium.needles"], y.infected - p["equilibrium.infected"]
    return (r0 - 1) * needles**2 / 2 + (needles + p.contamination * infected / p.exit_rate) ** 2 / 2


SQUARE = dict(infected=(0, 1), needles=(0, 1))
DYING = dict(exit_rate=0.36)  # assumed, for an R0 just under 1: the paper gives no such example
checks = {
    "Theorem 2.2, U": hj.check_lyapunov(model, u_family(1 / 4, 1 / 4), SQUARE, DYING, equilibrium="disease_free"),
    "The remark, with mσ + nν = τ": hj.check_lyapunov(model, u_family(1, 0), SQUARE, DYING, equilibrium="disease_free"),
    "The remark, with mσ + nν = τ/2": hj.check_lyapunov(
        model, u_family(1 / 2, 0), SQUARE, DYING, equilibrium="disease_free"
    ),
    "Theorem 3.1, Dulac": hj.check_lyapunov(model, lambda t, y, p: 1.0, SQUARE, criterion="dulac"),
    "Theorem 3.3, V": hj.check_lyapunov(model, v, SQUARE),
}
for claim, evidence in checks.items():
    print(f"{claim}: {evidence.attrs['verdict']}")
