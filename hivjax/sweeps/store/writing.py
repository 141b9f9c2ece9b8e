"""Runs a sweep into a store: makes the store or takes it up again, as its only writer."""

import contextlib
import errno
import functools
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from hivjax.engine.result_attributes import unit_attributes
from hivjax.errors import InputError, warn
from hivjax.runs.datasets import time_coordinate
from hivjax.sweeps.chunks import Chunk, ChunkedSweep
from hivjax.sweeps.store import file_format
from hivjax.sweeps.store.file_format import LOCK, ChunkFiles
from hivjax.sweeps.store.fingerprint import digest
from hivjax.sweeps.store.identity import describe_request, differences
from hivjax.sweeps.store.reading import open_sweep, require_libraries, store_path
from hivjax.sweeps.tally import Tally
from hivjax.version import __version__

MAX_CHUNKS = 1_000_000

_BLOCK_BYTES = 4096  # the least that a file takes
_LISTED_DIFFERENCES = 4


class WriteError(InputError, OSError):
    """The disk refused a write."""


def sweep_into(path: object, sweep: ChunkedSweep, client: object) -> xr.Dataset:
    root = store_path(path)
    require_libraries()
    if not root.exists() or (root.is_dir() and not any(root.iterdir())):
        _create(root, sweep)
    layout, attributes = file_format.read_metadata(root)
    _require_same_request(root, attributes, sweep)
    sweep.chunk_size = layout.chunk_size
    tally, missing = _survey(layout)
    if missing or not attributes.get("finished"):
        if missing and attributes.get("version") != __version__:
            raise InputError(
                f"{root} was begun by hivjax {attributes.get('version')}, whose last digits may differ from those of "
                f"{__version__}; finish it with that version, or sweep into a new folder"
            )
        with _only_writer(root) as token:
            tally = _fill(layout, sweep, client, token)
    if message := tally.describe():
        warn(message)
    return open_sweep(root)


def _create(root: Path, sweep: ChunkedSweep) -> None:
    """The store is made beside its place and then renamed, so a folder there is always a whole store."""
    runner, request = sweep.runner, describe_request(sweep)
    shapes = dict.fromkeys(sweep.domain.names, ()) | {name: runner.shape(name) for name in runner.outputs}
    draft = root.with_name(f".hivjax-{uuid.uuid4().hex}.partial")
    layout = ChunkFiles(draft, sweep.n, sweep.chunk_size, shapes | dict(status=()))
    _require_disk_space(root, layout, len(layout.indices))
    if len(layout.indices) > MAX_CHUNKS:
        raise InputError(
            f"a store holds at most {MAX_CHUNKS * sweep.chunk_size:,} such runs; use hj.summarise for more"
        )
    for name in shapes:
        if not file_format.is_folder_name(name):
            raise InputError(f"{name!r} cannot be the name of a folder in a store; rename it in the model")
    attributes = sweep.attributes(Tally().provenance)
    attributes |= dict(model_fingerprint=digest(request["model"]), request=json.dumps(request), finished=0)
    with _writing(root):
        try:
            file_format.write_metadata(layout, _variables(sweep, layout), attributes)
            draft.rename(root)
        except OSError as error:
            if error.errno == errno.EEXIST and error.filename2 is None:
                raise InputError(
                    f"this disk cannot tell {Path(error.filename).name!r} from another name in the sweep that "
                    "differs only by case; rename one, or leave it out"
                ) from None
            if not (root / file_format.METADATA).exists():  # else another process has just made it
                raise
        finally:
            shutil.rmtree(draft, ignore_errors=True)


def _variables(sweep: ChunkedSweep, layout: ChunkFiles) -> dict[str, xr.Variable]:
    """Each array without its values."""
    runner, variables = sweep.runner, {}
    # How xarray learns of coordinates. It splits the list at spaces, so such a name stays a data variable for it.
    linked = dict(coordinates=" ".join(name for name in sweep.domain.names if name.split() == [name]))
    for name, shape in layout.shapes.items():
        dims = runner.dims(name) if name in runner.outputs else ()
        attributes = unit_attributes(runner.model, name) if name != "status" else {}
        attributes |= linked if name not in sweep.domain.names and linked["coordinates"] else {}
        variables[name] = xr.Variable(("sample", *dims), np.broadcast_to(0.0, (sweep.n, *shape)), attributes)
    return variables | time_coordinate(runner)


