"""The text of `hivjax models`."""

import math
import shutil
import textwrap
from collections.abc import Sequence

from hivjax import models
from hivjax.model.inputs import bind, initial_state
from hivjax.study.wording import exact

_NOTICE = "Default values illustrate the papers and are not policy advice."


def overview() -> str:
    rows = [[name, models.get(name).description] for name in models.names()]
    return f"{_table(['model', 'description'], rows)}\n\n`hivjax models NAME` gives a model's states and parameters."


def describe(name: str) -> str:
    model = models.get(name)
    options = [
        [key, " | ".join(option.choices), option.default, option.description]
        for key, option in models.options(name).items()
    ]
    states = [
        [key, exact(value), "yes" if key in model.infected else "no", model.units.get(key, "")]
        for key, value in initial_state(model, bind(model, {})).items()
    ]
    parameters = [
        [key, item.symbol, exact(item.value), _range(*item.range), item.unit, item.description]
        for key, item in model.definitions.items()
    ]
    parts = [
        _wrap(f"{name}: {model.description}") + "\n" + _wrap(f"Source: {model.source}"),
        f"Time is in {model.time_unit}s.",
        _table(["state", "start", "infected", "unit"], states),
        _table(["parameter", "symbol", "default", "range", "unit", "meaning"], parameters),
        _table(["output", "unit"], [[key, model.units.get(key, "")] for key in (*model.outputs, "R0")]),
        _table(["constraint"], [[label] for label in model.constraints]),
        _table(["option", "choices", "default", "meaning"], options),
        _NOTICE,
    ]
    return "\n\n".join(filter(None, parts))


def _range(low: float, high: float) -> str:
    return f"{'(−∞' if low == -math.inf else '[' + exact(low)}, {'∞)' if high == math.inf else exact(high) + ']'}"


def _table(head: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Aligned columns. On a terminal with room for it, the last one wraps."""
    if not rows:
        return ""
    widths = [max(len(row[index]) for row in (head, *rows)) + 2 for index in range(len(head) - 1)]
    room = shutil.get_terminal_size((0, 0)).columns - sum(widths) - 1
    lines = []
    for *cells, last in ([name.upper() for name in head], *rows):
        wrapped = ("\n" + " " * sum(widths)).join(textwrap.wrap(last, room)) if room >= 20 else last
        lines.append(("".join(map(str.ljust, cells, widths)) + wrapped).rstrip())
    return "\n".join(lines)


def _wrap(text: str) -> str:
    return textwrap.fill(text, min(shutil.get_terminal_size((100, 0)).columns, 100), subsequent_indent="  ")
