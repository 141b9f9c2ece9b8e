"""The endemic state of one vector of samples: which starts are tried, and which root counts."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from hivjax.dynamics.roots.multistart import EVERY_LEVEL
from hivjax.dynamics.roots.vector_field import VectorField, several_stable
from hivjax.dynamics.sparse.approach import Approach
from hivjax.dynamics.sparse.lane_field import CompiledField, LaneField, Linearised
from hivjax.dynamics.sparse.relaxation import relax
from hivjax.dynamics.sparse.stability import Verdict, resists_infection, stability
from hivjax.engine.problem import Status
from hivjax.model.model import cached
from hivjax.reproduction.sparse.equations import Equations
from hivjax.reproduction.sparse.settling import DiseaseFree
from hivjax.reproduction.sparse.sources import Returned, sparse_origins

_SAME = 1e-6  # relative, of two roots, and of a total
_ABSENT = 1e-9  # of the usual size
_LIFETIMES, _SETTLING_STEPS = 30, 20_000  # of a long run
_RAY = (1.0, 0.75, 0.5, 0.25, 0.1, 0.01)


class Found(NamedTuple):
    """With the lanes or the samples last. All are floats, to pass through JAX's derivatives."""

    y: np.ndarray  # NaN where there is none, and for accumulators that go on growing
    solved: np.ndarray  # 1 for the states that the rates determine. The others are NaN or given
    disease_free: np.ndarray
    conserves: np.ndarray
    status: np.ndarray


