"""The functions of a model that see parameters change over time, listed once."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

from hivjax.model.events import Event, map_event
from hivjax.model.types import Constraint, Output, Rates, TimesAt

Change = Callable[[Callable], Callable]  # from one function of (t, y, p) to another


class Functions(NamedTuple):
    rates: Rates
    new_infections: Rates | None
    outputs: Mapping[str, Output]
    jumps: TimesAt | None
    constraints: Mapping[str, Constraint]
    events: Mapping[str, Event]

    def by_label(self) -> dict[str, Callable | None]:
        """Every function of (t, y, p)."""
        outputs = {f"output {name!r}": output for name, output in self.outputs.items()}
        resets = {f"event {name!r}": event.reset for name, event in self.events.items()}
        conditions = {f"condition of {name!r}": event.when for name, event in self.events.items() if event.when}
        return {"rates": self.rates, "new infections": self.new_infections, **outputs, **resets, **conditions}

    def map(self, change: Change) -> "Functions":
        """With `change` made to every function of (t, y, p)."""
        return self._replace(
            rates=change(self.rates),
            new_infections=self.new_infections and change(self.new_infections),
            outputs=MappingProxyType({name: change(output) for name, output in self.outputs.items()}),
            events=MappingProxyType({name: map_event(event, change) for name, event in self.events.items()}),
        )
