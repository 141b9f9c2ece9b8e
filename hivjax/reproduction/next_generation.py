"""`hj.next_generation`: the matrix behind R0, labelled, with each group's own reproduction number."""

import dataclasses
from typing import Unpack

import numpy as np
import xarray as xr

from hivjax.engine.options import SolverKeywords, read_options
from hivjax.engine.result_attributes import attributes
from hivjax.errors import InputError, require_memory
from hivjax.model.inputs import bind, is_traced, read_inputs
from hivjax.model.model import Model
from hivjax.model.state_vector import StateVector
from hivjax.model.types import GivenParameters, States
from hivjax.reproduction import reproduction_number
from hivjax.reproduction.batches import REST, run_batch
from hivjax.reproduction.compartments import compartments
from hivjax.reproduction.linearisation import generation_structure, linearise
from hivjax.reproduction.matrices import dense
from hivjax.reproduction.perron import irreducible_blocks
from hivjax.reproduction.routes import require_dense
from hivjax.reproduction.time_dependence import autonomous

_ROUND_OFF = 1e-14


def next_generation(model: Model, parameters: GivenParameters = None, **solver: Unpack[SolverKeywords]) -> xr.Dataset:
    """The next-generation matrix (van den Driessche and Watmough 2002) and its parts.

    Returns a Dataset, with a leading `sample` for a batch, that holds:
        matrix (`infectee`, `infector`): new infections that one new infection causes, by the state that each enters.
        R0: its spectral radius.
        group_R0 (`group`): the radius of each set of those states that all infect one another. R0 is the largest.
        transmission, transition (`row`, `column`): F and V, on all the infected states.
        disease_free (`state`): the state at which they are taken.
    """
    options, inputs = read_options(solver), read_inputs(model, parameters)
    if is_traced(inputs.changes):
        raise InputError("JAX cannot trace hj.next_generation; use hj.r0 under jit, vmap and grad")
    require_dense(model, "hj.next_generation", "hj.r0 needs no matrices, and takes larger models")
    reproduction_number.require_structure(model, options)
    model = autonomous(model, options)
    inputs = dataclasses.replace(inputs, model=model)
    infected, everyone, size = compartments(model)[0], StateVector.of(model), inputs.size or 1
    require_memory(48.0 * size * infected.size**2, f"the matrices of {size:,} samples", "use fewer samples, or hj.r0")
    scalars = generation_structure(model).short

    def compute(changes: States) -> States:
        found = linearise(model, bind(model, changes), scalars, rest=changes.get(REST))
        matrices = dict(matrix=found.generation, transmission=found.transmission, transition=found.transition)
        arrays = {name: dense(matrix) for name, matrix in matrices.items()}
        return arrays | dict(R0=found.r0, fault=found.fault, disease_free=everyone.join(found.disease_free))

    runs = run_batch(inputs, "next generation", compute, options, scalars)
    reproduction_number.report_faults(inputs, runs.values, options)
    del runs.values["fault"]
    values, sound = runs.values, runs.status == 0
    matrices = values["matrix"][sound]
    links = (matrices > _ROUND_OFF * values["R0"][sound, None, None]).any(axis=0)
    groups = irreducible_blocks(links, range(len(links)))
    values["group_R0"] = np.empty((size, len(groups)))
    for index, group in enumerate(groups):
        values["group_R0"][sound, index] = np.abs(np.linalg.eigvals(matrices[:, group][:, :, group])).max(axis=1)
    for array in values.values():
        array[~sound] = np.nan

    labels = infected.labels(model)
    entering = [labels[index] for index in generation_structure(model).receiving]
    coordinates = dict(
        infectee=entering,
        infector=entering,
        group=[" + ".join(entering[index] for index in group) for group in groups],
        row=labels,
        column=labels,
        state=everyone.labels(model),
    )
    dims = dict(
        matrix=("infectee", "infector"),
        R0=(),
        group_R0=("group",),
        transmission=("row", "column"),
        transition=("row", "column"),
        disease_free=("state",),
        status=(),
    )
    values["status"] = runs.status
    result = xr.Dataset(
        {name: (("sample", *axes), values[name]) for name, axes in dims.items()},
        coordinates,
        dict(model=model.name, **attributes(options, runs)),
    )
    if model.time_unit:
        result["transmission"].attrs["units"] = result["transition"].attrs["units"] = f"per {model.time_unit}"
    return result if inputs.size else result.isel(sample=0)
