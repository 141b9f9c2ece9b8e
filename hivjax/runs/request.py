"""What a call asks for, resolved and checked once. Every route to a number takes its values from here."""

import dataclasses
import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from hivjax.dynamics import timeless_outputs
from hivjax.engine.options import Options
from hivjax.errors import InputError, require_memory, unknown_name
from hivjax.model.inputs import Inputs, as_mapping, is_traced, read_inputs, require_model
from hivjax.model.model import Model, axes_of
from hivjax.model.types import GivenOutputs, GivenParameters, GivenTimes, Number, Shape
from hivjax.model.values import START_TIME, real_array
from hivjax.sampling.domain import Domain
from hivjax.sampling.space import Ranges

MAX_TIMES = 1_000_000


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    inputs: Inputs  # with the start time, if anything gives one. Constraints are not checked, since draws may follow
    times: np.ndarray  # empty if none were given
    outputs: tuple[str, ...]
    options: Options
    sampled: Domain | None = None  # the call's space, if it has one

    @classmethod
    def read(
        cls,
        model: Model,
        times: GivenTimes,
        parameters: GivenParameters,
        outputs: GivenOutputs,
        options: Options,
        space: Ranges | None = None,
    ) -> Self:
        """A run starts at "initial.time", from the space or else from `parameters`, or else at the first of `times`."""
        require_model(model)
        checked = np.zeros(0) if times is None else read_times(times)
        changes = ({START_TIME: checked[0, ...]} if len(checked) > 1 else {}) | as_mapping(parameters)
        domain = None if space is None else Domain(space, model, changes)
        inputs = Inputs(model, domain.fixed, {}) if domain else read_inputs(model, changes, constrained=False)
        request = cls(inputs, checked, read_outputs(model, outputs), options, domain)
        if request.timed:
            require_times(times, request.timed)
            varied = domain and domain.space.get(START_TIME)
            request.check_start(varied.support()[1] if varied else inputs.start)
        if request.timeless:
            timeless_outputs.check(model, request.timeless, options)
        elif options != options.for_runs:
            raise InputError(
                "at= and period= apply to the outputs 'R0' and 'endemic.<name>', and this call has neither; "
                "add one to outputs=. The times of a run go in times="
            )
        return request

    @property
    def model(self) -> Model:
        return self.inputs.model

    @property
    def domain(self) -> Domain:
        assert self.sampled is not None
        return self.sampled

    @property
    def timed(self) -> tuple[str, ...]:
        return over_time(self.model, self.outputs)

    @property
    def timeless(self) -> tuple[str, ...]:
        return tuple(name for name in self.outputs if name not in self.model.shapes)

    def dims(self, name: str) -> tuple[str, ...]:
        """The axes of an output in one run."""
        if name in self.model.shapes:
            return ("time", *axes_of(self.model, name))
        return axes_of(self.model, source) if (source := timeless_outputs.shaped_like(name)) else ()

    def shape(self, name: str) -> Shape:
        if name in self.model.shapes:
            return (len(self.times), *self.model.shapes[name])
        return self.model.shapes[source] if (source := timeless_outputs.shaped_like(name)) else ()

    @property
    def numbers_per_run(self) -> int:
        return sum(math.prod(self.shape(name)) for name in self.outputs)

    def require_memory(self, runs: int, numbers_each: int = 0) -> None:
        """Refuse to keep the outputs of `runs` runs, and further numbers for each, if they do not fit."""
        size = 8.0 * runs * (self.numbers_per_run + numbers_each + 2)
        require_memory(size, f"keeping {runs:,} runs", "keep fewer outputs, times or samples, or sweep into a store")

    def usual_start(self, inputs: Inputs) -> float:
        """Of the pilot run that chooses a method."""
        return float(inputs.fixed.get(START_TIME, self.times[0]))

    def check_start(self, start: Number | None) -> None:
        if start is None:
            raise InputError(
                "a single time does not say when the run starts; "
                f"give times=[start, end] or parameters={{{START_TIME!r}: start}}"
            )
        if not is_traced((start, self.times)) and (latest := np.max(start)) > self.times[0]:
            raise InputError(
                f"{START_TIME!r} is {latest:g}, after the first of the times, {self.times[0]:g}; start earlier"
            )


def read_names(outputs: GivenOutputs) -> tuple[str, ...]:
    """One name or several, without repeats."""
    try:
        names = (outputs,) if isinstance(outputs, str) else tuple(dict.fromkeys(outputs))  # type: ignore[arg-type]
    except TypeError:
        names = ()
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"outputs must list at least one name, such as ['prevalence'], not {repr(outputs)[:80]}")
    return names


def read_outputs(model: Model, outputs: GivenOutputs) -> tuple[str, ...]:
    """The names to keep: by default, all states and the model's outputs."""
    own = (*model.states, *model.outputs)
    if outputs is None:
        return own
    names, known = read_names(outputs), (*own, *timeless_outputs.names(model))
    for name in names:
        if name not in known:
            raise InputError(unknown_name("output", name, known, model.name))
    return names


def over_time(model: Model, names: tuple[str, ...]) -> tuple[str, ...]:
    """Those of `names` that need a run."""
    return tuple(name for name in names if name in model.shapes)


def read_times(times: GivenTimes) -> np.ndarray:
    """Under a JAX trace only their shape is checked."""
    traced = is_traced(times)
    array: Any = jnp.atleast_1d(jnp.asarray(times, float)) if traced else np.atleast_1d(real_array(times, "times"))
    if array.ndim != 1 or not 0 < array.size <= MAX_TIMES:
        raise InputError(f"times must be a list of 1 to {MAX_TIMES:,} numbers, but it has shape {array.shape}")
    if traced:
        return array
    if not np.isfinite(array).all():
        raise InputError(f"times must be finite, but times[{np.argmin(np.isfinite(array))}] is not")
    if (backward := np.flatnonzero(np.diff(array) <= 0)).size:
        i = backward[0]
        raise InputError(f"times must increase, but {array[i + 1]:g} follows {array[i]:g}; sort them and drop repeats")
    return np.array(array)


def require_times(times: GivenTimes, names: tuple[str, ...]) -> None:
    if times is None:
        raise InputError(f"{names[0]!r} changes over time; give times=, such as times=np.linspace(0, 10, 11)")
