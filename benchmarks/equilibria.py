"""Endemic states of three_stage over a hypercube, against a loop of scipy.optimize.root. One thread."""

import numpy as np
from scipy.optimize import root

import hivjax as hj
from benchmarks.measure import best_times, heading, report

_STAGES = ("acute", "asymptomatic", "pre_aids")
_NAMES = ("sharing_rate", "gallery_ratio", "cleaning", "needle_exchange", "exit_rate")
_NAMES += tuple(f"{kind}_{stage}" for kind in ("infectivity", "progression", "decay") for stage in _STAGES)


def _rates(y: np.ndarray, p: list[float]) -> list[float]:
    """On Python floats, which is the quickest way to write six equations for SciPy."""
    sharing, gallery, cleaning, exchange, exit_rate, a1, a2, a3, d1, d2, d3, s1, s2, s3 = p
    p1, p2, p3, b1, b2, b3 = y.tolist()
    use = sharing * gallery
    return [
        (1 - p1 - p2 - p3) * sharing * (1 - cleaning) * (a1 * b1 + a2 * b2 + a3 * b3) - (exit_rate + d1) * p1,
        d1 * p1 - (exit_rate + d2) * p2,
        d2 * p2 - (exit_rate + d3) * p3,
        use * (p1 - b1) - (exchange + s1) * b1,
        use * (p2 - b2) - (exchange + s2) * b2,
        use * (p3 - b3) - (exchange + s3) * b3,
    ]


def main(n: int = 16_384, peer_n: int = 1024, rounds: int = 5) -> None:
    heading("Endemic states")
    model = hj.models.get("three_stage")
    design = hj.latin_hypercube(hj.Space.around(model, 0.25), n, seed=0)
    rows = np.stack([design[name].values[:peer_n] for name in _NAMES], axis=1).tolist()
    start = np.array([model.initial[name] for name in model.states])

    def ours() -> np.ndarray:
        return hj.simulate(model, parameters=design, outputs=["endemic.prevalence"], threads=1)[
            "endemic.prevalence"
        ].values

    def peer() -> np.ndarray:
        return np.array([root(_rates, start, args=(row,)).x[:3].sum() for row in rows])

    # SciPy returns whichever root it meets, and checks no stability, so the two are compared where both are endemic.
    found, expected = ours()[:peer_n], peer()
    both = (found > 1e-6) & (expected > 1e-6)
    best = best_times(dict(ours=ours, peer=peer), rounds)
    report("hivjax, with stability", 1e6 * best["ours"] / n, "µs")
    report("scipy.optimize.root", 1e6 * best["peer"] / peer_n, "µs")
    report("largest difference in prevalence", np.abs(found - expected)[both].max(), "", at_most=1e-6)
    report("samples for which SciPy returned another root", 100 * np.mean(np.abs(found - expected) > 1e-6), "%")
    report("speed against scipy.optimize.root", best["peer"] / peer_n / (best["ours"] / n), "×", at_least=30)


if __name__ == "__main__":
    main()
