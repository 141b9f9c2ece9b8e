"""Where the search for equilibria starts, and which of the roots that it reaches count."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from hivjax.dynamics.roots.compiled_iteration import FieldGraph, run_loop
from hivjax.dynamics.roots.conservation import Laws, find_laws, generic_points, may_have_laws
from hivjax.dynamics.roots.newton import find_roots
from hivjax.dynamics.roots.small_matrices import ROUND_OFF, SHRINKING, grows_slower_than, stability_loop
from hivjax.dynamics.roots.vector_field import VectorField
from hivjax.engine.options import Options
from hivjax.engine.simd.functions.iteration import Loop
from hivjax.model.inputs import Inputs
from hivjax.model.model import Model
from hivjax.model.per_model import per_model
from hivjax.reproduction.dependence import dependence

EVERY_LEVEL = 2.0 ** np.arange(-20, 36)  # of infection, as multiples of the population
SAME_ROOT = 1e-6  # relative, in every state

_RAY = np.concatenate([np.linspace(0.95, 0.3, 14), np.geomspace(0.25, 1e-4, 18)])
_MANY = 2048  # samples, enough to be worth a call for each start, and a kernel for stability
_FOR_EVER = 1e9
_SETTLING_STEPS = 3000


@dataclasses.dataclass(frozen=True)
class Multistart:
    """Samples that all have laws of conservation, or all have none. Sets of states are [start, sample, state]."""

    field: VectorField
    start: np.ndarray
    size: np.ndarray  # a guess at the whole population: at least 1, since states may be shares
    laws: Laws | None

    @staticmethod
    def without_laws(field: VectorField) -> "Multistart":
        start = field.start()
        return Multistart(field, start, np.maximum(np.abs(start).sum(axis=1), 1.0), None)

    def __len__(self) -> int:
        return len(self.start)

    @functools.cached_property
    def infected(self) -> np.ndarray:
        """The states whose total a start sets: all of them, in a model that names none as infected."""
        return self.field.infected | (not self.field.model.infected)

    def select(self, rows: np.ndarray | slice) -> "Multistart":
        laws = self.laws and self.laws.select(rows)
        return Multistart(self.field.select(rows), self.start.T[:, rows].T, self.size[rows], laws)

    def resized(self, size: np.ndarray) -> "Multistart":
        return dataclasses.replace(self, size=np.fmax(self.size, size))

    def capped(self) -> np.ndarray:
        """Whether new infections turn negative once the infected states exceed `size`, as with shares of 1."""
        return self.field.at(np.where(self.infected, 1.001 * self.size[:, None], self.start))["/inflow"] < 0

    def ladder(self, levels: np.ndarray) -> np.ndarray:
        """Starts whose infection is these multiples of the population, spread evenly."""
        count = len(self.infected)
        starts = np.empty((count, len(levels), len(self)))
        for state, infected in enumerate(self.infected):
            own = np.maximum(self.start[:, state], 0.1 / count * self.size)
            starts[state] = np.outer(levels / self.infected.sum(), self.size) if infected else own
        return starts.transpose(1, 2, 0)

    def scatter(self, count: int, seed: int) -> np.ndarray:
        """Random starts over many orders of magnitude, half of them with some groups free of infection."""
        random, shape = np.random.default_rng(seed), (count, 1, len(self.infected))
        levels = 10 ** np.where(
            random.random(count) < 0.85, random.triangular(-6, 0, 0.5, count), random.uniform(0, 8, count)
        )
        spread = 10 ** (random.uniform(-1, 0.3, shape) * random.choice([0.5, 1, 4], (count, 1, 1)))
        # Some starts take each state's size from its own starting value, for states in different units.
        own = np.where(random.random((count, 1, 1)) < 0.25, generic_points(self.start)[0], 0)
        starts = np.where(own > 0, own * np.where(self.infected, 100 * levels[:, None, None], 1), self.ladder(levels))
        groups = infection_groups(self.field.model)
        chosen = random.random((count, len(groups))) < random.uniform(0.1, 0.9, (count, 1))
        chosen[np.arange(count), np.arange(count) // 2 % len(groups)] |= bool(self.field.model.infected)
        present = (chosen @ groups) | ~self.infected | (np.arange(count) % 2 == 0)[:, None]
        return starts * spread * present[:, None, :]

    def settled(self) -> np.ndarray:
        """One start: where a very long run from a little infection in every state ends. NaN if it never rests."""
        options = dataclasses.replace(
            self.field.options, solver="rosenbrock", rtol=1e-5, atol=1e-12, max_steps=_SETTLING_STEPS
        )
        field = dataclasses.replace(self.field, options=options).started_at(self.ladder(np.array([0.01]))[0])
        ends = field.run(np.array([0.0, _FOR_EVER]), field.model.states).values
        return np.maximum(field.states.stack(ends)[None, :, -1], 0)

    def roots(self, starts: np.ndarray) -> np.ndarray:
        """The root that each start reaches, or NaN."""
        roots = np.empty_like(starts)
        at_once = max(next(self.field.blocks()).stop // len(self), 1) if len(self) < _MANY else 1
        for first in range(0, len(starts), at_once):
            part = starts[first : first + at_once]
            each = self.select(np.tile(np.arange(len(self)), len(part))) if len(part) > 1 else self
            found = find_roots(each.field, part.reshape(-1, part.shape[2]), each.size, each.laws)
            roots[first : first + at_once] = found.reshape(part.shape)
        return roots

    def jacobian(self, y: np.ndarray) -> np.ndarray:
        """At each sample's `y`, without the neutral directions of totals and accumulators."""
        jacobian = self.field.jacobian(y)
        return self.laws.restrict(jacobian) if self.laws else jacobian

    def stable(self, y: np.ndarray, share: float = -ROUND_OFF) -> np.ndarray:
        """Whether every real part is under `share` of the largest eigenvalue's size. False where `y` is NaN."""
        last = run_loop(_stability, self.field, {"/y": y}) if len(self) >= _MANY and not self.laws else None
        stable = last["norm"] < SHRINKING if last else np.zeros(len(self), bool)
        if not dependence(self.field.model).smooth:
            stable &= y.all(axis=1)  # the loop knows nothing of kinks at zero
        if (rows := np.flatnonzero(~stable & ~np.isnan(y[:, 0]))).size:
            stable[rows] = grows_slower_than(self.select(rows).jacobian(y[rows]), share, self.field.options)
        return stable

    def attainable(self, y: np.ndarray) -> np.ndarray:
        """False if infection could grow to `y` only past a point where new infections are negative.

        Where the susceptible are what is left of a total, there can be roots with more than everyone infected.
        """
        if self.field.model.new_infections is None or not self.field.model.infected:
            return np.ones(len(y), bool)
        lowest = np.zeros(len(y))
        for share in _RAY:
            lowest = np.fmin(lowest, self.field.at(np.where(self.infected, share * y, y))["/inflow"])
        return lowest >= 0


