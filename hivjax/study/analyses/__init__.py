"""One module for each table of a study file, named after it and imported only when a study uses it.

A module defines:

- `Schema`, the table's schema, built on those of `hivjax.study.schema`;
- `check(study, table)`, which raises InputError for whatever can be found wrong quickly. All tables are checked
  before any runs;
- `run(study, table)`, which returns a `Section`.
"""

import importlib
import pkgutil
from types import ModuleType


def names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(__path__) if not module.name.startswith("_")]


def load(name: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{name}")
