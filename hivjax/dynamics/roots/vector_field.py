"""A model with its states as one vector, at a batch of parameters: what the root searches work on."""

import dataclasses
from collections.abc import Callable, Hashable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.dynamics.roots.small_matrices import MAX_UNROLLED, eigenvalues
from hivjax.engine.binding import default_inputs, engine_inputs, problem_for
from hivjax.engine.evaluate import BatchFunction
from hivjax.engine.integrate import integrate
from hivjax.engine.options import Options
from hivjax.engine.problem import Runs, count_samples, select_samples
from hivjax.errors import InputError
from hivjax.model.inputs import Inputs, bind, initial_state
from hivjax.model.model import Model, cached
from hivjax.model.state_vector import StateVector
from hivjax.model.types import Batch, States
from hivjax.model.values import INITIAL, OFFSET, START_TIME, Values, states
from hivjax.reproduction.dependence import JUST_POSITIVE, STEEP, dependence
from hivjax.reproduction.disease_free import disease_free_state

MAX_STATES = 500
_NUMBERS_PER_BLOCK = 5 * 2**19
_NO_SLOPE = 1e-40  # what is left in a Jacobian of the step to the positive side

Rows = np.ndarray | slice | list[int]


def require_searchable(model: Model) -> None:
    if (count := StateVector.of(model).size) > MAX_STATES:
        raise InputError(
            f"{model.name} has {count:,} states and equilibria are listed for at most {MAX_STATES}; "
            "for the stable one use hj.simulate(model, outputs=['endemic.<name>'])"
        )


def several_stable(model: Model) -> InputError:
    return InputError(
        f"{model.name} has several stable equilibria; give Model infected=[...], "
        "so that the one with most infection can be chosen"
    )


def vector_rates(model: Model, y: jax.Array, p: Values) -> jax.Array:
    vector = StateVector.of(model)
    return vector.join(model.rates(jnp.zeros(()), states(vector.split(y)), p))


def settled_outputs(model: Model, y: jax.Array, p: Values) -> States:
    """The model's outputs after infinite time at `y`."""
    named = states(StateVector.of(model).split(y))
    return {name: jnp.asarray(output(jnp.full((), jnp.inf), named, p), float) for name, output in model.outputs.items()}