class Search:
    """For these `rows` of `samples`."""

    def __init__(self, compiled: CompiledField, samples: VectorField, rows: np.ndarray) -> None:
        self._samples, self._rows, self._model = samples, rows, compiled.model
        self.field = field = LaneField(compiled, samples.arrays, rows)
        self._approach, self._best = Approach(field), np.full(field.start.shape, np.nan)
        self._in_doubt, self._died_out, self._at_root = np.zeros((3, len(field.busy)), bool)

    def run(self) -> Found:
        field, approach, heavy = self.field, self._approach, self._heavy_infection()
        self._try(heavy, field.busy)
        self._try(heavy, self._open, gradually=True)
        if not self._model.infected:
            self._try(field.start + 1e-3 * field.generic_points()[0], field.busy, gradually=True)
        healthy, settled = np.full(heavy.shape, np.nan), np.zeros(heavy.shape, bool)
        recovery = np.full(len(field.busy), Verdict.UNSTABLE)
        if self._model.infected and self._open.any():
            healthy, settled, recovery = self._disease_free(self._open)
        if (lanes := self._open & ~((recovery == Verdict.STABLE) & self._died_out)).any():
            starts = np.maximum(field.start, 0.01 * heavy) * (1 + 0.01 * np.tanh(field.compiled.noise))  # breaks ties
            if (recovers := recovery == Verdict.STABLE).any():  # a little infection would only die out
                starts = np.where(recovers, self._outbreak(heavy), starts)
            self._try(self._long_runs(np.where(field.empty, 0.0, starts), lanes), lanes)
        # Groups or strains without infection may hold more of it in another stable state.
        usual = np.minimum(approach.infection(self._best), approach.population) / len(heavy)
        absent = approach.counted & (self._best < _ABSENT * usual)
        swapped = np.where(approach.counted & ~absent, 1e-3 * self._best, heavy)
        self._try(swapped, field.busy & absent.any(axis=0), gradually=True)

        decided = ~self._open | ((recovery == Verdict.STABLE) & (self._died_out | self._at_root))
        status = np.where(decided & ~self._in_doubt, Status.SUCCESS, Status.NO_EQUILIBRIUM)
        disease_free = self._open & (status == 0)
        y = np.where(
            disease_free, healthy, np.where((approach.active | field.empty) & (status == 0), self._best, np.nan)
        )
        solved = np.where(disease_free, settled, approach.active) & (status == 0)
        return Found(*(np.asarray(it, float) for it in (y, solved, disease_free, approach.conserves, status)))

    @property
    def _open(self) -> np.ndarray:
        return self.field.busy & np.isnan(self._best[0])

    def _try(self, start: np.ndarray, lanes: np.ndarray, gradually: bool = False) -> None:
        """Keeps the root that `start` leads to, if it is stable and has the most infection so far."""
        if not lanes.any():
            return
        field, approach = self.field, self._approach
        y, at_root, died_out = approach.follow(np.where(approach.active, start, field.start), lanes, gradually)
        sizes = approach.sizes(y, 0.01)
        known = (np.abs(y - self._best) <= _SAME * sizes).all(axis=0)
        new = at_root & ~known & ~(approach.infection(y) < approach.infection(self._best))
        self._died_out[lanes], self._at_root[lanes] = died_out[lanes], at_root[lanes]
        if not (new := self._attainable(y, new)).any():
            return
        if (lanes := new & (empty := approach.active & (y < _ABSENT * sizes)).any(axis=0)).any():
            new &= resists_infection(field, y, empty, lanes) != Verdict.UNSTABLE  # quick, however many can invade
            if not new.any():
                return
        verdict = stability(field, y, approach.active, sizes, approach.conserves, new)
        stable = verdict == Verdict.STABLE
        astray = self._lost_totals(y, sizes, stable & approach.conserves)
        if not self._model.infected and (stable & ~astray & ~self._open).any():
            raise several_stable(self._model)
        self._in_doubt = np.where(stable, astray, self._in_doubt | (new & (verdict == Verdict.UNKNOWN)))
        self._best = np.where(stable & ~astray, y, self._best)

    def _heavy_infection(self) -> np.ndarray:
        """Nearly everyone is infected, evenly over the infected states."""
        field, counted, point = self.field, self._approach.counted, self.field.generic_points()[0]
        if not self._model.infected:
            return field.generic_points()[1]
        even = self._approach.population / np.maximum(counted.sum(axis=0), 1)
        if (implied := field.busy & (counted == self._approach.active).all(axis=0)).any():
            # The susceptible are what is left of a total that no state shows, so look for where growth ends.
            growing = np.array([self._is_growing(np.where(counted, it * even, point)) for it in EVERY_LEVEL])
            highest = EVERY_LEVEL[::-1][growing[::-1].argmax(axis=0)]
            even = even * np.where(implied & growing.any(axis=0) & ~growing[-1], 2 * highest, 1.0)
        return np.where(counted, even, 0.01 * point)

    def _is_growing(self, y: np.ndarray) -> np.ndarray:
        rates = self.field.function("new")(y) if self._model.new_infections else self.field.rates(y)
        return self._approach.infection(rates) > 0

    def _attainable(self, y: np.ndarray, lanes: np.ndarray) -> np.ndarray:
        """Those of `lanes` in which infection can grow to `y` with no negative new infections on the way."""
        if not (self._model.new_infections and self._model.infected and lanes.any()):
            return lanes
        new = self.field.function("new")
        for share in _RAY:
            inflow = new(np.where(self.field.infected, share * y, y))
            lanes = lanes & (inflow.min(axis=0) >= -1e-12 * inflow.max(axis=0))
        return lanes

    def _lost_totals(self, y: np.ndarray, sizes: np.ndarray, lanes: np.ndarray) -> np.ndarray:
        """Those of `lanes` in which the starting totals would move `y`, as round-off can make them near R0 = 1."""
        if not lanes.any():
            return lanes
        field, active = self.field, self._approach.active
        scale, departure = np.abs(y) + field.generic_points()[0], np.where(active, field.start - y, 0.0)
        move = relax(Linearised(field, y, active), departure, scale, lanes, transposed=False).conserved
        allowed = np.minimum(_SAME * sizes + 1e-8 * scale, 100 * _SAME * sizes)
        return lanes & ~(np.abs(move) <= allowed).all(axis=0)

    def _outbreak(self, heavy: np.ndarray) -> np.ndarray:
        """The start, with nine in ten of the susceptible moved to the infected states that they can enter."""
        with jax.core.eval_context():
            links = sparse_origins(self._model)
        if not links.nnz:
            return heavy
        y, infected, goals = self.field.start.copy(), self.field.compiled.infected, links.sum(axis=1)[:, None]
        moved = 0.9 * y[~infected] * (goals > 0)
        y[~infected] -= moved
        y[infected] += links.T @ (moved / np.maximum(goals, 1))
        return y

    def _long_runs(self, starts: np.ndarray, lanes: np.ndarray) -> np.ndarray:
        """Where runs end. Each has its own length, so it runs alone."""
        field, ends = self.field, np.full(starts.shape, np.nan)
        lengths = 4 ** np.ceil(np.log2(_LIFETIMES / Linearised(field, starts, self._approach.active).slowest) / 2)
        options = dataclasses.replace(
            self._samples.options.for_runs, solver="auto", rtol=1e-5, atol=1e-9, max_steps=_SETTLING_STEPS
        )
        for lane in np.flatnonzero(lanes & np.isfinite(lengths + starts.sum(axis=0))):
            sample = dataclasses.replace(self._samples.select([self._rows[lane]]), options=options)
            run = sample.started_at(starts[None, :, lane]).run(np.array([0.0, lengths[lane]]), self._model.states)
            ends[:, lane] = np.maximum(sample.states.stack(run.values)[0, -1], 0.0)
        return ends

    def _disease_free(self, lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The state that R0 uses, which of its elements settled there, and a `Verdict` on it."""
        field, model, approach, signature = self.field, self._model, self._approach, self.field.compiled.signature
        key = "sparse R0", frozenset(signature.defaults), signature.shared, signature.width
        with jax.core.eval_context():
            equations = cached(model, key, lambda: Equations(model, signature))
        state, initial = DiseaseFree(equations, field.inputs), equations.forward["start"].at(field.inputs)()
        uninfected = np.flatnonzero(~field.compiled.infected)
        y, settled = np.zeros(field.start.shape), np.zeros(field.start.shape, bool)
        if model.disease_free is None and uninfected.size:
            y[uninfected], settled[uninfected[equations.read]] = Returned(sparse_origins(model), initial).state, True
        y[uninfected[equations.read]] = state.healthy

        linear, rates, healthy = (
            Linearised(field, y, approach.active),
            field.rates(y),
            approach.active & ~field.infected,
        )
        allowed = np.where(healthy, 1e-7 * linear.fastest * approach.sizes(y, 0.01), 0.0)
        lanes = lanes & state.found & (~approach.active | (np.abs(rates) <= allowed)).all(axis=0)
        verdict = np.where(lanes, resists_infection(field, y, approach.counted, lanes), Verdict.UNSTABLE)
        if model.disease_free is not None and (lanes := (verdict == Verdict.STABLE) & healthy.any(axis=0)).any():
            others = stability(field, y, healthy, approach.sizes(y, 0.01), lanes, lanes)
            verdict = np.where(lanes & (others == Verdict.UNSTABLE), others, verdict)
        # An accumulator that gains on the way to rest has a value that only a run would give.
        gains = field.rates(np.where(field.infected, 0.0, field.generic_points()[0])) != 0
        return (
            np.where(~approach.active & ((rates != 0) | (gains & ~settled & ~field.empty)), np.nan, y),
            settled,
            verdict,
        )
