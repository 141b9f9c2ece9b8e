"""A model's rates and conditions, as a function whose switches can be read and held."""

import functools
import itertools
import math
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from hivjax.compiler.switches.inlining import ancestors, bind, inlined, interpret
from hivjax.compiler.switches.kinds import Kind, Reading, is_real, is_switch, read_switch, result_in_mode
from hivjax.compiler.switches.search import KINKS, ROOTS, WAVES, Findings, Switch, search
from hivjax.model.jaxprs import equations
from hivjax.model.types import Changes, Number, States

Choice = Callable[[int, Reading], jax.Array | None]  # (a switch's number, its reading) -> the mode to hold, if any

# A root's slope at an empty compartment is taken here: finite, so that it times a change of 0 is 0.
JUST_POSITIVE = 1e-100

_CANCELLING = frozenset({"add", "sub", "neg", "mul", "div", "reduce_sum", "convert_element_type", "broadcast_in_dim"})


class _Program(NamedTuple):
    traced: ClosedJaxpr
    names: list[str]  # of the first results; the conditions follow
    found: Findings
    for_conditions: list[JaxprEqn]
    sized: set[int]  # the arithmetic behind switches, in which numbers may cancel


class Piecewise:
    """`function(t, y, inputs)` returns named arrays and a list of conditions. Switches are known by their number."""

    def __init__(
        self, function: Callable[..., tuple[States, list[jax.Array]]], y: Mapping[str, object], inputs: Changes
    ) -> None:
        self._function, self._examples = function, (0.0, dict(y), dict(inputs))
        self._programs: dict[bool, _Program] = {}
        found = self._program.found
        self.switches: list[Switch] = found.switches
        self.has_landmarks, self.irregular, self.has_roots = (
            bool(found.landmarks or found.waves),
            found.irregular,
            bool(found.roots),
        )
        self.has_waves, self.tests_an_instant, self.hides_switch = bool(found.waves), found.instant, found.hidden
        deciding = set(map(id, self._program.for_conditions))
        self.in_conditions = {number for number, switch in enumerate(self.switches) if id(switch.equation) in deciding}
        self.is_traced = any(isinstance(value, jax.core.Tracer) for value in self._program.traced.consts)
        self.has_callback = any("callback" in item.primitive.name for item in equations(self._program.traced))

    def values(self, t: Number, y: States, inputs: Changes, choose: Choice = lambda number, reading: None) -> States:
        program = self._program
        results = interpret(program.traced, self._leaves(t, y, inputs), self._rule(choose))
        return dict(zip(program.names, results, strict=False))

    def read(
        self, t: Number, y: States, inputs: Changes, choose: Choice, numbers: Collection[int], landmarks: bool = False
    ) -> tuple[list[jax.Array], list[tuple[Kind, Reading]]]:
        """Shows `choose` the switches `numbers` and those before them. Returns the conditions and any landmarks.

        A wave's landmark is of the kind FLOOR, and counts quarters of its period.
        """
        program, marks, conditions = self._program, [], dict[int, jax.Array]()
        marked = {id(item): item for item in (*program.found.landmarks, *program.found.waves) if landmarks}
        wanted = [*marked.values(), *(program.found.switches[number].equation for number in numbers)]
        outputs = program.traced.jaxpr.outvars[len(program.names) :]
        rule = self._rule(choose)

        def noting(equation: JaxprEqn, operands: list[jax.Array]) -> list:
            if id(equation) in marked:
                marks.extend(_landmarks(equation, operands))
            # Only operands are differentiated here, and a callback has no derivative.
            results = rule(equation, lax.stop_gradient(operands) if "callback" in equation.primitive.name else operands)
            conditions.update(zip(map(id, equation.outvars), results, strict=True))
            return results

        only = ancestors(program.traced, [*outputs, *(variable for item in wanted for variable in item.outvars)])
        interpret(program.traced, self._leaves(t, y, inputs), noting, only)
        return [conditions[id(variable)] for variable in outputs], marks

    def _leaves(self, t: Number, y: States, inputs: Changes) -> list[jax.Array]:
        arguments = t, y, {name: inputs[name] for name in self._examples[2]}
        return [jnp.asarray(leaf, float) for leaf in jax.tree.leaves(arguments)]

    def _rule(self, choose: Choice) -> Callable[[JaxprEqn, list[jax.Array]], list[jax.Array]]:
        found = self._program.found
        numbers, roots = {id(item.equation): i for i, item in enumerate(found.switches)}, set(map(id, found.roots))

        sizes, sized = dict[int, jax.Array](), self._program.sized

        def rule(equation: JaxprEqn, operands: list[jax.Array]) -> list[jax.Array]:
            results = [_from_above(equation, operands)] if id(equation) in roots else bind(equation, operands)
            if id(equation) in numbers or id(equation) in sized:
                own = [sizes.get(id(atom), abs(x)) for atom, x in zip(equation.invars, operands, strict=True)]
                if id(equation) in sized:
                    sizes[id(equation.outvars[0])] = _size(equation, operands, own)
                elif (
                    mode := choose(numbers[id(equation)], read_switch(equation, operands, own, results[0]))
                ) is not None:
                    return [result_in_mode(equation, operands, mode, results[0])]
            return results

        return rule

    @property
    def _program(self) -> _Program:
        """A jaxpr holds its precision, so float32 needs one of its own."""
        if (precision := bool(jax.enable_x64.value)) not in self._programs:
            shapes = jax.tree.map(lambda value: jax.ShapeDtypeStruct(jnp.shape(value), float), self._examples)
            traced, results = jax.make_jaxpr(lambda *values: self._function(*values), return_shape=True)(*shapes)
            timeless = not any(atom is traced.jaxpr.invars[0] for item in traced.jaxpr.eqns for atom in item.invars)
            smooth = timeless and not any(is_switch(item) or item.primitive.name in ROOTS for item in equations(traced))
            traced, names = traced if smooth else inlined(traced), sorted(results[0])
            needed = ancestors(traced, outputs := traced.jaxpr.outvars)
            found = search(traced, needed, sorted(self._examples[1]))
            for_conditions = ancestors(traced, outputs[len(names) :])
            self._programs[precision] = _Program(traced, names, found, for_conditions, _cancelling(needed, found))
        return self._programs[precision]


