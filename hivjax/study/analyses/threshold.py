"""[threshold]: the value of a parameter at which R0 = 1, and its spread over [vary]."""

from typing import Annotated, Any

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field

from hivjax.engine.result_attributes import attributes, unit_attributes
from hivjax.errors import InputError
from hivjax.model.inputs import Inputs, current_values, override, read_inputs
from hivjax.reproduction import reproduction_number
from hivjax.reproduction.thresholds import (
    Thresholds,
    count_misses,
    describe_miss,
    describe_negative,
    find_thresholds,
    read_search,
)
from hivjax.sampling.domain import Domain
from hivjax.sampling.hypercube import Hypercube
from hivjax.study.analyses._reproduction import r0_section
from hivjax.study.report.citations import LATIN_HYPERCUBE
from hivjax.study.report.section import Section
from hivjax.study.schema import Count, Names, Pair, Probability, Sampled, SolverKeys, key
from hivjax.study.study import Study, solver_options
from hivjax.study.wording import interval, number, percent


class Schema(SolverKeys, Sampled):
    name: Annotated[Names, Field(max_length=50)]
    bounds: Pair | None = None
    n: Annotated[Count, Field(le=1_000_000)] | None = None  # 10,000 if the study has a [vary] table
    confidence: Probability = 0.95


def check(study: Study, table: Schema) -> None:
    options = solver_options(table)
    read_inputs(study.model, study.parameters_for(table))
    if table.bounds is not None and len(table.name) > 1:
        raise InputError("bounds: they apply to one parameter; write a [[threshold]] table for each")
    for name in table.name:
        with key("name"):
            read_search(study.model, name, None, options)
        with key("bounds"):
            read_search(study.model, name, table.bounds, options)
    _hypercube(study, table)


def run(study: Study, table: Schema) -> Section:
    from hivjax.plots import reproduction as plots

    model, options, cube = study.model, solver_options(table), _hypercube(study, table)
    stated = read_inputs(model, study.parameters_for(table))
    samples = cube and read_inputs(model, override(stated.changes, cube.rows()), constrained=False)
    rows: dict[str, dict[str, Any]] = {}
    settings = attributes(
        options, reproduction_number.values(stated, options), study.arguments(table)["seed"] if cube else None
    )
    section = r0_section("Thresholds at which R0 = 1", xr.Dataset(attrs=settings))
    where = f" at {samples.size:,} points of a Latin hypercube (McKay et al. 1979)" if samples else ""
    section.methods += f" We found each threshold{where} by scanning for and refining the crossings of R0 = 1."
    for given in dict.fromkeys(table.name):
        name, ends = read_search(model, given, table.bounds, options)
        found = find_thresholds(stated, name, ends, options)
        rows[name], finding = _at_stated_values(stated, name, found)
        several, doubt = found.crossings[0] > 1, describe_negative(stated, name, found, table.bounds)
        if samples:
            found = find_thresholds(samples, name, ends, options)
            spread, sentence = _over_samples(found, table.confidence)
            rows[name] |= spread
            finding, several = f"{finding} {sentence}", several or (found.crossings > 1).any()
            doubt = describe_negative(samples, name, found, table.bounds) or doubt
        section.findings.append(finding)
        if doubt:
            section.warnings.append(doubt)
        if several:
            section.warnings.append(
                f"R0 can be 1 at more than one value of {name}. The one nearest its own value is given; "
                "choose another with bounds = [low, high]."
            )
        figure = plots.draw_threshold(samples or stated, name, ends, found.nearest, options, table.confidence)
        over = ", over up to 1,000 of the samples. The bar is the interval of the threshold"
        section.add_figure(name, figure, f"R0 against {name}{over if samples else ''}.")
    caption = "The value of each parameter at which R0 = 1."
    if samples:
        section.citations.append(LATIN_HYPERCUBE)
        caption += f" Low and high bound the central {percent(table.confidence)} of the samples that have a threshold."
    section.results = dict(thresholds=rows)
    frame = pd.DataFrame.from_dict(rows, orient="index")
    section.add_table("threshold", frame.rename_axis("parameter"), caption)
    return section


def _hypercube(study: Study, table: Schema) -> Hypercube | None:
    if study.space is None and table.n is None:
        return None
    domain = Domain(study.require_space(), study.model, study.parameters_for(table))
    return Hypercube(domain, table.n or 10_000, study.arguments(table)["seed"])


def _at_stated_values(inputs: Inputs, name: str, found: Thresholds) -> tuple[dict[str, Any], str]:
    own, value = float(current_values(inputs, [name])[0, 0]), float(found.nearest[0])
    amount = f"{number(value)} {unit_attributes(inputs.model, name).get('units', '')}".strip()
    finding = f"R0 is 1 when {name} is {amount}, against its stated value of {number(own)}."
    if np.isnan(value):
        finding = f"No allowed value of {name} gives R0 = 1: {describe_miss(found.least[0], found.most[0])}."
    return dict(stated_value=own, threshold=value), finding


def _over_samples(found: Thresholds, confidence: float) -> tuple[dict[str, Any], str]:
    values, size = found.nearest[~np.isnan(found.nearest)], len(found.nearest)
    levels = [(1 - confidence) / 2, 0.5, (1 + confidence) / 2]
    low, median, high = np.quantile(values, levels) if values.size else np.full(3, np.nan)
    spread = f"the median threshold is {number(median)}, and {percent(confidence)} lie from {interval(low, high)}."
    if values.size == size:
        sentence = f"Over {size:,} samples {spread}"
    else:
        sentence = f"Of {size:,} samples, {count_misses(found)}, which have no threshold"
        sentence += f"; in the rest {spread}" if values.size else "."
    return dict(median=median, low=low, high=high, samples_without=size - values.size), sentence
