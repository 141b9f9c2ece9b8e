"""Integrates a batch: picks the back end and the method, and runs again what the first method could not."""

import dataclasses

import numpy as np

from hivjax.compiler.graph.nodes import Unsupported
from hivjax.engine.methods import METHODS, RODAS5P, TSIT5
from hivjax.engine.methods.method import Method
from hivjax.engine.options import Options
from hivjax.engine.problem import Problem, Runs, Solved, Status, count_samples, select_samples
from hivjax.engine.simd.kernel import Kernel, kernel_for
from hivjax.model.types import Batch
from hivjax.model.values import START_TIME
from hivjax.progress import Advance, progress

_TYPICAL_STEPS = 100
_PILOT_STEPS = 20_000
_REMEMBERED_PILOTS = 256


def integrate(problem: Problem, times: np.ndarray, inputs: Batch, options: Options, usual_start: float) -> Runs:
    """Run every sample to `times`, none of which may be before its start.

    The method is chosen at the problem's defaults from `usual_start`, and so never depends on a sample's neighbours.
    """
    with progress("Running", count_samples(inputs, problem.shared)) as advance:
        return _Batch(problem, times, options, usual_start).run(inputs, advance)


def choose_method(problem: Problem, times: np.ndarray, options: Options, usual_start: float) -> Method:
    """The method that `integrate` would try first."""
    return _Batch(problem, times, options, usual_start).attempts()[0][0]


@dataclasses.dataclass
class _Batch:
    problem: Problem
    times: np.ndarray
    options: Options
    usual_start: float

    def run(self, inputs: Batch, advance: Advance) -> Runs:
        (first, limit), *others = self.attempts()
        values, status, _ = self._solve(first, limit, self.times, inputs, advance)
        used = {first}
        again = _worth_retrying(status, first) if status.any() else np.arange(0)
        for method, limit in others:
            if again.size:
                retry = self._solve(method, limit, self.times, select_samples(inputs, self.problem.shared, again))
                status[again] = retry.status
                for name, value in values.items():
                    value[again] = retry.values[name]
                used.update([method] if (retry.status == 0).any() else [])
                again = again[retry.status != 0]
        kernels = [self._kernel(method) for method in used]
        backends = sorted({"simd" if isinstance(kernel, Kernel) else "diffrax" for kernel in kernels})
        fallback = next((self.options.fall_back(item) for item in kernels if isinstance(item, Unsupported)), "")
        return Runs(values, status, "+".join(backends), "+".join(sorted(method.name for method in used)), fallback)

    def attempts(self) -> list[tuple[Method, int]]:
        """Methods to try in turn, each with its step limit."""
        most = self.options.max_steps
        if self.options.solver != "auto":
            return [(METHODS[self.options.solver], most)]
        pilots = self.problem.compiled.setdefault("pilots", {})
        key = (self.options.wants_simd, self.usual_start, self.times[-1], self.options.rtol, self.options.atol)
        if (budget := pilots.get(key)) is None:
            if len(pilots) >= _REMEMBERED_PILOTS:
                pilots.clear()
            budget = pilots[key] = self._explicit_budget()
        if not budget:
            return [(RODAS5P, most), (TSIT5, most)]
        return [(TSIT5, min(budget, most)), (RODAS5P, most), *([(TSIT5, most)] if budget < most else [])]

    def _explicit_budget(self) -> int:
        """How many explicit steps cost as much as an implicit run, or 0 if the defaults already need more."""
        size = self.problem.states.size
        dearer = 3 + size / 6 + size**2 / 1000  # a Rosenbrock step against an explicit one
        explicit = self._pilot(TSIT5)
        # Compiled explicit steps beat implicit ones that could not be compiled.
        stiff = explicit > dearer * _TYPICAL_STEPS and type(self._kernel(RODAS5P)) is type(self._kernel(TSIT5))
        if stiff and dearer * self._pilot(RODAS5P) < explicit:
            return 0
        return int(dearer * max(explicit if explicit < np.inf else 0, _TYPICAL_STEPS))

    def _pilot(self, method: Method) -> float:
        """The steps that a run at the defaults takes, or infinity if it fails."""
        defaults = self.problem.defaults | {START_TIME: np.asarray(self.usual_start, float)}
        inputs = {name: value if name in self.problem.shared else value[None] for name, value in defaults.items()}
        # diffrax compiles for the number of times, and the steps taken there must not depend on it.
        times = self.times if isinstance(self._kernel(method), Kernel) else np.full_like(self.times, self.times[-1])
        solved = self._solve(method, _PILOT_STEPS, times, inputs)
        return np.inf if solved.status[0] else float(solved.steps[0])

    def _kernel(self, method: Method) -> Kernel | Unsupported | None:
        """The method's machine code, or why it has none, or None if none is wanted."""
        try:
            return kernel_for(self.problem, method, self.times) if self.options.wants_simd else None
        except Unsupported as error:
            return error

    def _solve(
        self, method: Method, limit: int, times: np.ndarray, inputs: Batch, advance: Advance = lambda amount: None
    ) -> Solved:
        options = dataclasses.replace(self.options, max_steps=limit)
        if isinstance(kernel := self._kernel(method), Kernel):
            return kernel.run(times, inputs, options, advance)
        from hivjax.engine.diffrax.batch import run_batch

        return run_batch(self.problem, method, times, inputs, options, advance)


def _worth_retrying(status: np.ndarray, method: Method) -> np.ndarray:
    """Rates that are not finite defeat any method, but a Jacobian that is not finite defeats only the implicit one."""
    return np.flatnonzero((status != Status.SUCCESS) & ((status != Status.NOT_FINITE) | bool(method.solves)))
