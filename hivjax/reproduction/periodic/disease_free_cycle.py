"""The periodic solution without infection, by Newton's method on the map over one period (shooting)."""

from collections.abc import Mapping

import numpy as np

from hivjax.reproduction.dependence import dependence
from hivjax.reproduction.periodic.one_period import OnePeriod

_NEUTRAL = 1e-8  # a departure that changes by less than this share in a period is a conserved total
_CONVERGED = 1e-7  # the last step is still taken, which squares this
_MAX_ITERATIONS = 24
_MAX_PERIODS = 128  # of plain running between two iterations


def find_cycle(batch: OnePeriod, rows: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Where on the cycle that attracts `start` a period begins, as [row, state]. NaN if there is no such cycle."""
    y, found, going = start.copy(), np.full_like(start, np.nan), np.arange(len(rows))
    linear = dependence(batch.model).linear
    for iteration in range(3 if linear else _MAX_ITERATIONS):
        end, monodromy = _linearised(batch, rows[going], y[going])
        finite = np.isfinite(monodromy).all(axis=(1, 2))
        going, end, monodromy = going[finite], end[finite], monodromy[finite]
        here = y[going]
        sizes = _sizes(here, end, start[going])
        step = _newton(monodromy, sizes, (end - here)[..., None], (start[going] - here)[..., None])[..., 0]
        stable = np.abs(np.linalg.eigvals(monodromy)).max(axis=1) <= 1 + _NEUTRAL
        done = stable & (np.maximum(np.abs(step), np.abs(end - here)) <= _CONVERGED * sizes).all(axis=1)
        found[going[done]] = (here + step)[done]
        # Far from the cycle a step could leap to another one, so there the states just run on.
        trusted = linear | (stable & (np.abs(step) <= 0.5 * sizes).all(axis=1))
        y[going] = np.where(trusted[:, None], here + step, end)
        for _ in range(min(2**iteration, _MAX_PERIODS) if (far := going[~trusted]).size else 0):
            y[far] = batch.run(rows[far], y[far]).values["healthy"]
        if not (going := going[~done]).size:
            break
    died_out = (np.abs(found) <= _CONVERGED * _sizes(start)).all(axis=1)
    return np.where(died_out[:, None], np.nan, found)


def cycle_slopes(
    batch: OnePeriod, rows: np.ndarray, cycle: np.ndarray, start_moves: np.ndarray, others: Mapping[str, np.ndarray]
) -> np.ndarray:
    """How `cycle` moves in each direction, by the implicit function theorem. Moves are [row, direction, state]."""
    end, monodromy = _linearised(batch, rows, cycle)
    drift = batch.slopes(rows, cycle, np.zeros_like(start_moves), others)[1]["healthy"]
    return _newton(np.nan_to_num(monodromy), _sizes(cycle, end), drift.mT, start_moves.mT).mT


def _linearised(batch: OnePeriod, rows: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states after one period, and their Jacobian."""
    sizes = _sizes(y)[:, :, None]
    values, slopes = batch.slopes(rows, y, sizes * np.eye(y.shape[1]), {})
    return values["healthy"], (slopes["healthy"] / sizes).mT


def _newton(monodromy: np.ndarray, sizes: np.ndarray, drift: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """The x with x = monodromy x + drift whose conserved totals are those of `shift`. Vectors are columns."""
    scale, identity = sizes[:, :, None], np.eye(sizes.shape[1])
    gap = identity - monodromy * scale.mT / scale
    left, singular, right = np.linalg.svd(gap)
    neutral = (singular < _NEUTRAL)[:, None, :]
    totals, directions = (left * neutral).mT, right.mT * neutral
    projector = directions @ np.linalg.pinv(totals @ directions) @ totals
    return scale * (np.linalg.pinv(gap + projector) @ (drift / scale + projector @ ((shift - drift) / scale)))


def _sizes(*states: np.ndarray) -> np.ndarray:
    largest = np.abs(states).max(axis=0)
    return np.maximum(largest, 1e-3 * largest.max(axis=1, keepdims=True) + 1e-100)
