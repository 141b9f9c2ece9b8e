"""A large model's rates and Jacobian as compiled functions of vectors [state, lane], with a sample in each lane."""

import functools

import jax
import numpy as np

from hivjax.compiler.graph.nodes import Unsupported
from hivjax.compiler.llvm.machine import vector_width
from hivjax.dynamics.roots.vector_field import settled_outputs, vector_rates
from hivjax.engine.binding import default_inputs
from hivjax.engine.problem import Arrays
from hivjax.engine.simd.functions.array_functions import ArrayFunctions, Signature
from hivjax.engine.simd.functions.krylov import Operator, gmres
from hivjax.errors import InputError
from hivjax.interrupts import checkpoint
from hivjax.model.inputs import bind, initial_state
from hivjax.model.model import Model, cached
from hivjax.model.state_vector import StateVector
from hivjax.model.types import Batch
from hivjax.reproduction.compartments import flows
from hivjax.reproduction.dependence import JUST_POSITIVE
from hivjax.reproduction.sparse.empty_strata import in_empty_strata, reversible
from hivjax.reproduction.sparse.linear_systems import Matrix, Pattern, Solver, SparsePart

OUTPUT = "output/"

_MOST_STEPS = 150


class CompiledField:
    """What all samples with the same keys share. `decay` is the product with minus the Jacobian."""

    def __init__(self, model: Model, signature: Signature) -> None:
        self.model, self.signature, self.states = model, signature, StateVector.of(model)
        size, self.infected = self.states.size, self.states.mask(model.infected)
        self._rates = jax.jit(reversible(lambda inputs, y: vector_rates(model, y, bind(model, inputs))))  # traced once
        self.part = SparsePart(lambda inputs, y: -self._rates(inputs, y), signature, size, {})
        somewhere = np.random.default_rng(0).uniform(0.1, 1, (size, signature.width))
        self.part.prune(self.part.entries(signature.probes(), somewhere))
        self.pattern = Pattern(self.part)
        self.functions = ArrayFunctions(self._functions, signature, dict(y=size), dict(x=size))
        self.noise = np.random.default_rng(1).standard_normal((size, 1))

    @staticmethod
    def of(model: Model, arrays: Arrays, shared: frozenset[str]) -> "CompiledField":
        def build() -> CompiledField:
            return CompiledField(model, Signature(default_inputs(model, list(arrays)), shared, vector_width()))

        try:
            with jax.core.eval_context():
                return cached(model, ("sparse endemic", frozenset(arrays), shared, vector_width()), build)
        except Unsupported as error:
            raise InputError(
                f"the endemic state of {model.name} cannot be compiled because {error}; "
                "merge some groups, or run it for a long time with hj.simulate"
            ) from error

    @functools.cached_property
    def strata(self) -> ArrayFunctions:
        def functions(inputs: Arrays, y: jax.Array) -> Arrays:
            return dict(empty=in_empty_strata(functools.partial(self._rates, inputs), y, y + ~self.infected))

        return ArrayFunctions(functions, self.signature, dict(y=self.states.size), {})

    def _functions(self, inputs: Arrays, y: jax.Array, x: jax.Array) -> Arrays:
        model, p = self.model, bind(self.model, inputs)
        slope = jax.linearize(functools.partial(self._rates, inputs), y)[1]
        return {OUTPUT + name: value for name, value in settled_outputs(model, x, p).items()} | dict(
            start=self.states.join(initial_state(model, p)),
            rates=self._rates(inputs, x),
            new=self.states.join(flows(model, model.new_infections, p)(self.states.split(x))),
            decay=-slope(x),
            transposed=-jax.linear_transpose(slope, y)(x)[0],
        )


