"""The user's cost function and the model's constraints, as functions of a point of the levers' box."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.errors import InputError
from hivjax.interrupts import interruptible
from hivjax.interventions.levers import Arm
from hivjax.interventions.mixes.objectives import Measure
from hivjax.model.checks import trace
from hivjax.model.inputs import Inputs, bind, bind_with_elements, constraint_margins
from hivjax.model.model import Model, cached
from hivjax.model.types import Changes, Number, States
from hivjax.model.values import CONSTRAINT_SLACK, Values
from hivjax.sweeps.store.fingerprint import function_digest

# Costs such as abs(x − low) and sqrt(x − low) have no useful slope on the bound itself, so it is taken just inside.
INSIDE = 1e-9
_REMEMBERED_PROGRAMS = 32

OfMix = Callable[[Changes], jax.Array]  # one draw's changes, levers included -> a vector


class _Compiled:
    """A vector function of the levers, reduced over the draws if it reads them, with its Jacobian."""

    def __init__(self, function: OfMix, reduce: Callable[..., jax.Array], arm: Arm) -> None:
        self.levers, draws = arm.levers, arm.draws

        def on_draws(values: jax.Array, varied: States) -> jax.Array:
            def one(row: States) -> jax.Array:
                return function(draws.fixed | row | dict(zip(arm.keys, values, strict=True)))

            if not varied:
                return one({})
            try:
                return jax.vmap(one, out_axes=None)(varied)
            except ValueError:  # it differs from draw to draw
                return reduce(jax.vmap(one)(varied), axis=0)

        # Tracing the modeller's function is slow, so it is done once and the trace is used twice.
        once = jax.jit(on_draws)

        # In reverse mode an infinite slope in one term cannot spoil the slopes of the others.
        def both(pair: jax.Array, varied: States) -> jax.Array:
            return jnp.column_stack([once(pair[0], varied), jax.jacrev(once)(pair[1], varied)])

        self.varied = jax.device_put(draws.varied)
        # Known by what it computes, not by the function, which may read a price that has since been changed.
        programs: dict[Hashable, jax.stages.Compiled] = cached(draws.model, "lever programs", dict)
        shapes = tuple(sorted((name, value.shape) for name, value in draws.varied.items()))
        if (key := (arm.keys, shapes, function_digest(once, self.levers.high, self.varied))) not in programs:
            if len(programs) >= _REMEMBERED_PROGRAMS:
                programs.clear()
            programs[key] = interruptible(jax.jit(both).lower(np.zeros((2, len(arm.keys))), self.varied).compile)()
        self.program, self._latest = programs[key], (b"", np.zeros(0), np.zeros(0))

    def __call__(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._latest[0] != point.tobytes():
            found = self._run(point)
            with np.errstate(invalid="ignore"):
                slopes = np.where(self.levers.movable, found[:, 1:] * self.levers.slopes(point), 0.0)
            for lever in np.flatnonzero(~np.isfinite(slopes).all(axis=0)).tolist():
                slopes[:, lever] = self._difference(point, lever, found[:, 0])
            self._latest = point.tobytes(), found[:, 0], slopes
        return self._latest[1:]

    def _run(self, point: np.ndarray) -> np.ndarray:
        pair = np.array([point, np.minimum(np.maximum(point, INSIDE), 1 - INSIDE)])
        return np.asarray(self.program(self.levers.values(pair), self.varied))

    def _difference(self, point: np.ndarray, lever: int, here: np.ndarray) -> np.ndarray:
        """For where autodiff gives NaN, as it does for a `where` with an undefined branch."""
        step = 1e-7 if point[lever] < 0.5 else -1e-7
        with np.errstate(invalid="ignore"):
            slope = (self._run(point + step * np.eye(len(point))[lever])[:, 0] - here) / step
        return np.where(np.isfinite(slope), slope, 0.0)


class Cost(Measure):
    """The cost of a mix. If it reads an uncertain parameter, its mean over the draws."""

    def __init__(self, cost: Callable[[Values], Number], arm: Arm) -> None:
        if not callable(cost):
            raise InputError(f"cost must be a function of p, such as lambda p: 100 * p.cleaning, not {cost!r:.80}")
        model = arm.draws.model

        def price(changes: Changes) -> Number:
            return cost(bind_with_elements(model, changes))

        def checked(changes: Changes) -> jax.Array:
            if jnp.shape(found := jnp.asarray(price(changes), float)) != ():
                raise InputError("the cost is not one number")
            return found[None]

        try:
            self._compiled = _Compiled(checked, jnp.mean, arm)
        except Exception:
            first = arm.draws.fixed | {key: value[0] for key, value in arm.draws.varied.items()}
            if (shape := trace("cost(p)", price, first)) != ():
                kind = "a dict" if isinstance(shape, dict) else f"shape {shape}"
                raise InputError(f"cost(p) must return one number, not {kind}; add up its parts") from None
            raise
        self.levers = arm.levers

    def value(self, point: np.ndarray) -> float:
        """It may be infinite, as the price of perfect cleaning might be."""
        cost = float(self._compiled(point)[0][0])
        if not cost > -np.inf:
            raise InputError(
                f"cost(p) is {'NaN' if np.isnan(cost) else cost} at {self.levers.describe(point)}; "
                "narrow the levers' bounds to where it is defined"
            )
        return cost

    def gradient(self, point: np.ndarray) -> np.ndarray:
        return self._compiled(point)[1][0]


class Rules:
    """The model's constraints, each as its least margin over all draws."""

    def __init__(self, arms: Sequence[Arm]) -> None:
        model = arms[0].draws.model
        self.labels, self.levers = list(model.constraints), arms[0].levers
        if self.labels:
            draws = Inputs(model, arms[0].draws.fixed, _joined([arm.draws.varied for arm in arms]))
            margins = functools.partial(_margins, model)
            self._compiled = _Compiled(margins, jnp.min, Arm(draws, self.levers, arms[0].keys))

    def margins(self, point: np.ndarray) -> np.ndarray:
        """Each is ≥ 0 where its constraint holds."""
        if not self.labels:
            return np.zeros(0)
        found = self._compiled(point)[0]
        return np.where(np.isnan(found), -1.0, np.minimum(found, 1e100) + CONSTRAINT_SLACK / 2)

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        return self._compiled(point)[1] if self.labels else np.zeros((0, len(point)))

    def hold(self, point: np.ndarray) -> bool:
        return bool((self.margins(point) >= 0).all())


def _margins(model: Model, changes: Changes) -> jax.Array:
    return jnp.stack(list(constraint_margins(model, bind(model, changes)).values()))


def _joined(parts: Sequence[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
