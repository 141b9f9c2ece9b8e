"""No change to the interface goes unnoticed.

The API reference lists every public call with its signature. `public_names.txt` lists the attributes, the study file's
keys, the command's flags and the built-in models' names. Both may gain names, and must never lose one.
"""

import argparse
import inspect
import re
import typing
from pathlib import Path

import pandas as pd

import hivjax as hj
from hivjax import cli
from hivjax.calibration.fit import Fit
from hivjax.calibration.uncertainty.profile_likelihood import Profile
from hivjax.interventions.mixes.best_mix import BestMix
from hivjax.interventions.mixes.cheapest_mix import CheapestMix
from hivjax.interventions.mixes.results import Mix
from hivjax.study import analyses, reading, schedules, vary
from hivjax.study.schema import Keys

REFERENCE = Path(__file__).parent.parent / "docs" / "api.md"
NAMES = Path(__file__).parent / "public_names.txt"


def signature(name, item):
    if inspect.isclass(item) and issubclass(item, Exception):
        return name
    found = inspect.signature(item)
    parameters = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return name + str(found.replace(parameters=parameters, return_annotation=found.empty))


def public(prefix, namespace):
    for name in namespace.__all__:
        item = getattr(namespace, name)
        if inspect.ismodule(item):
            yield from public(f"{prefix}{name}.", item)
        elif callable(item):
            yield signature(prefix + name, item)


def methods():
    owners = {"model": hj.Model, "hj.Space": hj.Space, "fit": Fit, "profile": Profile, "mix": Mix}
    for label, owner in owners.items():
        for name, item in vars(owner).items():
            if not name.startswith("_") and callable(getattr(owner, name)):
                yield signature(
                    f"{'space' if owner is hj.Space and inspect.isfunction(item) else label}.{name}",
                    getattr(owner, name),
                )


def test_the_reference_matches_the_package():
    listed = re.findall(r"^\| `([^`]+)` \|", REFERENCE.read_text(encoding="utf-8"), re.M)
    assert sorted(listed) == sorted([*public("hj.", hj), *methods()])


def attributes():
    model = hj.Model(lambda t, y, p: dict(x=p.rate), initial=dict(x=0.0), parameters=dict(rate=1.0))
    series = pd.Series([0.0, 1.1, 1.9])
    fit = hj.calibrate(model, dict(x=series), dict(rate=(0, 2)), loss="sse", starts=2)
    courses = hj.Step(0, to=1), hj.Ramp(0, 1, to=1), hj.Table([0, 1], to=[1, 2])
    option, event = hj.models.options("awareness")["response"], hj.Event(model.rates, at=1)
    for item in (
        model,
        hj.Parameter(1.0),
        event,
        option,
        hj.Observed(series),
        fit,
        Profile,
        *courses,
        CheapestMix,
        BestMix,
    ):
        names = {*dir(item), *getattr(item, "__dataclass_fields__", ())}
        yield (item if inspect.isclass(item) else type(item)).__name__, [name for name in names if name[0] != "_"]


def keys_of(annotation, prefix=""):
    if inspect.isclass(annotation) and issubclass(annotation, Keys):
        for name, field in annotation.model_fields.items():
            yield (key := prefix + (field.alias or name))
            yield from keys_of(field.annotation, key + ".")
    for inner in typing.get_args(annotation):
        yield from keys_of(inner, prefix)


def study_keys():
    tables = dict(top=reading._Head, model=reading._ModelTable, time=reading._TimeTable, vary=vary._Settings)
    tables |= dict(step=schedules._StepKeys, ramp=schedules._RampKeys, table=schedules._TableKeys)
    tables |= {name: analyses.load(name).Schema for name in analyses.names()}
    return [(f"[{name}]", set(keys_of(table))) for name, table in tables.items()]


def flags(parser):
    yield parser.prog, [flag for action in parser._actions for flag in action.option_strings]
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from flags(command)


def built_in_names():
    for name in hj.models.names():
        yield f"model {name}", [*hj.models.get(name).shapes, *(f"{option}=" for option in hj.models.options(name))]


def current_names():
    groups = [*attributes(), *study_keys(), *flags(cli._parser()), *built_in_names()]
    return [f"{owner}: {' '.join(sorted(names))}" for owner, names in groups]


def test_attributes_keys_and_flags_are_the_listed_ones():
    assert current_names() == NAMES.read_text(encoding="utf-8").splitlines()
