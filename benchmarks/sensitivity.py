"""Sobol indices and PRCC against their peers: `python -m benchmarks.sensitivity`."""

import importlib.util
import resource
import subprocess
import sys
import warnings
from typing import Any

import numpy as np
from scipy.integrate import odeint
from scipy.stats import rankdata

import hivjax as hj
from benchmarks.measure import best_times, heading, report, seconds

MODEL = hj.models.get("three_stage")
SPACE = hj.Space.around(MODEL, 0.25)
TIMES = np.linspace(0, 15, 61)
RUN: dict[str, Any] = dict(times=TIMES, outputs=["asymptomatic"])
RESAMPLES = 200


def outputs_at(design: np.ndarray) -> np.ndarray:
    parameters = dict(zip(SPACE.names, np.asarray(design, float).T, strict=True))
    return hj.simulate(MODEL, parameters=parameters, **RUN)["asymptomatic"].values


def sobol_analysis(n: int, salib_outputs: int) -> float:
    """Design and analysis without the runs. Returns SALib's time."""
    from SALib.analyze import sobol as analyse
    from SALib.sample import sobol as sample

    heading(f"Sobol design and analysis: {len(SPACE)} parameters, n = {n}, {len(TIMES)} outputs, {RESAMPLES} resamples")
    y = outputs_at(design := hj.estimators.sobol_design(SPACE, n))
    timed = dict(hivjax=lambda: hj.estimators.sobol(hj.estimators.sobol_design(SPACE, n), y, bootstrap=RESAMPLES))
    if importlib.util.find_spec("jaxgsa"):
        timed["jaxgsa"] = jaxgsa_analysis(n)
    ours, best = timed["hivjax"]()["y"].sel(statistic=["S1", "ST"]).values, best_times(timed, 3)

    problem, found = SPACE.to_salib(), []
    columns = np.linspace(1, len(TIMES) - 1, salib_outputs).astype(int)

    def analyse_some() -> None:
        for column in columns:
            found.append(analyse.analyze(problem, y[:, column], calc_second_order=False, num_resamples=RESAMPLES))

    salib = seconds(lambda: sample.sample(problem, n, calc_second_order=False))
    salib += seconds(analyse_some) * len(TIMES) / len(columns)
    difference = np.abs(ours[:, columns] - [[indices[name] for indices in found] for name in ("S1", "ST")]).max()
    report(f"hivjax, {len(design):,} rows", best["hivjax"], "s")
    report(f"SALib, extrapolated from {len(columns)} outputs", salib, "s")
    report("largest difference from SALib's indices", difference, "", at_most=1e-10)
    report("faster than SALib", salib / best["hivjax"], "×", at_least=100)
    if "jaxgsa" in best:
        report("jaxgsa", best["jaxgsa"], "s")
        report("faster than jaxgsa", best["jaxgsa"] / best["hivjax"], "×", at_least=3)
    else:
        print("jaxgsa: skipped, since it is not installed (it needs Python 3.12 or later)")
    return salib


def jaxgsa_analysis(n: int) -> Any:
    """jaxgsa's design and analysis as a function, already compiled."""
    import jax
    import jaxgsa

    problem = jaxgsa.Problem.from_dict({name: tuple(map(float, item.support())) for name, item in SPACE.items()})

    def design() -> Any:
        return jaxgsa.sobol.sample(problem, base_n=n, calc_second_order=False, seed=0, verbose=False)

    y = jax.numpy.asarray(outputs_at(design().samples))

    def analysis() -> Any:
        with warnings.catch_warnings(action="ignore"):  # of the constant output at the first time
            result = jaxgsa.sobol.analyze(design(), y, n_bootstrap=RESAMPLES, key=jax.random.key(0), verbose=False)
        return jax.block_until_ready((result.S1, result.ST, result.S1_conf, result.ST_conf))

    analysis()
    return analysis


