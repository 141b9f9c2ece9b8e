"""Runs over one period: of the uninfected states, and of the infected states' equations linearised around them."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.engine.binding import default_inputs, engine_inputs
from hivjax.engine.discontinuities import Trigger
from hivjax.engine.dynamics import Dynamics
from hivjax.engine.forward_sensitivities import CHANGE, DIRECTION, tangent_problem
from hivjax.engine.integrate import integrate
from hivjax.engine.options import Options
from hivjax.engine.problem import Arrays, Problem, Runs, select_samples
from hivjax.model.inputs import Inputs, bind
from hivjax.model.model import Model, cached, jump_times
from hivjax.model.per_model import per_model
from hivjax.model.state_vector import StateVector
from hivjax.model.types import Batch, Number, States
from hivjax.model.values import INITIAL, OFFSET, START_TIME, Values
from hivjax.reproduction.compartments import compartments, flows, jacobian
from hivjax.reproduction.dependence import dependence
from hivjax.reproduction.linearisation import just_infected
from hivjax.reproduction.perron import irreducible_blocks

# Further inputs. No parameter's name holds a slash.
SCALE = "/scale"  # multiplies the new infections
_OWN_START = "/own start"  # the start time that the model's functions read

_RTOL, _ATOL = 1e-10, 1e-13
_DELAY = 1.234e-7  # of a period. A switch at the very start of a run, such as New Year, would not count as crossed


@dataclasses.dataclass(frozen=True)
class OnePeriod:
    """A batch, which can be run from any uninfected states `healthy`, as [row, state].

    Without `scale` a run gives "healthy" at its end. With it, it gives the monodromy matrix of w' = (scale F − V) w,
    as "columns" that sum to 1 and their "log sizes", since those may pass any bound within a period.
    """

    model: Model
    arrays: Batch
    shared: frozenset[str]
    options: Options
    start: float
    end: float

    @classmethod
    def of(cls, inputs: Inputs, options: Options, keys: tuple[str, ...]) -> "OnePeriod":
        assert options.period is not None
        (arrays, shared), size = engine_inputs(inputs), inputs.size or 1
        start = (options.at or 0.0) + _DELAY * options.period
        arrays |= {OFFSET + key: np.zeros(size) for key in keys}
        arrays |= {_OWN_START: arrays[START_TIME], START_TIME: np.full(size, start)}
        tight = dataclasses.replace(options, rtol=min(options.rtol, _RTOL), atol=_ATOL, dtype="float64")
        return cls(inputs.model, arrays, shared, tight, start, start + options.period)

    def with_atol(self, atol: float) -> "OnePeriod":
        return dataclasses.replace(self, options=dataclasses.replace(self.options, atol=atol))

    def run(self, rows: np.ndarray, healthy: np.ndarray, scale: np.ndarray | None = None) -> Runs:
        return self._integrate(self._problem(scale is not None), self._inputs(rows, healthy, scale))

    def slopes(
        self,
        rows: np.ndarray,
        healthy: np.ndarray,
        moves: np.ndarray,
        others: Mapping[str, np.ndarray],
        scale: np.ndarray | None = None,
    ) -> tuple[Batch, Batch]:
        """A run's values, and their derivatives as [row, direction, ...].

        In each direction `healthy` moves by `moves` [row, direction, state], and inputs by `others` [row, direction].
        """
        count, plain = moves.shape[1], self._problem(scale is not None, order=1)
        directions = {**others, **{_healthy(i): moves[:, :, i] for i in range(moves.shape[2])}}
        problem = cached(self.model, (plain, *directions), lambda: tangent_problem(plain, tuple(directions)))
        inputs = select_samples(self._inputs(rows, healthy, scale), self.shared, np.arange(len(rows)).repeat(count))
        found = self._integrate(problem, inputs | {DIRECTION + name: it.ravel() for name, it in directions.items()})
        values = {name: value.reshape(len(rows), count, *value.shape[1:]) for name, value in found.values.items()}
        names = [name for name in values if not name.startswith(CHANGE)]
        return {name: values[name][:, 0] for name in names}, {name: values[CHANGE + name] for name in names}

    def _inputs(self, rows: np.ndarray, healthy: np.ndarray, scale: np.ndarray | None) -> Batch:
        own = {_healthy(i): np.ascontiguousarray(column) for i, column in enumerate(healthy.T)}
        own[SCALE] = np.ones(len(rows)) if scale is None else scale
        return select_samples(self.arrays, self.shared, rows) | own

    def _integrate(self, problem: Problem, inputs: Batch) -> Runs:
        runs = integrate(problem, np.array([self.end]), inputs, self.options, self.start)
        return dataclasses.replace(runs, values={name: value[:, 0] for name, value in runs.values.items()})

    def _problem(self, infection: bool, order: int = 0) -> Problem:
        keys = frozenset(self.arrays) - {_OWN_START}
        signature = ("one period", keys, self.shared, infection)
        dynamics = cached(self.model, signature, lambda: _build(self.model, keys, self.shared, infection))
        return cached(self.model, (dynamics, order), lambda: dynamics.problem(lambda t, y, inputs: dict(y), order))


@per_model
def transmitting(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The infected elements that lie on a cycle with a new infection, and which pairs of them lie on the same one.

    No other entry of F − V bears on the eigenvalue that sets R0.
    """
    structure = dependence(model)
    blocks = irreducible_blocks(structure.new | structure.infected, range(len(structure.new)))
    blocks = [block for block in blocks if structure.new[np.ix_(block, block)].any()] or blocks[:1]
    labels = np.repeat(np.arange(len(blocks)), list(map(len, blocks)))
    return np.concatenate(blocks), labels[:, None] == labels