def _cancelling(needed: list[JaxprEqn], found: Findings) -> set[int]:
    wanted, chosen = {id(atom) for switch in found.switches for atom in switch.equation.invars}, set()
    for equation in reversed(needed):
        if equation.primitive.name in _CANCELLING and id(equation.outvars[0]) in wanted and is_real(equation.invars[0]):
            wanted.update(map(id, equation.invars))
            chosen.add(id(equation))
    return chosen - {id(switch.equation) for switch in found.switches}


def _size(equation: JaxprEqn, operands: list[jax.Array], sizes: list[jax.Array]) -> jax.Array:
    """The result if nothing cancelled, to which its rounding error is in proportion."""
    if (name := equation.primitive.name) in ("sub", "neg", "div"):
        return sizes[0] / abs(operands[1]) if name == "div" else functools.reduce(jnp.add, sizes)
    return bind(equation, sizes)[0]


def _landmarks(equation: JaxprEqn, operands: list[jax.Array]) -> list[tuple[Kind, Reading]]:
    name = equation.primitive.name
    lines = [jnp.asarray(x, float) for x, atom in zip(operands, equation.invars, strict=True) if is_real(atom)]
    if name in WAVES:
        quarters = lines[0] * (2 / math.pi)
        return [(Kind.FLOOR, Reading(quarters, quarters, jnp.floor(quarters)))]
    if name in KINKS and len(lines) > 1:
        lines = [later - earlier for earlier, later in itertools.pairwise(lines)]
    return [(Kind.SIGN, Reading(line, line, (line > 0).astype(float))) for line in lines]


def _from_above(equation: JaxprEqn, operands: list[jax.Array]) -> jax.Array:
    """The equation's result, with the slope that it has as an empty compartment starts to fill."""
    if (name := equation.primitive.name) in ("max", "clamp"):
        return _maximum(*operands) if name == "max" else jnp.minimum(_maximum(*operands[:2]), operands[2])

    def plain(*values: jax.Array) -> jax.Array:
        return bind(equation, list(values))[0]

    def slope(values: tuple, changes: tuple) -> tuple[jax.Array, jax.Array]:
        base = jnp.where(values[0] == 0, max(JUST_POSITIVE, float(jnp.finfo(jnp.result_type(float)).tiny)), values[0])
        return root(*values), jax.jvp(plain, (base, *values[1:]), changes)[1]

    root: jax.custom_jvp[jax.Array] = jax.custom_jvp(plain)
    root.defjvp(slope)
    return root(*operands)


@jax.custom_jvp
def _maximum(x: jax.Array, y: jax.Array) -> jax.Array:
    return lax.max(x, y)


@functools.partial(_maximum.defjvp, symbolic_zeros=True)
def _maximum_slope(values: tuple, changes: tuple) -> tuple[jax.Array, jax.Array]:
    """JAX gives each side half at a tie. Against a constant, as in maximum(I, 0), the side that moves gets all."""
    (x, y), (dx, dy) = values, changes
    result, still = _maximum(x, y), jax.custom_derivatives.SymbolicZero
    if isinstance(dx, still) or isinstance(dy, still):
        return result, jnp.where(x >= y, dx, 0.0) if isinstance(dy, still) else jnp.where(y >= x, dy, 0.0)
    return result, jnp.where(x == y, (dx + dy) / 2, jnp.where(x > y, dx, dy))
