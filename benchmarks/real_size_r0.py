"""R0, its gradient and a threshold for models of up to thousands of states, on one core, against a run of each."""

import functools
import sys
from collections.abc import Callable
from typing import Any

from benchmarks.measure import best_times, heading, pin_to_one_core, report, seconds

pin_to_one_core()  # before JAX starts its threads

import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402

import hivjax as hj  # noqa: E402
from benchmarks import stratified  # noqa: E402

SAMPLES = 64


def grouped(groups: int, exposure: Callable[[Any], Any], births: str = "constant") -> hj.Model:
    """Five states in each group, and a contact rate for each. `exposure` mixes the groups' infectious shares."""

    def infections(t: Any, y: Any, p: Any) -> Any:
        shares = (5 * y.acute + y.chronic + 2 * y.late) / (y.healthy + y.acute + y.chronic + y.late + y.treated)
        return dict(acute=p.transmission * p.contact * y.healthy * exposure(shares))

    def rates(t: Any, y: Any, p: Any) -> Any:
        new, onward, people = infections(t, y, p)["acute"], p.progression * y.chronic, sum(y[name] for name in y)
        born = dict(constant=1e3, replacing=people, logistic=people * (3 - people / 1e3))[births]
        flows = dict(healthy=p.turnover * born - new, acute=new - 4 * y.acute, late=onward - p.treatment * y.late)
        flows |= dict(
            chronic=4 * y.acute - onward - p.treatment * y.chronic, treated=p.treatment * (y.chronic + y.late)
        )
        return {name: flow - p.turnover * y[name] for name, flow in flows.items()}

    nobody, contact = np.zeros(groups), np.random.default_rng(1).uniform(0.5, 1.5, groups)
    return hj.Model(
        rates,
        initial=dict(healthy=nobody + 1e3, acute=np.arange(groups) % 5.0, chronic=nobody, late=nobody, treated=nobody),
        parameters=dict(transmission=0.5, contact=contact, progression=0.3, treatment=0.2, turnover=0.04),
        infected=["acute", "chronic", "late", "treated"],
        new_infections=infections,
        outputs=dict(prevalence=lambda t, y, p: y.chronic[0] / y.healthy[0]),
    )


def against_a_run(name: str, model: hj.Model, **solver: Any) -> None:
    heading(name)
    report("first R0", seconds(lambda: hj.r0(model, **solver)), "s")
    random, solver = np.random.default_rng(0), solver | dict(threads=1)
    samples = {key: it * random.uniform(0.75, 1.25, SAMPLES) for key, it in model.parameters.items() if not np.ndim(it)}
    slopes = functools.partial(hj.elasticities, model, samples, **solver)
    report("first elasticities", seconds(slopes), "s")
    work = dict(
        run=lambda: hj.simulate(model, stratified.TIMES, samples, outputs=["prevalence"], threads=1),
        slopes=slopes,
        threshold=lambda: hj.threshold(model, "transmission", samples, **solver),
    )
    times = best_times(work, rounds=3)
    report("a run in a batch", 1e3 * times["run"] / SAMPLES, "ms")
    count = sum(map(np.size, model.parameters.values()))
    report(f"R0 with its {count} elasticities, in runs", times["slopes"] / times["run"], "×", at_most=2)
    report("a threshold, in runs", times["threshold"] / times["run"], "×")


def main() -> None:
    for ages in map(int, sys.argv[1:]) if sys.argv[1:] else (2, 8, 20):
        against_a_run(f"stratified, {256 * ages:,} states", stratified.model(ages), at=30)
    random = np.random.default_rng(0)
    mixing, (origin, goal) = random.dirichlet(np.ones(200), 200), random.integers(0, 400, (2, 1600))
    against_a_run("dense mixing among 200 groups, 1,000 states", grouped(200, lambda shares: mixing @ shares))
    for births in ("constant", "replacing", "logistic"):
        towns = grouped(400, lambda shares: (0.8 * shares).at[goal].add(0.05 * jnp.asarray(shares)[origin]), births)
        against_a_run(f"a network of 400 towns, 2,000 states, {births} births", towns)


if __name__ == "__main__":
    main()
