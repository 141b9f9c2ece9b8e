"""A diagonally implicit Runge-Kutta pair of orders 5 and 4, for large stiff models (Kennedy and Carpenter 2003).

It is the implicit half of their ARK5(4)8L[2]SA. Its stages are found by Newton's method, so the Jacobian sets only how
fast they converge, and its sparse part will do. A Rosenbrock method needs all of it.
"""

import numpy as np

from hivjax.engine.methods.method import Attempt, Method, Preconditioner, Scalar, System, V, combine

# The diagonal, and the stage weights below it.
_GAMMA = 0.205
_STAGES = (
    (0.205,),
    (0.1025, -0.047570415551619845),
    (0.07389944079200692, 0, -0.08074895409950329),
    (0.299218118308015, 0, 2.4638206661140414, -2.0480387844220567),
    (0.14689238442881303, 0, 0.11740332879881549, -0.221701968002454, -0.007593745225174481),
    (0.17845729560319554, 0, 1.0197467452199207, -0.22154535039396367, -0.03612491620526532, -0.5455337742259782),
    (-0.09554858675139874, 0, 0, 2.3386928037652464, -0.14043175608247527, -2.070587707956559, 0.7628752470251866),
)  # fmt: skip
_TABLEAU = np.array([[0.0] * 8, *([*row, _GAMMA, *[0.0] * (7 - len(row))] for row in _STAGES)])
_NODES = _TABLEAU.sum(1).round(15)
_ITERATIONS = 3  # with the whole Jacobian
_PROBE = 0.5
_ERROR_CONSTANT = 4e-4  # of (hλ)⁵ in the estimate for y' = λy, which is near Tsit5's
# A step's weights have order 4 if their products with these rows are right.
_CONDITIONS = np.array([*(_NODES**k for k in range(4)), _TABLEAU @ _NODES**2])
_INVERSE = np.linalg.inv(_TABLEAU[1:, 1:])


def _guess(stage: int) -> np.ndarray:
    """Weights for a stage's first value, of the highest order that the slopes before it allow."""
    rows = _CONDITIONS[[0, 1, 2, 4, 3][:stage]]
    return _TABLEAU[stage, :stage] + _GAMMA * np.linalg.lstsq(rows[:, :stage], rows[:, stage], rcond=1e-8)[0]


def _dense_weights() -> np.ndarray:
    """Of order 4, as [power of θ, stage]. The paper's are of order 3.

    A very stiff state is exact at each stage, and the last two conditions give it the same order between them.
    """
    conditions = [*_CONDITIONS, *(np.append(0.0, _INVERSE @ _NODES[1:] ** k) for k in (3, 4))]
    values = np.vstack([np.diag([1, 1 / 2, 1 / 3, 1 / 4]), [0, 0, 0, 1 / 12], np.eye(4)[2:]])
    weights = np.linalg.lstsq(np.array(conditions), values)[0].T
    weights[-1] += _TABLEAU[-1] - weights.sum(0)
    return np.where(abs(weights) < 1e-9, 0.0, weights)


def _error_weights() -> np.ndarray:
    """The paper's see almost no error in exponential growth. The last condition bounds these for a very stiff state."""
    growth, stiff = np.linalg.matrix_power(_TABLEAU, 4).sum(1), np.append(1.0, -_INVERSE @ _TABLEAU[1:, 0])
    return np.linalg.lstsq(np.array([*_CONDITIONS, growth, stiff]), _ERROR_CONSTANT * np.eye(7)[5])[0]


_GUESSES, _DENSE, _ERROR = [_guess(stage) for stage in range(1, 8)], _dense_weights(), _error_weights()
_PROBE_VALUE = _PROBE ** np.arange(1, 5) @ _DENSE
_PROBE_SLOPE = np.arange(1, 5) * _PROBE ** np.arange(4) @ _DENSE


def _step(system: System[V], t: Scalar, y: V, slope: V, h: Scalar) -> Attempt[V]:
    shift = 1.0 / h * (1 / _GAMMA)
    solve, _, sound = system.linearise(t, y, shift)
    stages, unconverged = [slope], []
    for node, weights, guess in zip(_NODES[1:].tolist(), _STAGES, _GUESSES, strict=True):
        time, base, point = t + h * node, combine(y, weights, stages, h), combine(y, guess, stages, h)
        if isinstance(solve, Preconditioner):
            stages.append(solve.stage(time, base, point))
            continue
        rise = point + base * -1.0
        for _ in range(_ITERATIONS):
            rise = rise + (change := solve(system.rates(time, base + rise) + rise * -shift))
        stages.append(rise * shift)
        unconverged.append(change)
    # Solving damps what a stiff state adds to the estimate, and turns the defect of the
    # dense output into its error.
    error = solve(combine(None, _ERROR / _GAMMA, stages))
    inside = system.rates(t + h * _PROBE, combine(y, _PROBE_VALUE, stages, h))
    misfit = solve(combine(inside, -_PROBE_SLOPE, stages))
    dense = tuple(combine(None, weights, stages, h) for weights in _DENSE)
    return Attempt(base + stages[-1] * (h * _GAMMA), stages[-1], (error, misfit, *unconverged), dense, sound)


ESDIRK5 = Method("esdirk", _step, order=5, dense_degree=4, evaluations=22, solves=23, iterates=True)
