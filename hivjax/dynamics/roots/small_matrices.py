"""Linear algebra on many small matrices: as SIMD code where that pays, and else by LAPACK."""

import functools
from collections.abc import Callable

import numpy as np

from hivjax.compiler.graph.nodes import Graph
from hivjax.compiler.llvm.machine import COMPILING
from hivjax.engine.options import Options
from hivjax.engine.simd.equations import input_nodes
from hivjax.engine.simd.functions.iteration import Loop, as_lanes, least, where

MAX_UNROLLED = 16  # states; past this, compiling takes longer than it saves
ROUND_OFF = 2e-13  # a real part under this share of the largest eigenvalue counts as zero

_WORTH_COMPILING = 256  # matrices
_MAX_SQUARINGS = 24
SHRINKING = 0.8  # for the squared Frobenius norm
_REGULAR_PIVOT = 1e-7


def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For arrays of numbers or nodes, with the samples last. The solution is not finite if the matrix is singular."""
    if matrix.dtype == object:
        return _eliminate(matrix, right[:, None])[0][:, 0]
    weights = 1 / np.abs(matrix).sum(axis=1)
    matrix, right = (matrix * weights[:, None]).transpose(2, 0, 1), (right * weights).T[:, :, None]
    try:
        return np.linalg.solve(matrix, right)[:, :, 0].T
    except np.linalg.LinAlgError:
        singular = ~np.isfinite(np.linalg.slogdet(matrix)[1])
        matrix[singular], right[singular] = np.eye(len(weights)), np.nan
        return np.linalg.solve(matrix, right)[:, :, 0].T


def eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """As [matrix, eigenvalue], largest real part first. NaN for a matrix that is not finite."""
    finite, values = np.isfinite(matrices).all(axis=(1, 2)), np.full(matrices.shape[:2], np.nan, complex)
    values[finite] = np.sort(np.linalg.eigvals(matrices[finite]), axis=1)[:, ::-1]
    return values


def plainly_regular(matrices: np.ndarray, options: Options) -> np.ndarray:
    """A quick test for a large batch. False says nothing."""
    return _compiled_test(_least_pivot, matrices, options) > _REGULAR_PIVOT


def grows_slower_than(matrices: np.ndarray, share: float, options: Options) -> np.ndarray:
    """Whether every real part is under `share` (of the order of round-off) of the largest eigenvalue's size."""
    below = _compiled_test(stability_loop, matrices, options) < SHRINKING
    values = eigenvalues(matrices[~below])
    below[~below] = (np.less if share < 0 else np.less_equal)(values[:, 0].real, share * np.abs(values).max(axis=1))
    return below


def _compiled_test(build: Callable[..., Loop], matrices: np.ndarray, options: Options) -> np.ndarray:
    """The one number that the loop keeps, for each matrix. NaN if the loop is not worth compiling."""
    if len(matrices) < _WORTH_COMPILING or matrices.shape[1] > MAX_UNROLLED or not options.wants_simd:
        return np.full(len(matrices), np.nan)
    with COMPILING:
        loop = _loop_on_matrices(build, matrices.shape[1])
    return next(iter(loop.run(dict(matrix=matrices), len(matrices)).values()))


def _eliminate(matrix: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The solution by elimination with partial pivoting, and the least pivot once each row sums to 1."""
    weights = 1 / abs(matrix).sum(axis=1)
    rows = list((np.concatenate([matrix, right], axis=1) * weights[:, None]).view(type(matrix)))
    pivots, done = [], []
    while rows:
        top = rows.pop(0)
        for i, row in enumerate(rows):
            swap = abs(row[0]) > abs(top[0])
            top, rows[i] = where(swap, row, top), where(swap, top, row)
        pivots.append(abs(top[0]))
        done.append(top[1:] * (1 / top[0]))
        rows = [row[1:] - row[0] * done[-1] for row in rows]
    solution: list[np.ndarray] = []
    for row in reversed(done):
        solution.insert(0, row[len(solution) :] - sum(row[j] * known for j, known in enumerate(solution)))
    return np.stack(solution).view(type(matrix)), functools.reduce(least, pivots)


@functools.cache
def _loop_on_matrices(build: Callable[..., Loop], size: int) -> Loop:
    graph = Graph()
    inputs = input_nodes(graph, dict(matrix=np.eye(size)), frozenset())
    return build(graph, inputs, as_lanes(inputs["matrix"]), frozenset())


def _least_pivot(graph: Graph, inputs: dict[str, np.ndarray], matrix: np.ndarray, shared: frozenset[str]) -> Loop:
    state, first = Loop.state(graph, pivot=()), dict(pivot=_eliminate(matrix, matrix[:, :0])[1])
    return Loop(inputs, shared, state, first, state, graph.constant(False))


def stability_loop(graph: Graph, inputs: dict[str, np.ndarray], matrix: np.ndarray, shared: frozenset[str]) -> Loop:
    """J is stable if and only if the powers of (σ − J)⁻¹(σ + J) vanish, which one of norm under 1 proves."""
    size = len(matrix)
    rates = abs(matrix[range(size), range(size)])
    # A shift between the slowest and the fastest rate lets the powers shrink soonest.
    total, shift = rates.sum(axis=0), np.zeros(matrix.shape, object)
    shift[range(size), range(size)] = graph.sqrt((total / (1 / (rates + 1e-5 * total)).sum(axis=0))[0])
    state, one = Loop.state(graph, power=(size, size), norm=(), count=()), as_lanes(graph.constant(1))
    first = dict(power=_eliminate(shift - matrix, shift + matrix)[0], norm=one, count=one)
    square = (state["power"][:, :, None] * state["power"]).sum(axis=1)
    following = dict(power=square, norm=(square * square).sum(axis=(0, 1)), count=state["count"] + 1)
    # Once the powers have grown large, round-off in their squares could pass for decay.
    going = (state["norm"] >= SHRINKING) & (state["norm"] < 1e8) & (state["count"] <= _MAX_SQUARINGS)
    return Loop(inputs, shared, state, first, following, going[0], kept=("norm",))