def by_odeint(row: np.ndarray) -> np.ndarray:
    """The three-stage model as a SALib user would write it."""
    p = dict(zip(SPACE.names, row.tolist(), strict=True))
    stages = ("acute", "asymptomatic", "pre_aids")
    (a1, a2, a3), (d1, d2, d3), (s1, s2, s3) = (
        [p[f"{name}_{stage}"] for stage in stages] for name in ("infectivity", "progression", "decay")
    )
    exposure, use = p["sharing_rate"] * (1 - p["cleaning"]), p["sharing_rate"] * p["gallery_ratio"]
    mu, tau = p["exit_rate"], p["needle_exchange"]

    def rates(y: np.ndarray, t: float) -> list[float]:
        p1, p2, p3, b1, b2, b3 = y.tolist()
        return [
            (1 - p1 - p2 - p3) * exposure * (a1 * b1 + a2 * b2 + a3 * b3) - (mu + d1) * p1,
            d1 * p1 - (mu + d2) * p2,
            d2 * p2 - (mu + d3) * p3,
            use * (p1 - b1) - (tau + s1) * b1,
            use * (p2 - b2) - (tau + s2) * b2,
            use * (p3 - b3) - (tau + s3) * b3,
        ]

    return odeint(rates, [0.0791, 0.249, 0.022, 0.092, 0.100, 0.020], TIMES, rtol=1e-6, atol=1e-9)[:, 1]


def whole_study(n: int, salib: float, solved: int) -> None:
    heading(f"The whole Sobol study of three_stage, n = {n}")
    first = seconds(lambda: hj.sobol(MODEL, SPACE, n=n, **RUN))
    ours = best_times(dict(hivjax=lambda: hj.sobol(MODEL, SPACE, n=n, **RUN)), 3)["hivjax"]
    design, theirs = hj.estimators.sobol_design(SPACE, n), []
    rows = design[np.linspace(0, len(design) - 1, solved).astype(int)]
    peer = seconds(lambda: theirs.extend(map(by_odeint, rows))) * len(design) / solved + salib
    report("hivjax, first call with the model compiled", first, "s")
    report("hivjax", ours, "s")
    report(f"odeint with SALib, extrapolated from {solved} of {len(design):,} runs", peer, "s")
    report("largest difference between their runs", np.abs(outputs_at(rows) - theirs).max(), "", at_most=1e-5)
    report("faster than odeint with SALib", peer / ours, "×", at_least=200)


def rank_regressions(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """PRCC by its definition, with each column ranked once and both regressions in one solve."""
    x, y, found = rankdata(x, axis=0), rankdata(y, axis=0), np.empty((y.shape[1], x.shape[1]))
    for j in range(x.shape[1]):
        others = np.column_stack([np.ones(len(x)), np.delete(x, j, axis=1)])
        for i, column in enumerate(y.T):
            both = np.column_stack([x[:, j], column])
            found[i, j] = np.corrcoef((both - others @ np.linalg.lstsq(others, both)[0]).T)[0, 1]
    return found


def prcc(n: int) -> None:
    heading(f"PRCC: {n:,} runs, {len(TIMES)} outputs")
    x = hj.latin_hypercube(SPACE, n).to_dataframe().to_numpy()
    y, theirs = outputs_at(x), []
    ours = hj.estimators.prcc(x, y)["y"].sel(statistic="prcc").values
    fast = best_times(dict(hivjax=lambda: hj.estimators.prcc(x, y)))["hivjax"]
    with np.errstate(all="ignore"):  # the output is constant at the first time
        slow = seconds(lambda: theirs.extend(rank_regressions(x, y)))
    report("hivjax", fast, "s")
    report("a loop of rank regressions", slow, "s")
    report("largest difference", np.abs(ours - theirs)[1:].max(), "", at_most=1e-10)
    report("faster than the loop", slow / fast, "×", at_least=20)


def peak_memory(n: int) -> float:
    """Bytes at this process's peak, after a study of this size."""
    hj.sobol(MODEL, SPACE, n=n, **RUN)
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with open("/proc/self/status") as status:  # on Linux, getrusage counts the parent's peak too
        return 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))


def memory(n: int) -> None:
    heading(f"Memory of the Sobol study at n = {n:,}")
    program = f"from benchmarks.sensitivity import peak_memory; print(peak_memory({n}))"
    peak = subprocess.run([sys.executable, "-c", program], check=True, stdout=subprocess.PIPE, text=True).stdout
    report("peak resident memory of a fresh process", float(peak) / 1e9, "GB", at_most=2)


def main() -> None:
    whole_study(8192, sobol_analysis(8192, salib_outputs=3), solved=500)
    prcc(10_000)
    memory(2**18)


if __name__ == "__main__":
    main()
