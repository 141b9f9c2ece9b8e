"""Greenhalgh and Al-Fwzan (2009): Figures 1 to 3, the values of sections 6 and 7, and Theorems 4.2 and 4.7."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import hivjax as hj

model, variable = hj.models.get("three_stage"), hj.models.get("three_stage_variable")
STAGES = ("acute", "asymptomatic", "pre_aids")
LEVERS = ("sharing_rate", "cleaning", "needle_exchange")
NO_DECAY = {f"decay_{stage}": 0.0 for stage in STAGES} | dict(
    infectivity_acute=0.11, infectivity_asymptomatic=0.0011, infectivity_pre_aids=0.011
)
# R0, the endemic state, and the value of each lever at which R0 = 1
PRINTED = [2.001, 0.01350, 0.4340, 0.05215, 0.01247, 0.1815, 0.04340, 136.44, 0.820, 283.13]
PRINTED_NO_DECAY = [1.9146, 0.01290, 0.4150, 0.04983, 0.01206, 0.3880, 0.04660, 135.44, 0.812, 234.21]


def draw(lines, label, file):
    figure, axes = plt.subplots(layout="constrained")
    for name, values in lines.items():
        axes.plot(values["time"], values, "--" if name.startswith("needles") else "-", label=name)
    axes.set(xlabel="years", ylabel=label)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(file)


for figure, title, changes, printed in [(1, "With decay", {}, PRINTED), (2, "No decay", NO_DECAY, PRINTED_NO_DECAY)]:
    run = hj.simulate(model, np.linspace(0, 15, 601), changes)
    draw({name: run[name] for name in model.states}, "share infected", f"greenhalgh-figure-{figure}.png")
    endemic = hj.equilibria(model, changes).isel(equilibrium=-1)
    computed = {"R0": float(hj.r0(model, changes))} | {name: float(endemic[name]) for name in model.states}
    computed |= {f"{name} at R0 = 1": hj.threshold(model, name, changes) for name in LEVERS}
    print(title, pd.DataFrame(dict(computed=computed)).assign(printed=printed), "", sep="\n")

# Assumed: the 60 years that Figure 3 covers.
run = hj.simulate(variable, np.linspace(0, 60, 601))
needles = run["population"] / variable.parameters["gallery_ratio"]
counts = {name: run[name] * (needles if name.startswith("needles") else run["population"]) for name in model.states}
draw(counts | dict(population=run["population"]), "people or needles", "greenhalgh-figure-3.png")


def shares_fit(t, y, p):
    return (sum(y[stage] for stage in STAGES) <= 1) & (sum(y[f"needles_{stage}"] for stage in STAGES) <= 1)


evidence = hj.check_convergence(model, dict.fromkeys(model.states, (0, 1)), end=100, where=shares_fit)
print("Theorems 4.2 (persistence) and 4.7 (convergence):", evidence.attrs["verdict"])
print(
    "Least value of each state after year 50:",
    {name: round(float(evidence[f"floor.{name}"]), 5) for name in model.states},
)

# Theorem 4.7's conditions. The paper gives no value for the ε in its matrix M†, so the determinant is found at two.
p = model.parameters
mu, sharing, use = p["exit_rate"], p["sharing_rate"] * (1 - p["cleaning"]), p["sharing_rate"] * p["gallery_ratio"]
d1, d2, d3 = (p[f"progression_{stage}"] for stage in STAGES)
uninfected = 1 - float(hj.equilibria(model)["prevalence"][-1])
matrix = np.diag([0, 0, 0, *(use + p["needle_exchange"] + p[f"decay_{stage}"] for stage in STAGES)])
matrix[:3] = [[mu, -d1, 0, -use, 0, 0], [0, mu + d1 + d2, -d2, -use, -use, 0], [-d3, -d1, mu + d3, -use, 0, -use]]
matrix[3:, 0] = [-uninfected * sharing * p[f"infectivity_{stage}"] for stage in STAGES]
at_0, at_1 = (np.linalg.det(matrix + np.diag([sharing * epsilon, 0, 0, 0, 0, 0])) for epsilon in (0, 1))
print(f"(μ + δ₁ + δ₂)(μ + δ₃) = {(mu + d1 + d2) * (mu + d3):.3g} against δ₁δ₂ = {d1 * d2:.3g}")
print(f"det M† is {at_0:.3g} at ε = 0 and {at_1:.3g} at ε = 1; it is zero at ε = {at_0 / (at_0 - at_1):.3g}")
