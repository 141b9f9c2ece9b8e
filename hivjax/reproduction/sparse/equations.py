"""A model's products with F and V, and the slopes of R0, as compiled functions of vectors.

`healthy` holds the uninfected states that anything reads, or all of them if the model gives its disease-free state.
`near` holds the infected states at which slopes are taken.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from hivjax.compiler.graph.unroll import CALLS
from hivjax.compiler.switches import inlining
from hivjax.engine.problem import Arrays
from hivjax.engine.simd.functions.array_functions import ArrayFunctions, LaneInputs, Signature
from hivjax.model.inputs import bind, constraint_margins, initial_state, shape_of
from hivjax.model.jaxprs import inner_jaxprs
from hivjax.model.model import Model, at_parameters
from hivjax.model.state_vector import StateVector
from hivjax.model.values import OFFSET, Values
from hivjax.reproduction.compartments import compartments, flows
from hivjax.reproduction.dependence import JUST_POSITIVE
from hivjax.reproduction.sparse.empty_strata import NEXT_TO_NOTHING, in_empty_strata, reversible
from hivjax.reproduction.sparse.linear_systems import Pattern, SparsePart
from hivjax.reproduction.sparse.sources import sparse_origins
from hivjax.reproduction.sparse.structure import structure


class Equations:
    def __init__(self, model: Model, signature: Signature) -> None:
        self.model, self.signature, self.structure = model, signature, structure(model)
        self.infected, self.uninfected = infected, uninfected = compartments(model)
        self.both = StateVector(uninfected.shapes | infected.shapes)
        self.read = self.structure.read if model.disease_free is None else np.arange(uninfected.size)
        self.settles = model.disease_free is None and len(self.read) > 0
        self.near = np.full((infected.size, signature.width), JUST_POSITIVE if self.structure.kinked else 0.0)
        self._held = dict(healthy=len(self.read), near=infected.size)
        self._reverse = dict[tuple[str, ...], ArrayFunctions]()
        # Each is traced once, and then only transformed.
        functions = [functools.partial(self._flow, it) for it in (model.new_infections, model.rates)]
        self._new, self._rates = (jax.jit(reversible(it) if self.structure.kinked else it) for it in functions)
        self.forward = ArrayFunctions(self._forward, signature, self._held, dict(x=infected.size, u=len(self.read)))
        healthy = np.random.default_rng(0).uniform(0.1, 1, (len(self.read), signature.width))
        self.transition = SparsePart(self._leaving, signature, infected.size, dict(healthy=len(self.read)))
        self.transition.prune(self.transition.entries(signature.probes(), self.near, healthy=healthy))
        self.transition_pattern = Pattern(self.transition)
        if self.settles:
            self.decay = SparsePart(
                lambda inputs, y: -self._change(self._bind(inputs), y), signature, len(self.read), {}
            )
            self.decay.prune(self.decay.entries(signature.probes(), healthy))
            self.decay_pattern, self.origins = Pattern(self.decay), sparse_origins(model)

    def reverse(self, names: tuple[str, ...]) -> ArrayFunctions:
        """The transposed products, and slopes by the parameters or starting values of these names."""
        if names not in self._reverse:
            moving = dict.fromkeys(("x", "z"), self.infected.size) | dict(v=len(self.structure.receiving))
            moving |= dict.fromkeys(("by_rates", "by_totals", "transient"), len(self.read)) | dict(
                by_start=self.both.size
            )
            function = functools.partial(self._backward, StateVector({it: shape_of(self.model, it) for it in names}))
            self._reverse[names] = ArrayFunctions(function, self.signature, self._held, moving)
        return self._reverse[names]

    def just_infected(self, inputs: LaneInputs, healthy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`near`, with zero in the strata that stay empty, and the lanes where rates jump as infection enters one."""
        near, entered = self.near, np.zeros(self.signature.width, bool)
        if not self.structure.kinked or healthy.all():
            return near, entered
        empty = self._strata["empty"].at(inputs, healthy=healthy)() != 0
        while empty.any():
            near, x = np.where(empty, 0.0, self.near), self.transition_pattern.probe * ~empty
            products = (
                self.forward[it].at(inputs, healthy=healthy, near=near) for it in ("transmission", "transition")
            )
            if not (reached := empty & np.any([it(x=x) != 0 for it in products], axis=0)).any():
                break
            empty, entered = empty & ~reached, entered | reached.any(axis=0)
        near = np.where(empty, 0.0, self.near)
        if entered.any():
            entered &= (np.abs(self._strata["jump"].at(inputs, healthy=healthy, near=near)()) > NEXT_TO_NOTHING).any(
                axis=0
            )
        return near, entered

    @functools.cached_property
    def _strata(self) -> ArrayFunctions:
        def functions(inputs: Arrays, healthy: jax.Array, near: jax.Array) -> Arrays:
            p, whole, nobody = self._bind(inputs), self._whole(healthy), jnp.zeros(self.infected.size)

            def rates(y: jax.Array) -> jax.Array:
                return self._rates(p, y[: len(whole)], y[len(whole) :])[1]

            y, peopled = (jnp.concatenate([it, nobody]) for it in (whole, whole + 1))
            jump = self._rates(p, whole, near)[1] - rates(y)
            return dict(empty=in_empty_strata(rates, y, peopled)[len(whole) :], jump=jump)

        return ArrayFunctions(functions, self.signature, self._held, {})

    def _bind(self, inputs: Arrays) -> Arrays:
        return dict(vars(bind(self.model, inputs)))

    def _flow(self, function: Callable | None, p: Arrays, healthy: jax.Array, ill: jax.Array) -> list[jax.Array]:
        found = flows(self.model, function, Values(p))(self.uninfected.split(healthy) | self.infected.split(ill))
        return [self.uninfected.join(found), self.infected.join(found)]

    def _whole(self, healthy: jax.Array) -> jax.Array:
        size = self.uninfected.size
        return healthy if len(self.read) == size else jnp.zeros(size).at[self.read].set(healthy)

    def _change(self, p: Arrays, healthy: jax.Array) -> jax.Array:
        """The rates of the uninfected states without infection."""
        rates = self._rates(p, self._whole(healthy), jnp.zeros(self.infected.size))[0]
        return rates if len(self.read) == len(rates) else rates[self.read]

    def _leaving(self, inputs: Arrays, y: jax.Array, healthy: jax.Array) -> jax.Array:
        arguments = self._bind(inputs), self._whole(healthy), y
        return self._new(*arguments)[1] - self._rates(*arguments)[1]

    def _linearised(
        self, function: Callable, p: Arrays, healthy: jax.Array, near: jax.Array
    ) -> Callable[[jax.Array], jax.Array]:
        return jax.linearize(lambda ill: function(p, self._whole(healthy), ill)[1], near)[1]

    def _start(self, p: Arrays) -> jax.Array:
        given, values = self.model.disease_free, Values(p)
        return self.both.join(initial_state(self.model, values) if given is None else at_parameters(given, values))

    def _forward(self, inputs: Arrays, healthy: jax.Array, near: jax.Array, x: jax.Array, u: jax.Array) -> Arrays:
        p, whole, nobody = self._bind(inputs), self._whole(healthy), jnp.zeros(self.infected.size)
        transmission, growth = (self._linearised(it, p, healthy, near) for it in (self._new, self._rates))
        occupied = whole + jnp.abs(healthy).sum()
        inflows = [self._new(p, whole, nobody), self._rates(p, whole, nobody), self._rates(p, occupied, nobody)]
        found = dict(
            start=self._start(p),
            margin=jnp.min(jnp.array([1.0, *constraint_margins(self.model, Values(p)).values()])),
            transmission=(transmitted := transmission(x)),
            transition=transmitted - growth(x),
            unsigned_transmission=_unsigned(transmission, x),
            inflows=jnp.stack([it[1] for it in inflows]),
        )
        if self.settles:
            found["change"], slope = jax.jvp(functools.partial(self._change, p), (healthy,), (u,))
            found["decay"] = -slope
        return found

    def _backward(
        self, layout: StateVector, inputs: Arrays, healthy: jax.Array, near: jax.Array, **vectors: jax.Array
    ) -> Arrays:
        """With x = V⁻¹u and z = V⁻ᵀFᵀv for the Perron vectors u and v, R0 changes as vᵀF x − zᵀV x does."""
        x, z, by_rates = vectors["x"], vectors["z"], vectors["by_rates"]
        v = jnp.zeros(self.infected.size).at[self.structure.receiving].set(vectors["v"])
        offsets = {OFFSET + name: zeros for name, zeros in layout.filled(0.0).items()}
        p, to_offsets = jax.vjp(lambda offsets: self._bind(inputs | offsets), offsets)
        moved = {name: p[name] for name in p if name in layout.shapes or name not in inputs}

        def products(moved: Arrays, healthy: jax.Array) -> list[jax.Array]:
            return [self._linearised(it, p | moved, healthy, near)(x) for it in (self._new, self._rates)]

        def state(moved: Arrays, healthy: jax.Array) -> jax.Array:
            total = vectors["by_start"] @ self._start(p | moved)
            if not self.settles:
                return total
            change, slope = jax.jvp(functools.partial(self._change, p | moved), (healthy,), (vectors["transient"],))
            return total + by_rates @ change + vectors["by_totals"] @ slope

        direct, by_healthy = jax.vjp(products, moved, healthy)[1]([v - z, z])
        total = jax.tree.map(jnp.add, direct, jax.grad(state)(moved, healthy))
        (slopes,) = to_offsets({name: total.get(name, jnp.zeros_like(value)) for name, value in p.items()})
        transmission, growth = (
            jax.linear_transpose(self._linearised(it, p, healthy, near), x) for it in (self._new, self._rates)
        )
        found = dict(
            transmission=transmission(v)[0],
            transition=transmission(z)[0] - growth(z)[0],
            by_healthy=by_healthy,
            slopes=layout.join({name: slopes[OFFSET + name] for name in layout.shapes}),
        )
        if self.settles:
            found["decay"] = -jax.vjp(functools.partial(self._change, p), healthy)[1](by_rates)[0]
        return found


def _unsigned(linear: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    """`linear(x)` with every factor made positive. Where that changes nothing, its matrix has no negative entry."""

    def rule(equation: JaxprEqn, operands: list[jax.Array]) -> Sequence[jax.Array]:
        if (name := equation.primitive.name) in CALLS:
            return inlining.interpret(inner_jaxprs(equation)[0], operands, rule)
        if name == "neg" or name == "sub":
            return [functools.reduce(jnp.add, operands)]
        return inlining.bind(equation, list(map(abs, operands)) if name in ("mul", "div", "dot_general") else operands)

    return inlining.interpret(jax.make_jaxpr(linear)(x), [x], rule)[0]
