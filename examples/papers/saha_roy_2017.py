"""Saha and Roy (2017): Figures 2 to 6, and Theorems 7 and 11."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import hivjax as hj

treatment, awareness = hj.models.get("treatment"), hj.models.get("treatment_awareness")

# Figures 2 and 4(a). Assumed: ±25% of Table 1, uniform, and 10,000 samples. The paper gives neither.
for model, name in ((treatment, "2"), (awareness, "4a")):
    prcc = hj.prcc(model, hj.Space.around(model, 0.25), n=10_000, outputs=["R0"])
    hj.plots.index_bars(prcc, most=20).savefig(f"saha-figure-{name}.png")
    rank, elasticity = prcc["R0"].sel(statistic="prcc"), hj.elasticities(model)["R0"]
    print(f"{model.name}: R0 = {hj.r0(model):.8f}")
    for key in ("transmission", "treatment_rate", "awareness_infected", "forgetting_infected"):
        if key in model.parameters:
            print(f"  {key}: PRCC {rank.sel(parameter=key):+.3f}, elasticity {elasticity.sel(parameter=key):+.4f}")

# Figures 3 and 4(b). Assumed: the ranges. The paper's δτ is a diagnosis rate δ times a treatment rate τ.
delta, tau = np.meshgrid(np.linspace(0, 0.1, 41), np.linspace(0, 0.1, 41))
by_delta_and_tau = hj.r0(treatment, dict(treatment_rate=(delta * tau).ravel())).reshape(delta.shape)
grid = hj.r0_grid(awareness, dict(treatment_rate=(0, 0.01), awareness_infected=(0, 0.01)))
surfaces = {
    "3": (delta, tau, by_delta_and_tau, "δ", "τ"),
    "4b": (grid["treatment_rate"], grid["awareness_infected"], grid["R0"].T, "δτ (per day)", "σ_i (per day)"),
}
for name, (x, y, r0, across, up) in surfaces.items():
    figure, axes = plt.subplots(layout="constrained")
    figure.colorbar(axes.contourf(x, y, r0, cmap="cividis"), label="R0")
    axes.set(xlabel=across, ylabel=up)
    figure.savefig(f"saha-figure-{name}.png")

# Figure 5. Assumed: the awareness rates of Table 1. The figure used others, which the paper does not give.
days = np.linspace(0, 500, 251)
without, aware = hj.simulate(treatment, days), hj.simulate(awareness, days)
figure, panels = plt.subplots(2, 2, sharex=True, layout="constrained")
for axes, name, printed in zip(panels.flat, treatment.states, (20.85, -11.43, -11.89, -11.99), strict=True):
    axes.plot(days, without[name], days, aware[name], ":")
    axes.set(ylabel=name)
    change = 100 * (aware[name].values[-1] / without[name].values[-1] - 1)
    print(f"Change in {name} at day 500 with awareness: printed {printed:+.2f}%, computed {change:+.2f}%")
figure.supxlabel("days (solid: treatment; dotted: treatment and awareness)", fontsize=10)
figure.savefig("saha-figure-5.png")

# Figure 6. Assumed: each total is split among its states as the default start is.
TOTALS = np.array([(165, 64), (170, 55), (175, 68), (180, 54), (185, 62), (195, 54), (200, 60)])
GROUPS = (("susceptible", "susceptible_aware"), awareness.infected)
starts = {
    f"initial.{name}": totals * awareness.initial[name] / sum(awareness.initial[other] for other in group)
    for group, totals in zip(GROUPS, TOTALS.T, strict=True)
    for name in group
}
runs = hj.simulate(awareness, np.linspace(0, 2000, 401), starts | dict(transmission=0.00285))
susceptible, infected = (sum(runs[name].values for name in group) for group in GROUPS)
figure, axes = plt.subplots(layout="constrained")
axes.plot(susceptible.T, infected.T, linewidth=1)
axes.plot(182, 62, "kx", label="printed equilibrium")
axes.set(xlabel="all susceptible", ylabel="all infected")
axes.legend(frameon=False)
figure.savefig("saha-figure-6.png")
r0 = hj.r0(awareness, dict(transmission=0.00285))
print(f"Figure 6: R0 = {r0:.4f}; printed (182, 62); day 2000 gives ({susceptible[0, -1]:.0f}, {infected[0, -1]:.3f})")

# Theorems 7 and 11 need R0 > 1, which Table 1 does not give. Assumed: β = 0.03, and the region.
SPREADING = dict(transmission=0.03)
for model, theorem in ((treatment, 7), (awareness, 11)):
    evidence = hj.check_convergence(model, dict.fromkeys(model.states, (1, 1200)), SPREADING, end=20_000)
    print(f"Theorem {theorem}, R0 = {hj.r0(model, SPREADING):.4f}: {evidence.attrs['verdict']}")


def appendix_a(t, y, p):
    """The function in the proof of Theorem 7. Assumed: its ς is β/N, with N at the equilibrium."""
    rest = {name: p[f"equilibrium.{name}"] for name in y}
    contacts, starting = p.transmission * rest["susceptible"] / sum(rest.values()), p.treatment_rate * rest["infected"]
    reaching_aids = (1 - p.early_diagnosis) * starting + p.progression * rest["treated"]
    weights = dict(
        susceptible=1,
        infected=1,
        treated=p.infectivity_treated * contacts * rest["treated"] / (p.early_diagnosis * starting),
        treated_aids=p.infectivity_treated_aids * contacts * rest["treated_aids"] / reaching_aids,
    )
    return sum(weights[name] * (y[name] - rest[name] - rest[name] * jnp.log(y[name] / rest[name])) for name in y)


region = dict(susceptible=(1, 1200), infected=(1, 1200), treated=(1, 150), treated_aids=(1, 150))
print("Its Lyapunov function:", hj.check_lyapunov(treatment, appendix_a, region, SPREADING).attrs["verdict"])
