"""Gradients of a few weighted sums of a batch's outputs, by the adjoint.

Steps that suit the values need not suit their derivatives, as when a run starts at an equilibrium. So the taped run
also carries the derivative in one random direction, under the error control. The gradient must then give that
derivative back, which checks it in every sample.
"""

import dataclasses
import threading
from collections.abc import Callable, Mapping

import jax
import numpy as np

from hivjax.compiler.llvm.machine import COMPILING, vector_width
from hivjax.engine.adjoint.backward import BackwardKernel, Elements
from hivjax.engine.adjoint.sweep import Sweep
from hivjax.engine.adjoint.tape import Tape, TapingKernel, record_length
from hivjax.engine.forward_sensitivities import CHANGE, DIRECTION, tangent_problem
from hivjax.engine.integrate import Integration
from hivjax.engine.methods import TSIT5
from hivjax.engine.methods.method import Method
from hivjax.engine.options import Options
from hivjax.engine.problem import Problem, Runs, Solved, Status, count_samples, select_samples
from hivjax.engine.simd.equations import remembered
from hivjax.engine.troughs import Care
from hivjax.interrupts import in_threads
from hivjax.model.types import Batch
from hivjax.progress import Advance, progress

# (outputs of some samples, their rows in the batch) -> by output, the weights as [sample, sum, time, ...]
Weights = Callable[[Batch, np.ndarray], Batch]

GRADIENTS = "gradients/"  # among the values: [sample, sum, input element]
# Of one thread and of all. A limit on steps keeps checkpoints to about as much.
TAPE_BYTES, ALL_TAPES_BYTES = 2**28, 2**30
_ROW = "row/"
_FEWEST_RECORDS, _LEAST_STEP_LIMIT = 64, 2000
_AGREEMENT = 1e-7
# A random mix of derivatives is always passing through zero in some state, where rtol alone would cut every step short.
_SLACK = 8.0


def gradients(
    problem: Problem,
    times: np.ndarray,
    inputs: Batch,
    options: Options,
    elements: Elements,
    scales: np.ndarray,
    weights: Weights,
    count: int,
) -> Runs:
    """The outputs, with the GRADIENTS of `count` sums. `scales` are the sizes of the elements, by sample.

    A sample fails if its gradient is not to be had in this way. Raises Unsupported if none is.
    """
    width, key = vector_width(), tuple((name, tuple(chosen)) for name, chosen in elements.items())
    tangent = remembered(problem.compiled, ("guide", *elements), lambda: _guide(problem, tuple(elements)))
    with COMPILING:
        backward = remembered(problem.compiled, (key, width), lambda: BackwardKernel(problem, TSIT5, elements, width))
        forward = remembered(tangent.compiled, ("taping", width), lambda: TapingKernel(tangent, TSIT5, width, times))
    size, random = len(scales), np.random.default_rng(0)
    shares = random.uniform(0.5, 1, scales.shape[1]) * random.choice([-1, 1], scales.shape[1])
    batch = _Adjoint(
        tangent,
        times,
        options,
        0.0,
        kernels=(forward, backward),
        directions=scales * shares,
        weights=weights,
        count=count,
    )
    with progress("Running", size) as advance:
        return batch.run(inputs | {_ROW: np.arange(size)}, advance)


def _guide(problem: Problem, moving: tuple[str, ...]) -> Problem:
    tangent = tangent_problem(problem, moving)
    return dataclasses.replace(tangent, watch=tangent.watch._replace(slack=_SLACK))


