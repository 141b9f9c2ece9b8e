"""The solver keywords that every call accepts."""

import dataclasses
import math
import numbers
import os
from collections.abc import Mapping
from typing import Any, TypedDict

import jax

from hivjax.engine.methods import METHODS
from hivjax.errors import InputError, unknown_name, warn, whole_number
from hivjax.model.values import real_array

BACKENDS = ("auto", "simd", "diffrax")
DTYPES = ("float64", "float32")
TIGHTEST_RTOL = 1e-14
FLOAT32_RTOL = 1e-4  # the default there: round-off swamps a much tighter one


class SolverKeywords(TypedDict, total=False):
    """A call's `**solver`."""

    rtol: float | None
    atol: float | None
    max_steps: int | None
    solver: str | None
    threads: int | None
    backend: str | None
    dtype: str | None
    at: float | None
    period: float | None


@dataclasses.dataclass(frozen=True)
class Options:
    rtol: float = 1e-6
    atol: float = 1e-9
    max_steps: int = 100_000
    solver: str = "auto"
    threads: int | None = None
    backend: str = "auto"
    dtype: str = "float64"
    # For R0 and equilibria alone: the time at which rates are frozen, and the period with which they repeat.
    at: float | None = None
    period: float | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.rtol, numbers.Real) and TIGHTEST_RTOL <= self.rtol < 1):
            raise InputError(f"rtol must be at least {TIGHTEST_RTOL:g} and under 1, not {self.rtol!r}")
        if not (isinstance(self.atol, numbers.Real) and 0 < self.atol < float("inf")):
            raise InputError(f"atol must be a positive number, not {self.atol!r}")
        object.__setattr__(self, "max_steps", whole_number("max_steps", self.max_steps))
        if self.threads is not None:
            object.__setattr__(self, "threads", whole_number("threads", self.threads))
        for name, least, meaning in (
            ("at", -math.inf, "one finite time"),
            ("period", 0, "one positive number"),
        ):
            if (given := getattr(self, name)) is not None:
                if isinstance(given, bool) or (value := real_array(given, name)).ndim or not least < value < math.inf:
                    raise InputError(f"{name} must be {meaning}, not {given!r:.80}")
                object.__setattr__(self, name, float(value))
        for kind, choice, known in (
            ("solver", self.solver, ("auto", *METHODS)),
            ("backend", self.backend, BACKENDS),
            ("dtype", self.dtype, DTYPES),
        ):
            if not isinstance(choice, str) or choice not in known:
                raise InputError(unknown_name(kind, choice, known))
        if self.dtype == "float32" and self.backend == "simd":
            raise InputError("the SIMD back end computes in float64; leave out dtype, or use backend='diffrax'")

    @property
    def wants_simd(self) -> bool:
        return self.backend == "simd" or (
            self.backend == "auto" and self.dtype == "float64" and jax.default_backend() == "cpu"
        )

    @property
    def for_runs(self) -> "Options":
        """Without `at` and `period`, for the runs of a call that takes R0 apart from them."""
        return dataclasses.replace(self, at=None, period=None)

    def fall_back(self, reason: Exception) -> str:
        """Why a model ran on diffrax, for the result. Someone who asked for SIMD by name is also warned."""
        message = f"the model cannot be compiled for the SIMD back end because {reason}"
        if self.backend == "simd":
            warn(f"{message}; it ran on diffrax")
        return message

    @property
    def thread_count(self) -> int:
        usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return min(self.threads or usable, 4 * usable)


def read_options(keywords: Mapping[str, Any]) -> Options:
    """The solver keywords of a call, checked. None stands for the default."""
    known = [field.name for field in dataclasses.fields(Options)]
    for name in keywords:
        if name not in known:
            message = unknown_name("keyword", name, known)
            raise InputError(message + ("" if message.endswith("?") else ". A model's parameters go in parameters="))
    given = {name: value for name, value in keywords.items() if value is not None}
    return Options(**(dict(rtol=FLOAT32_RTOL) | given if given.get("dtype") == "float32" else given))
