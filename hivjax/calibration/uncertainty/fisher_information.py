"""The directions in which the Fisher information at the best fit is flat."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hivjax.calibration.objective import Misfit, Objective

_NAMED_SHARE = 0.1  # of the largest change, or of the largest effect on the fit: an unknown with less goes unnamed


@dataclass(frozen=True)
class FlatDirection:
    """Unknowns that can move together while the predictions barely change.

    `changes` are relative or, for the unknowns in `by_range`, in quarters of their range. The largest is 1.
    """

    changes: dict[str, float]
    by_range: tuple[str, ...]

    def __str__(self) -> str:
        rising, falling = ([name for name, change in self.changes.items() if change * sign > 0] for sign in (1, -1))
        if len(self.changes) == 1:
            return f"{rising[0]} barely affects the fit near its estimate"
        motion = f"raising {' and '.join(rising)}" + (f" while lowering {' and '.join(falling)}" if falling else "")
        ratio = " : ".join(f"{self.changes[name]:.2g}" for name in (*rising, *falling))
        measure = "by percentages"
        if self.by_range:
            measure += f", or for {' and '.join(self.by_range)} by shares of a quarter of the range,"
        return f"{motion} ({measure} in the ratio {ratio}) barely changes the fit"


def flat_directions(objective: Objective, values: np.ndarray, measure: Misfit) -> list[FlatDirection]:
    """A sparse basis of the directions with a standard error of over a factor e, or a quarter of the range."""
    unknowns = objective.unknowns
    quarter = unknowns.stretch(values) / 4
    is_relative = (unknowns.low >= 0) & (values > 1e-6 * quarter) & ~unknowns.is_date
    unit = np.where(is_relative, values, quarter)
    scale = np.minimum(unit, quarter)
    whitened = [
        np.sqrt(target.loss.information(predicted, noise))[0, :, None] * jacobian[0] * scale
        for target, predicted, jacobian, noise in zip(
            objective.targets, measure.predictions, measure.jacobians, measure.noise, strict=True
        )
    ]
    # Rows of zeros supply the directions that are flat because there are fewer rows than unknowns.
    jacobian = np.concatenate([*whitened, np.zeros((values.size,) * 2)])
    _, strengths, axes = np.linalg.svd(jacobian, full_matrices=False)
    sensitivities = np.linalg.norm(jacobian, axis=0)
    solver_error = 10 * objective.options.rtol * np.abs(axes) @ sensitivities
    flat = axes[strengths < np.maximum(1.0, solver_error)]
    if not flat.size:
        return []
    pivots = np.sort(linalg.qr(flat, mode="r", pivoting=True)[1][: len(flat)])
    directions = []
    for steps in np.linalg.solve(flat[:, pivots], flat):
        changes = steps * scale / unit
        changes = changes / changes[np.argmax(np.abs(changes))]
        # A small change can be what makes up for a large one, as that of a share near 1 does.
        effects = np.abs(steps) / np.abs(steps).max() * sensitivities
        matters = (np.abs(changes) >= _NAMED_SHARE) | (effects > max(_NAMED_SHARE * effects.max(), 1.0))
        named = {unknowns.names[i]: float(changes[i]) for i in np.flatnonzero(matters)}
        by_range = tuple(name for name in named if not is_relative[unknowns.names.index(name)])
        directions.append(FlatDirection(named, by_range))
    return directions
