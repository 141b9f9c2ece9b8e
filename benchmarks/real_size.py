"""Models of thousands of states on one core: against hand-written C, and against a plain `vmap` of diffrax."""

import functools
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.measure import best_times, heading, pin_to_one_core, report, seconds

pin_to_one_core()  # before JAX starts its threads

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402

import hivjax as hj  # noqa: E402
from benchmarks import peers, stratified  # noqa: E402
from benchmarks.workloads import Workload, first  # noqa: E402

ERROR_BOUND = 1e-5
PARAMETERS = dict(contact=0.5, progression=0.3, treatment=0.2, turnover=0.04)


def by_hand(ages: int, folder: str) -> Callable[[], float]:
    """Each call runs the C program, and gives its seconds for one run."""
    source, flags = Path(__file__).with_name("stratified.c"), ["-O3", "-march=native", "-ffp-contract=fast", "-lm"]
    subprocess.run(["gcc", source, *flags, f"-DAGES={ages}", "-o", f"{folder}/run"], check=True)
    return lambda: float(re.findall(r"(\d+) us", subprocess.check_output([f"{folder}/run"], text=True))[0]) / 1e6


def against_c(ages: int) -> float:
    """Returns the time to a first result."""
    heading(f"stratified, {256 * ages:,} states")
    model, size = stratified.model(ages), 8 * (256 // ages)  # as many as the C program runs
    design = hj.latin_hypercube(hj.Space.around(model, 0.25), size, seed=0)
    samples = {name: design[name].values for name in model.parameters}
    run = functools.partial(hj.simulate, model, stratified.TIMES, outputs=["prevalence"], threads=1)
    compiling = seconds(lambda: jax.jit(peers.plain_stratified(ages, 1e-6)).lower(first(samples, 8)).compile())
    soon = seconds(lambda: run(first(samples, 8)))
    report("first result, of 8 runs", soon, "s", at_most=round(compiling, 2))
    exact = run(rtol=1e-10, atol=1e-12).prevalence if ages > 8 else stratified.reference(model.parameters, ages)
    error, looser = (float(abs(run(rtol=rtol).prevalence - exact).max() / exact.max()) for rtol in (None, 1e-5))
    report("error", error, "", at_most=ERROR_BOUND)
    runs, in_c = dict(batch=lambda: run(samples), alone=run, loose=lambda: run(samples, rtol=1e-5)), list[float]()
    with tempfile.TemporaryDirectory() as folder:
        if shutil.which("gcc"):
            program = by_hand(ages, folder)
            runs["C"] = lambda: in_c.append(program())
        times = best_times(runs, rounds=7)
    report("a run in a batch", 1e3 * (each := times["batch"] / size), "ms")
    report("one run alone against that", times["alone"] / each, "×", at_most=3 if ages >= 8 else None)
    if in_c:
        report(f"against hand-written C, at {1e3 * min(in_c):.2f} ms", each / min(in_c), "×", at_most=1.2)
        report(f"the same at rtol=1e-5, with an error of {looser:.0e}", times["loose"] / size / min(in_c), "×")
    return soon


def grouped(groups: int, exposure: Callable[[Any, Any], Any]) -> Workload:
    """Five states in each group. `exposure(shares, xp)` mixes the groups' infectious shares."""

    def rates(y: Any, p: Any, xp: Any = np) -> Any:
        healthy, acute, chronic, late, _ = states = xp.reshape(y, (5, groups))
        new = p["contact"] * healthy * exposure((5 * acute + chronic + 2 * late) / states.sum(0), xp)
        onward, started = p["progression"] * chronic, p["treatment"] * xp.stack([chronic, late])
        flows = [1e3 * p["turnover"] - new, new - 4 * acute, 4 * acute - onward - started[0], onward - started[1]]
        return (xp.stack([*flows, started.sum(0)]) - p["turnover"] * states).ravel()

    start = np.concatenate([np.full(groups, 1e3), np.arange(groups) % 5.0, np.zeros(3 * groups)])
    kept = dict(chronic=lambda t, y, p: y.people[2 * groups])
    model = hj.Model(
        lambda t, y, p: dict(people=rates(y.people, p, jnp)),
        initial=dict(people=start),
        parameters=PARAMETERS,
        outputs=kept,
    )
    return Workload(model, "chronic", 40, rates, lambda p: start, 2 * groups, 64, 64)


def against_vmap(name: str, workload: Workload, target: float) -> None:
    heading(name)
    samples, plain = workload.samples(), peers.plain_vmap(workload, 1e-6)
    runs = dict(hivjax=functools.partial(workload.simulate, samples), plain=functools.partial(plain, samples))
    firsts, times = {label: seconds(run) for label, run in runs.items()}, best_times(runs, rounds=3)
    exact = peers.plain_vmap(workload, 1e-10)(first(samples, 4))
    report("error", float(abs(runs["hivjax"]()[:4] - exact).max() / exact.max()), "", at_most=ERROR_BOUND)
    report("a run in a batch", 1e3 * times["hivjax"] / workload.size, "ms")
    report("against the plain vmap", times["plain"] / times["hivjax"], "×", at_least=target)
    report("first result", firsts["hivjax"], "s", at_most=round(firsts["plain"], 2))


def other_shapes() -> list[tuple[str, Workload, float]]:
    """Each with its name, and by how much it should beat the plain `vmap`."""
    random = np.random.default_rng(0)
    mixing, (origin, goal) = random.dirichlet(np.ones(200), 200), random.integers(0, 400, (2, 1600))
    towns = grouped(400, lambda shares, xp: (0.8 * shares).at[goal].add(0.05 * shares[origin]))
    return [
        ("dense mixing among 200 groups, 1,000 states", grouped(200, lambda shares, xp: mixing @ shares), 3),
        ("a network of 400 towns, 2,000 states", towns, 12),
    ]


def stiff(ages: int) -> None:
    heading(f"stratified and stiff, {256 * ages:,} states")
    model, samples = stratified.model(ages), dict(transmission=np.linspace(0.2, 0.4, 32))
    run = functools.partial(hj.simulate, model, stratified.TIMES, outputs=["prevalence"], threads=1)
    fast, faster = (dict(jailing=rate, release=9 * rate) for rate in (50.0, 1e5))
    report("first result, of one run", seconds(functools.partial(run, fast)), "s")
    exact = run(fast, solver="explicit", rtol=1e-8).prevalence
    report("error", float(abs(run(fast).prevalence - exact).max() / exact.max()), "", at_most=ERROR_BOUND)
    changes = {"plain": {}, "jailing=50": fast, "jailing=100,000": faster}
    runs = {label: functools.partial(run, samples | change) for label, change in changes.items()}
    times = best_times(
        runs | {"with the solver named": functools.partial(run, samples | fast, solver="esdirk")}, rounds=3
    )
    for label in list(times)[1:]:
        report(f"{label}, against the run that is not stiff", times[label] / times["plain"], "×", at_most=10)


def main() -> None:
    hj.simulate(stratified.model(1), [0, 1])  # so that no first result includes the imports
    firsts = [against_c(ages) for ages in (2, 8, 20)]
    report("first result at 5,120 states against that at 512", firsts[-1] / firsts[0], "×", at_most=2)
    for ages in (8, 20):
        stiff(ages)
    for case in other_shapes():
        against_vmap(*case)


if __name__ == "__main__":
    main()
