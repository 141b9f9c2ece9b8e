"""Runs a study's analyses, and saves what they found."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from hivjax.errors import listing
from hivjax.model.inputs import override
from hivjax.sensitivity.ranking import METHODS
from hivjax.study import analyses
from hivjax.study.folder import check_folder, write_folder
from hivjax.study.reading import in_table, read_study
from hivjax.study.report.section import Section
from hivjax.study.schema import key
from hivjax.study.study import Study, collect_warnings
from hivjax.study.wording import exact
from hivjax.sweeps.cluster import connect


class StudyRun(NamedTuple):
    study: Study
    sections: dict[str, Section]
    set_aside: list[Path]  # the new names of a user's files that were in the way


def run_study(
    path: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    announce: Callable[[str], None] | None = None,
) -> StudyRun:
    """Check a study, run it, and write its results into the folder `out`, which stays as it was if anything fails."""
    check_folder(Path(out))
    study = read_study(path)
    with connect(scheduler, workers) as study.client:
        if study.client is not None:
            study.files.send_by_value()
        sections = run_analyses(study, announce)
    from hivjax.study.report.publishing import publish

    return StudyRun(study, sections, write_folder(Path(out), publish(study, sections)))


def run_analyses(study: Study, announce: Callable[[str], None] | None = None) -> dict[str, Section]:
    """The section of each table in the file's order, then the comparison of sensitivity methods, if any."""
    sections: dict[str, Section] = {}

    def add(name: str, step: Callable[..., Section | None], argument: object) -> None:
        caught: list[str] = []
        with key(str(study.path)), in_table(name, study.files), collect_warnings(caught):
            section = step(study, argument)
        if section is not None:
            section.warnings = _news(section.warnings + caught, study.warnings)
            sections[name] = section

    for name, (kind, table) in study.tables.items():
        if announce:
            announce(name)
        add(name, analyses.load(kind).run, table)
        sections[name].title = _title(study, name, sections)
    if sum(kind in METHODS for kind, _ in study.tables.values()) > 1:
        add("sensitivity", analyses.load("_sensitivity").compare_methods, dict(sections))
    return sections


def _title(study: Study, name: str, sections: dict[str, Section]) -> str:
    """A title that tells a table from others of its kind."""
    title, (_, table) = sections[name].title, study.tables[name]
    own, replaced = override({}, table.parameters), study.overridden(table)
    if changes := [f"{item} = {exact(value)}" for item, value in own.items() if item not in replaced]:
        title += f", with {listing(changes, 3)}"
    taken = any(section.title == title for other, section in sections.items() if other != name)
    return f"{title} ({name})" if taken else title


def _news(warnings: list[str], known: list[str]) -> list[str]:
    """Without repeats. Two calls on the same runs may give one warning, the second with more added."""
    texts = [text for text in dict.fromkeys(warnings) if text not in known]
    return [text for text in texts if not any(other != text and other.startswith(text) for other in texts)]
