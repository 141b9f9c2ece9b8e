"""The files that a study names: data, and Python files that it runs."""

import hashlib
import sys
import traceback
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

from hivjax.errors import InputError, unknown_name
from hivjax.text import read_bytes, read_text

MAX_PYTHON_BYTES = 10_000_000

_MOST_BYTES_DIGESTED = 100_000_000  # more than any reader accepts, and each states its own limit


class Files:
    """Finds files from the study's folder, runs each Python file once, and remembers what was used."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.digests: dict[str, str] = {}  # SHA-256 by name, taken when a file is first used
        self.modules: dict[Path, ModuleType] = {}
        self._neighbours: list[ModuleType] = []  # what those import from their own folders

    def locate(self, name: str) -> Path:
        """Where `name` is or would be. A study written on Windows may use backslashes."""
        if not name.strip() or "\0" in name:
            raise InputError(f"{name!r} is not a file name")
        try:
            return (self.folder / Path(name.replace("\\", "/")).expanduser()).absolute()
        except RuntimeError:
            raise InputError(f"cannot find the home folder in {name!r}; give a full path") from None

    def find(self, name: str) -> Path:
        """The path of a file that must exist."""
        path = self.locate(name)
        try:
            found, beside = path.is_file(), [item.name for item in path.parent.glob("*" + path.suffix[:20])]
        except (OSError, ValueError):
            found, beside = False, []
        if not found:
            hint = unknown_name("file", path.name, beside, str(path.parent)) if beside else f"no file {str(path)!r}"
            raise InputError(f"{hint} (paths start at the study file's folder)")
        if name not in self.digests and path.stat().st_size <= _MOST_BYTES_DIGESTED:
            self.digests[name] = hashlib.sha256(read_bytes(path, _MOST_BYTES_DIGESTED)).hexdigest()
        return path

    def load(self, reference: str) -> object:
        """The object that "file.py:name" names."""
        file, _, name = (part.strip() for part in reference.rpartition(":"))
        if not file.lower().endswith(".py") or not name.isidentifier():
            raise InputError(f'expected a Python file and a name in it, such as "model.py:model", not {reference!r}')
        path = self.find(file)
        if path not in self.modules:
            before = set(sys.modules)
            self.modules[path] = _execute(path)
            for imported in sorted(set(sys.modules) - before):
                if getattr(sys.modules[imported], "__file__", None) == str(path.with_name(f"{imported}.py")):
                    self._neighbours.append(sys.modules[imported])
                    self.find(f"{file.removesuffix(path.name)}{imported}.py")
        defined = vars(self.modules[path])
        if name not in defined:
            raise InputError(unknown_name("name", name, [key for key in defined if not key.startswith("_")], file))
        return defined[name]

    def send_by_value(self) -> None:
        """Have Dask send the neighbouring modules whole, since a worker could not import them."""
        import cloudpickle

        for module in self._neighbours:
            cloudpickle.register_pickle_by_value(module)


def is_reference(text: str) -> bool:
    """Whether `text` is meant as "file.py:name"."""
    return ".py:" in text.lower()


def _execute(path: Path) -> ModuleType:
    source = read_text(path, MAX_PYTHON_BYTES)
    module = ModuleType(f"hivjax_study_{path.stem}")
    module.__file__ = str(path)
    # Dataclasses look their module up as they are defined. It leaves again so that Dask sends its functions whole.
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(path.parent))
    try:
        exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(blame(error, [path]) or f"{path.name}: {error}") from error
    finally:
        sys.modules.pop(module.__name__, None)
        sys.path.remove(str(path.parent))
    return module


def blame(error: BaseException, paths: Iterable[Path]) -> str | None:
    """`error` with its line in one of these Python files, if it passed through one."""
    names = set(map(str, paths))
    places = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
    text = str(error).strip().partition("\n")[0]
    if isinstance(error, SyntaxError):
        places, text = [*places, (error.filename or "", error.lineno)], error.msg
    if not (places := [place for place in places if place[0] in names]):
        return None
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return f"{Path(places[-1][0]).name}, line {places[-1][1]}: {kind}{text}"
