"""`hj.solve`: runs as JAX arrays, for use inside `jit`, `vmap` and `grad`."""

import dataclasses
from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp

from hivjax.dynamics import timeless_outputs
from hivjax.engine.binding import problem_for
from hivjax.engine.diffrax.limits import is_affordable, require_affordable
from hivjax.engine.integrate import choose_method, without_jacobian
from hivjax.engine.methods import METHODS, RODAS5P, TSIT5
from hivjax.engine.methods.method import Method
from hivjax.engine.options import SolverKeywords, read_options
from hivjax.engine.problem import Arrays, Problem
from hivjax.errors import InputError
from hivjax.model.inputs import (
    check_constraints,
    is_traced,
    map_samples,
)
from hivjax.model.model import Model, cached
from hivjax.model.types import GivenOutputs, GivenParameters, GivenTimes, States
from hivjax.model.values import START_TIME
from hivjax.runs.runner import Runner

# A differentiable loop nests one level deeper, and compiles more slowly, for each factor of 16 in its limit.
DIFFERENTIABLE_MAX_STEPS = 4096


def solve(
    model: Model,
    times: GivenTimes = None,
    parameters: GivenParameters = None,
    *,
    outputs: GivenOutputs = None,
    adjoint: object = None,
    **solver: Unpack[SolverKeywords],
) -> dict[str, jax.Array]:
    """Like `simulate`, but on diffrax, and returning a dict of JAX arrays with "status".

    It works under `jit`, `vmap`, `grad` and `jacfwd`. `adjoint` is diffrax's `DirectAdjoint()` by default;
    `RecursiveCheckpointAdjoint()` (reverse mode only) and `ForwardMode()` compile sooner.
    Under a trace, `max_steps` is 4,096 by default, and `solver="auto"` picks one method at the defaults.
    Nothing warns of a failed run: read "status".
    """
    options = read_options(solver)
    runner = Runner.read(model, times, parameters, outputs, options)
    check_constraints(inputs := runner.inputs)
    _check_adjoint(adjoint)
    if not is_traced((runner.times, inputs.changes)):
        options = dataclasses.replace(options, backend="simd" if options.backend == "simd" else "diffrax")
        with jax.core.eval_context():
            runs = dataclasses.replace(runner, options=options).run(inputs)
        return {
            name: jnp.asarray(value if inputs.size else value[0])
            for name, value in (runs.values | {"status": runs.status}).items()
        }
    if options.backend == "simd":
        raise InputError(
            "JAX cannot trace the SIMD back end; leave out backend=, or use hj.simulate or hj.elasticities"
        )
    if options.dtype != "float64":
        raise InputError("hj.solve computes in float64 under a JAX trace; leave out dtype, or use hj.simulate")
    if solver.get("max_steps") is None:
        runner = dataclasses.replace(runner, options=dataclasses.replace(options, max_steps=DIFFERENTIABLE_MAX_STEPS))

    values, status = _integrated(runner, adjoint) if runner.timed else ({}, jnp.int8(0))
    if runner.timeless:
        more, other = map_samples(
            lambda changes: timeless_outputs.traced(model, changes, runner.timeless, options), inputs
        )
        values, status = values | more, jnp.where(status != 0, status, other).astype(jnp.int8)
    return {name: values[name] for name in runner.outputs} | {"status": status}


def _check_adjoint(adjoint: object) -> None:
    import diffrax

    allowed = (diffrax.DirectAdjoint, diffrax.RecursiveCheckpointAdjoint, diffrax.ForwardMode)
    if adjoint is not None and not isinstance(adjoint, allowed):
        listed = ", ".join(f"diffrax.{kind.__name__}()" for kind in allowed)
        raise InputError(f"adjoint must be one of {listed}, not {adjoint!r}")


def _integrated(request: Runner, adjoint: object) -> tuple[States, jax.Array]:
    model, inputs, times, options = request.model, request.inputs, request.times, request.options
    base, start = dict(model.parameters), inputs.changes[START_TIME]
    shared = frozenset(key for key, value in model.parameters.items() if jnp.ndim(value))
    problem = problem_for(model, base | inputs.changes, shared, request.timed, order=2)
    if not problem.has_jacobian:
        options = without_jacobian(options)
    method = METHODS.get(options.solver, RODAS5P)  # with no span to try, take the method that copes with any
    if options.solver == "auto" and not is_traced(times):
        usual_start = times[0] if is_traced(start) or jnp.ndim(start) else start
        with jax.core.eval_context():
            method = choose_method(
                problem_for(model, problem.defaults, shared, request.timed), times, options, float(usual_start)
            )
    if options.solver == "auto" and not is_affordable(problem, method):
        method = TSIT5
    require_affordable(problem, method)
    run = cached(
        model,
        ("solve", problem, method, options.max_steps, adjoint),
        lambda: _differentiable(problem, method, options.max_steps, adjoint),
    )
    return map_samples(lambda changes: run(times, {**base, **changes}, options.rtol, options.atol), inputs)


def _differentiable(
    problem: Problem, method: Method, max_steps: int, adjoint: Any
) -> Callable[..., tuple[States, jax.Array]]:
    import diffrax

    from hivjax.engine.diffrax.run import run_with_care
    from hivjax.engine.diffrax.solver import Run, Stepper

    def run(times: jax.Array, inputs: Arrays, rtol: jax.Array, atol: jax.Array) -> tuple[States, jax.Array]:
        numbers = jax.tree.map(lambda value: jnp.asarray(value, float), (inputs, times, rtol, atol, max_steps, 0))
        chosen = diffrax.DirectAdjoint() if adjoint is None else adjoint
        return run_with_care(Stepper(problem, method), Run(*numbers), chosen, max_steps)[:2]

    return jax.jit(run)
