"""East Java by least squares from 64 starts: `hj.calibrate` against SciPy's `least_squares` over `odeint`.

Both search the same box on a log scale from the same points. SciPy cannot keep the model's constraint, so the
comparison is made without it; the fit with it is timed as well. Both optima are scored by one tight integration.
"""

import warnings
from typing import Any

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares

import hivjax as hj
from benchmarks.measure import best_times, heading, report, seconds
from examples.east_java import cases, model, space

YEARS, CASES = cases.index.to_numpy(float), cases.to_numpy()
BOUNDS = np.log([space[name].support() for name in space]).T


def errors(logarithms: np.ndarray, **tolerances: float) -> np.ndarray:
    needles, infected, sigma, tau, rho, nu, mu = np.exp(logarithms).tolist()

    def rates(state: np.ndarray, t: float) -> tuple[float, float]:
        x, y = state.tolist()
        return (sigma - tau * x) * y - rho * x * (1 - y), nu * x * (1 - y) - mu * y

    return CASES[0] * odeint(rates, [needles, infected], YEARS, **tolerances)[:, 1] / infected - CASES


def scipy_optimum(starts: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # odeint complains of the worst starts
        fits = [least_squares(errors, start, bounds=BOUNDS) for start in np.log(starts).clip(*BOUNDS)]
    return min(fits, key=lambda fit: fit.cost).x


def score(logarithms: Any) -> float:
    return float(np.sum(errors(logarithms, rtol=1e-12, atol=1e-14) ** 2))


def main(starts: int = 64) -> None:
    heading(f"Calibration: East Java by least squares from {starts} starts, one thread")
    unconstrained, found = model.replace(constraints=None), {}

    def fit(model: hj.Model) -> None:
        found["fit"] = hj.calibrate(model, dict(cases=cases), space, loss="sse", starts=starts, threads=1)

    cold = seconds(lambda: fit(unconstrained))
    began, optimum = found["fit"].starts.began.values, np.log(list(found["fit"].best.values()))
    peer = seconds(lambda: found.update(scipy=scipy_optimum(began)))
    warm = best_times(dict(unconstrained=lambda: fit(unconstrained), constrained=lambda: fit(model)))
    report("SciPy least_squares over odeint", peer, "s")
    report("hivjax from cold, with compilation", cold, "s")
    report("hivjax warm", warm["unconstrained"], "s")
    report("hivjax warm, keeping the model's constraint", warm["constrained"], "s")
    report("SciPy's time over hivjax's, warm", peer / warm["unconstrained"], "×", at_least=50)
    report("SciPy's time over hivjax's, cold", peer / cold, "×", at_least=1)
    # Two losses that differ by less than the solver's tolerance are the same optimum.
    report("hivjax's loss above SciPy's", 1e6 * (score(optimum) / score(found["scipy"]) - 1), "ppm", at_most=1)


if __name__ == "__main__":
    main()
