"""A model with its states as one vector, at a batch of parameters: what the root searches work on."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.dynamics.roots.small_matrices import MAX_UNROLLED, eigenvalues
from hivjax.engine.binding import default_inputs, engine_inputs
from hivjax.engine.evaluate import BatchFunction
from hivjax.engine.options import Options
from hivjax.engine.problem import Arrays, Runs, count_samples, select_samples
from hivjax.errors import InputError
from hivjax.model.inputs import Inputs, bind, initial_state
from hivjax.model.model import Model, cached
from hivjax.model.values import INITIAL, START_TIME, Values, states
from hivjax.reproduction.dependence import JUST_POSITIVE, dependence
from hivjax.reproduction.disease_free import disease_free_state

MAX_STATES = 500
_NUMBERS_PER_BLOCK = 5 * 2**19
_NO_SLOPE = 1e-40  # what is left in a Jacobian of the step to the positive side

Kernel = Callable[[Model, Values, Arrays], Arrays]  # (model, p, further inputs) -> results


def state_count(model: Model) -> int:
    return sum(math.prod(model.shapes[name]) for name in model.states)


def require_searchable(model: Model) -> None:
    if (count := state_count(model)) > MAX_STATES:
        raise InputError(
            f"{model.name} has {count:,} states and equilibria are sought for at most {MAX_STATES}; "
            "run it for a long time with hj.simulate instead"
        )


def infected_mask(model: Model) -> np.ndarray:
    return np.concatenate([np.full(math.prod(model.shapes[name]), name in model.infected) for name in model.states])


def as_vector(model: Model, y: Mapping[str, Any]) -> jax.Array:
    """The states in the model's order. One that `y` leaves out is zero."""
    given = dict(y)
    parts = [jnp.broadcast_to(jnp.asarray(given.get(name, 0.0), float), model.shapes[name]) for name in model.states]
    return jnp.concatenate([part.ravel() for part in parts])


def by_state(model: Model, vectors: Any) -> dict[str, Any]:
    """The last axis of `vectors`, split into the model's states."""
    values, first = {}, 0
    for name in model.states:
        last = first + math.prod(model.shapes[name])
        values[name], first = vectors[..., first:last].reshape((*vectors.shape[:-1], *model.shapes[name])), last
    return values


def vector_rates(model: Model, y: Any, p: Values) -> jax.Array:
    return as_vector(model, model.rates(jnp.zeros(()), states(by_state(model, y)), p))


def settled_outputs(model: Model, y: Any, p: Values) -> Arrays:
    """The model's outputs after infinite time at `y`."""
    named = states(by_state(model, y))
    return {name: jnp.asarray(output(jnp.full((), jnp.inf), named, p), float) for name, output in model.outputs.items()}


