"""One output's gradient for a large model, on one core: its cost in runs, and its memory."""

import functools
import resource
import subprocess
import sys

from benchmarks.measure import best_times, heading, pin_to_one_core, report, seconds

release_core = pin_to_one_core()  # before JAX starts its threads

import numpy as np  # noqa: E402

import hivjax as hj  # noqa: E402
from benchmarks import stratified  # noqa: E402
from hivjax.model.types import Batch, States  # noqa: E402
from hivjax.model.values import Values  # noqa: E402

SAMPLES = 32


def with_300_parameters(model: hj.Model) -> hj.Model:
    """Each of 270 sets of the infected gets a rate of leaving of its own."""
    sets = np.arange(np.prod(model.shapes["I"])).reshape(model.shapes["I"]) % 270

    def rates(t: float, y: Values, p: Values) -> States:
        usual = model.rates(t, y, p)
        return usual | dict(I=usual["I"] - p.leaving[sets] * y.I)

    return model.replace(rates=rates, parameters=model.parameters | dict(leaving=np.linspace(0.01, 0.03, 270)))


def samples_of(size: int) -> Batch:
    design = hj.latin_hypercube(hj.Space.around(stratified.model(2), 0.25), size, seed=0)
    return {name: design[name].values for name in stratified.PARAMETERS}


def cost(model: hj.Model, label: str) -> None:
    samples, keywords = samples_of(SAMPLES), dict(outputs=["prevalence"], threads=1)
    run = functools.partial(hj.simulate, model, stratified.TIMES, samples, **keywords)
    gradient = functools.partial(hj.elasticities, model, samples, times=[0, 40], **keywords)
    report(f"{label}: first result", seconds(gradient), "s")
    first = {name: values[0] for name, values in samples.items()}
    higher, lower = hj.simulate(
        model, [0, 40], first | dict(testing=first["testing"] * np.array([1.0001, 0.9999])), rtol=1e-11, **keywords
    ).prevalence[:, -1]
    found = gradient().prevalence.sel(parameter="testing")[0, -1]
    report(
        f"{label}: error against differences", float(abs(found / np.log(higher / lower) * 2e-4 - 1)), "", at_most=1e-5
    )
    times = best_times(dict(run=run, gradient=gradient), rounds=3)
    report(f"{label}: the gradient", times["gradient"] / times["run"], "runs", at_most=6)


def memory(size: int) -> None:
    hj.elasticities(stratified.model(20), samples_of(size), times=[0, 40], outputs=["prevalence"])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    report(f"peak memory for {size:,} gradients at 5,120 states", peak, "GB", at_most=2)


def main() -> None:
    if sys.argv[1:2] == ["memory"]:
        release_core()
        memory(int(sys.argv[2]))
        return
    for ages in (2, 8, 20):
        heading(f"stratified, {256 * ages:,} states")
        cost(model := stratified.model(ages), "30 parameters")
        cost(with_300_parameters(model), "300 parameters")
    release_core()
    subprocess.run([sys.executable, "-m", "benchmarks.gradients", "memory", *(sys.argv[1:] or ["10000"])], check=True)


if __name__ == "__main__":
    main()
