"""Puts a study's files into the output folder without harm to what is there."""

import contextlib
import hashlib
import itertools
import json
import os
import re
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path

from hivjax.errors import InputError

REPORT, RESULTS, FIGURES, TABLES = "report.html", "results.json", "figures", "tables"
MANIFEST = ".hivjax-files.json"  # the digest of each file that the last study wrote, so that only those are replaced

_OWN_NAME = re.compile(rf"{re.escape(REPORT)}|{re.escape(RESULTS)}|({FIGURES}|{TABLES})/[\w-]+\.\w+")


def check_folder(out: Path) -> None:
    """Refuse, before any work, a folder that results could not be written to."""
    for folder in (out, out / FIGURES, out / TABLES):
        existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(path))
        if not existing.is_dir():
            raise InputError(f"--out: {existing} is a file where a folder is needed; choose another folder")
        if not os.access(existing, os.W_OK | os.X_OK):
            raise InputError(f"--out: there is no permission to write in {existing}; choose another folder")


def write_folder(out: Path, files: Mapping[str, bytes]) -> list[Path]:
    """Replace the last study's files with `files`: all of them or, after an error or Ctrl-C, none.

    A file in the way that hivjax did not write, or that was edited since, is renamed. Returns the new names of those.
    """
    out.mkdir(parents=True, exist_ok=True)
    ours = _unchanged_files(out)
    manifest = json.dumps({name: digest(content) for name, content in files.items()}, indent=1).encode()
    # The two files that people open go last, so that they never point at a figure that is not there yet.
    contents = dict(sorted(files.items(), key=lambda item: item[0] in (REPORT, RESULTS))) | {MANIFEST: manifest}
    with tempfile.TemporaryDirectory(prefix=".hivjax-", dir=out) as name:
        swap = _Swap(Path(name))
        staged = {out / name: swap.stage(content) for name, content in contents.items()}
        set_aside = []
        try:
            for target, source in staged.items():
                target.parent.mkdir(exist_ok=True)
                if os.path.lexists(target) and target not in ours and not _holds(target, digest(source.read_bytes())):
                    kept = (target.with_stem(f"{target.stem}.kept-{number}") for number in itertools.count(1))
                    set_aside.append(next(path for path in kept if not os.path.lexists(path)))
                    swap.move(target, set_aside[-1])
                swap.replace(source, target)
            for stale in ours - set(staged):
                swap.move(stale, next(swap.spare_names))
        except BaseException:
            swap.undo()
            raise
    return set_aside


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


class _Swap:
    """Renames that can be taken back. Each is noted before it is made, since Ctrl-C may come between the two."""

    def __init__(self, scratch: Path) -> None:
        self.spare_names = (scratch / str(number) for number in itertools.count())
        self._way_back: list[tuple[Path, Path]] = []

    def stage(self, content: bytes) -> Path:
        with open(path := next(self.spare_names), "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        return path

    def move(self, source: Path, target: Path) -> None:
        self._way_back.append((target, source))
        os.replace(source, target)

    def replace(self, source: Path, target: Path) -> None:
        """One rename, so that even a kill leaves a whole file at `target`."""
        if target.exists():
            self._way_back.append((Path(shutil.copy2(target, next(self.spare_names))), target))
            os.replace(source, target)
        else:
            self.move(source, target)

    def undo(self) -> None:
        for source, target in reversed(self._way_back):
            with contextlib.suppress(FileNotFoundError):
                os.replace(source, target)


def _unchanged_files(out: Path) -> set[Path]:
    try:
        listed = dict(json.loads((out / MANIFEST).read_bytes()))
    except (OSError, ValueError, TypeError):
        listed = {}
    own = {out / name for name, known in listed.items() if _OWN_NAME.fullmatch(str(name)) and _holds(out / name, known)}
    return own | {out / MANIFEST}


def _holds(path: Path, known: str) -> bool:
    return path.is_file() and digest(path.read_bytes()) == known