@dataclasses.dataclass(kw_only=True)
class _Adjoint(Integration):
    """Runs are repeated after a trough as any others are."""

    kernels: tuple[TapingKernel, BackwardKernel]
    directions: np.ndarray  # [sample, input element]
    weights: Weights
    count: int

    def attempts(self, may_loop: bool = True) -> list[tuple[Method, int]]:
        return [(TSIT5, self.options.max_steps)]

    def _kernel(self, method: Method) -> TapingKernel:
        return self.kernels[0]

    def _once(
        self,
        method: Method,
        limit: int,
        times: np.ndarray,
        inputs: Batch,
        care: Care,
        advance: Advance = lambda amount: None,
    ) -> Solved:
        (forward, backward), shared, own, parts = (
            self.kernels,
            self.problem.shared,
            threading.local(),
            dict[int, Solved](),
        )
        size, width = count_samples(inputs, shared), forward.width
        workers = min(self.options.thread_count, -(-size // width))
        record, checkpoint = (8 * width * rows for rows in (record_length(forward), forward.workspace.carried))
        capacity = max(min(TAPE_BYTES, ALL_TAPES_BYTES // workers) // record, _FEWEST_RECORDS)
        limit = min(limit, max(TAPE_BYTES // record * (TAPE_BYTES // checkpoint), _LEAST_STEP_LIMIT))
        options = dataclasses.replace(self.options, max_steps=limit)

        def vector(first: int) -> int:
            if not hasattr(own, "sweep"):
                own.sweep = Sweep(backward, Tape(forward, times, min(capacity, 2 * limit)))
            rows = np.minimum(np.arange(first, first + width), size - 1)
            solved = self._vector(own.sweep, select_samples(inputs, shared, rows), options, care)
            parts[first] = jax.tree.map(lambda part: part[: size - first], solved)
            return len(parts[first].status)

        in_threads(vector, range(0, size, width), workers, advance)
        return jax.tree.map(lambda *pieces: np.concatenate(pieces), *map(parts.get, sorted(parts)))

    def _vector(self, sweep: Sweep, inputs: Batch, options: Options, care: Care) -> Solved:
        backward, rows = sweep.kernel, inputs.pop(_ROW)
        direction, first = self.directions[rows], 0
        for name, chosen in backward.elements.items():
            whole = np.zeros((len(rows), *np.shape(backward.problem.defaults[name])))
            whole.reshape(len(rows), -1)[:, chosen] = direction[:, first : (first := first + len(chosen))]
            inputs[DIRECTION + name] = whole
        solved = sweep.tape.run(inputs, options, care)
        values, sound = {name: solved.values[name] for name in backward.outputs.shapes}, solved.status == 0
        found = np.full((len(rows), self.count, direction.shape[1]), np.nan)
        if sound.any():
            with np.errstate(all="ignore"):
                weights = _stacked(self.weights(values, rows), values, self.count)
                sweep.prepare(inputs)
                for index in range(self.count):
                    found[:, index] = sweep.run(np.where(sound, weights[:, index].transpose(1, 2, 0), 0.0)).T
                changes = backward.outputs.stack({name: solved.values[CHANGE + name] for name in values})
                terms = np.where(direction[:, None] != 0, found * direction[:, None], 0.0)
                agrees = _agree(terms, weights, changes, backward.outputs.stack(values))
            solved.status[sound & ~agrees] = Status.NOT_FINITE
        return solved._replace(values=values | {GRADIENTS: found})


def _stacked(weights: Mapping[str, np.ndarray], values: Batch, count: int) -> np.ndarray:
    """As [sample, sum, time, output element]. An output that is left out has no weight."""
    shapes = {name: (len(value), count, *value.shape[1:]) for name, value in values.items()}
    parts = (np.broadcast_to(weights.get(name, 0.0), shape).reshape(*shape[:3], -1) for name, shape in shapes.items())
    return np.concatenate(list(parts), axis=-1)


def _agree(terms: np.ndarray, weights: np.ndarray, changes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By sample, whether the terms of each sum's derivative add up to its weighted changes, but for rounding."""

    def summed(outputs: np.ndarray) -> np.ndarray:
        return np.where(weights != 0, weights * outputs[:, None], 0.0)

    expected = summed(changes)
    size = abs(terms).sum(-1) + abs(expected).sum((2, 3)) + 1e-5 * abs(summed(values)).sum((2, 3))
    return ((abs(terms.sum(-1) - expected.sum((2, 3))) <= _AGREEMENT * size) & np.isfinite(size)).all(axis=1)
