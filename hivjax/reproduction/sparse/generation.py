"""R0, its faults and its slopes for one vector of samples: what `linearisation` does, without F, V or F V⁻¹."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csc_array

from hivjax.engine.simd.functions.array_functions import ArrayFunctions, LaneInputs, OfVectors
from hivjax.engine.simd.functions.krylov import dot
from hivjax.reproduction.faults import Fault
from hivjax.reproduction.sparse.arnoldi import is_simple, left_vector, perron
from hivjax.reproduction.sparse.components import dominant, perron_vectors
from hivjax.reproduction.sparse.equations import Equations
from hivjax.reproduction.sparse.linear_systems import Matrix, Solver
from hivjax.reproduction.sparse.settling import DiseaseFree
from hivjax.reproduction.sparse.units import balanced_units, in_units
from hivjax.reproduction.steady_state import NEGLIGIBLE_RATE

_MOST_ENTRIES = 4_000_000  # of one sample's F V⁻¹, where it must be written out
_ROUND_OFF = 1e-9


class Generation:
    """`r0` and `fault` are by lane. Lanes past `count` are idle. Infected states are in `balanced_units`."""

    def __init__(self, equations: Equations, inputs: LaneInputs, count: int) -> None:
        self._equations, self._inputs, self._state = equations, inputs, DiseaseFree(equations, inputs)
        self._receiving, healthy, forward = equations.structure.receiving, self._state.healthy, equations.forward
        self.fault, self._busy = np.zeros(inputs.own.shape[1]), np.arange(inputs.own.shape[1]) < count
        near, self._jumps = equations.just_infected(inputs, healthy)
        self._point = dict(healthy=healthy, near=near)
        products = [forward[it].at(inputs, **self._point) for it in ("transition", "unsigned_transmission")]
        arrays = list(equations.infected.slices.values())
        self._units = units = balanced_units(products, equations.transition_pattern.probe, arrays)
        transmission = forward.elements("transmission", self._receiving).at(inputs, **self._point)
        self._transmission = in_units(transmission, units, units[self._receiving])
        self._spread, self._matrices = np.zeros(equations.near.shape), dict[int, csc_array]()
        transmits, doubtful = self._factorise(*(in_units(it, units, units) for it in products))
        for _ in self._columns(doubtful) if doubtful.any() else ():
            pass  # for their signs alone
        self._right = perron(self._product, len(self._receiving), self._sound & transmits)
        self.r0 = np.where(transmits, self._right.root, 0.0)
        for lane, matrix in self._written_out(self._sound & np.isnan(self.r0)).items():
            self.r0[lane] = dominant(matrix).root
        self._note(Fault.NOT_CONVERGED, transmits & (self._solver.failed | np.isnan(self.r0)))
        self._note(Fault.UNLISTED, self._unlisted)
        self.r0[self.fault != 0] = np.nan

    def slopes(self, reverse: ArrayFunctions, elements: np.ndarray) -> np.ndarray:
        """By [element, lane]. Where roots tie they are those of their mean. It may find further faults."""
        self._note(Fault.NOT_FINITE, self._singular)
        inputs, lanes = self._inputs, self._sound & ~np.isnan(self._right.root)
        transmission, transition, by_healthy = (
            reverse[name].at(inputs, **self._point) for name in ("transmission", "transition", "by_healthy")
        )
        units, received = self._units, self._units[self._receiving]
        transmission = in_units(transmission, 1 / received, 1 / units)
        transition = in_units(transition, 1 / units, 1 / units)
        by_inputs = reverse.elements("slopes", elements).at(inputs, **self._point)

        def worth(v: np.ndarray) -> np.ndarray:
            return self._solver.solve(transmission(v=v), self._sound, lambda z: transition(z=z))

        def of_vectors(u: np.ndarray, v: np.ndarray) -> np.ndarray:
            vectors = dict(x=self._time_spent(u) * units, v=v / received, z=worth(v) / units)
            weights, failed = self._state.pull_back(reverse, by_healthy(**vectors))
            self._note(Fault.NOT_CONVERGED, failed)
            return by_inputs(**vectors, **weights)

        right, left = self._right, left_vector(lambda v: worth(v)[self._receiving], self._right, lanes)
        lanes = is_simple(self._product, right, left, lanes & ~np.isnan(left.root))
        u, v = np.where(lanes, right.vector, 0.0), np.where(lanes, left.vector / dot(left.vector, right.vector), 0.0)
        total, counts = of_vectors(u, v), lanes.astype(int)
        if matrices := self._written_out(self._sound & ~lanes):
            found = {lane: dominant(matrix) for lane, matrix in matrices.items()}
            pairs = {lane: perron_vectors(matrices[lane], it) for lane, it in found.items() if it.tied}
            for turn in itertools.zip_longest(*pairs.values()):
                u[:], v[:], taking = 0.0, 0.0, np.zeros(len(lanes), bool)
                for lane, pair in zip(pairs, turn, strict=True):
                    if pair:
                        (u[:, lane], v[:, lane]), taking[lane] = pair, True
                total, counts = np.where(taking, total + of_vectors(u, v), total), counts + taking
        self._note(Fault.NOT_CONVERGED, self._solver.failed | (counts == 0))
        self._note(Fault.NOT_FINITE, ~np.isfinite(total).all(axis=0))
        self.r0[self.fault != 0] = np.nan
        return np.where(self.fault == 0, total / counts, np.nan)

    @property
    def _sound(self) -> np.ndarray:
        return self._busy & (self.fault == 0)

    def _note(self, fault: Fault, lanes: np.ndarray | np.bool_) -> None:
        self.fault[lanes & self._sound] = fault

    def _factorise(self, transition: OfVectors, unsigned: OfVectors) -> tuple[np.ndarray, np.ndarray]:
        """Notes the faults of F and V. Gives the lanes that transmit, and those where F V⁻¹ may be negative."""
        equations, inputs, healthy, rows = self._equations, self._inputs, self._state.healthy, self._receiving
        forward, pattern = equations.forward, equations.transition_pattern
        new, gross = self._transmission(x=pattern.probe), unsigned(x=pattern.probe)
        entries = equations.transition.entries(inputs, self._point["near"], healthy=healthy)
        entries *= self._units[equations.transition.columns] / self._units[equations.transition.rows]
        matrix = Matrix(pattern, entries, lambda x: transition(x=x), gross)
        sizes = np.abs(matrix.diagonal) + 0.01 * gross
        inflows = np.abs(forward["inflows"].at(inputs, **self._point)()).reshape(3, *sizes.shape)
        no_flow = 1e-2 * NEGLIGIBLE_RATE * sizes.sum(axis=0) * np.abs(healthy).sum(axis=0)
        arriving, changing, unexplained = inflows.max(axis=1)
        # V has no positive entry off its diagonal, unless a flow is negative or `new_infections` claims too much.
        excess = matrix.positive_part()
        transmits, self._unlisted = (gross != 0).any(axis=0), unexplained > 1e3 * no_flow
        self._note(Fault.UNSETTLED, ~self._state.found)
        self._note(Fault.NEW_INFECTIONS_REMAIN, arriving > no_flow)
        self._note(Fault.INFECTED_ARRIVE, changing > no_flow)
        self._note(Fault.NOT_FINITE, self._jumps | ~np.isfinite(matrix.probed.sum(axis=0) + changing))
        self._note(Fault.MISMATCH, ((new > 0) & (excess[rows] > _ROUND_OFF * new)).any(axis=0))

        self._solver = Solver(matrix)
        pivots, floors = self._solver.pivots, NEGLIGIBLE_RATE * sizes
        self._singular, growing = (np.abs(pivots) <= floors).any(axis=0), (pivots < -floors).any(axis=0)
        if (iterated := self._sound & ~matrix.exact).any():  # an M-matrix has a positive inverse
            times = self._solver.solve(pattern.probe, iterated)
            endless = (np.abs(times) * (sizes + np.abs(matrix.rest))).max(axis=0) * NEGLIGIBLE_RATE > 1
            self._singular = np.where(iterated, endless | (self._singular & self._solver.failed), self._singular)
            growing = np.where(iterated, (times < 0).any(axis=0) & ~self._solver.failed, growing)
        self._note(Fault.SINGULAR, self._singular & transmits)
        self._note(Fault.GROWING, growing & ~(self._singular & ~matrix.exact))
        self._note(Fault.NOT_CONVERGED, self._solver.failed & transmits)
        doubtful = (excess > 0).any(axis=0) | (new < (1 - _ROUND_OFF) * gross[rows]).any(axis=0)
        return transmits, doubtful & transmits & self._sound

    def _time_spent(self, u: np.ndarray) -> np.ndarray:
        self._spread[self._receiving] = u
        return self._solver.solve(self._spread, self._sound)

    def _product(self, u: np.ndarray) -> np.ndarray:
        """With F V⁻¹ on the receiving states."""
        return self._transmission(x=self._time_spent(u))

    def _columns(self, lanes: np.ndarray) -> Iterator[np.ndarray]:
        """Of F V⁻¹, as [lane, row], while any of these lanes is sound. It notes a negative entry."""
        sums = self._product(np.ones((len(self._receiving), len(lanes))))
        least = -_ROUND_OFF * (1 + np.abs(sums).sum(axis=0))
        self._note(Fault.NEGATIVE, lanes & (sums.min(axis=0) < least))
        for index in range(len(sums)):
            if not (going := lanes & self._sound).any():
                return
            (unit := np.zeros(sums.shape))[index] = going
            column = self._product(unit).T.copy()
            self._note(Fault.NEGATIVE, lanes & (column.min(axis=1) < least))
            yield column

    def _written_out(self, lanes: np.ndarray) -> dict[int, csc_array]:
        """F V⁻¹ in those of these lanes that prove sound."""
        new, size = lanes & ~np.isin(np.arange(len(lanes)), list(self._matrices)), len(self._receiving)
        parts, counts = [list[tuple[np.ndarray, np.ndarray]]() for _ in lanes], np.zeros(len(lanes), int)
        # Round-off must link no components: a tiny link can move a defective root far.
        noise = np.where(self._solver.matrix.exact, 1e-60, 10 * NEGLIGIBLE_RATE)
        for column in self._columns(new) if new.any() else ():
            present = column > (noise * column.max(axis=1))[:, None]
            for lane in np.flatnonzero(new & self._sound).tolist():
                parts[lane].append((rows := np.flatnonzero(present[lane]).astype(np.int32), column[lane, rows]))
                counts[lane] += len(rows)
            self._note(Fault.NOT_CONVERGED, counts > _MOST_ENTRIES)
        for lane in np.flatnonzero(new & self._sound).tolist():
            rows, values = map(np.concatenate, zip(*parts[lane], strict=True))
            starts = np.cumsum([0, *(len(it) for it, _ in parts[lane])], dtype=np.int32)
            self._matrices[lane], parts[lane] = csc_array((values, rows, starts), (size, size)), []
        return {lane: self._matrices[lane] for lane in np.flatnonzero(lanes & self._sound).tolist()}
