"""Integrates a batch: picks the back end and the method, and runs again what the first method could not."""

import dataclasses

import jax
import numpy as np

from hivjax.compiler.graph.nodes import Unsupported
from hivjax.engine.diffrax.limits import NOT_TRIED, is_affordable
from hivjax.engine.method_choice import Attempts, Pilot, plan_for_loops, plan_for_scalars, plan_for_solver
from hivjax.engine.methods import METHODS, TSIT5
from hivjax.engine.methods.method import Method
from hivjax.engine.options import Options
from hivjax.engine.problem import Problem, Runs, Solved, Status, count_samples, select_samples
from hivjax.engine.simd.array_workspace import ArrayWorkspace
from hivjax.engine.simd.kernel import Kernel, kernel_for
from hivjax.engine.troughs import Care, Doubt, differ
from hivjax.errors import InputError, warn
from hivjax.model.types import Batch
from hivjax.model.values import START_TIME
from hivjax.progress import Advance, progress

_REMEMBERED_PILOTS = 256
_MANY_STRATA, _FINER = 150, 1e-4
_CAREFUL_STEPS = 20  # times an ordinary run's limit

_NEGATIVE = (
    "{!r} counts people, but went well below zero. Look for a flow that does not stop when its compartment is empty, "
    "such as a fixed number of doses. If it may be negative, give it another unit in units=."
)
_TOO_DEEP = (
    "A state fell further than the solver can follow, and then rose again or went into a logarithm or a ratio, so "
    "later values may be wrong. End the run sooner, add a small inflow, or write that state as its logarithm."
)


def integrate(problem: Problem, times: np.ndarray, inputs: Batch, options: Options, usual_start: float) -> Runs:
    """Run every sample to `times`, none of which may be before its start.

    The method is chosen at the problem's defaults from `usual_start`, and so never depends on a sample's neighbours.
    """
    with progress("Running", count_samples(inputs, problem.shared)) as advance:
        runs = Integration(problem, times, options, usual_start).run(inputs, advance)
    if problem.unheld and (again := np.flatnonzero(runs.status)).size:
        # A state that slides along a threshold, or a rate that is undefined past one, defeats a held switch.
        retry = Integration(problem.unheld, times, options, usual_start).run(
            select_samples(inputs, problem.shared, again)
        )
        mended = retry.status == Status.SUCCESS
        runs.status[again[mended]], runs.cautions = Status.SUCCESS, runs.cautions | retry.cautions
        for name, value in runs.values.items():
            value[again] = retry.values[name]
    return runs


def choose_method(problem: Problem, times: np.ndarray, options: Options, usual_start: float) -> Method:
    """The method to try first on diffrax, which factorises the whole Jacobian."""
    return Integration(problem, times, options, usual_start).attempts(may_loop=False)[0][0]


def without_jacobian(options: Options) -> Options:
    """The options for a model that JAX cannot differentiate."""
    if options.solver != "auto" and METHODS[options.solver].solves:
        raise InputError(
            f"solver={options.solver!r} needs the rates' derivatives, and a callback in them has none; "
            "leave out solver=, or give the callback a jax.custom_jvp"
        )
    return dataclasses.replace(options, solver=TSIT5.name) if options.solver == "auto" else options


