"""The report: one HTML page that needs no other file and runs no script."""

import base64
import datetime
import itertools
import re
import shlex
from collections.abc import Mapping
from importlib import resources
from typing import Any, NamedTuple

import jinja2

from hivjax.engine.result_attributes import unit_attributes
from hivjax.errors import listing
from hivjax.model.elements import value_of
from hivjax.model.values import INITIAL, START_TIME, split_element
from hivjax.study.report import methods, printed_tables
from hivjax.study.report.section import Section
from hivjax.study.study import Study
from hivjax.study.wording import exact, interval, moment, number


class Saved(NamedTuple):
    """The paths of a section's figures and tables."""

    figures: list[str]
    tables: list[str]


def render(
    study: Study,
    sections: Mapping[str, Section],
    facts: Mapping[str, Any],
    saved: Mapping[str, Saved],
    files: Mapping[str, bytes],
) -> str:
    folder = resources.files(__package__)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    today = datetime.date.today()
    return environment.from_string((folder / "report.html").read_text("utf-8")).render(
        css=(folder / "report.css").read_text("utf-8"),
        study=study,
        date=f"{today.day} {today:%B %Y}",
        introduction=[text for text in re.split(r"\n\s*\n", study.description) if text.strip()],
        sections=[_section(name, section, saved[name], files) for name, section in sections.items()],
        methods=methods.paragraphs(study, sections),
        references=methods.references(study, sections),
        setting=_setting(study),
        inputs=_inputs(study, facts["model"]),
        command=shlex.join(["hivjax", "run", study.path.name, "--out", "results"]),
        engines=_engines(sections),
        facts=facts,
        longest_word=printed_tables.LONGEST_WORD,
        figure_numbers=itertools.count(1).__next__,
        table_numbers=itertools.count(1).__next__,
    )


def _section(name: str, section: Section, saved: Saved, files: Mapping[str, bytes]) -> dict[str, object]:
    tables = list(zip(section.tables, saved.tables, strict=True))
    return dict(
        name=name,
        content=section,
        # As images, the figures cannot clash over their ids or run anything.
        figures=[
            dict(caption=item.caption, path=path, data=base64.b64encode(files[path]).decode())
            for item, path in zip(section.figures, saved.figures, strict=True)
        ],
        tables=[printed_tables.of_frame(item.frame, item.caption, path) for item, path in tables if item.shown],
        unshown=[dict(caption=item.caption, path=path) for item, path in tables if not item.shown],
    )


def _setting(study: Study) -> list[str]:
    """Sentences on the model, the times, and what the table of parameters cannot show of the space."""
    model, times, space = study.model, study.times, study.space
    sentences = [model.description, f"The model's states are {listing(model.states, 20)}."]
    if times is not None:
        first, last = (moment(time, model.time_unit) for time in (times[0], times[-1]))
        span = f"{len(times):,} times from {first} to {last}" if len(times) > 1 else first
        sentences.append(f"Unless an analysis has times of its own, outputs are reported at {span}.")
    if (start := study.start) is not None and START_TIME not in (space or ()):
        sentences.append(f"Runs start at {moment(start, model.time_unit)}.")
    if space is None:
        return sentences
    if pairs := [f"{exact(value)} between {a} and {b}" for (a, b), value in space.correlations.items()]:
        sentences.append(f"The rank correlation is {listing(pairs, 20)}.")
    if labels := [*space.constraints, *model.constraints]:
        sentences.append(f"Draws are kept within these constraints: {'; '.join(labels)}.")
    groups = [f"{label} ({', '.join(names)})" for label, names in space.groups.items() if names != (label,)]
    if groups:
        sentences.append(f"The parameters are grouped as {listing(groups, 20)}.")
    if fixed := [name for name in model.parameters if not any(split_element(key)[0] == name for key in space)]:
        sentences.append(f"These do not vary: {listing(fixed, 20)}.")
    return sentences


def _inputs(study: Study, recorded: Mapping[str, Any]) -> printed_tables.Grid:
    """The parameters, then the starting values, each followed by those of its elements that are set or vary."""
    model, varied = study.model, {name: _distribution(item) for name, item in (study.space or {}).items()}
    values = recorded["parameters"] | {INITIAL + name: value for name, value in recorded["initial"].items()}
    changed = {name: value for name, value in study.parameters.items() if name != START_TIME}
    order = {name: index for index, name in enumerate([*values, START_TIME])}
    rows, meanings = [], []
    for name in sorted(values | changed | varied, key=lambda name: order[split_element(name)[0]]):
        whole = split_element(name)[0]
        value = study.parameters.get(name, value_of(model, values, name) if whole in values else None)
        shown = "" if value is None else exact(value) + " (set)" * (name in changed)
        known = model.definitions.get(whole)
        symbol, meaning = (known.symbol, known.description * (name == whole)) if known else ("", "")
        rows.append([name, symbol, shown, varied.get(name, ""), unit_attributes(model, name).get("units", "")])
        meanings.append(meaning)
    head = ["input", "symbol", "value", "varied as", "unit"]
    fitted = ", before any fit" * any(kind == "calibrate" for kind, _ in study.tables.values())
    return printed_tables.of_text(f"The parameters and starting values of {model.name}{fitted}.", head, rows, meanings)


def _distribution(item: Any) -> str:
    if item.family == "uniform":
        return f"uniform, {' to '.join(exact(end, 6) for end in item.support())}"
    low, median, high = item.ppf([0.025, 0.5, 0.975])
    return f"{item}: median {number(median)}, 95% from {interval(low, high)}"


def _engines(sections: Mapping[str, Section]) -> printed_tables.Grid:
    names = ("backend", "solver", "rtol", "atol", "dtype", "at", "period", "seed")
    engines = {section.title: section.engine for section in sections.values() if section.engine}
    rows = [[title, *(str(engine.get(name, "")) for name in names)] for title, engine in engines.items()]
    notes = [engine.get("fallback", "") for engine in engines.values()]
    return printed_tables.of_text("How each analysis was run.", ["analysis", *names], rows, notes)
