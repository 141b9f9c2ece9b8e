"""The endemic state of models of thousands of states on one core, against the cost of a run."""

import functools
import sys

from benchmarks.measure import best_times, heading, pin_to_one_core, report, seconds

pin_to_one_core()  # before JAX starts its threads

import numpy as np  # noqa: E402

import hivjax as hj  # noqa: E402
from benchmarks import stratified  # noqa: E402
from benchmarks.real_size import grouped  # noqa: E402

SAMPLES = 16
ERROR_BOUND = 1e-7


def measure(title: str, model: hj.Model, output: str, at: float | None = None) -> None:
    heading(title)
    design = hj.latin_hypercube(hj.Space.around(model, 0.25), SAMPLES, seed=0)
    samples = {name: design[name].values for name in model.parameters}
    asked = dict(outputs=[f"endemic.{output}"], at=at, threads=1)
    calls = dict(
        endemic=functools.partial(hj.simulate, model, None, samples, **asked),
        elasticities=functools.partial(hj.elasticities, model, samples, **asked),
        run=functools.partial(hj.simulate, model, stratified.TIMES, samples, outputs=[output], threads=1),
    )
    for name, call in calls.items():
        report(f"first {name}", seconds(call), "s")
    frozen = model if at is None else model.replace(rates=lambda t, y, p: model.rates(at, y, p))
    settled = hj.simulate(frozen, [0, 1500], outputs=[output], rtol=1e-10, atol=1e-12)[output][-1]
    found = hj.simulate(model, **asked)[f"endemic.{output}"]
    report("error against a long run", float(abs(found / settled - 1)), "", at_most=ERROR_BOUND)
    times = best_times(calls, rounds=3)
    report("a sample", 1e3 * times["endemic"] / SAMPLES, "ms")
    report("against a run", times["endemic"] / times["run"], "×")
    report("with its elasticities, against a run", times["elasticities"] / times["run"], "×")


def main() -> None:
    for ages in map(int, sys.argv[1:]) if sys.argv[1:] else (2, 8, 20, 78):
        measure(f"stratified, {256 * ages:,} states", stratified.model(ages), "prevalence", at=20)
    random = np.random.default_rng(0)
    mixing, (origin, goal) = random.dirichlet(np.ones(200), 200), random.integers(0, 400, (2, 1600))
    dense = grouped(200, lambda shares, xp: mixing @ shares)
    measure("dense mixing among 200 groups, 1,000 states", dense.model, "chronic")
    towns = grouped(400, lambda shares, xp: (0.8 * shares).at[goal].add(0.05 * shares[origin]))
    measure("a network of 400 towns, 2,000 states", towns.model, "chronic")


if __name__ == "__main__":
    main()
