"""How near the kernel comes to the limit: the arithmetic that a run needs, over what one core can issue."""

import collections
import dataclasses
import functools
import re

import jax.numpy as jnp

import hivjax as hj
from benchmarks import real_size, stratified
from benchmarks.measure import best_times, heading, report
from benchmarks.workloads import WORKLOADS, Workload
from hivjax.compiler.graph.nodes import Graph, Node
from hivjax.compiler.llvm.machine import MachineCode, aligned, vector_width
from hivjax.compiler.llvm.writer import Memory, Module
from hivjax.engine.binding import engine_inputs, problem_for
from hivjax.engine.methods import METHODS
from hivjax.engine.options import Options
from hivjax.engine.simd import lanes
from hivjax.engine.simd.elementwise import Elementwise
from hivjax.engine.simd.kernel import kernel_for
from hivjax.engine.simd.linear_solve import linearisation_of
from hivjax.engine.simd.scalar_workspace import ScalarWorkspace
from hivjax.engine.simd.slots import Slots
from hivjax.engine.simd.steppers import Unrolled
from hivjax.model.inputs import read_inputs
from hivjax.model.state_vector import StateVector

KINDS = {"fmuladd": "fused", "fmul": "multiply", "fadd": "add", "fsub": "add", "fdiv": "divide"}
CHAINS, DEPTH, TURNS = 12, 64, 200_000
PASSES, VECTORS = 50, 12
# State vectors that a step reads or writes: for its stages, its rates, its error, and to keep its result.
VECTORS_A_STEP = 33 + 12 + 10 + 7


def fused_multiply_adds() -> functools.partial[None]:
    """Independent chains that keep every multiplier busy: CHAINS · DEPTH · TURNS instructions."""
    graph, module, width = Graph(), Module(), vector_width()
    values = slots = [graph.leaf("x", index) for index in range(CHAINS)]
    for _ in range(DEPTH):
        values = [value * 0.5 + 1.5 for value in values]
    with module.function("spin", "ptr %x", width) as writer, writer.loop(TURNS):
        writer.memory["x"] = Memory("%x", width)
        writer.assign(zip(slots, values, strict=True))
    return functools.partial(MachineCode(str(module)).call, "spin", aligned(CHAINS, width))


def with_exp_and_pow() -> Workload:
    """The stiff workload with a growing population, and sharing that falls as prevalence rises."""
    base = hj.models.get("three_stage_variable")

    def rates(t: float, y: dict, p: dict) -> dict:
        response = jnp.exp(-(y["acute"] + y["asymptomatic"] + y["pre_aids"]))
        return base.rates(t, y, type(p)({**p, "sharing_rate": p["sharing_rate"] * response}))

    return dataclasses.replace(WORKLOADS["stiff"](), model=base.replace(rates=rates))


def measure(name: str, workload: Workload) -> None:
    samples, width = workload.samples(), vector_width()
    solver = hj.simulate(workload.model, workload.times, outputs=[workload.output]).attrs["solver"]
    method = METHODS[solver]
    inputs, shared = engine_inputs(read_inputs(workload.model, samples))
    problem = problem_for(workload.model, inputs, shared, (workload.output,))
    steps = (
        kernel_for(problem, method, workload.times).run(workload.times, inputs, Options(), lambda _: None).steps.mean()
    )
    workspace = ScalarWorkspace(problem, width, method)
    lanes.write_step(workspace, method, Unrolled, linearisation_of(workspace) if method.solves else None)
    found = re.findall(r"= (?:call \S+ x double> @llvm\.)?(f\w+)", workspace.module.functions[-1])
    mix = collections.Counter(KINDS[op] for op in found if op in KINDS)
    times = best_times(dict(peak=fused_multiply_adds(), run=lambda: workload.simulate(samples)), rounds=9)
    # Plain additions are left out, since some CPUs issue them beside the multipliers.
    least = steps * (mix["fused"] + mix["multiply"]) / width * times["peak"] / (CHAINS * DEPTH * TURNS)
    each = times["run"] / workload.size
    print(
        f"{name}: {steps:.0f} {solver} steps, each {dict(mix)}; {each * 1e6:.2f} µs per run, limit {least * 1e6:.2f} µs"
    )
    report(f"{name}: share of the limit reached", 100 * least / each, "%")


def vector_passes(states: int) -> functools.partial[None]:
    """Moves PASSES · VECTORS · 7 state vectors, in as much memory as a step uses, with little arithmetic."""
    slots = Slots(Graph(), vector_width())
    rows = [slots.take(states) for _ in range(VECTORS)]
    with slots.function("move") as writer, writer.loop(PASSES):
        loops = Elementwise(slots, writer, states)
        for first in range(VECTORS):
            target, *sources = (loops.vector(rows[(first + k) % VECTORS]) for k in range(7))
            loops.for_each([(target, functools.reduce(Node.__add__, sources))])
    memory = aligned(slots.size, slots.lane_count)
    return functools.partial(MachineCode(str(slots.module)).call, "move", memory, 0, 0, 0)


def measure_large(name: str, model: hj.Model, output: str, products: int = 0) -> None:
    """The limit is the greater of a step's passes over the states, and the `products` in its six evaluations."""
    design, size, width = (
        hj.latin_hypercube(hj.Space.around(model, 0.25), 32, seed=0),
        StateVector.of(model).size,
        vector_width(),
    )
    inputs, shared = engine_inputs(read_inputs(model, {key: design[key].values for key in model.parameters}))
    kernel = kernel_for(problem_for(model, inputs, shared, (output,)), METHODS["explicit"], stratified.TIMES)
    run = functools.partial(kernel.run, stratified.TIMES, inputs, Options(threads=1), lambda _: None)
    times = best_times(dict(peak=fused_multiply_adds(), memory=vector_passes(size), run=run))
    limits = dict(
        memory=VECTORS_A_STEP * times["memory"] / (PASSES * VECTORS * 7),
        arithmetic=6 * products * times["peak"] / (CHAINS * DEPTH * TURNS),
    )
    kind, steps = max(limits, key=limits.__getitem__), run().steps.sum()
    report(
        f"{name}, {steps / 32:.0f} steps: share of the {kind} limit",
        100 * limits[kind] * steps / width / times["run"],
        "%",
    )


def main() -> None:
    heading(f"the arithmetic limit, at {vector_width()} lanes")
    for name in ("stiff", "grid", "large"):
        measure(name, WORKLOADS[name]())
    measure("stiff with exp and pow", with_exp_and_pow())
    for ages in (2, 8, 20):
        measure_large(f"stratified, {256 * ages:,} states", stratified.model(ages), "prevalence")
    for (name, workload, _), products in zip(real_size.other_shapes(), (200**2, 1600), strict=True):
        measure_large(name, workload.model, workload.output, products)


if __name__ == "__main__":
    main()
