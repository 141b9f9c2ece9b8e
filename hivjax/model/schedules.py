"""The three kinds of schedule that a parameter can follow.

Each is a record of what the modeller wrote. Its `_settings` become parameters of the scheduled model, and `_value`
reads them back, traced, so that dates and levels can be varied and differentiated.
"""

import dataclasses
import reprlib
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from hivjax.errors import InputError, unknown_name
from hivjax.model.labelled import match_dates, read_labelled
from hivjax.model.types import Number
from hivjax.model.values import real_array

# Each date is a stop for the solver and a comparison in every evaluation of the rates.
MAX_TABLE_DATES = 500
BETWEEN = ("linear", "constant")

Settings = Mapping[str, Any]


class Schedule:
    """What `Step`, `Ramp` and `Table` share: dates in order, and either values (`to`) or a `factor`."""

    _DATES: ClassVar[tuple[str, ...]]
    to: npt.ArrayLike | None
    factor: npt.ArrayLike | None
    _labelled = None  # the levels with their labels, if they came with any

    def __post_init__(self) -> None:
        kind = type(self).__name__
        if (self.to is None) == (self.factor is None):
            raise InputError(f"a {kind} needs either to= (the new value) or factor= (a multiplier), and not both")
        if levels := read_labelled(label := f"`{self._level}` of a {kind}", getattr(self, self._level)):
            levels = match_dates(label, levels, self.times) if isinstance(self, Table) else levels
            levels = dataclasses.replace(levels, values=levels.values.copy())
            vars(self).update({self._level: levels.values, "_labelled": levels})
        for name in (*self._DATES, self._level):
            if name == "end" and self._end_is_open:
                continue
            given = getattr(self, name)
            value = np.array(real_array(given, f"`{name}` of a {kind}"))
            if not (value.size and np.isfinite(value).all()):
                raise InputError(f"`{name}` of a {kind} must be finite and not empty, not {repr(given)[:80]}")
            if name in ("start", "end") and value.ndim:
                raise InputError(f"`{name}` of a {kind} is one date; for several, use a Table")
            value.flags.writeable = False
            object.__setattr__(self, name, value if value.ndim else float(value))
        self._check_shapes()
        dates = np.hstack([value for name, value in self._settings.items() if name in self._DATES])
        if (backward := np.flatnonzero(np.diff(dates) <= 0)).size:
            earlier, later = dates[backward[0] : backward[0] + 2]
            raise InputError(
                f"the dates of a {kind} must increase, but {later:g} follows {earlier:g}; put them in order"
            )

    def __repr__(self) -> str:
        given = {name: value for name, value in vars(self).items() if value is not None and name != "_labelled"}
        shown = (f"{name}={reprlib.repr(np.asarray(value).tolist())}" for name, value in given.items())
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def _level(self) -> str:
        """The setting that holds the levels."""
        return "factor" if self.to is None else "to"

    @property
    def _end_is_open(self) -> bool:
        return False

    @property
    def _settings(self) -> dict[str, Any]:
        """The dates and the levels, by keyword."""
        return {name: value for name in (*self._DATES, self._level) if (value := getattr(self, name)) is not None}

    @property
    def _level_shape(self) -> tuple[int, ...]:
        """The shape of one level."""
        return np.shape(self._settings[self._level])

    def _dates(self, settings: Settings) -> jax.Array:
        return jnp.hstack([settings[name] for name in self._DATES if name in settings])

    def _targets(self, usual: Number, settings: Settings) -> Number:
        """The value that the levels give a parameter which would otherwise be `usual`."""
        level = settings[self._level]
        return usual * level if self._level == "factor" else level

    def _value(self, t: Number, usual: Number, settings: Settings) -> jax.Array:
        """The parameter at time `t`. On a date it already has its new value."""
        raise NotImplementedError

    def _check_shapes(self) -> None:
        pass


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Step(Schedule):
    """From `start` on, the parameter is `to`, or `factor` times its usual value. An `end` makes it a pulse."""

    _DATES = ("start", "end")
    start: float
    end: float | None = None
    _: dataclasses.KW_ONLY
    to: npt.ArrayLike | None = None
    factor: npt.ArrayLike | None = None

    @property
    def _end_is_open(self) -> bool:
        return self.end is None

    def _value(self, t: Number, usual: Number, settings: Settings) -> jax.Array:
        started = t >= settings["start"]
        active = started if self._end_is_open else started & (t < settings["end"])
        return jnp.where(active, self._targets(usual, settings), usual)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Ramp(Schedule):
    """From `start` to `end` the parameter moves in a straight line to `to`, or by `factor`, and then stays."""

    _DATES = ("start", "end")
    start: float
    end: float
    _: dataclasses.KW_ONLY
    to: npt.ArrayLike | None = None
    factor: npt.ArrayLike | None = None

    def _value(self, t: Number, usual: Number, settings: Settings) -> jax.Array:
        start, end, target = settings["start"], settings["end"], self._targets(usual, settings)
        moving = usual + _slope(target - usual, end - start) * (t - start)
        return jnp.where(t >= end, target, jnp.where(t >= start, moving, usual))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Table(Schedule):
    """At each of `times` the parameter has that row of `to`, or of `factor` times its usual value.

    `between` the dates it is "linear" or "constant". It has its usual value before the first, and keeps the last.
    """

    _DATES = ("times",)
    times: Any
    _: dataclasses.KW_ONLY
    to: npt.ArrayLike | None = None
    factor: npt.ArrayLike | None = None
    between: str = "linear"

    @property
    def _level_shape(self) -> tuple[int, ...]:
        return super()._level_shape[1:]

    def _targets(self, usual: Number, settings: Settings) -> Number:
        """As [..., date]."""
        return super()._targets(
            jnp.asarray(usual)[..., None], {self._level: jnp.moveaxis(settings[self._level], 0, -1)}
        )

    def _value(self, t: Number, usual: Number, settings: Settings) -> jax.Array:
        # A mask, where jnp.interp would search: the dates may differ from one vector lane to the next.
        dates, levels = settings["times"], jnp.moveaxis(settings[self._level], 0, -1)
        passed, pieces = t >= dates, levels[..., :-1]
        if self.between == "linear":
            pieces = pieces + _slope(jnp.diff(levels), jnp.diff(dates)) * (t - dates[:-1])
        inside = jnp.sum(jnp.where(passed[:-1] & ~passed[1:], pieces, 0.0), axis=-1)
        level = jnp.where(passed[-1], levels[..., -1], inside)
        return jnp.where(passed[0], usual * level if self._level == "factor" else level, usual)

    def _check_shapes(self) -> None:
        if not isinstance(self.between, str) or self.between not in BETWEEN:
            raise InputError(f"between: {unknown_name('choice', self.between, BETWEEN)}")
        if np.ndim(self.times) != 1 or len(self.times) > MAX_TABLE_DATES:
            raise InputError(
                f"a Table takes a list of 1 to {MAX_TABLE_DATES} times, but these have shape {np.shape(self.times)}"
            )
        if (shape := np.shape(self._settings[self._level]))[:1] != (len(self.times),):
            raise InputError(f"a Table with {len(self.times)} times needs as many levels, but they have shape {shape}")


def _slope(rise: Number, width: Number) -> Number:
    """Varied dates may meet. The piece between them is then never used, but must not spread NaN."""
    return rise / jnp.where(width > 0, width, 1.0)
