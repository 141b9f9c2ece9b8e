"""What `infection_sources.origins` finds for a small model, as a sparse matrix, and the return of the infected."""

from collections.abc import Callable

import jax
import numpy as np
from scipy.sparse import csr_array

from hivjax.compiler.interpreter import in_haste
from hivjax.compiler.llvm.machine import vector_width
from hivjax.engine.problem import Arrays
from hivjax.engine.simd.functions.array_functions import ArrayFunctions, LaneInputs, Signature
from hivjax.model.inputs import bind, initial_state
from hivjax.model.model import Model
from hivjax.model.per_model import per_model
from hivjax.model.state_vector import StateVector
from hivjax.reproduction.compartments import compartments, flows
from hivjax.reproduction.infection_sources import EMPTY, LEAST_SIZE, ROUND_OFF, nearby_parameters
from hivjax.reproduction.sparse.linear_systems import SparsePart

_SCARCE = 1e-6  # so few that they dilute nobody


@per_model
def sparse_origins(model: Model) -> csr_array:
    """Ones by [uninfected, infected]. Where the uninfected are scarce, the slopes by them are forces of infection."""
    infected, uninfected = compartments(model)
    both, count, probes = StateVector(uninfected.shapes | infected.shapes), uninfected.size, nearby_parameters(model)
    if not count:
        return csr_array((0, infected.size))
    usual = {name: values[1] for name, values in probes.items()}
    signature = Signature(usual, frozenset(), vector_width())

    def rates(inputs: Arrays, y: jax.Array) -> jax.Array:
        return both.join(flows(model, model.rates, bind(model, inputs))(both.split(y)))

    start = in_haste(lambda inputs: both.join(initial_state(model, bind(model, inputs))))
    sizes, part = np.maximum(np.asarray(start(usual)), LEAST_SIZE), SparsePart(rates, signature, both.size, {})
    lanes = signature.lanes(probes, np.array([1]))

    def state(healthy: np.ndarray | float, ill: float) -> np.ndarray:
        factors = np.append(np.broadcast_to(healthy, count), np.full(infected.size, ill))
        return np.repeat((sizes * factors)[:, None], signature.width, axis=1)

    with np.errstate(all="ignore"):
        during, before = (part.entries(lanes, state(_SCARCE, ill))[:count, 0] for ill in (1.0, 0.0))
        losing = during - before < -ROUND_OFF * (np.abs(during) + np.abs(before))
        emptied = state(np.where(losing, EMPTY, 1.0), 1.0)
        slopes = part.entries(lanes, emptied)[:, 0]
        gain = (part.rows >= count) & np.isin(part.columns, np.flatnonzero(losing)) & (slopes > 0)
        gains = csr_array((slopes[gain], (part.columns[gain], part.rows[gain] - count)), (count, infected.size))
        links = _significant(gains, np.where(losing, before - during, 0.0))
        if (unlinked := np.flatnonzero(losing & (links.sum(axis=1) == 0))).size:  # their infections may be in long sums
            gains = _columns(rates, signature, lanes, emptied, unlinked)[:count, count:]
            links = links + _significant(gains, before - during)
        if links.nnz and not links.sum(axis=0).all():
            moves = _transfers(part, signature, probes, emptied, count)
            newest = links
            while (newest := csr_array((newest @ moves).multiply(links.sum(axis=0) == 0) > 0, dtype=float)).nnz:
                links = links + newest
    return links


class Returned:
    """The initial uninfected states, with the infected shared among their origins in proportion to size."""

    def __init__(self, links: csr_array, initial: np.ndarray) -> None:
        self._links, (self._healthy, ill) = links, np.split(initial, [links.shape[0]])
        totals, counts = links.T @ self._healthy, np.maximum(links.sum(axis=0), 1)[:, None]
        self._by_size, self._equally = np.where(totals > 0, 1 / totals, 0.0), np.where(totals > 0, 0.0, 1 / counts)
        self._share = ill * self._by_size
        self._growth = 1 + links @ self._share
        self.state = self._healthy * self._growth + links @ (ill * self._equally)

    def pull_back(self, slopes: np.ndarray) -> np.ndarray:
        """From the slopes of something by `state`, those by the initial state."""
        links = self._links
        mean = (links.T @ (slopes * self._healthy)) * self._by_size
        by_ill = mean + (links.T @ slopes) * self._equally
        return np.concatenate([slopes * self._growth - links @ (mean * self._share), by_ill])


def _significant(gains: csr_array, losses: np.ndarray) -> csr_array:
    """Ones where a gain is more than round-off beside its row's loss."""
    found = gains.tocoo()
    keep = found.data > ROUND_OFF * losses[found.row]
    return csr_array((np.ones(keep.sum()), (found.row[keep], found.col[keep])), gains.shape)


def _columns(
    rates: Callable[..., jax.Array], signature: Signature, lanes: LaneInputs, y: np.ndarray, wanted: np.ndarray
) -> csr_array:
    """The positive entries in these columns of the whole Jacobian, by [column, row]."""

    def product(inputs: Arrays, y: jax.Array, x: jax.Array) -> Arrays:
        return dict(slope=jax.jvp(lambda y: rates(inputs, y), (y,), (x,))[1])

    along, parts = ArrayFunctions(product, signature, dict(y=len(y)), dict(x=len(y)))["slope"].at(lanes, y=y), []
    for first in range(0, len(wanted), signature.width):
        chosen, x = wanted[first : first + signature.width], np.zeros(y.shape)
        x[chosen, np.arange(len(chosen))] = 1.0
        rows, lane = np.nonzero((slopes := along(x=x))[:, : len(chosen)] > 0)
        parts.append((slopes[rows, lane], chosen[lane], rows))
    values, columns, rows = map(np.concatenate, zip(*parts, strict=True))
    return csr_array((values, (columns, rows)), (len(y), len(y)))


def _transfers(part: SparsePart, signature: Signature, probes: Arrays, y: np.ndarray, count: int) -> csr_array:
    """Ones where individuals move from one infected state to another, by the tests of `infection_sources`."""
    names, columns = list(probes), part.columns
    whole = part.entries(signature.lanes(probes, np.array([1])), y)[:, :1]
    summing = csr_array((np.ones(len(columns)), (columns, np.arange(len(columns)))))
    tunable, shared = np.zeros((2, len(columns)), bool)
    for first in range(0, len(names), signature.width):
        turns = np.arange(first, min(first + signature.width, len(names)))
        changes = {name: values[1 + (turns == k)] for k, (name, values) in enumerate(probes.items())}
        change = part.entries(signature.lanes(changes, turns - first), y) - whole
        changed = ~((size := np.abs(change)) <= 1e-10 * np.abs(whole))
        diverts = np.abs(summing @ change) <= 1e-6 * (summing @ size)
        tunable |= changed.any(axis=1)
        shared |= (changed & (changed[: part.size] | diverts)[columns]).any(axis=1)
    slopes, loss = whole[:, 0], -whole[columns, 0]
    moves = (slopes > ROUND_OFF * np.abs(loss)) & (slopes <= loss * (1 + 1e-9)) & (shared | ~tunable)
    moves &= (part.rows >= count) & (columns >= count)
    places = columns[moves] - count, part.rows[moves] - count
    return csr_array((np.ones(moves.sum()), places), (part.size - count,) * 2)
