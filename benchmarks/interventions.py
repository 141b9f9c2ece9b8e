"""What a schedule adds to a sweep, and the cheapest mix against a grid search."""

import functools
import itertools
from typing import Any

import numpy as np

import hivjax as hj
from benchmarks.measure import best_times, heading, report, seconds
from hivjax.engine.options import Options
from hivjax.model.inputs import Inputs
from hivjax.runs.runner import Runner

LEVERS = dict(sharing_rate=(100, 246.22), cleaning=(0.64, 0.95), needle_exchange=(15.53, 300))
PROGRAMMES: dict[str, dict[str, Any]] = {
    "a step": dict(cleaning=hj.Step(5, to=0.85)),
    "a ramp": dict(sharing_rate=hj.Ramp(5, 7, factor=0.5)),
    "a table": dict(needle_exchange=hj.Table([5, 7, 10], to=[50, 150, 300])),
}


def cost(p: Any) -> Any:
    exchange = (p["needle_exchange"] - 15.53) / 100
    education = 0.01 * (246.22 - p["sharing_rate"]) ** 2 + 1500 * (p["cleaning"] - 0.64) ** 2
    return education + 15 * exchange + 10 * exchange**2


def scheduled_sweeps(model: hj.Model, n: int) -> None:
    heading(f"Scheduled sweeps: three_stage, 15 years, {n:,} runs, one thread")
    space = hj.Space(dict(hj.Space.around(model, 0.25)))
    sweep = functools.partial(hj.sweep, space=space, n=n, times=np.arange(16), outputs=["asymptomatic"], threads=1)
    calls = {name: functools.partial(sweep, hj.schedule(model, changes)) for name, changes in PROGRAMMES.items()}
    calls["none"] = functools.partial(sweep, model)
    backends = {name: call().attrs["backend"] for name, call in calls.items()}
    times = best_times(calls)
    for name in PROGRAMMES:
        report(f"with {name} ({backends[name]}), against no schedule", times[name] / times["none"], "×", at_most=2)


def grid_search(model: hj.Model, space: hj.Space, n: int, levels: int) -> float:
    """The least cost on a grid, straight on the engine, with no input checks to slow it."""
    draws = {name: column.values for name, column in hj.latin_hypercube(space, n).items()}
    runner, least = Runner.read(model, None, None, ["R0"], Options()), np.inf
    for values in itertools.product(*(np.linspace(*bounds, levels) for bounds in LEVERS.values())):
        mix = dict(zip(LEVERS, values, strict=True))
        if np.count_nonzero(runner.run(Inputs(model, mix, draws)).values["R0"] < 1) >= 0.95 * n:  # type: ignore[arg-type]
            least = min(least, cost(mix))
    return least


def cheapest_mix(model: hj.Model, n: int, levels: int) -> None:
    heading(f"Cheapest mix: three levers, {n:,} draws, against a {levels}³ grid")
    space = hj.Space({name: item for name, item in hj.Space.around(model, 0.25).items() if name not in LEVERS})
    search = functools.partial(hj.cheapest_mix, model, LEVERS, cost, space=space, n=n)
    found, on_grid = search(), list[float]()
    grid = seconds(lambda: on_grid.append(grid_search(model, space, n, levels)))
    ours = best_times(dict(search=search), rounds=3)["search"]
    report("hj.cheapest_mix", ours, "s")
    report("speed against the grid", grid / ours, "×", at_least=10)
    report("cost against the grid's best", found.cost / on_grid[0], "×", at_most=1)


def main() -> None:
    model = hj.models.get("three_stage")
    scheduled_sweeps(model, 65_536)
    cheapest_mix(model, 10_000, 20)


if __name__ == "__main__":
    main()
