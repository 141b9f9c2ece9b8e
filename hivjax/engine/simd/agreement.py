"""Points at which compiled code is compared with JAX before its first use."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.compiler.graph.nodes import Unsupported
from hivjax.compiler.interpreter import IN_HASTE, in_haste
from hivjax.engine.problem import GAP, MODES, Arrays, Problem
from hivjax.engine.simd.equations import layout_of, remembered
from hivjax.interrupts import interruptible
from hivjax.model.types import Number
from hivjax.model.values import START_TIME

PROBE_COUNT = 8
_STATES_FOR_XLA = 64  # it takes a minute to compile a few hundred scalar states


class Probes(NamedTuple):
    """Inputs (also as [input leaf, probe]), times and states, with JAX's answers as [probe, element]."""

    inputs: Arrays
    columns: np.ndarray
    t: np.ndarray
    y: np.ndarray
    modes: np.ndarray
    start: np.ndarray
    rates: np.ndarray
    observed: np.ndarray


def probe_inputs(defaults: Mapping[str, Number], shared: frozenset[str]) -> Arrays:
    """Points near the defaults, but off round numbers, where XLA itself can give floor(49 / 49) = 0."""
    random, inputs = np.random.default_rng(0), {}
    for name in sorted(defaults):
        value = np.asarray(defaults[name], float)
        noise = random.uniform(0, 0.2, (PROBE_COUNT, *value.shape))
        noise[0] = 0
        inputs[name] = value if name in shared else np.where(value == 0, noise, value * (1 - 1e-7 - noise))
    return inputs


def run_once(
    function: Callable[..., Any], shared: frozenset[str], size: int, inputs: Arrays, *others: np.ndarray
) -> Any:
    """`function` under JAX on every probe, for a model of `size` states."""
    axes = ({name: None if name in shared else 0 for name in inputs}, *[0] * len(others))
    if size > _STATES_FOR_XLA:
        return in_haste(function, axes)(inputs, *others)
    mapped = jax.jit(jax.vmap(function, axes), compiler_options=IN_HASTE)
    return interruptible(lambda: jax.tree.map(np.asarray, mapped(inputs, *others)))()


def probes_of(problem: Problem, times: np.ndarray) -> Probes:
    return remembered(problem.compiled, "probes", lambda: _probe(problem, times))


def require_agreement(what: str, found: np.ndarray, expected: np.ndarray, scale: np.ndarray) -> None:
    """`scale` holds numbers of the size that may have cancelled on the way."""
    sizes = np.abs(np.concatenate([expected.ravel(), scale.ravel()]))
    floor = 1e-12 * sizes[np.isfinite(sizes)].max(initial=0)
    if not np.allclose(found, expected, rtol=1e-8, atol=floor, equal_nan=True):
        raise Unsupported(f"the compiled code for its {what} disagreed with JAX")


def _probe(problem: Problem, times: np.ndarray) -> Probes:
    inputs, random = probe_inputs(problem.defaults, problem.shared), np.random.default_rng(1)
    t, layout = random.uniform(times[0], times[-1], PROBE_COUNT), problem.states
    inputs[START_TIME] = np.full(PROBE_COUNT, times[0])

    def evaluate(inputs: Arrays, t: jax.Array, phase: jax.Array) -> tuple[jax.Array, ...]:
        start = layout.join(problem.start(inputs))
        scatter = (phase * jnp.arange(1, start.size + 1)) % 1.0
        y = start * (0.5 + 0.3 * scatter) + (0.1 * jnp.abs(start).mean() + 1e-3) * scatter
        point, switching = (t, layout.split(y)), problem.switching
        modes = switching.first_modes(*point, inputs | {GAP: 0.0}) if switching else jnp.zeros(0)
        rates, observed = problem.rates(*point, inputs | {MODES: modes}), problem.observe(*point, inputs)
        return y, modes, start, layout.join(rates), layout_of(observed).join(observed)

    answers = run_once(evaluate, problem.shared, layout.size, inputs, t, random.uniform(0.1, 0.9, PROBE_COUNT))
    varied = [inputs[name].reshape(PROBE_COUNT, -1) for name in sorted(inputs) if name not in problem.shared]
    return Probes(inputs, np.concatenate(varied, axis=1).T, t, *answers)
