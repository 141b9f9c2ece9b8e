"""Reads a study file and checks all of it before any work."""

import contextlib
import inspect
import math
import os
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from hivjax import models
from hivjax.errors import InputError, listing, unknown_name, warn
from hivjax.model.inputs import read_inputs
from hivjax.model.model import Model, is_calendar_year
from hivjax.model.values import START_TIME
from hivjax.runs.request import read_times
from hivjax.study import analyses, document
from hivjax.study.files import Files, blame, is_reference
from hivjax.study.schedules import scheduled_model, warn_of_dates_outside
from hivjax.study.schema import Analysis, ByParameter, Keys, Whole, key, validate
from hivjax.study.study import Study, collect_warnings, single_values, solver_options
from hivjax.text import read_text

FORMAT_VERSION = 1
MAX_TIMES = 100_000
MAX_ANALYSES = 100

_SHARED_TABLES = ("model", "time", "vary")
_DEFAULT_STEPS = 100


class _Head(Keys):
    format_version: Whole = FORMAT_VERSION
    title: Annotated[str, Field(max_length=500)] = ""
    description: str = ""
    seed: Whole = 0


class _ModelTable(Keys):
    name: str | None = None
    file: str | None = None
    options: dict[str, object] = Field(default_factory=dict)
    schedule: dict[str, object] = Field(default_factory=dict)
    set: ByParameter[object] = Field(default_factory=dict)


class _TimeTable(Keys):
    start: float | None = None
    end: float | None = None
    step: Annotated[float, Field(gt=0)] | None = None
    values: list[float] | None = None


def read_study(path: str | os.PathLike[str]) -> Study:
    """The study in a TOML file. This runs the Python files that it names, and no analysis."""
    path, warnings = Path(path), list[str]()
    files = Files(path.parent)
    with collect_warnings(warnings):
        text = read_text(path, document.MAX_BYTES)
        try:
            study = _read(path, text, files)
        except InputError as error:  # a file that was read in the wrong code page may be the cause
            raise InputError("\n".join([f"{path}: {error}", *warnings])) from error.__cause__
    study.warnings += warnings
    return study


@contextlib.contextmanager
def in_table(name: str, files: Files) -> Iterator[None]:
    """Name the table in any error about it, and the line if the study's own code raised it."""
    try:
        yield
    except Exception as error:
        message = str(error) if isinstance(error, InputError) else blame(error, files.modules)
        if message is None:
            raise
        raise InputError(f"[{name}] {message}") from error


def _read(path: Path, text: str, files: Files) -> Study:
    content = document.parse(text)
    _refuse_late_head(content)
    head = validate(_Head, {name: content[name] for name in _Head.model_fields if name in content})
    if head.format_version != FORMAT_VERSION:
        raise InputError(
            f"format_version is {head.format_version}, and this hivjax reads {FORMAT_VERSION}; upgrade hivjax"
        )
    # Whatever needs no model is checked first, since building one takes a moment.
    with in_table("time", files):
        clock = validate(_TimeTable, content.get("time", {}))
        times, start = (_read_times(clock), {START_TIME: clock.start or 0.0}) if "time" in content else (None, {})
    tables = _read_analyses(content, files)
    if "model" not in content:
        raise InputError('there is no [model] table; add one with name = "three_stage" or file = "model.py:model"')
    with in_table("model", files):
        chosen = validate(_ModelTable, content["model"])
        model = _read_model(chosen, files)
        with key("schedule"):
            model = scheduled_model(model, chosen.schedule)
        with key("set"):
            parameters = single_values(model, start | chosen.set)
            if "vary" not in content:
                read_inputs(model, parameters)
    title = head.title.strip() or f"A study of {model.name}"
    study = Study(path, text, title, head.description, head.seed, model, parameters, times, None, files, tables)
    study.options, study.schedule = chosen.options, chosen.schedule
    if "vary" in content:
        with in_table("vary", files):
            study.space = study.read_space(content["vary"])
    _warn_of_missing_start(study, clock)
    if chosen.schedule and times is not None:
        warn_of_dates_outside(study, times[-1])
    if not tables:
        raise InputError(f"there is nothing to run; add a table such as [sweep], from {', '.join(analyses.names())}")
    for name, (kind, table) in tables.items():
        with in_table(name, files):
            with key("parameters"):
                study.parameters_for(table)
            analyses.load(kind).check(study, table)
        if both := study.overridden(table):
            warn(f"[{name}] sets {listing(both)} in its parameters, but the draws from [vary] take precedence.")
    return study


