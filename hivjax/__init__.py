"""Fast ensembles, R0, sensitivity analysis and calibration for compartmental models."""

import importlib
from typing import Any

import jax

from hivjax.errors import unknown_name as _unknown_name
from hivjax.version import __version__ as __version__

jax.config.update("jax_enable_x64", True)

# Every public name and its module, which is imported at first use so that start-up stays quick.
_PUBLIC = {
    "InputError": "errors",
    "ResultWarning": "errors",
    "Model": "model",
    "Parameter": "model",
    "Space": "sampling.space",
    "distribution": "sampling.distributions",
    "latin_hypercube": "sampling.hypercube",
    "full_grid": "sampling.grids",
    "one_at_a_time": "sampling.grids",
    "r0": "dynamics.reproduction",
    "next_generation": "dynamics.next_generation",
    "r0_grid": "dynamics.thresholds",
    "threshold": "dynamics.thresholds",
    "equilibria": "dynamics.equilibria",
    "bifurcation": "dynamics.bifurcation",
    "check_convergence": "dynamics.evidence",
    "check_lyapunov": "dynamics.evidence",
    "simulate": "sweeps.simulate",
    "solve": "sweeps.solve",
    "sweep": "sweeps.sweep",
    "summarise": "sweeps.summaries",
    "open_sweep": "sweeps.store",
    "elasticities": "sensitivity.elasticities",
    "prcc": "sensitivity.prcc",
    "sobol": "sensitivity.sobol",
    "morris": "sensitivity.morris",
    "efast": "sensitivity.efast",
    "dgsm": "sensitivity.dgsm",
    "read_series": "calibration.reading",
    "Observed": "calibration.observed",
    "calibrate": "calibration.calibrate",
    "Ramp": "interventions.schedules",
    "Step": "interventions.schedules",
    "Table": "interventions.schedules",
    "schedule": "interventions.schedules",
    "compare_scenarios": "interventions.scenarios",
    "cheapest_mix": "interventions.cheapest",
    "best_mix": "interventions.budget",
}
_NAMESPACES = {"models": "models", "plots": "plots", "estimators": "sensitivity.estimators"}

__all__ = [*_PUBLIC, *_NAMESPACES]


def __getattr__(name: str) -> Any:
    if name in _NAMESPACES:
        return importlib.import_module(f"hivjax.{_NAMESPACES[name]}")
    if name not in _PUBLIC:
        raise AttributeError(_unknown_name("name", name, __all__, "hivjax"))
    return getattr(importlib.import_module(f"hivjax.{_PUBLIC[name]}"), name)


def __dir__() -> list[str]:
    return __all__
