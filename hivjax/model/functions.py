"""The functions of a model that see parameters change over time, listed once."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

from hivjax.model.types import Constraint, Output, Rates, TimesAt

Change = Callable[[Callable], Callable]  # from one function of (t, y, p) to another


class Functions(NamedTuple):
    rates: Rates
    new_infections: Rates | None
    outputs: Mapping[str, Output]
    jumps: TimesAt | None
    constraints: Mapping[str, Constraint]

    def by_label(self) -> dict[str, Callable | None]:
        """Every function of (t, y, p)."""
        outputs = {f"output {name!r}": output for name, output in self.outputs.items()}
        return {"rates": self.rates, "new infections": self.new_infections, **outputs}

    def map(self, change: Change) -> "Functions":
        """With `change` made to every function of (t, y, p)."""
        return self._replace(
            rates=change(self.rates),
            new_infections=self.new_infections and change(self.new_infections),
            outputs=MappingProxyType({name: change(output) for name, output in self.outputs.items()}),
        )
