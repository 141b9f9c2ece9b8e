"""A space checked against the model or function that it will be given to."""

import functools
import math
import sys
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from hivjax.errors import InputError, warn
from hivjax.model import inputs
from hivjax.model.checks import trace
from hivjax.model.elements import element_names
from hivjax.model.model import Model, cached
from hivjax.model.types import Changes, Constraint, GivenParameters, Number
from hivjax.model.values import CONSTRAINT_SLACK, START_TIME, Values, real_array, split_element
from hivjax.precision import methods_in_float64
from hivjax.sampling import keyed
from hivjax.sampling.space import Ranges, Space

Columns = dict[str, np.ndarray]

CONSTRAINT_BLOCK = 4096  # rows in one call: one shape, so one compilation
_PROBES = 4 * CONSTRAINT_BLOCK
_LEAST_FEASIBLE_SHARE = 1e-3
_CORNER = 1e-9  # just inside, since a constraint that only touches the box cuts nothing
_OPEN_CORNER = 1e-6  # the quantile that stands for an unbounded end
_CORRELATION_SHIFT = 0.05
_ROUND_OFF = 1e-15  # SciPy's uniform(0.1, 0.2) ends at 0.30000000000000004


@methods_in_float64
class Domain:
    """A space with its context: the model (None for a plain function) and the `parameters=` of the call."""

    def __init__(self, space: Ranges, model: Model | None = None, parameters: GivenParameters = None) -> None:
        self.space = space if isinstance(space, Space) else Space(space)
        self.model = model if isinstance(model, Model) else None
        if self.model is not None:
            self.space = self.space._renamed(functools.partial(inputs.canonical_key, self.model))
        self.names, self.copula = self.space.names, self.space._copula
        merged = inputs.override(parameters, self.space, self.model)
        self.fixed = {key: value for key, value in merged.items() if key not in self.space}
        self._limits: dict[str, tuple[float, float]] = {}
        if self.model is not None:
            self._check_against(self.model)
        for label, constraint in self.space.constraints.items():
            self._check_constraint(label, constraint)
        self.constrained = bool(self.space.constraints or (self.model and self.model.constraints))

    def values(self, unit: np.ndarray) -> Columns:
        """Points of the unit cube, as [row, input], through each input's quantile function."""
        return self.in_place(np.array(np.transpose(unit), float, order="C"))

    def in_place(self, unit: np.ndarray) -> Columns:
        """Overwrite points of the unit cube, as [input, row], with their values."""
        for (name, item), column in zip(self.space.items(), unit, strict=True):
            column[:] = self.within_range(name, item._ppf(column))
        return dict(zip(self.names, unit, strict=True))

    def within_range(self, name: str, values: np.ndarray) -> np.ndarray:
        """`values` without any round-off that leaves the parameter's allowed range."""
        return np.clip(values, *self._limits[name]) if name in self._limits else values

    def draw(self, key: int, rows: np.ndarray, draws: np.ndarray) -> Columns:
        """Independent draws with the space's correlations: one for each pair of a row and a draw's number."""
        unit = np.array([keyed.uniform(keyed.derive_key(key, j), rows, draws) for j in range(len(self.names))])
        self.copula.apply(unit)
        return self.in_place(unit)

    def bind(self, changes: Changes) -> Values:
        """The `p` of one run, with `changes` on top of the call's parameters."""
        return _bind(self.model, self.fixed, changes)

    def feasible(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Which rows keep every constraint of the space and the model."""
        return self._kept(self._holds(values))

    def require_feasible(self) -> None:
        """Refuse constraints that leave too little of the space to sample."""
        if not self.constrained:
            return
        if self._refusing().any() and np.isfinite([item.support() for item in self.space.values()]).all():
            self.feasible(self._corners())
        if (share := self._kept(self._probes).mean()) < _LEAST_FEASIBLE_SHARE:
            worst = self._labels()[self._probes.mean(axis=1).argmin()]
            raise InputError(
                f"the constraints hold in {share:.2%} of the space, and sampling needs {_LEAST_FEASIBLE_SHARE:.1%}; "
                f"{worst!r} fails most often. Narrow the ranges to where it holds, or change the fixed parameters"
            )

    def warn_if_correlations_shift(self) -> None:
        """Constraints act after the copula, and can undo the correlations that it made."""
        if not (self.constrained and self.space.correlations) or (kept := self._kept(self._probes)).all():
            return
        from scipy.stats import spearmanr

        values, allowed = self._probe_values(), _CORRELATION_SHIFT + 3 / math.sqrt(kept.sum())
        for (first, second), asked in self.space.correlations.items():
            left = values[first][kept], values[second][kept]
            found = spearmanr(*left).statistic if all(map(np.ptp, left)) else 0.0
            if abs(found - asked) > allowed:
                warn(
                    f"the constraints move the rank correlation of {first!r} with {second!r} from {asked:g} to about "
                    f"{found:.2f}; narrow the ranges so that they cut less, or vary a ratio that keeps them"
                )

    def warn_if_start_is_assumed(self) -> None:
        """For a design made on its own, which does not know the times at which it will be run."""
        if not (self.model and self.constrained) or START_TIME in (*self.fixed, *self.names):
            return
        block = np.ones((len(self.names), CONSTRAINT_BLOCK))
        traced = jax.make_jaxpr(lambda start: self._margins(self.fixed | {START_TIME: start}, block))(0.0).jaxpr
        if dce_jaxpr(traced, [True])[1][0]:
            warn(
                f"a constraint depends on the start time, which a design does not know and takes as 0; "
                f"give parameters={{{START_TIME!r}: start}}"
            )

    def require_independent(self, method: str) -> None:
        """Refuse inputs that depend on each other, for a `method` that assumes that they do not."""
        instead = "hj.prcc and hj.sweep accept dependent inputs"
        for first, second in self.space.correlations:
            raise InputError(
                f"{method} needs independent inputs, but {first!r} and {second!r} are correlated; "
                f"drop the correlations, or vary what the two have in common. {instead}"
            )
        if not self.constrained:
            return
        for label, inside, corners in zip(self._labels(), self._probes, self._holds(self._corners()), strict=True):
            if not (inside.all() and corners.all()):
                part = "a corner" if inside.all() else f"about {100 * (1 - inside.mean()):.2g} %"
                raise InputError(
                    f"{method} needs independent inputs, but the constraint {label!r} cuts off {part} of the space; "
                    f"narrow the ranges until it always holds, or vary a ratio that keeps it. {instead}"
                )

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_margins"}

    def _check_against(self, model: Model) -> None:
        for name, item in self.space.items():
            if shape := inputs.shape_of(model, name):
                first = element_names(model, name)[0]
                raise InputError(f"{name!r} is an array of shape {shape}; vary its elements by name, as in {first!r}")
            (low, high), (least, most) = item.support(), inputs.range_of(model, name)
            if low < least - _ROUND_OFF * abs(least) or high > most + _ROUND_OFF * abs(most):
                ends = ", ".join(f"{end:g}" if math.isfinite(end) else "None" for end in (least, most))
                raise InputError(
                    f"{name!r} is {item}, which reaches from {low:g} to {high:g}, but its allowed range is "
                    f"[{least:g}, {most:g}]; narrow it, or truncate it with hj.distribution(..., truncate=({ends}))"
                )
            if low < least or high > most:
                self._limits[name] = least, most
        given = inputs.read_inputs(model, self.fixed, constrained=False)
        for key in given.varied:
            raise InputError(f"parameters gives {key!r} a batch of values; give it one value, or put it in the space")
        self.fixed = given.fixed

    def _check_constraint(self, label: str, constraint: Constraint) -> None:
        point = {name: np.zeros(()) for name in self.names}
        if isinstance(trace(f"the constraint {label!r}", lambda point: constraint(self.bind(point)), point), dict):
            raise InputError(f"the constraint {label!r} must return a margin or a truth value, not a dict")

    def _labels(self) -> list[str]:
        return [*self.space.constraints, *(self.model.constraints if self.model else ())]

    def _refusing(self) -> np.ndarray:
        """Constraints marked `refuses`, such as a schedule's, show a mistake in the space and must not trim it."""
        marks = [getattr(item, "refuses", False) for item in (self.model.constraints.values() if self.model else ())]
        return np.array([False] * len(self.space.constraints) + marks, bool)

    def _kept(self, holds: np.ndarray) -> np.ndarray:
        refusing = self._refusing()
        kept = holds[~refusing].all(axis=0)
        for index in np.flatnonzero(refusing):
            if not holds[index, kept].all():
                raise InputError(
                    f"some or all of the space breaks the constraint {self._labels()[index]!r}; narrow the ranges, "
                    "or add the same constraint to the Space, so that such samples are drawn again"
                )
        return kept

    def _holds(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Whether each constraint holds, as [constraint, row]."""
        size = len(values[self.names[0]])
        holds = np.ones((len(self._labels()), size), bool)
        for start in range(0, size if self.constrained else 0, CONSTRAINT_BLOCK):
            rows, block = slice(start, start + CONSTRAINT_BLOCK), np.ones((len(self.names), CONSTRAINT_BLOCK))
            for column, name in zip(block, self.names, strict=True):
                column[: size - start] = values[name][rows]
            with jax.core.eval_context():
                margins = np.asarray(self._margins(self.fixed if self.model else {}, block))
            holds[:, rows] = margins[:, : size - start] >= -CONSTRAINT_SLACK
        return holds

    @functools.cached_property
    def _margins(self) -> Callable[[dict[str, Number], np.ndarray], jax.Array]:
        model, names, own = self.model, self.names, dict(self.space.constraints)
        constants = {} if model else self.fixed  # a plain function's parameters need not be arrays

        def margins(fixed: dict[str, Number], row: jax.Array) -> jax.Array:
            p = _bind(model, constants | fixed, dict(zip(names, row, strict=True)))
            found = [inputs.least_margin(constraint(p)) for constraint in own.values()]
            return jnp.stack([*found, *(inputs.constraint_margins(model, p).values() if model else ())])

        compiled = jax.jit(jax.vmap(margins, (None, 1), 1))
        return cached(model, ("margins", names), lambda: compiled) if model and not own else compiled

    @functools.cached_property
    def _probes(self) -> np.ndarray:
        return self._holds(self._probe_values())

    def _probe_values(self) -> Columns:
        return self.draw(0, np.arange(_PROBES), np.zeros(_PROBES))

    def _corners(self) -> Columns:
        """Every corner of the box or, if there are too many, a random choice of them."""
        rows, count, unit = np.arange(_PROBES), len(self.names), []
        for column, item in enumerate(self.space.values()):
            upper = rows >> column & 1 if 2**count <= _PROBES else keyed.uniform(column, rows, rows) > 0.5
            low, high = (_CORNER if math.isfinite(end) else _OPEN_CORNER for end in item.support())
            unit.append(np.where(upper, 1 - high, low))
        return self.in_place(np.array(unit))


def design_domain(space: Ranges, model: Model | None, parameters: GivenParameters) -> Domain:
    """The domain of a design made on its own. A space from `around` brings its model."""
    if model is not None and not isinstance(model, Model):
        raise InputError(f"model must be a hivjax Model, not {model!r:.80}")
    return Domain(space, model or (space._model if isinstance(space, Space) else None), parameters)


def _bind(model: Model | None, fixed: Changes, changes: Changes) -> Values:
    """An element that is set can also be read by its own name, as `p["contact[0,1]"]`, with a model or without."""
    merged = {**fixed, **changes}
    if model is not None:
        return inputs.bind_with_elements(model, merged)
    for key, value in list(merged.items()):
        name, parts = split_element(key)
        if parts and name in merged:
            index = tuple(int(part) if part.isdecimal() else sys.maxsize for part in parts)
            array = jnp.asarray(merged[name] if inputs.is_traced(merged[name]) else real_array(merged[name], name))
            if len(index) != array.ndim or any(i >= size for i, size in zip(index, array.shape, strict=True)):
                raise InputError(f"{name!r} has shape {array.shape}, so it has no element {key!r}; indices start at 0")
            merged[name] = array.astype(float).at[index].set(value)
    return Values(merged)
