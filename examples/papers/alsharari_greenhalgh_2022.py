"""Alsharari and Greenhalgh (2022): Figures 3 to 5 and A1 to A3, the values of section 5, and Theorem 4."""

import matplotlib.pyplot as plt
import numpy as np

import hivjax as hj

saturating = hj.models.get("awareness_reduced")
exponential = hj.models.get("awareness_reduced", response="exponential")
DAYS = np.linspace(0, 40 * 365, 401)  # assumed: the captions give no span
STARTS = [0.01, 0.25, 0.5, 0.75, 1.0]  # assumed: Figure 5 uses five starts and does not list them


def saturating_rows(*pairs):
    return [(saturating, dict(response_max=a, response_half=b), f"a = {a}, b = {b}") for a, b in pairs]


def exponential_rows(*strengths):
    return [(exponential, dict(response_strength=m), f"m = {m}") for m in strengths]


def draw(name, rows, cleaning, starts=(1.0,)):
    """A row of panels for each response, and a column for each level of cleaning."""
    figure, panels = plt.subplots(len(rows), 2, sharex=True, sharey=True, figsize=(8, 2.3 * len(rows)), layout="tight")
    for pair, (model, response, title) in zip(panels, rows, strict=True):
        for axes, level in zip(pair, cleaning, strict=True):
            changes = response | {"cleaning": level, "initial.infected": starts}
            run = hj.simulate(model, DAYS, changes, outputs=["infected", "R0"])
            axes.plot(DAYS / 365, run["infected"].T)
            axes.set_title(f"{title}, ξ = {level}, R0 = {run['R0'].values[0]:.4f}", fontsize=10)
            print(f"Figure {name}: {axes.get_title()}, prevalence at year 40 = {run['infected'].values[-1, -1]:.4f}")
    figure.supxlabel("years")
    figure.supylabel("share infected")
    figure.savefig(f"alsharari-figure-{name}.png")


draw("3", saturating_rows((0.9, 1), (0.1, 10), (0.5, 5)), (0, 0.7))
draw("4", exponential_rows(10, 2, 5), (0, 0.7))
draw("5", saturating_rows((0.9, 1)) + exponential_rows(10), (0, 0.7), STARTS)
draw("A1", saturating_rows((0.7, 7), (0.4, 4), (0.3, 3)), (0.4, 0.9))
draw("A2", exponential_rows(8, 3, 7), (0.4, 0.9))

# Assumed: the values in Figure A3, and that its columns are ξ = 0 and 0.7. Its caption names only the parameters.
SCANS = dict(sharing_rate=[0.07, 0.143, 0.29], needle_spared=[0, 0.25, 0.5], exit_rate=[3.5e-4, 7.0637e-4, 1.4e-3])
figure, panels = plt.subplots(3, 2, sharex=True, sharey=True, figsize=(8, 7), layout="tight")
for pair, (name, values) in zip(panels, SCANS.items(), strict=True):
    for axes, level in zip(pair, (0, 0.7), strict=True):
        run = hj.simulate(exponential, DAYS, {name: values, "cleaning": level})
        axes.plot(DAYS / 365, run["infected"].T, label=[f"{value:g}" for value in values])
        axes.legend(title=f"{name}, ξ = {level}", frameon=False)
figure.supxlabel("years")
figure.supylabel("share infected")
figure.savefig("alsharari-figure-A3.png")

print(f"R0 = 1 at ξ = {hj.threshold(saturating, 'cleaning'):.5f}")
print("Elasticities of R0:", hj.elasticities(saturating)["R0"].to_series().round(4).to_string(), sep="\n")

for model, response, title in saturating_rows((0.9, 1)) + exponential_rows(10):
    for level in (0, 0.7):
        evidence = hj.check_convergence(model, dict(infected=(1e-6, 1)), response | dict(cleaning=level), end=200 * 365)
        print(f"Theorem 4, {title}, ξ = {level}: {evidence.attrs['verdict']}")
