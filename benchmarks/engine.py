"""Time per run and error of hivjax and its peers, on one core."""

import functools
import sys
from collections.abc import Callable

from benchmarks.measure import best_times, heading, pin_to_one_core, report, seconds

ALL_CORES = pin_to_one_core()  # before JAX starts its threads

import numpy as np  # noqa: E402

from benchmarks import peers  # noqa: E402
from benchmarks.workloads import WORKLOADS, Samples, Workload, first  # noqa: E402

ERROR_BOUND = 1e-5
CHECKED_RUNS = 32
TARGETS = {"stiff": 60, "grid": 6, "large": 3, "200 states": 1, "large, stiff": 1}
DIFFRAX_TARGETS = {"stiff": 10, "grid": 1, "large": 1}


def loosest(
    peer: Callable[[Workload, float], peers.Run], workload: Workload, error: Callable[[peers.Run], float]
) -> tuple[peers.Run, float]:
    """The peer at the loosest tolerance, by powers of ten, whose error is within the bound."""
    for exponent in range(3, 13):
        if error(run := peer(workload, 10.0**-exponent)) <= ERROR_BOUND:
            break
    return run, 10.0**-exponent


def measure(name: str, workload: Workload) -> None:
    heading(f"{name}: {workload.model.name}, {workload.years} years")
    samples = workload.samples()
    few, checked = first(samples, workload.peer_size), first(samples, CHECKED_RUNS)
    exact = peers.odeint(workload, 1e-11)(checked)

    def error(run: peers.Run, batch: Samples = checked) -> float:
        return float((np.abs(run(batch)[:CHECKED_RUNS] - exact).max(axis=1) / np.abs(exact).max(axis=1)).max())

    first_result = seconds(lambda: workload.simulate(samples))
    plain = peers.plain_vmap(workload, 1e-6)
    first_plain = seconds(lambda: plain(few))
    runs: dict[str, tuple[peers.Run, Samples]] = {"hivjax": (workload.simulate, samples)}
    if name in DIFFRAX_TARGETS:
        runs["hivjax, backend=diffrax"] = functools.partial(workload.simulate, backend="diffrax"), first(samples, 2048)
    ours = list(runs)
    runs |= {"plain vmap": (plain, few), "SciPy odeint": (peers.odeint(workload, 1e-6), checked)}
    for label, peer in (("heyoka", peers.heyoka), ("libRoadRunner", peers.roadrunner)):
        try:
            run, tolerance = loosest(peer, workload, error)
        except ImportError:
            print(f"{label} is not installed: skipped")
        else:
            runs[f"{label}, tolerance {tolerance:.0e}"] = run, few

    errors = {label: error(*run) for label, run in runs.items()}
    totals = best_times({label: functools.partial(*run) for label, run in runs.items()}, rounds=7)
    each = {label: 1e6 * totals[label] / len(next(iter(batch.values()))) for label, (_, batch) in runs.items()}
    for label in runs:
        print(f"{label:<34} {each[label]:>10.2f} µs per run   error {errors[label]:.1e}")
    report("error of hivjax, as a share of a run's peak", max(errors[label] for label in ours), "", at_most=ERROR_BOUND)
    fastest = min(time for label, time in each.items() if label not in ours)
    report("hivjax against the fastest peer", fastest / each["hivjax"], "×", at_least=TARGETS[name])
    if name in DIFFRAX_TARGETS:
        report(
            "backend=diffrax against the plain vmap",
            each["plain vmap"] / each[ours[1]],
            "×",
            at_least=DIFFRAX_TARGETS[name],
        )
    report("first call of the plain vmap", first_plain, "s")
    report(
        "first result of hivjax", first_result, "s", at_most=round(first_plain, 2) if name in DIFFRAX_TARGETS else 10
    )


def measure_threads(workload: Workload) -> None:
    heading("threads, stiff workload, 131,072 runs")
    ALL_CORES()
    samples = {name: np.tile(values, 8) for name, values in workload.samples().items()}
    times = best_times({str(count): functools.partial(workload.simulate, samples, count) for count in (1, 2)}, rounds=9)
    report("two threads against one", times["1"] / times["2"], "×", at_least=1.7)


def main() -> None:
    for name in sys.argv[1:] or WORKLOADS:
        measure(name, WORKLOADS[name]())
    measure_threads(WORKLOADS["stiff"]())


if __name__ == "__main__":
    main()