def _refuse_late_head(content: dict[str, object]) -> None:
    """TOML puts a key that follows a table's heading into that table. In [vary] it could be a parameter's name."""
    checked = ("model", "time", *analyses.names())
    for name, table in content.items():
        if name in checked and isinstance(table, dict):
            for late in _Head.model_fields:
                if late in table and (late != "seed" or name in _SHARED_TABLES):
                    raise InputError(f"[{name}] {late}: this key belongs to the study; move it above the first table")


def _warn_of_missing_start(study: Study, table: _TimeTable) -> None:
    """Calendar years without a start would give, with no sign of it, the state after two thousand years."""
    first = table.values[0] if table.values else table.end or 0
    unstated = table.start is None and not study.parameters.get(START_TIME) and START_TIME not in (study.space or ())
    if unstated and is_calendar_year(study.model, first):
        warn(f"[time] has no start, so runs start at 0. If {first:g} is a calendar year, give a start.")


def _read_analyses(content: dict[str, object], files: Files) -> dict[str, tuple[str, Analysis]]:
    kinds, shared = analyses.names(), [*_Head.model_fields, *_SHARED_TABLES]
    tables: dict[str, tuple[str, Analysis]] = {}
    for kind, given in content.items():
        if kind in shared:
            continue
        if kind.lower() == "r0":
            raise InputError(f"no table {kind!r}; [next_generation] gives R0, and [sweep] its uncertainty")
        if kind not in kinds:
            raise InputError(unknown_name("table" if isinstance(given, dict | list) else "key", kind, kinds + shared))
        repeats = given if isinstance(given, list) else [given]
        if len(tables) + len(repeats) > MAX_ANALYSES:
            raise InputError(f"[{kind}] a study may hold at most {MAX_ANALYSES} analyses; split it")
        for count, keys in enumerate(repeats, 1):
            name = kind if count == 1 else f"{kind}_{count}"
            with in_table(name, files):
                table = validate(analyses.load(kind).Schema, keys)
                solver_options(table)
            tables[name] = kind, table
    return tables


def _read_model(table: _ModelTable, files: Files) -> Model:
    if table.name is not None and table.file is None:
        if table.name not in models.names():
            hint = "; a model of your own goes under file" if ".py" in table.name else ""
            raise InputError(f"name: {unknown_name('built-in model', table.name, models.names())}{hint}")
        with key("options"):
            options = {
                name: files.load(value) if isinstance(value, str) and is_reference(value) else value
                for name, value in table.options.items()
            }
            return models.get(table.name, **options)
    if table.file is None or table.name is not None:
        raise InputError('give either name = "three_stage" for a built-in model or file = "model.py:model"')
    with key("file"):
        found = files.load(table.file + ":model" * table.file.lower().endswith(".py"))
    if table.options and isinstance(found, Model):
        raise InputError("options: only a built-in model or a function that makes a model takes them; use set")
    if callable(found):
        try:
            inspect.signature(found).bind(**table.options)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"file: {table.file!r} cannot be called with these options ({error}); "
                "name a hivjax Model, or a function of the options that returns one"
            ) from None
        found = found(**table.options)
    if not isinstance(found, Model):
        raise InputError(f"file: {table.file!r} gives a {type(found).__name__}; name a hivjax Model")
    return found


def _read_times(table: _TimeTable) -> np.ndarray:
    start = table.start or 0.0
    if table.values is not None:
        if table.end is not None or table.step is not None:
            raise InputError("give either values or an end and a step, not both")
        with key("values"):
            times = read_times(table.values)
        if times[0] < start:
            raise InputError(f"values: {times[0]:g} is before the start, {start:g}; set an earlier start")
        return times
    if table.end is None:
        raise InputError("the key 'end' is missing; add it")
    span = table.end - start
    if not 0 < span < math.inf:
        raise InputError(f"end: {table.end:g} must be after the start, {start:g}")
    step = table.step or span / _DEFAULT_STEPS
    if not step or span / step > MAX_TIMES:
        raise InputError(f"step: {step:g} gives more than the limit of {MAX_TIMES:,} steps; take a longer one")
    # Decimal steps keep 0.3 from becoming 0.30000000000000004. The last step is shorter if it must be.
    first, stride = Decimal(repr(start)), Decimal(repr(step))
    count = max(math.ceil(span / step - 1e-6), 1)
    with key("step"):
        return read_times([*(float(first + index * stride) for index in range(count)), table.end])
