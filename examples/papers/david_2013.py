"""David (2013): Table 4.2, Figures 4.1 to 4.5, and the stability claimed in Theorem 3.2.13."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import hivjax as hj

model = hj.models.get("drug_use")
SHARES = [0.0, 0.2, 0.5, 0.8, 1.0]
TABLE_4_2 = {"non_user_share": SHARES, "initial.infected": [0, 0, 1, 1, 1], "initial.infected_users": [1, 1, 1, 0, 0]}

years = np.linspace(0, 100, 401)  # assumed: the captions give no span
runs = hj.simulate(model, [*years, 1000], TABLE_4_2)
for index, share in enumerate(SHARES):
    figure, axes = plt.subplots(layout="constrained")
    for name in model.states:
        axes.plot(years, runs[name][index, :-1], "--" if name.endswith("users") else "-", label=name)
    axes.set(xlabel="years", ylabel="people", title=f"ν = {share}")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(f"david-figure-4.{index + 1}.png")

groups = hj.next_generation(model, dict(non_user_share=SHARES))["group_R0"]
columns = {
    "S0": runs["susceptible"][:, 0],
    "U0": runs["susceptible_users"][:, 0],
    "Rh": groups.sel(group="infected"),
    "Rd": groups.sel(group="infected_users"),
    "with HIV or AIDS at equilibrium": sum(runs[name][:, -1] for name in model.infected),
}
print(pd.DataFrame({name: column.values for name, column in columns.items()}, pd.Index(SHARES, name="ν")).to_string())

for share in SHARES[1:-1]:
    found = hj.equilibria(model, dict(non_user_share=share))
    print(f"\nν = {share}\n{found[['infected', 'infected_users', 'stable', 'growth_rate']].to_dataframe().to_string()}")
