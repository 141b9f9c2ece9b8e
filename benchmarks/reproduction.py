"""R0 with its gradient, and thresholds, each against one stiff run of the same model."""

import warnings

import jax
import numpy as np

import hivjax as hj
from benchmarks.measure import best_times, heading, report
from hivjax.dynamics import timeless_outputs
from hivjax.engine.options import Options
from hivjax.model.inputs import read_inputs

THRESHOLDS = ("sharing_rate", "cleaning", "needle_exchange")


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


if __name__ == "__main__":
    main()