class LaneField:
    """Up to one vector of samples: these `rows` of `arrays`."""

    def __init__(self, compiled: CompiledField, arrays: Batch, rows: np.ndarray) -> None:
        self.compiled, self.inputs = compiled, compiled.signature.lanes(arrays, rows)
        self.busy, self.infected = np.arange(compiled.signature.width) < len(rows), compiled.infected[:, None]

    def function(self, name: str, **held: np.ndarray) -> Operator:
        run = self.compiled.functions[name].at(self.inputs, **held)
        return lambda x: run(x=x)

    @functools.cached_property
    def rates(self) -> Operator:
        return self.function("rates")

    @functools.cached_property
    def start(self) -> np.ndarray:
        return self.compiled.functions["start"].at(self.inputs)()

    @functools.cached_property
    def empty(self) -> np.ndarray:
        """The states of strata that start with nobody, and that nobody enters wherever else infection appears."""
        point = self.generic_points()[0]

        def never_entered(empty: np.ndarray) -> np.ndarray:
            while (empty & ~self.infected).any():
                if not (entered := empty & (self.rates(np.where(empty, 0.0, point)) != 0)).any():
                    return empty
                empty = empty & ~entered
            return np.zeros(empty.shape, bool)

        if not (unreached := never_entered(self.start == 0)).any():
            return unreached
        found = self.compiled.strata["empty"].at(self.inputs, y=np.where(unreached, 0.0, point))()
        empty = never_entered(found != 0)
        return empty & (empty & ~self.infected).any(axis=0)

    def sizes(self, y: np.ndarray, share: float) -> np.ndarray:
        """|y|, and at least about `share` of the mean in its own array, since arrays may differ in units."""
        sizes = np.abs(y)
        for place in self.compiled.states.slices.values():
            sizes[place] += share * sizes[place].mean(axis=0)
        return sizes

    def generic_points(self) -> list[np.ndarray]:
        """Positive states with nothing special about them: near the starting sizes, and all alike."""
        factors, own = 0.6 + 0.3 * np.tanh(self.compiled.noise), self.sizes(self.start, 0.1)
        level = np.maximum(np.abs(self.start).sum(axis=0), 1.0) / len(own)
        return [factors * np.where(own > 0, own, 0.01 * level), factors[::-1] * level]

    def accumulators(self) -> np.ndarray:
        """States that change, but that no rate depends on, save the rates of other such states."""
        points, found = self.generic_points(), np.zeros(self.start.shape, bool)
        readers = [self.function("transposed", y=point) for point in points]
        while True:
            unread = np.all([it(np.where(found, 0.0, self.compiled.noise)) == 0 for it in readers], axis=0) | found
            if (unread == found).all():
                return found & np.any([self.rates(point) != 0 for point in points], axis=0)
            found = unread


class Linearised:
    """Minus the Jacobian at `y` among the `active` states. The others are cut off, and decay on their own."""

    def __init__(self, field: LaneField, y: np.ndarray, active: np.ndarray) -> None:
        part, self._field = field.compiled.part, field
        self._y = np.where((y == 0) & ~field.empty, JUST_POSITIVE, y)  # the side on which a clamp has its slope
        self.active, self._whole = np.broadcast_to(active, y.shape), bool(active.all())
        self._entries = part.entries(field.inputs, self._y)
        self._turnover = turnover = np.where(self.active, np.abs(self._entries[: part.size]), 0.0)
        self.fastest = np.where((fastest := turnover.max(axis=0)) > 0, fastest, 1.0)
        if not self._whole:
            self._entries[~(self.active[part.rows] & self.active[part.columns])] = 0.0
            self._entries[: part.size] += ~self.active * self.fastest
        self.product = self._restricted("decay")

    @functools.cached_property
    def slowest(self) -> np.ndarray:
        """Of the states' rates of turnover that are not negligible."""
        turnover = np.where(self._turnover > 1e-6 * self.fastest, self._turnover, np.inf)
        return np.minimum(turnover.min(axis=0), self.fastest)

    @functools.cached_property
    def typical(self) -> np.ndarray:
        """The median of those. Unlike the slowest, it does not vanish with the force of infection."""
        counts = np.count_nonzero(self._turnover > 1e-6 * self.fastest, axis=0)
        middle = np.sort(self._turnover, axis=0)[-1 - counts // 2, np.arange(len(counts))]
        return np.where(middle > 0, middle, self.fastest)

    @functools.cached_property
    def transposed(self) -> Operator:
        return self._restricted("transposed")

    @functools.cached_property
    def matrix(self) -> Matrix:
        return Matrix(self._field.compiled.pattern, self._entries, self.product, 0.0)

    def balanced(self, sizes: np.ndarray) -> np.ndarray:
        """Raised where changes of these `sizes` would drive a far larger one, as they do a state in small units."""
        for _ in range(2):
            sizes = np.fmax(sizes, np.abs(self.product(sizes)) / self.fastest)
        return sizes

    def _restricted(self, name: str) -> Operator:
        product, active, fastest = self._field.function(name, y=self._y), self.active, self.fastest
        return product if self._whole else lambda x: np.where(active, product(np.where(active, x, 0.0)), fastest * x)


class Shifted:
    """Solves with `shift` minus the Jacobian, to a tolerance on the residual in units of `sizes`."""

    def __init__(self, linear: Linearised, shift: np.ndarray, sizes: np.ndarray, transposed: bool = False) -> None:
        factors, self._shift, self._sizes = Solver(linear.matrix, shift).factors, shift, sizes
        self._product = linear.transposed if transposed else linear.product
        self._precondition = factors.solve_transposed if transposed else factors.solve

    def product(self, x: np.ndarray) -> np.ndarray:
        return self._product(x) + self._shift * x

    def solve(
        self, right: np.ndarray, lanes: np.ndarray, tolerance: float | np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The solution, and the lanes in which it was reached."""
        checkpoint()
        sizes, scaled = self._sizes, np.where(lanes, right / self._sizes, 0.0)
        found, solved = gmres(
            lambda x: self.product(x) / sizes, lambda x: self._precondition(x * sizes), scaled, tolerance, _MOST_STEPS
        )
        return found, solved & lanes & np.isfinite(found).all(axis=0)
