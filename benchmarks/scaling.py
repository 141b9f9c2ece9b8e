"""How sweeps scale on the stiff workload: in samples, into a store, and over workers."""

import functools
import importlib.util
import multiprocessing
import shutil
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import hivjax as hj
from benchmarks.measure import best_times, heading, report
from hivjax.sweeps.cluster import connect

REQUEST: dict[str, Any] = dict(times=np.arange(16.0), outputs=["asymptomatic"])


@functools.cache
def workload() -> tuple[Any, Any]:
    model = hj.models.get("three_stage")
    return model, hj.Space.around(model, 0.25)


def sweep(n: int, **keywords: Any) -> Any:
    return hj.sweep(*workload(), n=n, **REQUEST, **keywords)


def stored_sweep(n: int, folder: Path, **keywords: Any) -> None:
    sweep(n, store=tempfile.mkdtemp(dir=folder), **keywords)


def peak_bytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the peak of the parent process too
        return 1024.0 * int(status.read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1.0 if sys.platform == "darwin" else 1024.0)


def peaks(sizes: list[int], folder: Path | None) -> list[tuple[float, int]]:
    """The process's peak memory after a sweep of each size in turn, and the bytes of that sweep's result."""
    found = []
    for n in sizes:
        kept = sweep(n, store=folder and tempfile.mkdtemp(dir=folder)).nbytes
        found.append((peak_bytes(), kept))
    return found


def in_new_process(sizes: list[int], folder: Path | None = None) -> list[tuple[float, int]]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(peaks, sizes, folder).result()


def in_memory(n: int) -> None:
    heading(f"Ten times the samples ({n // 10:,} to {n:,}, in memory)")
    sweep(100)
    times = best_times(dict(few=lambda: sweep(n // 10), many=lambda: sweep(n)), rounds=2)
    report("time of ten times the samples", times["many"] / times["few"], "×", at_most=11)
    (before, kept_before), (after, kept) = in_new_process([n // 10, n])
    report(
        "growth of peak memory over growth of what is kept", (after - before) / (kept - kept_before), "×", at_most=1.5
    )

    heading("Sampling and summaries")
    space, runs = workload()[1], sweep(n)
    times = best_times(dict(design=lambda: hj.latin_hypercube(space, n), summary=lambda: hj.summarise(runs)), rounds=2)
    report("hj.latin_hypercube, per number", 1e9 * times["design"] / (n * len(space)), "ns")
    report("hj.summarise of a Dataset, per number", 1e9 * times["summary"] / runs.asymptomatic.size, "ns")


def into_a_store(n: int, folder: Path) -> None:
    heading(f"Stored sweeps ({n:,} and {10 * n:,} runs)")
    stored_sweep(100, folder)
    times = best_times(dict(memory=lambda: sweep(n), store=lambda: stored_sweep(n, folder)), rounds=2)
    report("speed of a stored sweep over one in memory", times["memory"] / times["store"], "×", at_least=0.6)
    (small, _), (large, _) = in_new_process([n, 10 * n], folder)
    report("peak memory at ten times the runs, over that before", large / small, "×", at_most=1.2)
    report(f"peak memory at {10 * n:,} stored runs", large / 1e9, "GB", at_most=1)


def over_workers(n: int, folder: Path) -> None:
    heading(f"Dask workers of one thread ({n:,} stored runs)")
    with connect(workers=1) as one, connect(workers=2) as two:
        for client in (one, two):
            stored_sweep(n // 10, folder, client=client)  # each worker compiles
        calls = dict(one=lambda: stored_sweep(n, folder, client=one), two=lambda: stored_sweep(n, folder, client=two))
        times = best_times(calls, rounds=2)
    report("speed of two workers over one", times["one"] / times["two"], "×", at_least=1.6)
    per_run, size = 2 * times["two"] / n, sweep(100).drop_vars("time").nbytes / 100
    report("a worker's time per stored run, with two at work", 1e6 * per_run, "µs")
    print("\nProjection, not a measurement: a billion runs on 100 such workers, if the disk and the scheduler keep up.")
    report("projected time", 1e9 * per_run / 100, "s")
    report("projected processor time", 1e9 * per_run / 3600, "core-h")
    report("projected size of the store", size, "GB")
    report("projected rate at which the disk must write", 100 * size / per_run / 1e9, "GB/s")


def main(n: int = 1_000_000) -> None:
    in_memory(n)
    folder = Path(tempfile.mkdtemp(prefix=".scaling-", dir="."))  # the system's temporary folder may be in memory
    try:
        for part, library in ((into_a_store, "zarr"), (over_workers, "distributed")):
            if importlib.util.find_spec(library) and importlib.util.find_spec("zarr"):
                part(n, folder)
            else:
                print(f"\n{part.__name__.replace('_', ' ')}: skipped; install hivjax[cluster]")
    finally:
        shutil.rmtree(folder)


if __name__ == "__main__":
    main()