@dataclasses.dataclass
class Integration:
    problem: Problem
    times: np.ndarray
    options: Options
    usual_start: float
    alone: bool = False
    paced: bool = False  # whether an ordinary run that is far behind its limit of steps should give up

    def run(self, inputs: Batch, advance: Advance = lambda amount: None) -> Runs:
        self.alone = count_samples(inputs, self.problem.shared) == 1
        (first, limit), *others = attempts = self.attempts()
        first_try = dataclasses.replace(self, paced=not first.solves and limit < self.options.max_steps)
        solved, used = first_try._solve(first, limit, self.times, inputs, advance), {first}
        again = _worth_retrying(solved.status, first) if solved.status.any() else np.arange(0)
        for method, limit in others:
            if again.size and self._affords(method):
                retry = self._solve(method, limit, self.times, select_samples(inputs, self.problem.shared, again))
                _update(solved, again, retry)
                used.update([method] if (retry.status == 0).any() else [])
                again = again[retry.status != 0]
        for method in dict.fromkeys(method for method, _ in attempts) if solved.status.any() else ():
            # Where not even a careful run ends, an ordinary one may, with a warning.
            if (again := np.flatnonzero((solved.status != 0) & (solved.doubt != 0))).size and self._affords(method):
                rows = select_samples(inputs, self.problem.shared, again)
                retry = self._once(method, self.options.max_steps, self.times, rows, Care.REGARDLESS)
                _update(solved, again, retry._replace(doubt=np.ones_like(retry.doubt)))
        if (solved.status == Status.STEP_LIMIT).any() and not all(self._affords(method) for method, _ in others):
            warn(NOT_TRIED)
        kernels = [self._kernel(method) for method in used]
        backends = sorted({"simd" if isinstance(kernel, Kernel) else "diffrax" for kernel in kernels})
        fallback = next((self.options.fall_back(item) for item in kernels if isinstance(item, Unsupported)), "")
        solver = "+".join(sorted({method.name for method in used}))
        return Runs(
            solved.values,
            solved.status,
            "+".join(backends),
            solver,
            fallback,
            self.problem.cautions | self._cautions(solved),
        )

    def _cautions(self, solved: Solved) -> frozenset[str]:
        if not (solved.doubt.any() or solved.negative.any()):
            return frozenset()
        sound, counts = solved.status == Status.SUCCESS, self.problem.watch.counts
        negative = {counts[int(position) - 1] for position in np.unique(solved.negative[sound]) if position}
        names = [
            name for name, part in self.problem.states.slices.items() if negative & {*range(part.start, part.stop)}
        ]
        return frozenset([*map(_NEGATIVE.format, names), *([_TOO_DEEP] if solved.doubt[sound].any() else [])])

    def attempts(self, may_loop: bool = True) -> Attempts:
        solver = (self.options if self.problem.has_jacobian else without_jacobian(self.options)).solver
        pilot = Pilot(self._pilot, self._kernel)
        plan = self._automatic(pilot, may_loop) if solver == "auto" else plan_for_solver(METHODS[solver], pilot)
        return list(dict.fromkeys((method, min(limit, self.options.max_steps)) for method, limit in plan))

    def _automatic(self, pilot: Pilot, may_loop: bool) -> Attempts:
        pilots, explicit = self.problem.compiled.setdefault("pilots", {}), self._kernel(TSIT5)
        loops = may_loop and isinstance(explicit, Kernel) and isinstance(explicit.workspace, ArrayWorkspace)
        key = (self.options.wants_simd, loops, self.usual_start, self.times[-1], self.options.rtol, self.options.atol)
        if (plan := pilots.get(key)) is None:
            if len(pilots) >= _REMEMBERED_PILOTS:
                pilots.clear()
            plan = pilots[key] = plan_for_loops(pilot) if loops else plan_for_scalars(pilot, self.problem.states.size)
        return plan

    def _pilot(self, method: Method, limit: int) -> float:
        """The steps that a run at the defaults takes, or infinity if it fails."""
        if not self._affords(method):
            return np.inf
        defaults = self.problem.defaults | {START_TIME: np.asarray(self.usual_start, float)}
        inputs = {name: value if name in self.problem.shared else value[None] for name, value in defaults.items()}
        # diffrax compiles for the number of times, and the steps taken there must not depend on it.
        times = self.times if isinstance(self._kernel(method), Kernel) else np.full_like(self.times, self.times[-1])
        solved = self._solve(method, limit, times, inputs)
        return np.inf if solved.status[0] else float(solved.steps[0])

    def _affords(self, method: Method) -> bool:
        return is_affordable(self.problem, method) or isinstance(self._kernel(method), Kernel)

    def _kernel(self, method: Method) -> Kernel | Unsupported | None:
        """The method's machine code, or why it has none, or None if none is wanted."""
        try:
            return kernel_for(self.problem, method, self.times, self.alone) if self.options.wants_simd else None
        except Unsupported as error:
            return error

    def _solve(
        self, method: Method, limit: int, times: np.ndarray, inputs: Batch, advance: Advance = lambda amount: None
    ) -> Solved:
        """An ordinary run of each sample, and a careful one of those that it leaves in doubt."""
        solved = self._once(method, limit, times, inputs, Care.ORDINARY, advance)
        if (
            self.problem.watch.size >= _MANY_STRATA
            and (again := np.flatnonzero(solved.status == Status.UNRESOLVED)).size
        ):
            # Of many small strata some dip only just under the level, which a lower atol mends in a few more steps.
            finer = dataclasses.replace(
                self, options=dataclasses.replace(self.options, atol=self.options.atol * _FINER)
            )
            retry = finer._once(method, limit, times, select_samples(inputs, self.problem.shared, again), Care.ORDINARY)
            _update(solved, again[retry.status == 0], jax.tree.map(lambda part: part[retry.status == 0], retry))
        if solved.status.any() and (again := np.flatnonzero(solved.status == Status.UNRESOLVED)).size:
            rows, limit = (
                select_samples(inputs, self.problem.shared, again),
                min(_CAREFUL_STEPS * limit, self.options.max_steps),
            )
            retry = self._once(method, limit, times, rows, Care.CAREFUL)
            _update(solved, again, retry._replace(doubt=np.maximum(retry.doubt, retry.status != 0)))
            if (again := np.flatnonzero((solved.doubt == Doubt.RISEN) & (solved.status == 0))).size:
                check = self._once(
                    method, limit, times, select_samples(inputs, self.problem.shared, again), Care.LESS_DEEP
                )
                moved = [
                    differ(solved.values[name][again], value, self.options.atol) for name, value in check.values.items()
                ]
                solved.doubt[again] = np.any(
                    [check.status, *(part.reshape(again.size, -1).any(1) for part in moved)], 0
                )
        return solved

    def _once(
        self,
        method: Method,
        limit: int,
        times: np.ndarray,
        inputs: Batch,
        care: Care,
        advance: Advance = lambda amount: None,
    ) -> Solved:
        options = dataclasses.replace(self.options, max_steps=limit)
        if isinstance(kernel := self._kernel(method), Kernel):
            return kernel.run(times, inputs, options, advance, care, limit / 2 * (self.paced and not care))
        from hivjax.engine.diffrax.batch import run_batch

        return run_batch(self.problem, method, times, inputs, options, advance, care)


def _update(solved: Solved, rows: np.ndarray, retry: Solved) -> None:
    for whole, part in zip(jax.tree.leaves(solved), jax.tree.leaves(retry), strict=True):
        whole[rows] = part


def _worth_retrying(status: np.ndarray, method: Method) -> np.ndarray:
    """Rates that are not finite defeat any method, but a Jacobian that is not finite defeats only the implicit one."""
    hopeless = np.isin(status, (Status.SUCCESS, Status.CHATTER))
    return np.flatnonzero(~hopeless & ((status != Status.NOT_FINITE) | bool(method.solves)))
