"""The benchmark's workloads: a Latin hypercube over ±25 % of every parameter, with one state kept yearly."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

import hivjax as hj
from benchmarks import equations

Samples = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Workload:
    model: hj.Model
    output: str
    years: int
    rates: Callable[..., Any]  # the same model for the peers
    start: Callable[[dict[str, Any]], Any]
    kept: int  # the output's place in the peers' state
    size: int = 16384
    peer_size: int = 512

    @property
    def times(self) -> np.ndarray:
        return np.arange(self.years + 1.0)

    def samples(self) -> Samples:
        design = hj.latin_hypercube(hj.Space.around(self.model, 0.25), self.size, seed=0)
        return {name: design[name].values for name in self.model.parameters}

    def simulate(self, samples: Samples, threads: int = 1, **solver: Any) -> np.ndarray:
        return hj.simulate(self.model, self.times, samples, outputs=[self.output], threads=threads, **solver)[
            self.output
        ].values


def first(samples: Samples, count: int) -> Samples:
    return {name: values[:count] for name, values in samples.items()}


def _age_workload(groups: int, acute_exit: float, size: int, peer_size: int) -> Workload:
    """Written as a user would write it, with array states."""
    flat, names = equations.age_groups(groups), ("S", "A", "C", "T")

    def rates(t: Any, y: Any, p: Any) -> dict[str, Any]:
        return dict(zip(names, jnp.split(flat(jnp.concatenate([y[name] for name in names]), p, jnp), 4), strict=True))

    model = hj.Model(
        rates,
        initial={name: np.full(groups, value) for name, value in zip(names, equations.AGE_START, strict=True)},
        parameters=equations.AGE_PARAMETERS | dict(acute_exit=acute_exit),
        outputs=dict(chronic=lambda t, y, p: y.C[5]),
    )
    start = np.repeat(equations.AGE_START, groups).tolist()
    return Workload(model, "chronic", 40, flat, lambda p: start, 2 * groups + 5, size, peer_size)


WORKLOADS: dict[str, Callable[[], Workload]] = {
    "stiff": lambda: Workload(
        hj.models.get("three_stage"), "asymptomatic", 15, equations.three_stage, equations.three_stage_start, 1
    ),
    "grid": lambda: Workload(
        hj.models.get("drug_use"), "infected", 60, equations.drug_use, equations.drug_use_start, 2, peer_size=2048
    ),
    "large": lambda: _age_workload(12, 4.0, 16384, 512),
    "200 states": lambda: _age_workload(50, 4.0, 2048, 64),
    "large, stiff": lambda: _age_workload(12, 400.0, 2048, 32),
}
