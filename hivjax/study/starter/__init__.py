"""`hivjax new`: copies the starter study and model that lie beside this file."""

import os
from importlib import resources
from pathlib import Path

from hivjax.errors import InputError

_FILES = ("study.toml", "model.py")


def write_starter(folder: Path) -> list[Path]:
    """Write both files, or neither if one exists."""
    paths = [folder / name for name in _FILES]
    for path in paths:
        if os.path.lexists(path):
            raise InputError(f"{path} exists already; name another folder, as in `hivjax new my_study`")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path in paths:
            with open(path, "xb") as file:
                file.write((resources.files(__name__) / path.name).read_bytes())
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {str(error.strerror).lower()}; name another folder") from None
    return paths
