"""Derivatives of a large model's equilibrium by the implicit function theorem, for JAX to compose in any mode.

Let A = −J, P the projector on its null space and K = (A + P)⁻¹. Without conserved totals P = 0 and dy = K df. With
them dy gains P (ds + dJ z), where s is the start and z = K (s − y): the second term allows for weights that depend on
the parameters. JAX differentiates the rates, and the host does the products with K and P.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.dynamics.roots.vector_field import settled_outputs, vector_rates
from hivjax.dynamics.sparse.lane_field import CompiledField, LaneField, Linearised, Shifted
from hivjax.dynamics.sparse.relaxation import relax
from hivjax.dynamics.sparse.search import Found
from hivjax.engine.binding import engine_inputs
from hivjax.engine.callback import call_on_host
from hivjax.model.inputs import Inputs, bind, initial_state
from hivjax.model.model import Model, at_parameters
from hivjax.model.state_vector import StateVector
from hivjax.model.types import Batch, States
from hivjax.precision import in_float64
from hivjax.reproduction.dependence import JUST_POSITIVE
from hivjax.reproduction.sparse.empty_strata import reversible
from hivjax.reproduction.sparse.sources import sparse_origins

Linear = Callable[[jax.Array], jax.Array]

_BROKEN = 1e-6  # a total that changes at this share of its flows is not conserved


class Host:
    """Calls from JAX, under any `vmap`, to code that works on the lanes of samples with these `changes`."""

    def __init__(self, model: Model, changes: States) -> None:
        others, shared = engine_inputs(Inputs(model, {}, {}))
        self.model, self.changes = model, changes
        self._others, self.shared = {k: it for k, it in others.items() if k not in changes}, shared.difference(changes)
        self.compiled = CompiledField.of(model, self._others | changes, self.shared)

    def call(self, function: Callable[..., tuple], shapes: tuple, *vectors: jax.Array) -> tuple[jax.Array, ...]:
        """`function(arrays, *vectors)` takes and gives arrays with the samples first."""
        ranks = jax.tree.map(jnp.ndim, given := jax.lax.stop_gradient((self.changes, vectors)))
        others, shared = self._others, self.shared

        @in_float64
        def on_host(marker: np.ndarray, given: tuple[Batch, tuple]) -> tuple[np.ndarray, ...]:
            def flat(value: np.ndarray, rank: int) -> np.ndarray:
                return np.asarray(value, float).reshape(marker.size, *value.shape[value.ndim - rank :])

            changes, vectors = jax.tree.map(flat, given, ranks)
            arrays = {key: it if key in shared else np.broadcast_to(it, marker.size) for key, it in others.items()}
            with np.errstate(all="ignore"):
                return tuple(it.reshape(marker.shape + it.shape[1:]) for it in function(arrays | changes, *vectors))

        kinds = tuple(jax.ShapeDtypeStruct(shape, float) for shape in shapes)
        return call_on_host(on_host, kinds, jnp.zeros(()), given)


class Equilibrium:
    """One sample's, known at `host.changes`.

    Unless it may be `singular`, it is endemic and conserves nothing. Unless `curved`, it is differentiated only once.
    """

    def __init__(self, host: Host, found: Found, singular: bool = True, curved: bool = True) -> None:
        self._host, self._found, self._model = host, found, host.model
        self._states, self._singular, self._curved = StateVector.of(host.model), singular, curved

    def values(self, changes: States, names: tuple[str, ...]) -> States:
        """States and outputs as functions of `changes`, which may hold offsets of zero."""
        model, missing = self._model, jnp.isnan(self._found.y)
        y = self._root(changes, self._host.changes, self._found)
        values = self._states.split(jnp.where(missing, jnp.nan, y))
        if outputs := [name for name in names if name in model.outputs]:
            known = settled_outputs(model, y, bind(model, changes))
            unknown = settled_outputs(model, jnp.asarray(self._found.y), bind(model, self._host.changes))
            values |= {name: jnp.where(jnp.isnan(unknown[name]), jnp.nan, known[name]) for name in outputs}
        return {name: values[name] for name in names}

    def breaks_a_total(self, changes: States) -> States:
        """For each element of `changes`, whether the equilibrium would jump if it moved."""
        found, random = self._found, np.random.default_rng(0).standard_normal((3, self._states.size))
        endemic = found._replace(solved=found.solved * (1 - found.disease_free))
        weights = self._on_host(self._host.changes, endemic, "project", True, jnp.asarray(random[0]))
        weights = jnp.where(jnp.abs(weights) > 1e-9 * jnp.abs(weights).max(), weights, 0.0)
        pull_back = jax.vjp(lambda it: self._rates(self._finite(found), it), changes)[1]
        (leaks,) = jax.vmap(pull_back)(weights * np.vstack([np.ones(len(weights)), random[1:]]))
        # Nobody in an empty stratum is a total too: the first to come would be all of its people.
        empty = jnp.where(self._empty(found), random[0], 0.0)
        (starting,) = jax.vjp(lambda it: self._states.join(initial_state(self._model, bind(self._model, it))), changes)[
            1
        ](empty)
        (entering,) = pull_back(empty)
        return {
            key: (jnp.abs(it[0]) > _BROKEN * jnp.abs(it[1:]).max(axis=0)) | (entering[key] != 0) | (starting[key] != 0)
            for key, it in leaks.items()
        }

    def _empty(self, found: Found) -> jax.Array:
        return jnp.asarray((found.solved == 0) & (found.y == 0) & (found.disease_free == 0))

    def _root(self, changes: States, fixed: States, found: Found) -> jax.Array:
        @jax.custom_jvp
        def root(changes: States, fixed: States, found: Found) -> jax.Array:
            return self._finite(found)

        @root.defjvp
        def slope(primals: tuple[States, States, Found], tangents: tuple) -> tuple[jax.Array, jax.Array]:
            return (y := root(*primals)), self._tangent(y, *primals, tangents[0])

        return root(changes, *jax.lax.stop_gradient((fixed, found)))

    def _tangent(self, y: jax.Array, changes: States, fixed: States, found: Found, moves: States) -> jax.Array:
        solved, y = found.solved != 0, y + JUST_POSITIVE * (found.solved != 0)

        def rates(y: jax.Array, changes: States) -> jax.Array:
            return jnp.where(solved, self._rates(y, changes), 0.0)

        def slope(changes: States, x: jax.Array, y: jax.Array = y) -> jax.Array:
            return jax.jvp(lambda y: rates(y, changes), (y,), (jnp.where(solved, x, 0.0),))[1]

        def linear(kind: str) -> Linear:
            # JAX takes only the derivative of the matrix from its product, so the constant P can be left out.
            product = (lambda x: x) if kind == "project" else lambda x: -slope(changes, x)
            solves = [lambda _, x, side=side: self._on_host(fixed, found, kind, side, x) for side in (False, True)]
            return lambda x: jax.lax.custom_linear_solve(product, x, *solves)

        change = linear("solve")(jax.jvp(functools.partial(rates, y), (changes,), (moves,))[1])
        if not self._singular:
            return change
        start, shift = jax.jvp(lambda it: self._anchor(it, found), (changes,), (moves,))
        singular = linear("solve if singular")
        transient = singular(start - y)
        totals = shift + jax.jvp(lambda it: slope(it, transient), (changes,), (moves,))[1]
        project, missing = linear("project"), totals - change
        change += (kept := project(missing))
        if self._curved:  # these terms are zero, but have the derivative of the projector

            def moved(x: jax.Array) -> jax.Array:
                return slope(changes, x) - slope(jax.lax.stop_gradient(changes), x, jax.lax.stop_gradient(y))

            change += singular(moved(kept)) + project(moved(singular(missing)))
        return jnp.where(solved, change, jnp.where(found.disease_free != 0, shift, 0.0))

    def _on_host(self, fixed: States, found: Found, kind: str, transposed: bool, x: jax.Array) -> jax.Array:
        host = Host(self._model, fixed)
        function = functools.partial(_apply, host.compiled, kind, transposed)
        singular = jnp.maximum(found.conserves, found.disease_free)
        return host.call(function, (x.shape,), self._finite(found), jnp.asarray(found.solved), singular, x)[0]

    def _rates(self, y: jax.Array, changes: States) -> jax.Array:
        return reversible(lambda y, it: vector_rates(self._model, y, bind(self._model, it)))(y, changes)

    def _finite(self, found: Found) -> jax.Array:
        """Nothing that `where` discards may be NaN, or reverse mode would spread it."""
        return jnp.where(jnp.isnan(found.y), 0.01, found.y)

    def _anchor(self, changes: States, found: Found) -> jax.Array:
        """The state that sets the totals: the start, from which the infected return if infection dies out."""
        model, p, infected = self._model, bind(self._model, changes), self._host.compiled.infected
        start = self._states.join(initial_state(model, p))
        if not model.infected:
            return start
        if model.disease_free is not None:
            return jnp.where(found.disease_free != 0, self._states.join(at_parameters(model.disease_free, p)), start)
        with jax.core.eval_context():
            links = sparse_origins(model).tocoo()
        origins, ill = np.flatnonzero(~infected)[links.row], np.flatnonzero(infected)[links.col]
        totals = jnp.zeros(len(start)).at[ill].add(start[origins])[ill]
        shares = jnp.where(totals > 0, start[origins] / jnp.where(totals > 0, totals, 1.0), 1 / np.bincount(ill)[ill])
        return jnp.where(found.disease_free != 0, (start * ~infected).at[origins].add(shares * start[ill]), start)


def _apply(compiled: CompiledField, kind: str, transposed: bool, arrays: Batch, *given: np.ndarray) -> tuple:
    """K or P, or the transpose, times each sample's vector. NaN where it was not found."""
    (y, solved, singular, x), width = given, compiled.signature.width
    x = np.where(solved != 0, x, 0.0)
    result, wanted = np.zeros(x.shape), np.flatnonzero(x.any(axis=1) & ((singular != 0) | (kind == "solve")))
    for rows in (wanted[first : first + width] for first in range(0, len(wanted), width)):
        field, lanes = LaneField(compiled, arrays, rows), rows[np.minimum(np.arange(width), len(rows) - 1)]
        point, active, vector = (np.ascontiguousarray(it[lanes].T) for it in (y, solved != 0, x))
        linear, sizes = Linearised(field, point, active), np.abs(point) + field.generic_points()[0]
        # An adjoint is an amount for each person, and so is alike in groups of any size.
        sizes, is_singular = np.ones(sizes.shape) if transposed else sizes, field.busy & (singular[lanes] != 0)
        image, rest = relax(linear, vector, sizes, is_singular, transposed)
        if kind == "project":
            image = np.where(np.abs(image / sizes).max(axis=0) < 1e-9 * np.abs(vector / sizes).max(axis=0), 0.0, image)
        else:
            image = image + rest - relax(linear, rest, sizes, is_singular, transposed).conserved
        if (regular := field.busy & ~is_singular).any():
            found, converged = Shifted(linear, np.zeros(width), sizes, transposed).solve(vector, regular, 1e-13)
            image = np.where(regular, np.where(converged, found, np.nan), image)
        result[rows] = image.T[: len(rows)]
    return (result,)
