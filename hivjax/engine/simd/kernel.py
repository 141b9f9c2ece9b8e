"""Compiles a problem and a method to one kernel, and runs batches on it."""

import contextlib
import threading
from collections.abc import Callable, Mapping

import numpy as np

from hivjax.compiler.graph.nodes import Unsupported
from hivjax.compiler.llvm.machine import COMPILING, aligned, column_table, compile_module, shared_vector, vector_width
from hivjax.engine.methods.method import Method
from hivjax.engine.options import Options
from hivjax.engine.problem import Problem, Solved, count_samples
from hivjax.engine.simd import driver, lanes
from hivjax.engine.simd.agreement import Probes, probes_of, require_agreement
from hivjax.engine.simd.array_workspace import ArrayWorkspace
from hivjax.engine.simd.equations import remembered
from hivjax.engine.simd.linear_solve import Linearisation, linearisation_of
from hivjax.engine.simd.scalar_workspace import ScalarWorkspace
from hivjax.engine.simd.steppers import Looped, Unrolled
from hivjax.engine.simd.workspace import Workspace
from hivjax.engine.troughs import Care

# A step of at most this many operations is unrolled. Past it, loops compile far sooner and run as fast.
UNROLLED_OPERATIONS = 4000
_SAMPLES_PER_THREAD = 64
_HEAVY_STEP = 100_000  # operations, at which one vector of samples is worth a thread
_STATES_FOR_ONE_LANE = 1000  # under this, a run in idle lanes takes milliseconds, and a second kernel a second
_POLL_SECONDS = 0.1
_BRIEF_OPERATIONS = 1e9  # a fraction of a second, for which Ctrl-C can wait


