"""A study as its analyses see it."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hivjax.dynamics import timeless_outputs
from hivjax.engine.options import Options, read_options
from hivjax.errors import InputError, ResultWarning
from hivjax.model.inputs import override, read_inputs
from hivjax.model.model import Model, cached
from hivjax.model.values import START_TIME
from hivjax.runs.request import over_time, read_outputs
from hivjax.runs.runner import Runner
from hivjax.sampling.space import Space
from hivjax.study.files import Files
from hivjax.study.schema import Analysis, Keys, Outputs, Sampled, key
from hivjax.study.vary import read_space

Keywords = dict[str, Any]  # of the Python function that a table calls


@dataclasses.dataclass
class Study:
    """What the shared tables of a study file say, checked."""

    path: Path
    text: str
    title: str
    description: str
    seed: int
    model: Model
    parameters: dict[str, Any]  # what [model] sets, and the start that [time] gives
    times: np.ndarray | None
    space: Space | None
    files: Files
    tables: dict[str, tuple[str, Analysis]] = dataclasses.field(default_factory=dict)  # by section: its kind and keys
    options: dict[str, object] = dataclasses.field(default_factory=dict)  # those of [model], as written
    schedule: dict[str, object] = dataclasses.field(default_factory=dict)  # likewise
    client: object = None  # a Dask client, while a study runs on a cluster
    warnings: list[str] = dataclasses.field(default_factory=list)  # those raised while it was read

    @property
    def start(self) -> float | None:
        """When runs start, unless that varies or a table changes it."""
        return self.parameters.get(START_TIME)

    def require_space(self) -> Space:
        if self.space is None:
            raise InputError('this analysis needs to know what varies; add a [vary] table, such as all = "25%"')
        return self.space

    def require_times(self) -> np.ndarray:
        if self.times is None:
            raise InputError("this analysis needs times; add a [time] table with an end and a step")
        return self.times

    def read_space(self, table: object) -> Space:
        """A space from a table that is written like [vary]."""
        return read_space(table, self.model, self.parameters, self.files)

    def function(self, reference: str) -> Callable[..., Any]:
        """The function that "file.py:name" names."""
        if not callable(found := self.files.load(reference)):
            raise InputError(f"{reference!r} is a {type(found).__name__}; name a function")
        return found

    def parameters_for(self, table: Analysis) -> dict[str, Any]:
        """What [model] sets, with the table's own `parameters` on top, checked."""
        return single_values(self.model, override(self.parameters, table.parameters, self.model))

    def overridden(self, table: Analysis) -> list[str]:
        """Those of a table's own `parameters` that its draws from [vary] would replace."""
        drawn = self.space if isinstance(table, Sampled) else None
        return [name for name in override({}, table.parameters, self.model) if name in (drawn or ())]

    def arguments(self, table: Analysis, *without: str) -> Keywords:
        """The table's keys as keywords for its Python function, with the study's parameters, times and seed.

        Keys that are None are left out, and so are those in `without`.
        """
        shared = dict(times=self.times, seed=self.seed)
        values = {key: shared.get(key) if value is None else value for key, value in table}
        values["parameters"] = self.parameters_for(table)
        return {key: value for key, value in values.items() if value is not None and key not in without}

    def runner(self, table: Outputs, outputs: list[str] | None = None) -> Runner:
        """Check a table's outputs (by default `outputs`), times, parameters and solver keywords. Nothing runs."""
        with key("outputs"):
            names = read_outputs(self.model, table.outputs or outputs)
        times = self.require_times() if table.times is None and over_time(self.model, names) else table.times
        return Runner.read(self.model, times, self.parameters_for(table), names, solver_options(table))

    def headline_outputs(self, table: Keys) -> list[str]:
        """What a table without `outputs` reports on: the model's outputs, or else its states, and R0 if it has one."""
        model = self.model
        timed = list(model.outputs or model.states)
        options = solver_options(table)
        has_r0 = options != options.for_runs or cached(model, "has R0", lambda: _has_r0(model))
        return (timed if self.times is not None or not has_r0 else []) + ["R0"] * has_r0


def _has_r0(model: Model) -> bool:
    try:
        timeless_outputs.check(model, ("R0",), Options())
    except InputError:  # a table that asks for R0 by name is told why
        return False
    return True


def solver_options(table: Keys) -> Options:
    """The solver keywords of a table, checked."""
    return read_options({field.name: getattr(table, field.name, None) for field in dataclasses.fields(Options)})


def single_values(model: Model, parameters: dict[str, Any]) -> dict[str, Any]:
    """`parameters` by canonical key. A study sets one value for each, and [vary] makes the batches."""
    for name, value in parameters.items():
        if isinstance(value, bool):
            raise InputError(f"{name!r} must be a number, not {str(value).lower()}")
    inputs = read_inputs(model, parameters, constrained=False)
    for name in inputs.varied:
        raise InputError(f"{name!r} has several values; give one here, and ranges in [vary]")
    return {name: value if value.ndim else float(value) for name, value in inputs.fixed.items()}


@contextlib.contextmanager
def collect_warnings(messages: list[str]) -> Iterator[None]:
    """Add each ResultWarning raised inside to `messages`, once. Other warnings show as usual."""
    show = warnings.showwarning

    def collect(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, ResultWarning):
            show(message, category, *place, **more)
        elif str(message) not in messages:
            messages.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", ResultWarning)
        warnings.showwarning = collect  # type: ignore[assignment]
        yield