@dataclasses.dataclass(frozen=True)
class FlatModel:
    """Each row of `arrays` is one sample. Arrays of states are [sample, state]."""

    model: Model
    arrays: Arrays
    shared: frozenset[str]
    options: Options
    backends: set[str] = dataclasses.field(default_factory=set)  # those used so far, by any selection of samples

    @staticmethod
    def of(inputs: Inputs, options: Options) -> "FlatModel":
        return FlatModel(inputs.model, *engine_inputs(inputs), options)

    def __len__(self) -> int:
        return count_samples(self.arrays, self.shared)

    def select(self, rows: Any) -> "FlatModel":
        return dataclasses.replace(self, arrays=select_samples(self.arrays, self.shared, rows))

    def blocks(self, matrices_each: int = 1) -> Iterator[slice]:
        """Runs of samples whose Jacobians fit in a few megabytes."""
        size = max(_NUMBERS_PER_BLOCK // (matrices_each * max(state_count(self.model), 6) ** 2), 1)
        return (slice(first, first + size) for first in range(0, len(self), size))

    def call(self, kernel: Kernel, **further: np.ndarray) -> Runs:
        """`kernel` on every sample. It is compiled once per model."""
        model, count = self.model, state_count(self.model)
        further = {f"/{name}": value for name, value in further.items()}  # no parameter's name holds a slash

        def one_sample(inputs: Arrays) -> Arrays:
            own = {name[1:]: value for name, value in inputs.items() if name.startswith("/")}
            return kernel(model, bind(model, {name: value for name, value in inputs.items() if name[0] != "/"}), own)

        def build() -> BatchFunction:
            random = np.random.default_rng(0)
            examples = {name: random.uniform(0.02, 0.1, value.shape[1:]) for name, value in further.items()}
            chunk_size = int(np.clip(2**14 // count**2, 1, 64))
            return BatchFunction(one_sample, default_inputs(model, self.arrays) | examples, self.shared, chunk_size)

        signature = (kernel, frozenset(self.arrays), self.shared, frozenset(further))
        options = self.options
        if count > MAX_UNROLLED:
            options = dataclasses.replace(options, backend="diffrax")
        runs = cached(model, signature, build)(self.arrays | further, options)
        self.backends.add(runs.backend)
        return runs

    def at(self, y: np.ndarray) -> Arrays:
        """At each sample's `y`: the rates and their Jacobian (see `_linearise`)."""
        return self.call(_linearise, y=y).values

    def jacobian(self, y: np.ndarray) -> np.ndarray:
        """On the positive side of any state of zero, which may lie on the kink of a clamp."""
        if dependence(self.model).smooth or y.all():
            return self.at(y)["/jacobian"]
        # The infected and the rest move in turn, so that an empty group gains no prevalence.
        infected = infected_mask(self.model)
        sides = (self.at(np.where((y == 0) & part, JUST_POSITIVE, y))["/jacobian"] for part in (infected, ~infected))
        jacobian = np.where(infected, *sides)
        return np.where(np.abs(jacobian) < _NO_SLOPE, 0.0, jacobian)

    def invasion_rate(self) -> np.ndarray:
        """How fast a little infection grows at the disease-free state. NaN where there is no such state."""
        y, infected = self.disease_free(), infected_mask(self.model)
        rates = eigenvalues(self.jacobian(y)[:, infected][:, :, infected])[:, 0].real
        return np.where(np.isfinite(y).all(axis=1), rates, np.nan)

    def provenance(self) -> Runs:
        """Credits the back ends used so far."""
        return Runs({}, np.zeros(0, np.int8), "+".join(sorted(self.backends)))

    def unrolls(self) -> bool:
        """Whether the model runs as SIMD code, which is checked against JAX when it is compiled."""

        def first_sample() -> bool:
            return self.select([0]).call(_linearise, y=np.ones((1, state_count(self.model)))).backend == "simd"

        return self.options.wants_simd and cached(self.model, ("unrolls", frozenset(self.arrays)), first_sample)

    def start(self) -> np.ndarray:
        """The starting values."""
        given = self.model.initial
        if not callable(given) and not any(key.startswith(INITIAL) and key != START_TIME for key in self.arrays):
            vector = np.concatenate([np.ravel(given[name]) for name in self.model.states])
            return np.repeat(vector[:, None], len(self), axis=1).T
        return self.at(np.broadcast_to(1.0, (len(self), state_count(self.model))))["/start"]

    def values(self, y: np.ndarray) -> dict[str, np.ndarray]:
        """States and outputs by name."""
        found = self.call(_outputs, y=y).values if self.model.outputs else {}
        return by_state(self.model, y) | {name: found[name] for name in self.model.outputs}

    def without_infection(self) -> np.ndarray:
        """Where the uninfected states settle, or NaN if they do not."""
        return self.call(_disease_free).values["y"]

    def disease_free(self) -> np.ndarray:
        """NaN where there is none, as when infection is imported."""
        if not self.model.infected:
            return np.full((len(self), state_count(self.model)), np.nan)
        y = self.without_infection()
        found = self.at(y)
        rates, slopes = np.abs(found["/rates"]), np.abs(np.nan_to_num(found["/jacobian"]))
        uninfected = ~infected_mask(self.model)
        sizes = np.abs(y) + 1e-7 * np.abs(y).max(axis=1, keepdims=True) * uninfected
        at_rest = rates <= 1e-7 * np.einsum("sij,sj->si", slopes, sizes) * uninfected
        unread = ~slopes.any(axis=1) & uninfected
        return np.where((at_rest | unread).all(axis=1, keepdims=True), y, np.nan)


def _disease_free(model: Model, p: Values, further: Arrays) -> Arrays:
    y, found = disease_free_state(model, p)
    return dict(y=jnp.where(found, as_vector(model, y), jnp.nan))


def _outputs(model: Model, p: Values, further: Arrays) -> Arrays:
    return settled_outputs(model, further["y"], p)


def _linearise(model: Model, p: Values, further: Arrays) -> Arrays:
    """Also the starting values and the least rate of new infection."""
    y = further["y"]
    jacobian, rates = jax.jacfwd(lambda y: (vector_rates(model, y, p),) * 2, has_aux=True)(y)
    new = model.new_infections(jnp.zeros(()), states(by_state(model, y)), p) if model.new_infections else {}
    return {
        "/start": as_vector(model, initial_state(model, p)),
        "/rates": rates,
        "/jacobian": jacobian,
        "/inflow": as_vector(model, new).min(),
    }