def _stability(unrolled: FieldGraph) -> Loop:
    jacobian = unrolled.linearised(unrolled.given["/y"])[1]
    return stability_loop(unrolled.graph, unrolled.inputs, jacobian, unrolled.shared)


def searches(field: VectorField) -> Iterator[tuple[np.ndarray, Multistart]]:
    """The samples in at most two groups, each with its rows."""
    whole = Multistart.without_laws(field)
    start, lawful = whole.start, may_have_laws(field)
    if (suspects := np.flatnonzero(lawful)).size:
        laws = find_laws(field.select(suspects), start[suspects])
        lawful[suspects] = confirmed = laws.pinned.sum(axis=1) > 0
        if (rows := suspects[confirmed]).size:
            laws = laws.select(confirmed)
            size = np.maximum(np.abs(start[rows] * ~laws.accumulates).sum(axis=1), 1.0)
            yield rows, Multistart(field.select(rows), start[rows], size, laws)
    if (rows := np.flatnonzero(~lawful)).size:
        yield rows, whole.select(rows) if lawful.any() else whole


def same_root(first: np.ndarray, second: np.ndarray, tolerance: float = SAME_ROOT) -> np.ndarray:
    return (np.abs(first - second) <= tolerance * (np.abs(first) + np.abs(second))).all(axis=-1)


@per_model
def infection_groups(model: Model) -> np.ndarray:
    """The distinct sets of states that one new infection can lead to, as [group, state]."""
    from scipy.sparse.csgraph import shortest_path

    field = VectorField.of(Inputs(model, {}, {}), Options())
    if not (infected := field.infected).any():
        return np.eye(len(infected), dtype=bool)
    healthy = generic_points(field.start())[1] * ~infected
    links = np.ascontiguousarray((field.jacobian(healthy)[0].T != 0) & infected)
    groups = np.unique(np.isfinite(shortest_path(links, indices=np.flatnonzero(infected))), axis=0)
    # A last stage that infects nobody, such as AIDS in many models, cannot keep itself going.
    passing = np.array(
        [(groups[i] <= groups).all(axis=1).sum() > 1 and group.sum() == 1 for i, group in enumerate(groups)]
    )
    return groups[~passing]
