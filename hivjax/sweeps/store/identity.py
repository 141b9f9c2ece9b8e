"""Everything that decides the runs in a store, and how another call differs from it."""

import dataclasses
import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from hivjax.model.values import START_TIME
from hivjax.sweeps.chunks import ChunkedSweep
from hivjax.sweeps.store.fingerprint import describe_constraints, describe_model, describe_values


def describe_request(plan: ChunkedSweep) -> dict[str, Any]:
    """As JSON gives it back. The times are not here, since they are an array of the store."""
    runner, space = plan.runner, plan.domain.space.describe()
    correlations = {_pair(pair): value for *pair, value in space["correlations"]}
    # A store that lacks these was sampled without the adjustment, so its rows belong to another design.
    adjusted = plan.domain.copula.adjusted_for_ties
    correlations |= {f"{_pair(pair)}, as adjusted for ties,": round(value, 6) for pair, value in adjusted.items()}
    request = dict(
        model=describe_model(runner.model),
        parameters=describe_values(plan.domain.fixed),
        inputs=plan.domain.names,
        distributions=space["parameters"],
        correlations=correlations,
        constraints=describe_constraints(plan.domain),
        n=plan.n,
        seed=plan.seed,
        outputs=runner.outputs,
        coords=dict(runner.model.coords),
        solver={name: value for name, value in dataclasses.asdict(runner.options).items() if name != "threads"},
    )
    return json.loads(json.dumps(request, default=_plain))


def differences(stored: Mapping[str, Any], stored_times: np.ndarray, plan: ChunkedSweep) -> list[str]:
    """Each way in which the call differs from the one that made a store."""
    asked, usual = describe_request(plan), next(iter(plan.runner.times), None)
    found = [*_of_model(stored["model"], asked["model"])]
    # Some stores leave out a start that their times imply.
    implied = {key: value for key, value in asked["parameters"].items() if key == START_TIME and value == usual}
    found += _of_entries("the fixed value of {!r}", implied | stored["parameters"], asked["parameters"])
    if stored["inputs"] != asked["inputs"]:
        found.append(_contrast("the space's list of inputs", stored["inputs"], asked["inputs"]))
    else:
        found += _of_entries("the space's distribution of {!r}", stored["distributions"], asked["distributions"])
    found += _of_entries("the space's correlation of {}", stored["correlations"], asked["correlations"])
    if not found:  # a constraint's digest also holds the defaults that it can read
        found += [f"the space's constraint {label!r} differs" for label in _keys(stored, asked, "constraints")]
    found += [_contrast(name, stored[name], asked[name]) for name in ("n", "seed") if stored[name] != asked[name]]
    if sorted(stored["outputs"]) != sorted(asked["outputs"]):
        found.append(_contrast("the list of outputs", stored["outputs"], asked["outputs"]))
    elif plan.runner.timed:
        found += _of_times(stored_times, plan.runner.times)
    found += _of_entries("the list of labels of {!r}", stored.get("coords", {}), asked["coords"])
    return [*found, *_of_entries("{}", stored["solver"], asked["solver"])]


def _pair(names: Iterable[str]) -> str:
    return " with ".join(map(repr, sorted(names)))


def _of_model(stored: Mapping[str, Any], asked: Mapping[str, Any]) -> Iterator[str]:
    yield from _of_entries("the model's default of {!r}", stored["defaults"], asked["defaults"])
    if parts := _keys(stored, asked, "parts"):
        yield f"the model differs in its {', '.join(parts[:4])}" + (" and more" if parts[4:] else "")


def _of_times(stored: np.ndarray, asked: np.ndarray) -> Iterator[str]:
    if len(stored) != len(asked):
        yield _contrast("the number of times", len(stored), len(asked))
    elif (changed := np.flatnonzero(stored != asked)).size:
        yield _contrast(f"times[{changed[0]}]", float(stored[changed[0]]), float(asked[changed[0]]))


def _of_entries(label: str, stored: Mapping[str, Any], asked: Mapping[str, Any]) -> Iterator[str]:
    for key in {**stored, **asked}:
        if stored.get(key) != asked.get(key):
            yield _contrast(label.format(key), stored.get(key, "not set"), asked.get(key, "not set"))


def _keys(stored: Mapping[str, Any], asked: Mapping[str, Any], table: str) -> list[str]:
    return [key for key in {**stored[table], **asked[table]} if stored[table].get(key) != asked[table].get(key)]


def _contrast(label: str, stored: Any, asked: Any) -> str:
    return f"{label} is {stored!s:.200} in the store and {asked!s:.200} here"


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else str(value)
