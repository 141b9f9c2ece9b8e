"""`hj.open_sweep`: reads a stored sweep, finished or not."""

import json
import os
from pathlib import Path

import numpy as np
import xarray as xr

from hivjax.engine.problem import Status
from hivjax.errors import InputError, import_extra
from hivjax.sweeps.store.file_format import read_metadata, read_times


def open_sweep(path: str | os.PathLike[str]) -> xr.Dataset:
    """The sweep in a store, as `hj.sweep` returned it. Values are read when they are used.

    Runs that are not done have status −1 and NaN, and the attribute `finished` is then 0. Nothing in it is executed.
    """
    layout, attributes = read_metadata(store_path(path))
    require_libraries()
    finished = np.array([layout.is_finished(index) for index in layout.indices])
    if damaged := [index for index in np.flatnonzero(~finished).tolist() if layout.is_damaged(index)]:
        raise InputError(f"chunk {damaged[0]} of {layout.root} is damaged; repeat the hj.sweep call to make it again")
    try:  # nothing is decoded: a unit such as "days" must not turn times into dates
        stored = xr.open_zarr(layout.root, zarr_format=3, consolidated=True, decode_cf=False)
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(f"{layout.root} is damaged ({error!s:.120}); restore it, or sweep into a new folder") from None
    if len(read_times(layout.root)) != stored.sizes.get("time", 0):
        raise InputError(f"the times of {layout.root} are missing; restore it from a copy, or sweep into a new folder")
    variables = {name: stored.variables[name].drop_encoding() for name in layout.shapes}
    if not finished.all():  # a writer that was killed among its renames has left some arrays of a chunk without others
        arrays = import_extra("dask.array", "store")
        flags = arrays.repeat(arrays.from_array(finished, chunks=1), layout.chunk_size, axis=0)[: layout.n]
        for name, variable in variables.items():
            blank = np.int8(Status.NOT_RUN) if name == "status" else np.nan
            variables[name] = variable.where(xr.Variable("sample", flags), blank)
    for variable in variables.values():
        variable.attrs.pop("coordinates", None)
    coordinates = {name: stored.variables[name].drop_encoding() for name in stored.indexes}
    request = json.loads(attributes["request"])
    coordinates |= {name: variables.pop(name) for name in request["inputs"]}
    coordinates |= {axis: labels for axis, labels in request.get("coords", {}).items() if axis in stored.dims}
    return xr.Dataset(variables, coordinates, attributes | dict(finished=int(finished.all())))


def store_path(path: object) -> Path:
    text = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(text, str) or not text or "\0" in text:
        raise InputError(f"a store is given by the path of a folder, such as 'runs.zarr', not {path!r:.80}")
    if "://" in text:
        raise InputError(f"a store must be on a local or mounted disk, not at {text}; give the path of a folder")
    root = Path(os.path.realpath(os.path.expanduser(text)))
    try:
        os.stat(root)
    except (FileNotFoundError, NotADirectoryError):
        pass
    except OSError as error:
        raise InputError(f"cannot use {text:.200} as a store: {error.strerror}; give another path") from None
    return root


def require_libraries() -> None:
    import_extra("zarr", "store")
    import_extra("dask.array", "store")
