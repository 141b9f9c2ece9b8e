"""What the tables on equilibria and stability share."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.dynamics.equilibria import equilibria, read_single
from hivjax.dynamics.region import read_region
from hivjax.dynamics.roots.vector_field import VectorField
from hivjax.engine.options import Options
from hivjax.errors import InputError
from hivjax.model.elements import element_names
from hivjax.model.inputs import bind
from hivjax.runs.result_elements import elements
from hivjax.study.schema import Pair, Seeded, key
from hivjax.study.study import Keywords, Study, solver_options

Bounds = dict[str, Pair | float]


class InRegion(Seeded):
    region: Bounds
    where: str | None = None


def check_region(study: Study, table: Any, partial: bool = True) -> None:
    """The table's `region` and `where`. A `partial` region may leave states at their starting values."""
    inputs = read_single(study.model, study.parameters_for(table), "this analysis", solver_options(table))
    if table.region is not None:
        others = VectorField.of(inputs, Options()).start()[0] if partial else None
        read_region(study.model, table.region, None, bind(study.model, inputs.fixed), others)
    region_arguments(study, table)


def region_arguments(study: Study, table: Any, *without: str) -> Keywords:
    """The table's keywords, with `where` loaded from its file."""
    with key("where"):
        return study.arguments(table, *without) | (dict(where=study.function(table.where)) if table.where else {})


def end_of(study: Study, table: Any, spans: float) -> float:
    """The table's own `end`, or else `spans` times the slowest time scale of any equilibrium."""
    if table.end:
        return table.end
    found = equilibria(study.model, study.parameters_for(table), at=table.at)
    rates = np.abs(found["growth_rate"].values)
    if not (rates := rates[rates > 1e-10 * np.abs(found["eigenvalues"]).max().item()]).size:
        raise InputError("no equilibrium has a time scale to go by; give `end`, the length of each run")
    return float(f"{spans / rates.min():.2g}")


def as_frame(result: xr.Dataset, dim: str) -> pd.DataFrame:
    """One row for each place along `dim`, and one column for each real scalar or element of an array."""
    columns: dict[str, np.ndarray] = {}
    for name in (*result.coords, *result.data_vars):
        if (variable := result[name]).dims[:1] == (dim,) and variable.dtype.kind != "c" and "time" not in variable.dims:
            columns |= {label: item.values for label, item in elements(variable, dim)}
    return pd.DataFrame(columns)


def worst_point(study: Study, result: xr.Dataset) -> pd.DataFrame:
    names = [label for name in study.model.states for label in element_names(study.model, name)]
    return pd.DataFrame(
        dict(state=names, value=np.concatenate([result[name].values.ravel() for name in study.model.states]))
    )
