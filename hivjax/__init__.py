"""Fast ensembles, R0, sensitivity analysis and calibration for compartmental models."""

import importlib
from typing import TYPE_CHECKING, Any

import jax

jax.config.update("jax_enable_x64", True)

if TYPE_CHECKING:
    from hivjax.errors import InputError as InputError
    from hivjax.errors import ResultWarning as ResultWarning
    from hivjax.model import Model as Model
    from hivjax.model import Parameter as Parameter
    from hivjax.sweeps.simulate import simulate as simulate
    from hivjax.sweeps.solve import solve as solve

from hivjax.version import __version__ as __version__  # noqa: E402

# Every public name and its module, which is imported at first use so that start-up stays quick.
_PUBLIC = {
    "InputError": "errors",
    "ResultWarning": "errors",
    "Model": "model",
    "Parameter": "model",
    "simulate": "sweeps.simulate",
    "solve": "sweeps.solve",
}
_SUBPACKAGES = ("models", "plots")

__all__ = [*_PUBLIC, *_SUBPACKAGES]


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"hivjax.{name}")
    if name not in _PUBLIC:
        from hivjax.errors import unknown_name

        raise AttributeError(unknown_name("name", name, __all__, "hivjax"))
    return getattr(importlib.import_module(f"hivjax.{_PUBLIC[name]}"), name)


def __dir__() -> list[str]:
    return __all__
