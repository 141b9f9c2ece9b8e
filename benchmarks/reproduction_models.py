"""Models with invented values, for the time to a first R0."""

import numpy as np

import hivjax as hj


def two_diseases(logistic: bool = False) -> hj.Model:
    """HIV and tuberculosis in 10 states. Outreach drives prophylaxis, so the uninfected rates are not linear.

    With `logistic` entry they are not a cascade of linear groups either.
    """
    infected = ["hiv", "art", "latent", "active", "cured", "hiv_latent", "hiv_active"]

    def forces(y, p):
        people = y.open + y.covered + sum(y[name] for name in infected)
        with_hiv = y.hiv + y.hiv_latent + y.hiv_active + p.on_art * y.art
        return p.hiv_contact * with_hiv / people, p.tb_contact * (y.active + y.hiv_active) / people, people

    def new(t, y, p):
        hiv, tb, _ = forces(y, p)
        return dict(
            hiv=hiv * (y.open + p.leak * y.covered),
            latent=tb * (y.open + y.covered),
            hiv_latent=hiv * y.latent + p.frailty * tb * y.hiv,
        )

    def rates(t, y, p):
        (hiv, tb, people), cases = forces(y, p), new(t, y, p)
        uptake = p.uptake * y.outreach / (1 + y.outreach) * y.open - p.lapse * y.covered
        entry = p.entry * (2 - people / p.capacity) * people / p.capacity if logistic else p.entry
        cure = p.cure / (1 + y.active / p.beds)
        flows = dict(
            open=entry - uptake - (hiv + tb) * y.open + p.discharge * y.cured,
            covered=uptake - (p.leak * hiv + tb) * y.covered,
            hiv=cases["hiv"] - (p.frailty * tb + p.art_start + p.aids) * y.hiv,
            art=p.art_start * y.hiv + cure * y.hiv_active,
            latent=cases["latent"] - (hiv + p.onset) * y.latent,
            active=p.onset * y.latent - cure * y.active,
            cured=cure * y.active - p.discharge * y.cured,
            hiv_latent=cases["hiv_latent"] - (p.frailty * p.onset + p.aids) * y.hiv_latent,
            hiv_active=p.frailty * p.onset * y.hiv_latent - (cure + p.aids) * y.hiv_active,
        )
        outreach = p.funding + p.response * y.art - p.fatigue * y.outreach
        return {name: flow - p.leaving * y[name] for name, flow in flows.items()} | dict(outreach=outreach)

    parameters = dict(
        entry=400.0, capacity=1e4, leaving=0.04, hiv_contact=0.5, tb_contact=1.5, on_art=0.08, leak=0.2, frailty=2.0,
        uptake=0.4, lapse=0.3, cure=0.8, beds=500.0, discharge=2.0, art_start=0.25, aids=0.08, onset=0.1,
        funding=0.2, response=4e-4, fatigue=0.6,
    )  # fmt: skip
    initial = dict(open=8000.0, covered=300.0, outreach=0.1) | dict.fromkeys(infected, 40.0)
    return hj.Model(rates, initial=initial, parameters=parameters, infected=infected, new_infections=new)


def risk_groups(with_r0: bool, groups: int = 32) -> hj.Model:
    """Four states in each group, which all mix."""
    mixing = np.random.default_rng(0).dirichlet(np.ones(groups), groups)

    def incidence(t, y, p):
        return p.contact * y.S * (mixing @ ((5 * y.A + y.C + 0.1 * y.T) / (y.S + y.A + y.C + y.T)))

    def rates(t, y, p):
        new, treated = incidence(t, y, p), p.treatment * y.C
        flows = dict(S=1e3 * p.turnover - new, A=new - 4 * y.A, C=4 * y.A - treated - 0.1 * y.C, T=treated)
        return {name: flow - p.turnover * y[name] for name, flow in flows.items()}

    return hj.Model(
        rates,
        initial={name: np.full(groups, value) for name, value in dict(S=1e3, A=1.0, C=0.0, T=0.0).items()},
        parameters=dict(contact=0.3, turnover=0.04, treatment=0.2),
        outputs=dict(incidence=incidence, prevalence=lambda t, y, p: 1 - y.S.sum() / (y.S + y.A + y.C + y.T).sum()),
        **dict(infected=["A", "C", "T"], new_infections=lambda t, y, p: dict(A=incidence(t, y, p))) if with_r0 else {},
    )
