"""Makes every file of a study's results, in memory."""

import platform
import re
import sys
from collections.abc import Mapping

from hivjax.model.inputs import bind, initial_state
from hivjax.study.folder import FIGURES, REPORT, RESULTS, TABLES
from hivjax.study.report.formats import as_csv, as_json, as_svg
from hivjax.study.report.page import Saved, render
from hivjax.study.report.section import Section
from hivjax.study.study import Study

RESULTS_VERSION = 1

_LONGEST_STEM = 80
_LIBRARIES = ("hivjax", "jax", "llvmlite", "diffrax", "numpy", "scipy", "xarray", "numpyro")
_SPACE = ("parameters", "correlations", "constraints", "groups")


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
    facts = _describe_study(study)
    analyses = {name: _analysis(study, name, section, saved[name]) for name, section in sections.items()}
    files[RESULTS] = as_json(dict(format_version=RESULTS_VERSION, **facts, analyses=analyses))
    files[REPORT] = render(study, sections, facts, saved, files).encode(errors="replace")
    return files


def _describe_study(study: Study) -> dict[str, object]:
    """The part of results.json that no analysis owns. It holds no date, so that equal studies give equal files."""
    model, values = study.model, bind(study.model, study.parameters)
    space = None if study.space is None else study.space.describe()
    versions = {name: getattr(sys.modules.get(name), "__version__", None) for name in _LIBRARIES}
    return dict(
        title=study.title,
        seed=study.seed,
        warnings=study.warnings,
        model=dict(
            name=model.name,
            source=model.source,
            time_unit=model.time_unit,
            options=study.options,
            schedule=study.schedule,
            parameters={name: values[name] for name in model.parameters},
            initial=initial_state(model, values),
            start=study.start,
        ),
        times=study.times,
        vary=None if space is None else {name: space[name] for name in _SPACE},
        software={name: version for name, version in versions.items() if version}
        | dict(python=platform.python_version(), platform=f"{platform.system()} {platform.machine()}"),
        study=dict(file=study.path.name, text=study.text, sha256=study.files.digests),
    )


def _analysis(study: Study, name: str, section: Section, saved: Saved) -> dict[str, object]:
    kind, table = study.tables.get(name, (None, None))
    return dict(
        table=kind,
        title=section.title,
        settings=table.model_dump(exclude_none=True, by_alias=True) if table else {},
        engine=section.engine,
        findings=section.findings,
        warnings=section.warnings,
        methods=section.methods,
        results=section.results,
        **saved._asdict(),
    )