@dataclasses.dataclass(frozen=True)
class VectorField:
    """Each row of `arrays` is one sample. Arrays of states are [sample, state]."""

    model: Model
    arrays: Batch
    shared: frozenset[str]
    options: Options
    backends: set[str] = dataclasses.field(default_factory=set)  # those used so far, by any selection of samples

    @staticmethod
    def of(inputs: Inputs, options: Options) -> "VectorField":
        return VectorField(inputs.model, *engine_inputs(inputs), options)

    @property
    def states(self) -> StateVector:
        return cached(self.model, "state vector", lambda: StateVector.of(self.model))

    @property
    def infected(self) -> np.ndarray:
        return cached(self.model, "infected mask", lambda: self.states.mask(self.model.infected))

    def __len__(self) -> int:
        return count_samples(self.arrays, self.shared)

    def select(self, rows: Rows) -> "VectorField":
        return dataclasses.replace(self, arrays=select_samples(self.arrays, self.shared, rows))

    def started_at(self, y: np.ndarray) -> "VectorField":
        """With these starting values. Runs count time from zero, and the model still reads its own start time."""
        starts = {INITIAL + name: part for name, part in self.states.split(y).items()}
        starts |= {START_TIME: np.zeros(len(y)), OFFSET + START_TIME: np.broadcast_to(self.arrays[START_TIME], len(y))}
        kept = {key: value for key, value in self.arrays.items() if not key.startswith(INITIAL)}
        return dataclasses.replace(self, arrays=kept | starts, shared=self.shared.intersection(kept))

    def run(self, times: np.ndarray, names: tuple[str, ...]) -> Runs:
        problem = problem_for(self.model, self.arrays, self.shared, names)
        return integrate(problem, times, self.arrays, self.options, 0.0)

    def blocks(self, matrices_each: int = 1) -> Iterator[slice]:
        """Runs of samples whose Jacobians fit in a few megabytes."""
        size = max(_NUMBERS_PER_BLOCK // (matrices_each * max(self.states.size, 6) ** 2), 1)
        return (slice(first, first + size) for first in range(0, len(self), size))

    def call(self, function: Callable[..., States], *settings: Hashable, **further: np.ndarray) -> Runs:
        """`function(model, changes, further, *settings)` on every sample. It is compiled once per model."""
        model, count = self.model, self.states.size
        further = {f"/{name}": value for name, value in further.items()}  # no parameter's name holds a slash

        def one_sample(inputs: States) -> States:
            own = {name[1:]: value for name, value in inputs.items() if name.startswith("/")}
            return function(model, {name: value for name, value in inputs.items() if name[0] != "/"}, own, *settings)

        def build() -> BatchFunction:
            random = np.random.default_rng(0)
            examples = {name: random.uniform(0.02, 0.1, value.shape[1:]) for name, value in further.items()}
            chunk_size = int(np.clip(2**14 // count**2, 1, 64))
            return BatchFunction(one_sample, default_inputs(model, self.arrays) | examples, self.shared, chunk_size)

        signature = (function, settings, frozenset(self.arrays), self.shared, frozenset(further))
        options = dataclasses.replace(self.options, backend="diffrax") if count > MAX_UNROLLED else self.options
        runs = cached(model, signature, build)(self.arrays | further, options)
        self.backends.add(runs.backend)
        return runs

    def at(self, y: np.ndarray) -> Batch:
        """At each sample's `y`: the rates and their Jacobian (see `_linearise`)."""
        return self.call(_linearise, y=y).values

    def jacobian(self, y: np.ndarray) -> np.ndarray:
        """On the positive side of any state of zero, which may lie on the kink of a clamp."""
        if dependence(self.model).smooth or y.all():
            return self.at(y)["/jacobian"]
        # The infected and the rest move in turn, so that an empty group gains no prevalence.
        steep = np.abs(self.at(np.where(y == 0, JUST_POSITIVE, y))["/jacobian"]).sum(axis=1) > STEEP
        sides = (np.where((y == 0) & part & ~steep, JUST_POSITIVE, y) for part in (self.infected, ~self.infected))
        jacobian = np.where(self.infected, *(self.at(side)["/jacobian"] for side in sides))
        return np.where(np.abs(jacobian) < _NO_SLOPE, 0.0, jacobian)

    def invasion_rate(self) -> np.ndarray:
        """How fast a little infection grows at the disease-free state. NaN where there is no such state."""
        y, infected = self.disease_free(), self.infected
        rates = eigenvalues(self.jacobian(y)[:, infected][:, :, infected])[:, 0].real
        return np.where(np.isfinite(y).all(axis=1), rates, np.nan)

    def provenance(self) -> Runs:
        """Credits the back ends used so far."""
        return Runs({}, np.zeros(0, np.int8), "+".join(sorted(self.backends)))

    def unrolls(self) -> bool:
        """Whether the model runs as SIMD code, which is checked against JAX when it is compiled."""

        def first_sample() -> bool:
            return self.select([0]).call(_linearise, y=np.ones((1, self.states.size))).backend == "simd"

        return self.options.wants_simd and cached(self.model, ("unrolls", frozenset(self.arrays)), first_sample)

    def start(self) -> np.ndarray:
        """The starting values."""
        given = self.model.initial
        if not callable(given) and not any(key.startswith(INITIAL) and key != START_TIME for key in self.arrays):
            return np.repeat(self.states.stack(given)[:, None], len(self), axis=1).T
        return self.at(np.broadcast_to(1.0, (len(self), self.states.size)))["/start"]

    def values(self, y: np.ndarray) -> Batch:
        """States and outputs by name."""
        found = self.call(_outputs, y=y).values if self.model.outputs else {}
        return self.states.split(y) | {name: found[name] for name in self.model.outputs}

    def without_infection(self) -> np.ndarray:
        """Where the uninfected states settle, or NaN if they do not."""
        return self.call(_disease_free).values["y"]

    def disease_free(self) -> np.ndarray:
        """NaN where there is none, as when infection is imported."""
        if not self.model.infected:
            return np.full((len(self), self.states.size), np.nan)
        y = self.without_infection()
        found = self.at(y)
        rates, slopes = np.abs(found["/rates"]), np.abs(np.nan_to_num(found["/jacobian"]))
        uninfected = ~self.infected
        sizes = np.abs(y) + 1e-7 * np.abs(y).max(axis=1, keepdims=True) * uninfected
        at_rest = rates <= 1e-7 * np.einsum("sij,sj->si", slopes, sizes) * uninfected
        unread = ~slopes.any(axis=1) & uninfected
        return np.where((at_rest | unread).all(axis=1, keepdims=True), y, np.nan)


def _disease_free(model: Model, changes: States, further: States) -> States:
    y, found = disease_free_state(model, bind(model, changes))
    return dict(y=jnp.where(found, StateVector.of(model).join(y), jnp.nan))


def _outputs(model: Model, changes: States, further: States) -> States:
    return settled_outputs(model, further["y"], bind(model, changes))


def _linearise(model: Model, changes: States, further: States) -> States:
    """Also the starting values and the least rate of new infection."""
    y, p, vector = further["y"], bind(model, changes), StateVector.of(model)
    jacobian, rates = jax.jacfwd(lambda y: (vector_rates(model, y, p),) * 2, has_aux=True)(y)
    new = model.new_infections(jnp.zeros(()), states(vector.split(y)), p) if model.new_infections else {}
    return {
        "/start": vector.join(initial_state(model, p)),
        "/rates": rates,
        "/jacobian": jacobian,
        "/inflow": vector.join(new).min(),
    }
