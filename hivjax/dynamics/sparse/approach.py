"""Steps towards an equilibrium by the linearly implicit Euler method (Kelley and Keyes 1998).

A step x solves (σ − J) x = f + σ d. With a negligible shift σ it is Newton's, and with a large one it follows the
flow. The debt d is any vector that would restore the conserved totals, and a step pays it whatever σ is. So a start
needs no particular totals, a negative state can be lifted, and the totals themselves need never be found.
"""

from typing import NamedTuple

import numpy as np

from hivjax.dynamics.sparse.lane_field import LaneField, Linearised, Shifted
from hivjax.engine.simd.functions.krylov import dot

_MOST_STEPS, _PATIENT_STEPS = 120, 60
_MOST_TURNS = 8  # of the total infection. Past a fold, Newton's steps go to and fro for ever
_TOLERANCE, _NOISY_TOLERANCE = 1e-8, 1e-6  # of the last step. Round-off keeps it larger beside a bifurcation
_RESOLVED = 1e-5  # of its array's mean. A smaller state is held to the tolerance of one this large
_LEAST_SHIFT, _PROBING_SHIFT = 1e-13, 1e-11  # of the fastest rate
_CONSERVING_SHIFT = 1e-3  # of the typical rate, at first. A total drifts by round-off over the shift
_LEAST_SHRINK, _MOST_GROWTH = 0.25, 8.0  # of the total infection in one step, so that no root is leapt over
_SCARCE, _FADED, _EXTINCT = 1e-5, 1e-8, 1e-14  # infection, as shares of the population


class Arrival(NamedTuple):
    y: np.ndarray
    at_root: np.ndarray  # with infection, if the model names infected states
    died_out: np.ndarray


class Approach:
    """`conserves` is true in the lanes that have a conserved total, or nearly."""

    def __init__(self, field: LaneField) -> None:
        self.field, self.active = field, ~field.accumulators() & ~field.empty
        self.counted = self.active & field.infected
        self.population = np.maximum(np.abs(field.start * self.active).sum(axis=0), 1.0)
        point = field.generic_points()[1]
        linear, noise = Linearised(field, point, self.active), field.compiled.noise * self.active
        self._typical, shift = linear.typical, _PROBING_SHIFT * linear.fastest
        sizes = linear.balanced(np.ones(noise.shape))
        kept, solved = Shifted(linear, shift, sizes).solve(shift * noise * sizes, field.busy, 1e-7)
        self.conserves = ~(solved & (dot(kept / sizes, kept / sizes) < 1e-8))

    def infection(self, y: np.ndarray) -> np.ndarray:
        return np.where(self.counted, y, 0.0).sum(axis=0)

    def sizes(self, y: np.ndarray, share: float) -> np.ndarray:
        """Against which a change in each state is judged. A whole array may vanish."""
        sizes = self.field.sizes(y, share)
        among = np.where(self.counted, self.infection(y), self.population) / len(y)
        return sizes + share**2 * np.minimum(among, self.population / len(y)) + 1e-200

    def follow(self, y: np.ndarray, lanes: np.ndarray, gradually: bool = False) -> Arrival:
        """From `y`, by Newton's steps, or `gradually`: by steps in time that lengthen until they are Newton's."""
        field, going, remote = self.field, lanes & self._is_alive(y), self.conserves.copy()
        debt = np.where(self.conserves & self.active, field.start - y, 0.0)
        share = np.where(self.conserves, _CONSERVING_SHIFT, 0.0)
        at_root, previous, pace = np.zeros(len(lanes), bool), np.ones(len(lanes)), np.zeros(len(lanes))
        turns, rising = np.zeros(len(lanes), int), np.zeros(len(lanes), bool)
        for count in range(_MOST_STEPS):
            if not going.any():
                break
            linear, sizes = Linearised(field, y, self.active), self.sizes(y, _RESOLVED)
            least = np.maximum(share * self._typical, floor := _LEAST_SHIFT * linear.fastest)
            shift = np.maximum(least, pace)
            right, system = np.where(self.active, field.rates(y), 0.0) + shift * debt, Shifted(linear, shift, sizes)
            # A residual becomes debt when divided by the shift, so it must be small beside that.
            affordable = np.minimum(1e-3, 10 * previous) * previous * shift / np.abs(right / sizes).max(axis=0)
            tolerance = np.where(self.conserves, affordable, np.clip(previous, 1e-5, 1e-3))
            step, solved = system.solve(right, going, np.clip(tolerance, 1e-11, 1e-3))
            new = self._limited(y, y + step, _MOST_GROWTH if count else np.inf)
            if self.conserves.any():
                debt = np.where(
                    self.conserves & self.active, y + step - new + (right - system.product(step)) / shift, 0
                )
            change, newtons = np.abs(step / sizes).max(axis=0), pace <= least
            # Where a slow mode is damped by the shift, steps are short although the root is far.
            crawling = newtons & (change < 0.3) & (change > np.where(change < 0.01, 0.1, 0.6) * previous)
            small = change <= (_TOLERANCE if count < _PATIENT_STEPS else _NOISY_TOLERANCE)
            arrived = going & solved & newtons & small & ~(crawling & (least > floor) & (change > 1e-11))
            share, previous = np.where(crawling, share / 10, share), np.minimum(change, 1.0)
            growth = self.infection(step) / self.infection(y)
            turned = (np.abs(growth) > 0.01) & ((growth > 0) != rising)
            turns, rising = turns + turned, rising ^ turned
            if gradually:
                factor = np.where(
                    change > 1, np.where(np.abs(growth) < 0.5, 1.0, 0.5), np.where(change < 0.01, 0.01, 0.5)
                )
                pace = (
                    np.where(turned, np.maximum(4 * pace, 0.01 * linear.slowest), factor * pace)
                    if count
                    else linear.slowest
                )
            y = np.where(going, new, y)
            # The flows at a remote start can be huge, and their round-off with them. Count the debt afresh after those.
            near = remote & newtons & (np.abs(step) < 0.1 * sizes).all(axis=0, where=~self.counted)
            debt, remote = np.where(near & self.active, field.start - y, debt), remote & ~near
            share, previous = np.where(near, _CONSERVING_SHIFT, share), np.where(near, 1.0, previous)
            alive, arrived = self._is_alive(y), arrived & ~near
            at_root, going = (
                at_root | (arrived & alive),
                going & ~arrived & alive & (turns < _MOST_TURNS * (1 + gradually)),
            )
        y = np.where(at_root & (y < _TOLERANCE * self.sizes(y, _RESOLVED)), 0.0, y)  # such as a strain that is absent
        return Arrival(y, at_root, lanes & ~at_root & self._is_under(y, _FADED))

    def _is_under(self, y: np.ndarray, share: float) -> np.ndarray:
        return self.counted.any(axis=0) & (self.infection(y) < share * self.population)

    def _is_alive(self, y: np.ndarray) -> np.ndarray:
        return (np.abs(y).sum(axis=0) < 1e100) & ~self._is_under(y, _EXTINCT)

    def _limited(self, y: np.ndarray, new: np.ndarray, most_growth: float) -> np.ndarray:
        new = np.where(new < 0, np.minimum(-new, _LEAST_SHRINK * y), new)
        if not self.counted.any():
            return new
        infection = self.infection(y)
        ratio = self.infection(new) / infection
        lift = np.maximum(np.where(infection > _SCARCE * self.population, _LEAST_SHRINK, 1e-3) - ratio, 0.0)
        return np.where(self.counted, new * np.minimum(most_growth / ratio, 1.0) + lift * y, new)
