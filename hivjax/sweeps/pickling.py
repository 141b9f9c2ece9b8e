"""Packs work for another process, which unpacks it once and keeps each model with its compiled code."""

import contextlib
import dataclasses
import functools
import io
import os
import pickle
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterator
from types import ModuleType

import cloudpickle

from hivjax.engine.options import Options
from hivjax.errors import InputError
from hivjax.model.model import Model, cached
from hivjax.precision import in_float64
from hivjax.version import __version__

_UNPACKING = threading.Lock()
_STANDARD_LIBRARY = sysconfig.get_path("stdlib") + os.sep
_unpack_work = functools.lru_cache(maxsize=4)(pickle.loads)


def pack(work: Callable) -> Callable:
    """A function that does what `work` does, and that plain pickle can carry to a worker."""
    return functools.partial(_run, __version__, _dumps(work, _WorkPickler))


@in_float64
def _run(version: str, packed: bytes, item: object) -> object:
    if version != __version__:
        raise InputError(f"a worker has hivjax {__version__} and the client has {version}; install the same on both")
    with _UNPACKING:
        work = _unpack_work(packed)
    return work(item)


@functools.lru_cache(maxsize=16)
def _unpack_model(packed: bytes) -> Model:
    return pickle.loads(packed)


class _WorkPickler(cloudpickle.Pickler):
    def reducer_override(self, item: object) -> object:
        if isinstance(item, Model):
            return _unpack_model, (cached(item, "packed", lambda: _dumps(item, cloudpickle.Pickler)),)
        if isinstance(item, Options) and item.threads is None:  # the cluster already runs a task on every core
            return dataclasses.replace(item, threads=1).__reduce_ex__(pickle.HIGHEST_PROTOCOL)
        return super().reducer_override(item)


def _dumps(item: object, pickler: type[pickle.Pickler]) -> bytes:
    """The user's own modules travel whole if they can, since a worker may lack them or hold an older copy."""
    for context in (_own_code_by_value, contextlib.nullcontext):
        try:
            with context(), io.BytesIO() as file:
                pickler(file).dump(item)
                return file.getvalue()
        except (pickle.PicklingError, TypeError, AttributeError, RecursionError) as error:
            reason = error
    raise InputError(
        f"the work cannot be sent to the cluster ({reason}); "
        "keep open files, locks and connections out of what the model's functions refer to"
    ) from reason


@contextlib.contextmanager
def _own_code_by_value() -> Iterator[None]:
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [module for name, module in list(sys.modules.items()) if name not in registered and _is_own(name, module)]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _is_own(name: str, module: ModuleType) -> bool:
    path = vars(module).get("__file__") if type(module) is ModuleType else None
    if not isinstance(path, str) or module.__name__ != name or name.partition(".")[0] == "hivjax":
        return False
    return path.endswith(".py") and "-packages" + os.sep not in path and not path.startswith(_STANDARD_LIBRARY)
