"""This checkout beside the last release, on the engine's workloads. It needs git and the project's history."""

import contextlib
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

from benchmarks.measure import best_times, heading, pin_to_one_core, report

RELEASE = os.environ.get("RELEASE", "c6f7805")
ROOT = Path(__file__).parents[1]
PROCESSES = 5
MOST_LOSS = dict(stiff=1.05, grid=1.05, large=1.05)

# Each side runs a workload whenever it reads that one's name.
_WORKER = """
import functools, sys
from benchmarks.workloads import WORKLOADS
prepared = functools.cache(lambda name: ((workload := WORKLOADS[name]()), workload.samples()))
for line in sys.stdin:
    workload, samples = prepared(line.strip())
    workload.simulate(samples)
    print(flush=True)
"""


@contextlib.contextmanager
def worker(folder: Path) -> Iterator[Callable[[str], None]]:
    pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", _WORKER], cwd=folder, text=True, **pipes) as process:

        def run(name: str) -> None:
            print(name, file=process.stdin, flush=True)
            if not process.stdout.readline():
                raise RuntimeError(f"{name} failed in {folder}")

        yield run


def one_trial(release: Path, names: Sequence[str]) -> dict[str, dict[str, float]]:
    with worker(release) as old, worker(ROOT) as new:
        return {name: best_times(dict(old=partial(old, name), new=partial(new, name)), rounds=8) for name in names}


def main() -> None:
    heading(f"beside {RELEASE}")
    pin_to_one_core()
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["git", "archive", "--output", f"{folder}/release.tar", RELEASE], cwd=ROOT, check=True)
        with tarfile.open(f"{folder}/release.tar") as archive:
            archive.extractall(folder, filter="data")
        names = sys.argv[1:] or (*MOST_LOSS, "200 states", "large, stiff")
        # Where a process happens to lie in memory moves its time by some per cent, so several are tried.
        trials = [one_trial(Path(folder), names) for _ in range(PROCESSES)]
    for name in names:
        old, new = (min(trial[name][side] for trial in trials) for side in ("old", "new"))
        report(f"{name}: time against the release's", new / old, "×", at_most=MOST_LOSS.get(name))


if __name__ == "__main__":
    main()
