"""`python -m benchmarks [NAME ...]` runs every benchmark, or those named, each in a process of its own."""

import platform
import subprocess
import sys

import jax
import llvmlite.binding as llvm

NAMES = (
    "engine",
    "release",
    "switches",
    "real_size",
    "gradients",
    "real_size_diffrax",
    "real_size_r0",
    "real_size_endemic",
    "limit",
    "startup",
    "reproduction",
    "equilibria",
    "sensitivity",
    "calibration",
    "interventions",
    "scaling",
    "study",
)


def main() -> int:
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"no benchmark {unknown.pop()!r}; choose from {', '.join(NAMES)}")
    print(f"{llvm.get_host_cpu_name()}, Python {platform.python_version()}, JAX {jax.__version__}", flush=True)
    return max(
        subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode for name in sys.argv[1:] or NAMES
    )


if __name__ == "__main__":
    sys.exit(main())