class Kernel:
    def __init__(self, problem: Problem, method: Method, width: int, times: np.ndarray) -> None:
        self.problem, self.width = problem, width
        w = self.workspace = _workspace(problem, method, width)
        linearisation = linearisation_of(w) if method.solves else None
        self.operations = _operations_per_step(w, method, linearisation)
        looped = self.operations > UNROLLED_OPERATIONS or isinstance(w, ArrayWorkspace)
        w.write_functions(looped)
        lanes.write_begin(w)
        lanes.write_step(w, method, Looped if looped else Unrolled, linearisation)
        lanes.write_attend(w, method)
        w.write_output()
        self.write_driver()
        self.code, self.tables = compile_module(str(w.module)), w.tables()
        probes = probes_of(problem, times)
        for first in range(0, len(probes.t) if width == 1 else 1):
            self._check(probes, (first + np.arange(width)) % len(probes.t))

    def write_driver(self) -> None:
        driver.write_driver(self.workspace)

    def run(
        self,
        times: np.ndarray,
        inputs: Mapping[str, np.ndarray],
        options: Options,
        advance: Callable[[float], None],
        care: Care = Care.ORDINARY,
        held_back: float = 0.0,
    ) -> Solved:
        w, shared = self.workspace, self.problem.shared
        size, count = count_samples(inputs, shared), len(times)
        padded = self.padded(times)
        out, outcomes = np.empty((w.outputs.size, size, count)), np.empty((size, driver.OUTCOMES))
        settings = w.settings(options.rtol, options.atol, options.max_steps, times[-1], care, held_back)
        columns, constants, signals = (
            column_table(inputs, shared),
            shared_vector(inputs, shared),
            np.zeros(16, np.int64),
        )

        def job() -> tuple:
            lanes, staged = aligned(w.size, w.lane_count), aligned(w.size, w.lane_count)
            traces, cursors = aligned(w.lane_count, w.trace_rows, len(padded)), aligned(w.lane_count)
            memory = (staged, columns, padded, traces, cursors, out, outcomes, signals)
            return ("run", lanes, constants, settings, self.tables, *memory, size, count, len(padded))

        workers = min(
            options.thread_count,
            -(-size // _SAMPLES_PER_THREAD) if self.operations < _HEAVY_STEP else -(-size // self.width),
        )
        if workers == 1 and -(-size // self.width) * options.max_steps * self.operations < _BRIEF_OPERATIONS:
            self.code.call(*job())
            advance(size)
        else:
            self._run_threads([job() for _ in range(workers)], signals, size, advance)
        status = outcomes[:, 0].astype(np.int8)
        if status.any():
            out[:, status != 0] = np.nan
        return Solved(w.outputs.split(np.moveaxis(out, 0, -1)), status, *outcomes[:, 1:].T)

    def _run_threads(self, jobs: list[tuple], signals: np.ndarray, size: int, advance: Callable[[float], None]) -> None:
        """A long job gets a thread even when it is the only one, so that this one stays free to hear Ctrl-C."""
        threads, reported = [threading.Thread(target=self.code.call, args=job, daemon=True) for job in jobs], 0
        try:
            for thread in threads:
                thread.start()
            for thread in threads:
                while thread.is_alive():
                    thread.join(_POLL_SECONDS)
                    claimed = min(int(signals[driver.CLAIMED]), size)
                    advance(claimed - reported)
                    reported = claimed
        except BaseException:
            signals[driver.CANCELLED] = 1
            for thread in filter(threading.Thread.is_alive, threads):
                thread.join()  # they read the caller's arrays
            raise

    def padded(self, times: np.ndarray | list[float]) -> np.ndarray:
        """Whole vectors can be read from any position, and infinity marks the end."""
        return np.concatenate([times, np.full(self.width + -len(times) % self.width, np.inf)])

    def _check(self, probes: Probes, rows: np.ndarray) -> None:
        """Compare the machine code's starting state, rates and outputs with JAX's."""
        w, count = self.workspace, len(self.workspace.y)
        lanes, settings = aligned(w.size, w.lane_count), w.settings()
        fixed = (shared_vector(probes.inputs, self.problem.shared), settings, self.tables)
        lanes[w.inputs[0].value[1] :][: len(w.inputs)] = probes.columns[:, rows]
        self.code.call("prepare", lanes, *fixed)
        require_agreement("starting state", lanes[w.y[0].value[1] :][:count].T, probes.start[rows], probes.y)
        lanes[[slot.value[1] for slot in w.modes]] = probes.modes[rows].T
        rates = aligned(count, w.lane_count)
        self.code.call("rates", lanes, *fixed, probes.t[rows], probes.y[rows].T.copy(), rates)
        require_agreement("rates", rates.T, probes.rates[rows], probes.y)
        observed = np.empty((w.lane_count, w.outputs.size))
        if isinstance(w, ScalarWorkspace):
            for lane, row in enumerate(rows):
                trace, time = np.repeat(probes.y[row, w.equations.needed], self.width), self.padded([probes.t[row]])
                self.code.call("observe", lanes[0, lane:], *fixed, time, trace, observed[lane], 1, self.width, 1)
        else:
            observed = observed.reshape(-1, w.lane_count).T
            self.code.call("observed", lanes, *fixed, probes.t[rows], probes.y[rows].T.copy(), observed)
        require_agreement("outputs", observed, probes.observed[rows], probes.y)


def kernel_for(problem: Problem, method: Method, times: np.ndarray, alone: bool = False) -> Kernel:
    """Raises Unsupported if the problem cannot be compiled. `times` only places the points at which it is checked.

    For a run `alone`, a large model gets a kernel of one lane. Its results are the same to the bit.
    """

    def build(width: int) -> Kernel:
        return remembered(problem.compiled, ("kernel", method, width), lambda: Kernel(problem, method, width, times))

    with COMPILING:
        if alone and problem.states.size >= _STATES_FOR_ONE_LANE:
            with contextlib.suppress(Unsupported):
                return build(1)
        return build(vector_width())


def _workspace(problem: Problem, method: Method, width: int) -> ArrayWorkspace | ScalarWorkspace:
    if method.iterates or not method.solves:  # only a scalar graph gives the whole Jacobian
        with contextlib.suppress(Unsupported):
            return ArrayWorkspace(problem, width, method)
    if width == 1:
        raise Unsupported("only loops gain from a single lane")
    return ScalarWorkspace(problem, width, method)


def _operations_per_step(workspace: Workspace, method: Method, linearisation: Linearisation | None) -> int:
    algebra = method.solves * linearisation.solve_length + linearisation.factor_length if linearisation else 0
    roots = 40 * workspace.sizes["margins"]
    return method.evaluations * (workspace.rate_operations() + 8 * len(workspace.y)) + algebra + roots
