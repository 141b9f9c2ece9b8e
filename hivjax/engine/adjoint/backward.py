"""The discrete adjoint of an explicit method: the machine code that undoes a taped step.

A pull-back takes the derivative of a weighted sum of outputs with respect to a function's results, and gives that with
respect to its states. What it finds for the inputs is added to the gradient.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace

import jax
import numpy as np

from hivjax.compiler.graph.derivative import jacobian
from hivjax.compiler.graph.nodes import Graph, Level, Node, Unsupported
from hivjax.compiler.llvm.machine import compile_module
from hivjax.compiler.llvm.writer import Writer
from hivjax.compiler.loops.coefficients import with_coefficients
from hivjax.compiler.loops.tracing import trace
from hivjax.engine.adjoint.tape import BEGAN, ENDED, HEADER
from hivjax.engine.methods.method import Attempt, Method, interpolate
from hivjax.engine.problem import Arrays, Problem
from hivjax.engine.simd.elementwise import Elementwise
from hivjax.engine.simd.equations import layout_of
from hivjax.engine.simd.loop_functions import LoopFunctions, flat
from hivjax.engine.simd.slots import Slots, common, copy
from hivjax.engine.simd.straight_line import call_at_point
from hivjax.model.jaxprs import equations
from hivjax.model.types import States
from hivjax.model.values import START_TIME

Elements = Mapping[str, Sequence[int]]  # the inputs to differentiate by, and which of their flattened elements


_MOST_OPERATIONS = 1500  # of JAX in the rates. Their pull-back then compiles in under ten seconds


class BackwardKernel(Slots):
    """`adjoint` is the derivative with respect to the states, and `gradient` that with respect to the inputs.

    Its functions are `prepare`, `undo_steps`, `uncross` and `unstart`. A step that reached output times is undone by
    `open_step`, then `add_output` for each, then `close_step`.
    """

    def __init__(self, problem: Problem, method: Method, elements: Elements, width: int) -> None:
        super().__init__(Graph(), width)
        _require_arrays(problem)
        self.problem, self.elements, size = problem, elements, problem.states.size
        self.record = self.take(HEADER + (problem.switching.mode_count if problem.switching else 0) + size)
        self.gap, self.last_time, self.output_time, self._time = self.take(4)
        self.functions = LoopFunctions(self, problem, self.gap, self.record[HEADER:-size])
        self.adjoint, self._seed, self._pulled, self._between = (self.take(size) for _ in range(4))
        self.gradient = self.take(sum(map(len, elements.values())))
        self._define_pull_backs()
        self.functions.write_functions(quick="rates")
        with self.function("prepare", preparing=True) as writer:
            self.functions.prepare(writer)
        self._write_steps(method)
        self.code, self.all_tables = compile_module(str(self.module)), self.tables()

    def _define_pull_backs(self) -> None:
        functions, problem, switching = self.functions, self.problem, self.problem.switching
        blocks, t, y = functions.blocks, functions.t, functions.y
        gradient = functions.given(self.gradient, Level.ADJOINT)
        seed, adjoint = (problem.states.split(functions.given(it, Level.ADJOINT)) for it in (self._seed, self.adjoint))

        def define(name: str, function: Callable[..., States], inputs: Arrays, weights: Arrays, *more: object) -> None:
            def pulled(y: States, inputs: Arrays, weights: States, gradient: jax.Array, *more: jax.Array) -> tuple:
                moving = {key: inputs[key] for key in self.elements}
                by_state, by_input = jax.vjp(lambda y, it: function(*more, y, inputs | it), y, moving)[1](weights)
                parts = [by_input[key].ravel()[np.array(chosen)] for key, chosen in self.elements.items()]
                return by_state, gradient + jax.numpy.concatenate(parts)

            by_state, sums = trace(blocks, pulled, y, inputs, weights, gradient, *more)
            results = flat([functions.ordered(by_state), sums])
            results = with_coefficients(blocks, results) if name == "pull_rates" else results
            functions.define(name, results, sums=self.gradient)

        def started(y: States, inputs: Arrays) -> States:
            start, time = problem.start(inputs), inputs[START_TIME]
            if START_TIME not in self.elements:
                return start
            slope, delay = (
                problem.rates(*jax.lax.stop_gradient((time, start, inputs))),
                time - jax.lax.stop_gradient(time),
            )
            return {name: start[name] - slope[name] * delay for name in start}

        def crossed(t: jax.Array, horizon: jax.Array, y: States, inputs: Arrays) -> States:
            assert switching
            return switching.cross(t, horizon, y, problem.rates(t, y, inputs), inputs).y

        rates = functions.ordered(trace(blocks, problem.rates, t, y, functions.held))
        functions.define("rates", with_coefficients(blocks, rates))
        self.outputs = layout_of(trace(blocks, problem.observe, t, y, functions.inputs))
        self.weights = self.take(self.outputs.size)
        weights = self.outputs.split(functions.given(self.weights, Level.ADJOINT))
        define("pull_rates", problem.rates, functions.held, seed, t)
        define("pull_outputs", problem.observe, functions.inputs, weights, t)
        define("pull_start", started, functions.inputs, adjoint)
        if switching:
            horizon = functions.given([self.record[ENDED]], Level.TIME).reshape(())
            define("pull_crossing", crossed, functions.held, adjoint, t, horizon)

    def _write_steps(self, method: Method) -> None:
        graph, size, began = self.graph, len(self.adjoint), self.record[BEGAN]
        # A lane that is idle or was rejected takes a step of no length, which changes nothing.
        t, length = graph.where(graph.isnan(began), self.last_time, began), self.record[ENDED] - began
        h = graph.where(length > 0.0, length, 0.0)
        self._y = self.record[-size:]
        self._times, self._points, self._slopes = [t], [self._y], [self.take(size)]
        self._formulas = [y := self._vector(self._y)]

        def rates(time: Node, point: Node) -> Node:
            self._times, self._formulas = [*self._times, time], [*self._formulas, point]
            self._points, self._slopes = [*self._points, self.take(size)], [*self._slopes, self.take(size)]
            return self._vector(self._slopes[-1])

        step = method.step(SimpleNamespace(rates=rates), t, y, self._vector(self._slopes[0]), h)
        self._parts = [y, *map(self._vector, self._slopes)]  # of which the points and the results are sums
        sources = [self.take(size) for _ in self._parts]  # what outputs add to their derivatives
        with self.function("undo_steps", ", ptr %last, i64 %count") as writer, writer.loop("%count") as back:
            self._load(writer, writer.offset("%last", back, -len(self.record) * self.lane_count))
            writer.call("undo_step", common())
        with self.function("undo_step") as writer:
            used = max(column for _, column in jacobian([step.y], self._parts))
            self._write_stages(writer, used, used - 1)
            self._write_undoing(writer, step, [])
        with self.function("open_step", ", ptr %record") as writer:
            self._load(writer, "%record")
            self._write_stages(writer, len(self._slopes), len(self._slopes))
            self._loops(writer).for_each([(self._vector(it), graph.constant(0)) for it in sources])
        with self.function("add_output") as writer:
            theta = graph.where(h > 0.0, graph.maximum((self.output_time - t) / h, 0.0), 0.0)
            shares = self._shares(interpolate(y, step.dense, theta))
            between = functools.reduce(Node.__add__, (self._parts[index] * it for index, it in shares.items()))
            self._loops(writer).for_each([(self._vector(self._between), between)])
            call_at_point(self, writer, "pull_outputs", self.output_time, self._between[0], self._pulled[0])
            targets, pulled = list(map(self._vector, sources)), self._vector(self._pulled)
            self._loops(writer).for_each([(targets[i], targets[i] + pulled * it) for i, it in shares.items()])
        with self.function("close_step") as writer:
            self._write_undoing(writer, step, list(map(self._vector, sources)))
        with self.function("unstart") as writer:
            call_at_point(self, writer, "pull_start", self.last_time, self._y[0], self._pulled[0])
        with self.function("uncross", ", ptr %record, ptr %out") as writer:
            if self.problem.switching:
                self._load(writer, "%record")
                point = (f"ptr {self.address(writer, slot)}" for slot in (began, self._y[0]))
                writer.call("pull_crossing", common(), *point, "ptr %out")

    def _write_stages(self, writer: Writer, points: int, slopes: int) -> None:
        for stage in range(points):
            if stage:
                self._loops(writer).for_each([(self._vector(self._points[stage]), self._formulas[stage])])
            if stage < slopes:
                self._call(writer, "rates", stage)

    def _write_undoing(self, writer: Writer, step: Attempt, sources: Sequence[Node]) -> None:
        """Each stage's pull-back takes the place of its slope."""
        adjoint = self._vector(self.adjoint)
        done = [(self._shares(step.y), adjoint)]

        def derivative(part: int) -> Node | None:
            terms = [vector * shares[part] for shares, vector in done if part in shares] + list(
                sources[part : part + 1]
            )
            return functools.reduce(Node.__add__, terms) if terms else None

        for stage in reversed(range(len(self._slopes))):
            if (seed := derivative(stage + 1)) is not None:
                self._loops(writer).for_each([(self._vector(self._seed), seed)])
                self._call(writer, "pull_rates", stage)
                done.append((self._shares(self._formulas[stage]), self._parts[stage + 1]))
        earlier = derivative(0)
        assert earlier is not None
        self._loops(writer).for_each([(adjoint, earlier)])

    def _shares(self, vector: Node) -> dict[int, Node]:
        return {column: share for (_, column), share in sorted(jacobian([vector], self._parts).items())}

    def _call(self, writer: Writer, name: str, stage: int) -> None:
        writer.assign([(self._time, self._times[stage])])
        call_at_point(self, writer, name, self._time, self._points[stage][0], self._slopes[stage][0])

    def _load(self, writer: Writer, record: str) -> None:
        copy(writer, self.address(writer, self.record[0]), record, 8 * len(self.record) * self.lane_count)

    def _loops(self, writer: Writer) -> Elementwise:
        return Elementwise(self, writer, len(self.adjoint))

    def _vector(self, slots: Sequence[Node]) -> Node:
        return self.graph.leaf("element", slots[0].value[1], Level.ELEMENT)


def _require_arrays(problem: Problem) -> None:
    blank = problem.states.split(np.zeros(problem.states.size))
    if sum(1 for _ in equations(jax.make_jaxpr(problem.rates)(0.0, blank, problem.defaults))) > _MOST_OPERATIONS:
        raise Unsupported(f"its rates have more than {_MOST_OPERATIONS:,} operations")
