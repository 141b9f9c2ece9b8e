"""Runs a function of one sample that may find a fault on every sample of a batch."""

import dataclasses
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.engine.binding import default_inputs, engine_inputs
from hivjax.engine.evaluate import BatchFunction
from hivjax.engine.options import Options
from hivjax.engine.problem import Runs, select_samples
from hivjax.model.inputs import Inputs, bind
from hivjax.model.model import Model, cached
from hivjax.model.state_vector import StateVector
from hivjax.model.types import Batch, States
from hivjax.model.values import Values
from hivjax.reproduction.cascade import cascade
from hivjax.reproduction.disease_free import rest_of_cascade, rest_of_run, settles_apart
from hivjax.reproduction.faults import status_of

REST = "/rest"  # among the changes, for scalar code: where non-linear uninfected states settle, or NaN

_FEW = 4  # samples, which cost less than compiling for one


def run_batch(
    inputs: Inputs,
    label: Hashable,
    compute: Callable[[States], States],
    options: Options,
    unrolls: bool,
    further: Batch | None = None,
) -> Runs:
    """`compute(changes | further)` gives a "fault" among its values. It is compiled once per `label`."""
    model, (arrays, shared), further = inputs.model, engine_inputs(inputs), further or {}
    if unrolls and settles_apart(model):
        further = further | {REST: _rests(model, arrays, shared, options)}
    chunk_size = max(1, min(256, 2**15 // StateVector.of(model).size ** 2))
    if inputs.size is None and chunk_size > _FEW:  # a single run must not pay for a whole chunk
        chunk_size = 1

    def build() -> BatchFunction:
        usual = default_inputs(model, arrays) | {name: _example(value) for name, value in further.items()}
        return BatchFunction(compute, usual, shared, 256 if unrolls else chunk_size)

    function = cached(model, (label, frozenset(arrays), shared, None if unrolls else chunk_size), build)
    runs = function(arrays | further, options if unrolls else dataclasses.replace(options, backend="diffrax"))
    if options.wants_simd and not unrolls:
        runs.fallback = "R0 ran as array code: the model is too large for scalar code, or does not unroll"
    runs.status = status_of(np, runs.values["fault"])
    return runs


def _rests(model: Model, arrays: Batch, shared: frozenset[str], options: Options) -> np.ndarray:
    """As [sample, state]. The loop of a run is compiled only once a sample needs it."""

    def by_run(model: Model, p: Values) -> jax.Array:
        state, found = rest_of_run(model, p, sparse=True)
        return jnp.where(found, state, jnp.nan)

    def evaluate(label: str, find: Callable[[Model, Values], jax.Array], samples: Batch) -> np.ndarray:
        def build() -> BatchFunction:
            usual = default_inputs(model, arrays)
            return BatchFunction(lambda it: {REST: find(model, bind(model, it))}, usual, shared, 256, loops=True)

        return cached(model, (label, frozenset(arrays), shared), build)(samples, options).values[REST]

    if not cascade(model).groups:
        return evaluate("rest of a run", by_run, arrays)
    rests = evaluate("rest of a cascade", rest_of_cascade, arrays)
    if (rows := np.flatnonzero(np.isnan(rests.sum(axis=1)))).size:
        rests[rows] = evaluate("rest of a run", by_run, select_samples(arrays, shared, rows))
    return rests


def _example(values: np.ndarray) -> np.ndarray:
    """A sample's value at which to check compiled code. NaN would let any code pass."""
    return next((value for value in values if np.isfinite(value).all()), np.ones(values.shape[1:]))
