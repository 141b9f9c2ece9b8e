"""Solves with a Jacobian that is known by its products, and of which a sparse part can be factorised."""

from collections.abc import Callable

import jax
import numpy as np
from scipy.sparse import csr_array

from hivjax.compiler.llvm.machine import COMPILING
from hivjax.compiler.loops.blocks import ZERO
from hivjax.compiler.loops.jacobian import sparse_jacobian
from hivjax.compiler.loops.tracing import trace
from hivjax.engine.simd.factors.sparse_lu import SparseLU
from hivjax.engine.simd.functions.array_functions import LaneInputs, Loops, Signature, Sizes
from hivjax.engine.simd.functions.krylov import Operator, gmres
from hivjax.interrupts import checkpoint
from hivjax.reproduction.steady_state import NEGLIGIBLE_RATE

_MOST_STEPS = 200
_MOST_UPDATES = 30_000_000  # in one factorisation, which serves for up to hundreds of solves


class SparsePart:
    """Of the Jacobian of `function(inputs, y, **held)` by y. The diagonal's entries come first."""

    def __init__(self, function: Callable[..., jax.Array], signature: Signature, size: int, held: Sizes) -> None:
        with COMPILING, jax.core.eval_context():
            self._blocks, inputs, vectors = signature.given(held, dict(y=size))
            results = trace(self._blocks, lambda inputs, vectors: function(inputs, **vectors), inputs, vectors)
            rows, columns, names = sparse_jacobian(self._blocks, results, vectors["y"])
        diagonal, off = np.full(size, ZERO), rows != columns
        diagonal[rows[~off]] = names[~off]
        self.size, self.width = size, signature.width
        self.rows, self.columns = (np.append(np.arange(size), it[off]) for it in (rows, columns))
        self._names = np.append(diagonal, names[off])
        self._loops = Loops(self._blocks, self._names, self.width)

    def entries(self, inputs: LaneInputs, y: np.ndarray, **held: np.ndarray) -> np.ndarray:
        return self._loops.at(inputs, **held)(y=y)

    def prune(self, probed: np.ndarray) -> None:
        """Drops the entries that cancel or vanish in every lane of `probed`, and would only fill the factors in."""
        largest = np.zeros((self.size, self.width))
        np.fmax.at(largest, self.rows, np.abs(probed))
        keep = ~(np.abs(probed) <= NEGLIGIBLE_RATE * largest[self.rows]).all(axis=1) | (self.rows == self.columns)
        if not keep.all():
            self.rows, self.columns, self._names = self.rows[keep], self.columns[keep], self._names[keep]
            self._loops = Loops(self._blocks, self._names, self.width)


class Pattern:
    """What all matrices with one sparse part share."""

    def __init__(self, part: SparsePart) -> None:
        self.size, self.lu = part.size, SparseLU(part.rows, part.columns, part.size, part.width, _MOST_UPDATES)
        weights = (random := np.random.default_rng(0)).uniform(1, 2, part.size)
        self.probe = np.repeat(weights[:, None], part.width, axis=1)  # a positive vector of no special form
        # Times the entries, this gives the sparse part's product with `probe`.
        self.summing = csr_array((weights[part.columns], (part.rows, np.arange(len(part.rows)))))
        self.halves = [(half := random.random(part.size) < 0.5), ~half]
        self.half_summing = [csr_array(self.summing.multiply(half[part.columns])) for half in self.halves]


class Matrix:
    """`noise` is the size, by row, of what cancels in its product with the pattern's probe."""

    def __init__(self, pattern: Pattern, entries: np.ndarray, product: Operator, noise: np.ndarray | float) -> None:
        self.pattern, self.entries, self.product = pattern, entries, product
        self.diagonal, self.probed = entries[: pattern.size], product(pattern.probe)
        sparse = pattern.summing @ entries
        self.round_off = NEGLIGIBLE_RATE * (4 * np.abs(self.diagonal) + np.abs(sparse) + noise)
        self.rest = self.probed - sparse  # the product of what the sparse part leaves out
        self.exact = (np.abs(self.rest) <= self.round_off).all(axis=0) & pattern.lu.is_exact

    def positive_part(self) -> np.ndarray:
        """The probe's product with the positive entries off the diagonal, or outside the sparse part at most that."""
        pattern, positive = self.pattern, np.maximum(self.entries, 0.0)
        positive[: pattern.size] = 0.0
        found = pattern.summing @ positive
        # Half of the probe leaves the diagonal out of the other half's rows.
        for half, summing in zip(pattern.halves, pattern.half_summing, strict=True) if not self.exact.all() else ():
            others = self.product(pattern.probe * half[:, None]) - summing @ np.minimum(self.entries, 0.0)
            found = np.where(~half[:, None] & ~self.exact, others, found)
        return found - self.round_off


class Solver:
    """For shift·I + `matrix`. In a lane where the sparse factors are not `exact`, they precondition GMRES."""

    def __init__(self, matrix: Matrix, shift: np.ndarray | None = None) -> None:
        self.matrix, self._shift, entries = matrix, shift, matrix.entries
        if shift is not None:
            (entries := entries.copy())[: matrix.pattern.size] += shift
        self.factors = matrix.pattern.lu.factorise(entries)
        self.pivots = self.factors.pivots
        least = NEGLIGIBLE_RATE * np.abs(matrix.diagonal)
        if not matrix.exact.all() and (weak := ~matrix.exact & ~(self.pivots > least).all(axis=0)).any():
            # The only way out of a state may lie in a long sum.
            missing = np.abs(matrix.rest).max(axis=0) + 1e-6 * np.abs(matrix.diagonal).max(axis=0)
            (entries := entries.copy())[: matrix.pattern.size] += np.where(weak, missing, 0.0)
            self.factors = matrix.pattern.lu.factorise(entries)
        self.failed = np.zeros(len(matrix.exact), bool)  # whether some solve did not converge

    def solve(self, right: np.ndarray, lanes: np.ndarray, transpose: Operator | None = None) -> np.ndarray:
        """Only `lanes` are sure to be solved. Given the product with the `transpose`, it solves with that."""
        checkpoint()
        direct = self.factors.solve_transposed if transpose else self.factors.solve
        if not (iterated := lanes & ~self.matrix.exact).any():
            return direct(right)
        product, shift = transpose or self.matrix.product, self._shift
        shifted = product if shift is None else lambda x: product(x) + shift * x
        found, solved = gmres(shifted, direct, np.where(iterated, right, 0.0), most=_MOST_STEPS)
        self.failed |= ~solved
        return found if (iterated == lanes).all() else np.where(iterated, found, direct(right))
