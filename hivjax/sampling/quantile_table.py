"""A table in front of a slow quantile function. SciPy's for beta and gamma cost about as much as a whole run."""

from collections.abc import Callable

import numpy as np

_REACH = 14.0  # in log-odds; the one value in a million beyond it is computed directly
_PIECES = 2048
_NODES = np.arange(-2, 4)  # a piece from 0 to 1 is the quintic through these
_TOLERANCE = 2e-13


class QuantileTable:
    """Piecewise quintics in the log-odds of the probability.

    Each piece is checked at its middle, where it is worst, and is not used if its relative error is above round-off.
    """

    def __init__(self, ppf: Callable[[np.ndarray], np.ndarray], isf: Callable[[np.ndarray], np.ndarray]) -> None:
        self._exact_ppf, self._exact_isf = ppf, isf
        knots = self._at(np.arange(_NODES[0], _PIECES + _NODES[-1]))
        windows = np.lib.stride_tricks.sliding_window_view(knots, len(_NODES))
        starts = windows[:, -_NODES[0]]
        powers = np.einsum("kn,pn->kp", np.linalg.inv(np.vander(_NODES)), windows - starts[:, None])
        powers[-1] = starts
        middles = self._at(np.arange(_PIECES) + 0.5)
        powers[:, ~(abs(np.polyval(powers, 0.5) - middles) <= _TOLERANCE * abs(middles))] = np.nan
        self._powers = np.pad(powers, ((0, 0), (1, 1)), constant_values=np.nan)  # a piece beyond each end

    def ppf(self, probability: np.ndarray) -> np.ndarray:
        u = np.ravel(probability)
        with np.errstate(divide="ignore", invalid="ignore"):
            position = np.log(u / (1 - u)) * (_PIECES / (2 * _REACH)) + (_PIECES / 2 + 1)
        position = np.fmin(np.fmax(position, 0), _PIECES + 1)
        piece = position.astype(np.intp)
        position -= piece
        values = self._powers[0].take(piece)
        for coefficients in self._powers[1:]:
            values *= position
            values += coefficients.take(piece)
        if (unknown := np.isnan(values)).any():
            values[unknown] = self._exact_ppf(u[unknown])
        return values.reshape(np.shape(probability))

    def _at(self, position: np.ndarray) -> np.ndarray:
        """The exact quantiles at increasing positions, each from the tail that keeps its digits."""
        log_odds = (position - _PIECES / 2) * (2 * _REACH / _PIECES)
        tail = 1 / (1 + np.exp(abs(log_odds)))
        return np.concatenate([self._exact_ppf(tail[log_odds < 0]), self._exact_isf(tail[log_odds >= 0])])
