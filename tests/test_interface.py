"""The API reference lists every public name with its signature, so no change to the interface goes unnoticed."""

import inspect
import re
from pathlib import Path

import hivjax as hj

REFERENCE = Path(__file__).parent.parent / "docs" / "api.md"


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
    from hivjax.calibration.fit import Fit
    from hivjax.interventions.mixes import Mix

    owners = {"model": hj.Model, "hj.Space": hj.Space, "fit": Fit, "mix": Mix}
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
