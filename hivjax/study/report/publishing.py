"""Makes every file of a study's results, in memory."""

import re
from collections.abc import Mapping
from typing import Any

from hivjax.study.folder import FIGURES, REPORT, RESULTS, TABLES
from hivjax.study.report import record
from hivjax.study.report.formats import as_csv, as_json, as_svg
from hivjax.study.report.page import Saved, render
from hivjax.study.report.section import Section
from hivjax.study.study import Study

RESULTS_VERSION = 1

_LONGEST_STEM = 80


def publish(study: Study, sections: Mapping[str, Section]) -> dict[str, bytes]:
    """The content of each file by its path within the output folder."""
    files: dict[str, bytes] = {}

    def add(folder: str, name: str, suffix: str, content: bytes) -> str:
        # Names come from users, and some file systems ignore case.
        stem, count = re.sub(r"[^a-z0-9_]+", "-", name.lower())[:_LONGEST_STEM].strip("-"), 1
        while (path := f"{folder}/{stem}{f'-{count}' * (count > 1)}.{suffix}") in files:
            count += 1
        files[path] = content
        return path

    def stem(section: str, item: str) -> str:
        kind = study.tables[section][0] if section in study.tables else section
        return section if item == kind else f"{section}-{item}"

    saved = {
        name: Saved(
            [add(FIGURES, stem(name, item.name), "svg", as_svg(item.figure)) for item in section.figures],
            [add(TABLES, stem(name, item.name), "csv", as_csv(item.frame)) for item in section.tables],
        )
        for name, section in sections.items()
    }
    facts = record.describe(study)
    analyses = {name: _analysis(study, name, section, saved[name]) for name, section in sections.items()}
    files[RESULTS] = as_json(dict(format_version=RESULTS_VERSION, **facts, analyses=analyses))
    files[REPORT] = render(study, sections, facts, saved, files).encode(errors="replace")
    return files


def _analysis(study: Study, name: str, section: Section, saved: Saved) -> dict[str, Any]:
    kind, table = study.tables.get(name, (None, None))
    return dict(
        table=kind,
        title=section.title,
        settings=table.model_dump(exclude_none=True, by_alias=True) if table else {},
        engine=record.engine(section),
        findings=section.findings,
        warnings=section.warnings,
        methods=section.methods,
        results=section.results,
        **saved._asdict(),
    )