def _require_same_request(root: Path, attributes: dict[str, str], sweep: ChunkedSweep) -> None:
    try:
        found = differences(json.loads(attributes["request"]), file_format.read_times(root), sweep)
    except (KeyError, TypeError, AttributeError):
        found = ["its record of the call that made it is damaged"]
    if found:
        more = f"; and {len(found) - _LISTED_DIFFERENCES} more" if found[_LISTED_DIFFERENCES:] else ""
        raise InputError(
            f"{root} holds a different sweep: {'; '.join(found[:_LISTED_DIFFERENCES])}{more}. It is left as it was; "
            "repeat the call that made it, read it with hj.open_sweep, or give another path"
        )


def _survey(layout: ChunkFiles) -> tuple[Tally, list[int]]:
    """The tally of the finished chunks, and the indices of the others."""
    tally, missing = Tally(), []
    for index in layout.indices:
        if layout.is_finished(index) and (receipt := layout.receipt(index)):
            tally = tally.merge(receipt)
        else:
            missing.append(index)
    return tally, missing


def _fill(layout: ChunkFiles, sweep: ChunkedSweep, client: object, token: str) -> Tally:
    _, missing = _survey(layout)  # again, now that nobody else can write
    with _writing(layout.root):
        layout.remove_partial_files()
        for index in missing:
            layout.discard(index)
        _require_disk_space(layout.root, layout, len(missing))
        file_format.update_attributes(layout.root, dict(finished=0))
    # Closed before the lock is released, so that a chunk still on its way to the disk gets there first.
    with contextlib.closing(sweep.each(functools.partial(_write, layout, token), client, missing)) as chunks:
        for unwritten in chunks:
            if unwritten is not None and _write(layout, token, unwritten) is not None:
                raise WriteError(f"{layout.root} was moved or deleted during the sweep; repeat the call")
    layout.remove_partial_files()  # listing the folders also makes a network disk show what the workers wrote
    tally, missing = _survey(layout)
    if missing:
        raise WriteError(f"chunk {missing[0]} of {layout.root} vanished as it was written; repeat the call to resume")
    with _writing(layout.root):
        file_format.update_attributes(layout.root, sweep.attributes(tally.provenance) | dict(finished=1))
    return tally


def _write(layout: ChunkFiles, token: str, chunk: Chunk) -> Chunk | None:
    """Write a chunk, or give it back if this process does not see the very store that the writer holds."""
    if not sees_turn(layout.root, token):
        return chunk
    arrays = chunk.inputs | chunk.runs.values | dict(status=chunk.runs.status)
    with _writing(layout.root):
        layout.commit(chunk.index, arrays, Tally.of(chunk.runs, chunk.inputs))
    return None


def sees_turn(root: Path, token: str) -> bool:
    """False on a worker with no shared disk, or with only a copy of the store, or left over from an earlier call."""
    return os.path.exists(root / token)


@contextlib.contextmanager
def _only_writer(root: Path) -> Iterator[str]:
    """Hold the store's lock, which the system frees when a process dies. Yields a file's name that marks this turn."""
    try:
        import fcntl
    except ImportError:
        raise InputError("writing a store needs the file locks of Linux or macOS; on Windows, use WSL") from None
    with contextlib.ExitStack() as stack:
        with _writing(root):
            lock = stack.enter_context(open(root / LOCK, "ab"))
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"another sweep is writing to {root}; wait for it to end, or watch it with hj.open_sweep"
                ) from None
            for stale in (root / "status").glob("writer.*.turn"):
                stale.unlink()
            token = f"status/writer.{uuid.uuid4().hex}.turn"
            (root / token).touch()
        stack.callback((root / token).unlink, missing_ok=True)
        yield token


def _require_disk_space(root: Path, layout: ChunkFiles, chunks: int) -> None:
    needed = chunks * (sum(layout.chunk_bytes(name) + _BLOCK_BYTES for name in layout.shapes) + _BLOCK_BYTES)
    free = shutil.disk_usage(next(folder for folder in (root, *root.parents) if folder.exists())).free
    if needed > free:
        raise WriteError(
            f"{root} needs {needed / 1e9:,.3f} GB of disk space and {free / 1e9:,.3f} GB is free; "
            "free some, keep fewer outputs, times or samples, or use hj.summarise"
        )


@contextlib.contextmanager
def _writing(root: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise WriteError(
            f"cannot write to {root}: {error.strerror or error}. Finished chunks are safe; mend that, and repeat the "
            "call to resume"
        ) from error
