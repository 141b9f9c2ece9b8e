"""What a reader needs to repeat a study: its inputs, and the software that ran it."""

import platform
import sys
from typing import Any

from hivjax.model.inputs import bind, initial_state
from hivjax.study.report.section import Section
from hivjax.study.study import Study

_LIBRARIES = ("hivjax", "jax", "llvmlite", "diffrax", "numpy", "scipy", "xarray", "numpyro")
_SPACE = ("parameters", "correlations", "constraints", "groups")
_ENGINE = ("backend", "solver", "rtol", "atol", "max_steps", "dtype", "seed", "fallback")


def describe(study: Study) -> dict[str, Any]:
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


def engine(section: Section) -> dict[str, Any]:
    """The back end, method and tolerances that an analysis's result records, if it does."""
    attributes = getattr(section.result, "attrs", {})
    return {name: attributes[name] for name in _ENGINE if name in attributes}
