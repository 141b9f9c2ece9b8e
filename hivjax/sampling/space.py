"""`hj.Space`: which inputs vary, and how."""

import numbers
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from hivjax.display import card
from hivjax.errors import InputError, unknown_name
from hivjax.model.model import Model
from hivjax.model.types import Constraint
from hivjax.model.values import element_name, split_element
from hivjax.sampling import salib
from hivjax.sampling.correlation import Copula, read_correlations
from hivjax.sampling.distributions import as_distribution, check_count
from hivjax.sampling.marginal import Distribution, Frozen

Ranges = Mapping[str, Sequence[float] | Distribution | Frozen]  # a Space is one too

_NAMES_SHOWN = 16


class Space(Mapping[str, Distribution]):
    """The inputs that vary, as a read-only mapping from names to distributions.

    Args:
        ranges: by name, a pair (low, high) for a uniform distribution, `hj.distribution(...)` or a SciPy
            distribution. A name is a parameter, `"initial.I"`, `"initial.time"` or an element such as `"contact[0,1]"`.
            Another Space also passes on whichever of the arguments below are left out.
        correlations: Spearman rank correlations by pair of names, such as `{("a", "b"): 0.6}`.
        constraints: JAX functions of `p` by label. Each gives a margin that must be ≥ 0, or a truth value.
        groups: lists of names by label, for methods that give one index to a group.
    """

    def __init__(
        self,
        ranges: Ranges,
        *,
        correlations: Mapping[tuple[str, str], float] | None = None,
        constraints: Mapping[str, Constraint] | None = None,
        groups: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self._distributions = _read_ranges(ranges)
        self.names = tuple(self._distributions)
        self.skipped: tuple[str, ...] = ()
        self._model: Model | None = None  # the model given to `around`, whose constraints the designs then keep
        if isinstance(ranges, Space):
            self.skipped, self._model = ranges.skipped, ranges._model
            correlations = ranges.correlations if correlations is None else correlations
            constraints = ranges.constraints if constraints is None else constraints
            groups = ranges.groups if groups is None else groups
        self._correlations = read_correlations({} if correlations is None else correlations, self._known_name)
        self._copula = Copula(self._distributions, self._correlations)
        self._constraints = _read_constraints({} if constraints is None else constraints)
        self._groups = self._read_groups({} if groups is None else groups)

    @classmethod
    def around(cls, model: Model, fraction: float) -> "Space":
        """Each scalar parameter uniform within ± `fraction` of its default, cut to its allowed range.

        A default of zero has no such range, nor has the date of a schedule: `skipped` lists those parameters.
        Arrays stay as they are.
        """
        if not isinstance(model, Model):
            raise InputError(f"Space.around needs a hivjax Model, not {model!r:.80}")
        if isinstance(fraction, bool) or not (isinstance(fraction, numbers.Real) and 0 < float(fraction) <= 1):
            raise InputError(f"the fraction must be above 0 and at most 1, such as 0.25 for ±25 %, not {fraction!r}")
        ranges = {}
        for name, definition in model.definitions.items():
            if np.ndim(definition.value) == 0:
                low, high = sorted((definition.value * (1 - fraction), definition.value * (1 + fraction)))
                ranges[name] = max(low, definition.range[0]), min(high, definition.range[1])
        dates = schedule_dates(model)
        varying = {name: (low, high) for name, (low, high) in ranges.items() if low < high and name not in dates}
        if not varying:
            raise InputError(
                f"{model.name} has no scalar parameter other than zero; give ranges with hj.Space({{...}})"
            )
        space = cls(varying)
        space.skipped, space._model = tuple(name for name in ranges if name not in varying), model
        return space

    @classmethod
    def from_salib(cls, problem: Mapping[str, object] | str | os.PathLike[str]) -> "Space":
        """The space of a SALib problem, or of the SALib parameter file at a path."""
        ranges, groups = salib.read_problem(problem) if isinstance(problem, Mapping) else salib.read_file(problem)
        return Space(ranges, groups=groups)

    def to_salib(self) -> dict[str, object]:
        """This space as a SALib problem. What SALib cannot express is refused."""
        if self.correlations or self.constraints:
            raise InputError("a SALib problem cannot hold correlations or constraints; convert hj.Space(dict(space))")
        return salib.write_problem(self, self.groups)

    @property
    def correlations(self) -> Mapping[tuple[str, str], float]:
        return MappingProxyType(self._correlations)

    @property
    def constraints(self) -> Mapping[str, Constraint]:
        return MappingProxyType(self._constraints)

    @property
    def groups(self) -> Mapping[str, tuple[str, ...]]:
        """The names in each group. A name that was put in no group is a group of its own."""
        return MappingProxyType(self._groups)

    def describe(self) -> dict[str, Any]:
        """The space as JSON-able data. Constraints appear by label."""
        return dict(
            parameters={name: item.describe() for name, item in self.items()},
            correlations=[[*pair, value] for pair, value in self._correlations.items()],
            constraints=list(self._constraints),
            groups={label: list(names) for label, names in self._groups.items() if names != (label,)},
            skipped=list(self.skipped),
        )

    def __getitem__(self, name: str) -> Distribution:
        return self._distributions[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __repr__(self) -> str:
        skipped = f"; skipped {_first_few(self.skipped)}" if self.skipped else ""
        return f"<Space: {_first_few(self.names)}{skipped}>"

    def __str__(self) -> str:
        return "\n  ".join(["Space", *(f"{name}: {item}" for name, item in self.items()), *self._notes()])

    def _repr_html_(self) -> str:
        return card("Space", self._notes(), ("input", "distribution"), self.items())

    def _renamed(self, spelling: Callable[[str], str]) -> "Space":
        if all(spelling(name) == name for name in self.names):
            return self
        if len(set(map(spelling, self.names))) < len(self):
            raise InputError("the space names one element both by label and by index; remove one")
        pairs = {(spelling(a), spelling(b)): value for (a, b), value in self._correlations.items()}
        groups = {label: [*map(spelling, names)] for label, names in self._groups.items() if names != (label,)}
        ranges = {spelling(name): item for name, item in self.items()}
        return Space(ranges, correlations=pairs, constraints=self._constraints, groups=groups)

    def _notes(self) -> list[str]:
        lines = [f"rank correlation of {a} with {b}: {value:g}" for (a, b), value in self._correlations.items()]
        lines += [f"constraint: {label}" for label in self._constraints]
        lines += [f"group {label}: {', '.join(names)}" for label, names in self._groups.items() if names != (label,)]
        lines += [f"skipped, with no range around their defaults: {', '.join(self.skipped)}"] if self.skipped else []
        return lines

    def _known_name(self, given: object) -> str:
        if (name := _tidy_name(given)) not in self._distributions:
            raise InputError(unknown_name("parameter", name, self.names, "the space"))
        return name

    def _read_groups(self, given: object) -> dict[str, tuple[str, ...]]:
        if not isinstance(given, Mapping) or not all(
            isinstance(label, str) and isinstance(names, list | tuple) and names for label, names in given.items()
        ):
            raise InputError("groups must map labels to lists of names, such as {'behaviour': ['a', 'b']}")
        group_of: dict[str, str] = {}
        for label, names in given.items():
            for name in map(self._known_name, names):
                if name in group_of:
                    raise InputError(f"{name!r} is in the groups {group_of[name]!r} and {label!r}; keep it in one")
                group_of[name] = label
        groups: dict[str, tuple[str, ...]] = {}
        for name in self.names:
            if name in given and name not in group_of:
                raise InputError(f"the group {name!r} has the name of a parameter outside it; rename the group")
            label = group_of.get(name, name)
            groups[label] = (*groups.get(label, ()), name)
        return groups


def schedule_dates(model: Model) -> tuple[str, ...]:
    return tuple(name for plan in model.schedules for name in plan.date_names)


def _first_few(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMES_SHOWN]) + (
        f" and {len(names) - _NAMES_SHOWN:,} more" if names[_NAMES_SHOWN:] else ""
    )


def _read_ranges(ranges: object) -> dict[str, Distribution]:
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError(f"a space needs ranges by name, such as hj.Space({{'a': (0, 1)}}), not {ranges!r:.80}")
    check_count(len(ranges))
    distributions = {}
    for given, entry in ranges.items():
        if (name := _tidy_name(given)) in distributions:
            raise InputError(f"{name!r} is in the space twice; remove one")
        if name == "sample":
            raise InputError("designs use the name 'sample'; give this parameter another name")
        try:
            distributions[name] = as_distribution(entry)
        except InputError as error:
            raise InputError(f"the range of {name!r}: {error}") from None
    return distributions


def _read_constraints(given: object) -> dict[str, Constraint]:
    if not isinstance(given, Mapping) or not all(isinstance(k, str) and callable(v) for k, v in given.items()):
        raise InputError("constraints must map labels to functions of p, such as {'a < b': lambda p: p.a < p.b}")
    return dict(given)


def _tidy_name(name: object) -> str:
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise InputError(f"each parameter of a space needs a name of printable text, not {name!r}")
    return element_name(*split_element(str(name)))
