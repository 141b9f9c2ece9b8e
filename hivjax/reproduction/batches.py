"""Runs a function of one sample that may find a fault on every sample of a batch."""

import dataclasses
from collections.abc import Callable, Hashable

import numpy as np

from hivjax.engine.binding import default_inputs, engine_inputs
from hivjax.engine.evaluate import BatchFunction
from hivjax.engine.options import Options
from hivjax.engine.problem import Runs
from hivjax.model.inputs import Inputs
from hivjax.model.model import cached
from hivjax.model.state_vector import StateVector
from hivjax.model.types import Batch, States
from hivjax.reproduction.faults import status_of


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
    # A single run of a large model must not pay for a whole chunk.
    chunk_size = 1 if inputs.size is None else max(1, min(256, 2**15 // StateVector.of(model).size ** 2))

    def build() -> BatchFunction:
        usual = default_inputs(model, arrays) | {name: value[0] for name, value in further.items()}
        return BatchFunction(compute, usual, shared, 256 if unrolls else chunk_size)

    function = cached(model, (label, frozenset(arrays), shared, None if unrolls else chunk_size), build)
    runs = function(arrays | further, options if unrolls else dataclasses.replace(options, backend="diffrax"))
    if options.wants_simd and not unrolls:
        runs.fallback = (
            "R0 ran as array code: the model is too large for scalar code, or its uninfected rates are non-linear"
        )
    runs.status = status_of(np, runs.values["fault"])
    return runs
