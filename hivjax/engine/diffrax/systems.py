"""The rates and their linearisation, as a method's step needs them, on JAX arrays or on separate scalars."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from hivjax.engine.elimination import factorise, plan_elimination
from hivjax.engine.methods.method import Vector

jax.tree_util.register_pytree_node(Vector, lambda vector: (vector.items, None), lambda _, items: Vector(items))

State = Array | Vector
Tree = TypeVar("Tree")


class ArraySystem:
    def __init__(self, rates: Callable[[Array, Array], Array], fallen: Array) -> None:
        self.rates, self.fallen, self.growing = rates, fallen, jnp.array(False)

    def linearise(self, t: Array, y: Array, shift: Array) -> tuple[Callable[[Array], Array], Array, bool]:
        by_time, by_state = jax.jacfwd(self.rates, (0, 1))(t, y)
        factors = jax.scipy.linalg.lu_factor(shift * jnp.eye(y.size, dtype=y.dtype) - by_state)
        solve = jax.jit(lambda right: jax.scipy.linalg.lu_solve(factors, right))
        # Row swaps hide the pivots' signs. But people added to compartments take any away only through such a mode.
        self.growing = jnp.any(self.fallen & (solve(self.fallen.astype(y.dtype)) < 0))
        return solve, by_time, True


class ScalarSystem:
    """Under `vmap` each scalar is a plain vector over the samples, and the sparse factors need no LAPACK."""

    def __init__(
        self, rates: Callable[[Array, Vector], Vector], pattern: Sequence[tuple[int, int]], one: Array
    ) -> None:
        self.function, self.pattern, self.one, self.growing = rates, pattern, one, jnp.array(False)

    def rates(self, t: Array, y: Vector) -> Vector:
        return computed_once(self.function(t, y), self.one)

    def linearise(self, t: Array, y: Vector, shift: Array) -> tuple[Callable[[Vector], Vector], Vector, Array]:
        def column(j: int) -> Vector:
            return _slope(lambda item: self.function(t, Vector((*y.items[:j], item, *y.items[j + 1 :]))), y.items[j])

        columns = {j: column(j) for j in sorted({j for _, j in self.pattern})}
        entries = {(i, j): columns[j].items[i] for i, j in self.pattern}
        solve, sound = factorise(plan_elimination(self.pattern, len(y.items)), entries, shift)
        self.growing = solve.growing
        time_slope = _slope(lambda time: self.function(time, y), t)
        return lambda right: computed_once(Vector(solve(right.items)), self.one), time_slope, sound


def computed_once(tree: Tree, one: Array) -> Tree:
    """`tree` unchanged. XLA repeats cheap arithmetic for each use, here twenty times over, but never a division."""
    return jax.tree.map(lambda part: part / one, tree)


def _slope(function: Callable[[Array], Vector], x: Array) -> Vector:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]
