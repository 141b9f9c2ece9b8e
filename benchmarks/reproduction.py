"""R0 with its gradient, and thresholds, each against one stiff run of the same model; and first results."""

import functools
import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import hivjax as hj
from benchmarks.measure import best_times, heading, report, seconds
from benchmarks.reproduction_models import risk_groups, two_diseases
from hivjax.dynamics import timeless_outputs
from hivjax.engine.options import Options
from hivjax.model.inputs import read_inputs

THRESHOLDS = ("sharing_rate", "cleaning", "needle_exchange")
TIMES = np.arange(41.0)


def main(n: int = 16_384, rounds: int = 5) -> None:
    model = hj.models.get("three_stage")
    design = hj.latin_hypercube(hj.Space.around(model, 0.25), n, seed=0)
    samples = {str(name): design[name].values for name in design.data_vars}
    under_jax = jax.jit(jax.vmap(jax.value_and_grad(lambda sample: hj.r0(model, sample))))
    work = {
        "run": lambda: hj.simulate(model, np.arange(16.0), samples, outputs=["asymptomatic"], threads=1),
        "simd": lambda: timeless_outputs.derivatives(
            read_inputs(model, samples), ("R0",), tuple(samples), Options(threads=1)
        ),
        "jax": lambda: jax.block_until_ready(under_jax(samples)),
    } | {name: lambda name=name: hj.threshold(model, name, samples, threads=1) for name in THRESHOLDS}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hj.ResultWarning)  # no needle exchange raises every sample's R0 to 1
        first = {name: function() for name, function in work.items()}
        times = best_times(work, rounds)

    heading(f"R0 and thresholds: three_stage, {n:,} samples")
    report("one stiff run", 1e6 * times["run"] / n, "µs")
    for name, label in dict(simd="SIMD", jax="jit(vmap(value_and_grad(hj.r0)))").items():
        report(f"R0 with its gradient, {label}", 1e6 * times[name] / n, "µs")
        report("  in stiff runs", times[name] / times["run"], "×", at_most=1)
    for name in THRESHOLDS:
        report(f"threshold of {name}", 1e6 * times[name] / n, "µs")
        report("  in stiff runs", times[name] / times["run"], "×", at_most=10)
        found = ~np.isnan(first[name])
        at_threshold = {key: value[found] for key, value in (samples | {name: first[name]}).items()}
        report("  largest |R0 − 1| there", float(np.abs(hj.r0(model, at_threshold) - 1).max()), "", at_most=1e-12)


def in_new_process(measure: Callable[..., float], *arguments: object) -> float:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


def first_call(name: str, logistic: bool) -> float:
    """Without the time of imports."""
    model = two_diseases(logistic)
    calls = dict(simulate=functools.partial(hj.simulate, times=TIMES), R0=hj.r0, elasticities=hj.elasticities)
    return seconds(lambda: calls[name](model))


def first_comparison(with_r0: bool) -> float:
    model, compare = risk_groups(with_r0), hj.compare_scenarios
    scenarios = dict(treat=dict(treatment=hj.Step(5, to=0.5)), prevent=dict(contact=hj.Ramp(5, 10, factor=0.4)))
    return seconds(lambda: compare(model, scenarios, times=TIMES, space=hj.Space.around(model, 0.2), n=200))


def first_results(n: int = 4096) -> None:
    for logistic in (False, True):
        heading(f"10 states with non-linear uninfected rates{' and logistic entry' if logistic else ''}")
        report("first run", run := in_new_process(first_call, "simulate", logistic), "s")
        for name in ("R0", "elasticities"):
            report(f"first {name}, against that", in_new_process(first_call, name, logistic) / run, "×", at_most=4)
        model = two_diseases(logistic)
        design = hj.latin_hypercube(hj.Space.around(model, 0.25), n, seed=0)
        samples = {name: design[name].values for name in model.parameters}
        work = dict(
            run=functools.partial(hj.simulate, model, TIMES, samples, outputs=["hiv"], threads=1),
            r0=functools.partial(hj.simulate, model, None, samples, outputs=["R0"], threads=1),
        )
        times = best_times(work)
        report("R0 of a sample, in runs", times["r0"] / times["run"], "×", at_most=1)
    heading("compare_scenarios, 128 states")
    report("first call, for a model with no R0", runs := in_new_process(first_comparison, False), "s")
    report("what R0 adds, against that", in_new_process(first_comparison, True) / runs - 1, "×", at_most=1)


if __name__ == "__main__":
    main()
    first_results()
