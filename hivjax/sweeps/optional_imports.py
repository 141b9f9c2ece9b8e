"""Imports the libraries that only stores and clusters need."""

import importlib
from typing import Any

from hivjax.errors import InputError

_PURPOSES = dict(store="a stored sweep", cluster="a cluster")


def import_extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"{_PURPOSES[extra]} needs {module}; install it with pip install 'hivjax[{extra}]'") from error
