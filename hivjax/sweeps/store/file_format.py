"""Version 1 of the store: a Zarr 3 group of uncompressed arrays, chunked along `sample`. See docs/large-sweeps.md.

Zarr writes the metadata and reads the store. Chunks are written here, because Zarr neither flushes a file to the disk
nor orders the files of several arrays.
"""

import contextlib
import dataclasses
import json
import math
import os
import uuid
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hivjax.engine.problem import Status
from hivjax.errors import InputError, import_extra
from hivjax.sweeps.tally import Tally
from hivjax.text import read_bytes

FORMAT_VERSION = 1
METADATA = "zarr.json"
LOCK = "status/writer.lock"

_PARTIAL = ".partial"
_MAX_METADATA_BYTES = 50_000_000


@dataclasses.dataclass(frozen=True)
class ChunkFiles:
    """Where a store's chunks are and what they must hold."""

    root: Path
    n: int
    chunk_size: int
    shapes: dict[str, tuple[int, ...]]  # of one run, by array, with "status" last

    @property
    def indices(self) -> range:
        return range(-(-self.n // self.chunk_size))

    def chunk_bytes(self, name: str) -> int:
        return self.chunk_size * math.prod(self.shapes[name]) * _type_of(name).itemsize

    def chunk_path(self, name: str, index: int) -> str:
        return f"{self.root}/{name}/c.{index}{'.0' * len(self.shapes[name])}"

    def receipt_path(self, index: int) -> str:
        return f"{self.root}/status/receipt.{index}"

    def is_finished(self, index: int) -> bool:
        """Whether every file of a chunk is there and whole."""
        return all(_size(self.chunk_path(name, index)) == self.chunk_bytes(name) for name in reversed(self.shapes))

    def is_damaged(self, index: int) -> bool:
        """Whether a file has the wrong length, which no writer leaves behind but a broken copy may."""
        return any(_size(self.chunk_path(name, index)) not in (None, self.chunk_bytes(name)) for name in self.shapes)

    def receipt(self, index: int) -> Tally | None:
        try:
            return Tally().merge(Tally(**json.loads(Path(self.receipt_path(index)).read_bytes())))
        except (OSError, ValueError, TypeError, AttributeError):
            return None

    def commit(self, index: int, arrays: Mapping[str, np.ndarray], tally: Tally) -> None:
        """Write a chunk. Its status appears last, and only after everything else is on the disk."""
        files: dict[str, Any] = {self.receipt_path(index): json.dumps(vars(tally)).encode()}
        files |= {self.chunk_path(name, index): self._padded(name, arrays[name]) for name in self.shapes}
        replace_files(files)

    def discard(self, index: int) -> None:
        for path in (*(self.chunk_path(name, index) for name in reversed(self.shapes)), self.receipt_path(index)):
            Path(path).unlink(missing_ok=True)

    def remove_partial_files(self) -> None:
        for folder in (self.root, *(self.root / name for name in self.shapes)):
            for path in folder.glob(f"*{_PARTIAL}"):
                path.unlink(missing_ok=True)

    def _padded(self, name: str, array: np.ndarray) -> np.ndarray:
        """Zarr's last chunk is as long as the others."""
        if missing := self.chunk_size - len(array):
            array = np.concatenate([array, np.full((missing, *self.shapes[name]), _fill_of(name))])
        return np.ascontiguousarray(array, _type_of(name))


def replace_files(files: Mapping[str, Any]) -> None:
    """Write every file in full under another name, and then rename them in order."""
    suffix = f".{uuid.uuid4().hex}{_PARTIAL}"
    try:
        for path, content in files.items():
            with open(path + suffix, "xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        for path in files:
            os.replace(path + suffix, path)
    except BaseException:
        for path in files:
            with contextlib.suppress(OSError):
                os.unlink(path + suffix)
        raise


def write_metadata(layout: ChunkFiles, variables: Mapping[str, xr.Variable], attributes: dict[str, object]) -> None:
    """Make an empty store in a new folder. `variables` give each array's dims and attributes, and the times."""
    zarr, documents = import_extra("zarr", "store"), dict[str, Any]()
    group = zarr.create_group(documents, zarr_format=3, attributes=dict(format_version=FORMAT_VERSION, **attributes))
    for name, variable in variables.items():
        group.create_array(
            name,
            shape=variable.shape,
            chunks=variable.shape if name == "time" else (layout.chunk_size, *layout.shapes[name]),
            dtype=_type_of(name),
            fill_value=_fill_of(name),
            compressors=None,  # samples and results hardly compress, and trying would cost as much as the runs
            chunk_key_encoding=dict(name="default", separator="."),
            dimension_names=variable.dims,
            attributes=variable.attrs,
        )
        (layout.root / name).mkdir(parents=True)
    with warnings.catch_warnings(action="ignore"):  # that Zarr 3 has yet to standardise it; xarray expects it
        zarr.consolidate_metadata(documents)
    files: dict[str, Any] = {key: document.to_bytes() for key, document in documents.items()} | {LOCK: b""}
    if "time" in variables:
        files["time/c.0"] = np.ascontiguousarray(variables["time"].values, _type_of("time"))
    replace_files({str(layout.root / key): content for key, content in files.items()})


def update_attributes(root: Path, changes: Mapping[str, object]) -> None:
    document = json.loads((root / METADATA).read_bytes())
    document["attributes"] |= changes
    replace_files({str(root / METADATA): json.dumps(document, indent=2).encode()})


def read_metadata(root: Path) -> tuple[ChunkFiles, dict[str, Any]]:
    """A store's layout and attributes. Only JSON is read, and only plain arrays of numbers pass."""
    if not (root / METADATA).is_file():
        raise InputError(f"{root} is not a hivjax store: it {_what_is_at(root)}")
    content = read_bytes(root / METADATA, _MAX_METADATA_BYTES)
    try:
        document = json.loads(content)
        attributes = document.get("attributes", {})
        if not {"format_version", "model_fingerprint"} <= attributes.keys():
            raise InputError(f"{root} is not a hivjax store: it is Zarr from elsewhere, which xarray.open_zarr reads")
        if attributes["format_version"] != FORMAT_VERSION:
            raise InputError(
                f"{root} has store format {attributes['format_version']!r:.20}, and this hivjax reads format "
                f"{FORMAT_VERSION}; upgrade hivjax"
            )
        return _read_layout(root, document), attributes
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, IndexError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{root} is not a sound hivjax store: its {METADATA} was damaged or rewritten ({error!r:.120}); "
            "restore it from a copy, or sweep into a new folder"
        ) from None


def read_times(root: Path) -> np.ndarray:
    path = root / "time" / "c.0"
    return np.fromfile(path, _type_of("time")) if path.is_file() else np.zeros(0)


def _read_layout(root: Path, document: dict[str, Any]) -> ChunkFiles:
    arrays, request = document["consolidated_metadata"]["metadata"], json.loads(document["attributes"]["request"])
    (n,), (chunk_size,) = arrays["status"]["shape"], arrays["status"]["chunk_grid"]["configuration"]["chunk_shape"]
    if not (isinstance(n, int) and isinstance(chunk_size, int) and 0 < chunk_size <= n == request["n"]):
        raise ValueError("its lengths disagree")
    for name, array in arrays.items():
        plain = [codec["name"] for codec in array["codecs"]] == ["bytes"] and not array.get("storage_transformers")
        plain = plain and array["data_type"] == _type_of(name).name and is_folder_name(name)
        whole = name == "time" or (array["shape"][0], array["dimension_names"][0]) == (n, "sample")
        if not (plain and whole):
            raise ValueError(f"{name!r} is not a plain array of numbers")
    names = (*request["inputs"], *request["outputs"], "status")
    return ChunkFiles(root, n, chunk_size, {name: tuple(map(int, arrays[name]["shape"][1:])) for name in names})


def is_folder_name(name: str) -> bool:
    return name not in ("", ".", "..", METADATA) and not {"/", "\\"} & set(name) and len(name.encode()) < 256


def _what_is_at(root: Path) -> str:
    if root.is_dir():
        return f"is a folder with no {METADATA}; give the path of a store, or for a new sweep a new or empty folder"
    return (
        "is a file, and a store is a folder; give another path" if root.exists() else "does not exist; check the path"
    )


def _type_of(name: str) -> np.dtype:
    return np.dtype("i1" if name == "status" else "<f8")


def _fill_of(name: str) -> float:
    return int(Status.NOT_RUN) if name == "status" else math.nan


def _size(path: str) -> int | None:
    try:
        return os.stat(path).st_size
    except (FileNotFoundError, NotADirectoryError):
        return None
