"""The diffrax back end on models of thousands of states, against a plain `vmap` of diffrax, on one core."""

import functools
from collections.abc import Callable

from benchmarks.measure import best_times, heading, pin_to_one_core, report, seconds

pin_to_one_core()  # before JAX starts its threads

import numpy as np  # noqa: E402

import hivjax as hj  # noqa: E402
from benchmarks import peers, real_size, stratified  # noqa: E402

SAMPLES = 16


def compare(name: str, model: hj.Model, output: str, plain: Callable[[float], peers.Run]) -> None:
    heading(f"on diffrax: {name}")
    design = hj.latin_hypercube(hj.Space.around(model, 0.25), SAMPLES, seed=0)
    samples = {key: design[key].values for key in model.parameters}

    mapped = plain(1e-6)

    def ours() -> np.ndarray:
        return hj.simulate(model, stratified.TIMES, samples, outputs=[output], threads=1, backend="diffrax")[
            output
        ].values

    runs = dict(hivjax=ours, plain=lambda: np.asarray(mapped(samples)))
    firsts, times = {label: seconds(run) for label, run in runs.items()}, best_times(runs, rounds=3)
    exact = plain(1e-10)({key: values[:2] for key, values in samples.items()})
    report("error", float(abs(ours()[:2] - exact).max() / exact.max()), "", at_most=real_size.ERROR_BOUND)
    report("a run in a batch", 1e3 * times["hivjax"] / SAMPLES, "ms")
    report("against the plain vmap", times["plain"] / times["hivjax"], "×", at_least=1)
    report(f"first result, against the plain vmap's {firsts['plain']:.1f} s", firsts["hivjax"], "s")


def main() -> None:
    for ages in (2, 8, 20):
        plain = functools.partial(peers.plain_stratified, ages)
        compare(f"stratified, {256 * ages:,} states", stratified.model(ages), "prevalence", plain)
    for name, workload, _ in real_size.other_shapes():
        compare(name, workload.model, workload.output, functools.partial(peers.plain_vmap, workload))


if __name__ == "__main__":
    main()