def _healthy(index: int) -> str:
    return f"/healthy {index}"


def _build(model: Model, keys: frozenset[str], shared: frozenset[str], infection: bool) -> Dynamics:
    (infected, uninfected), structure = compartments(model), dependence(model)
    kept, linked = transmitting(model)
    shapes = {"healthy": (uninfected.size,)} if structure.seasonal else {}
    shapes |= {"columns": linked.shape, "log sizes": kept.shape} if infection else {}

    def parameters(inputs: Arrays) -> Values:
        return bind(model, {key: inputs[key] for key in keys} | {START_TIME: inputs[_OWN_START]})

    def given(inputs: Arrays) -> jax.Array:
        return jnp.array([inputs[_healthy(i)] for i in range(uninfected.size)], float)

    def start(inputs: Arrays) -> States:
        values = {"healthy": given(inputs), "columns": jnp.eye(len(kept)), "log sizes": jnp.zeros(len(kept))}
        return {name: values[name] for name in shapes}

    def rates(t: Number, state: States, inputs: Arrays) -> States:
        change, new = (flows(model, item, parameters(inputs), t) for item in (model.rates, model.new_infections))
        y, found = uninfected.split(state["healthy"] if structure.seasonal else given(inputs)), {}
        if structure.seasonal:
            found["healthy"] = jnp.where(structure.unread, 0.0, uninfected.join(change(y | infected.filled(0.0))))
        if infection:
            near = just_infected(model, change, y | infected.filled(0.0), False)
            transmission = jacobian(infected, new, near, structure.new, False)
            transition = transmission - jacobian(infected, change, near, structure.infected, False)
            matrix = jnp.where(linked, (inputs[SCALE] * transmission - transition)[np.ix_(kept, kept)], 0.0)
            slopes = matrix @ state["columns"]
            found["log sizes"] = growth = slopes.sum(axis=0) / state["columns"].sum(axis=0)
            found["columns"] = slopes - growth * state["columns"]
        return found

    usual = default_inputs(model, keys) | {SCALE: np.ones(()), _OWN_START: np.zeros(())}
    starts = default_inputs(model, [INITIAL + name for name in uninfected.shapes]).values()
    usual |= {_healthy(i): np.asarray(max(value, 0.01)) for i, value in enumerate(v for a in starts for v in a.flat)}
    listed = [Trigger(dates=lambda inputs: jump_times(model, parameters(inputs)))] if model.jumps else []
    return Dynamics(usual, shared, StateVector(dict(sorted(shapes.items()))), start, rates, listed)
