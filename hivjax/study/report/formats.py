"""Results as the bytes of JSON, CSV and SVG files."""

import csv
import dataclasses
import datetime
import io
import json
import math
import re
import warnings
from collections.abc import Mapping

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def as_json(value: object) -> bytes:
    """Strict JSON: NaN is null, and the infinities are the strings "Infinity" and "-Infinity"."""
    text = json.dumps(plain(value), indent=1, allow_nan=False, ensure_ascii=False)
    # One line for each innermost list of numbers. A line end cannot occur inside a JSON string.
    text = re.sub(r"\[\n[-+\deE.,nul\s]++\]", lambda found: "[" + " ".join(found[0][1:-1].split()) + "]", text)
    return (text + "\n").encode(errors="replace")


def plain(value: object) -> object:
    """`value` as dicts, lists, strings and finite numbers."""
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else {math.inf: "Infinity", -math.inf: "-Infinity"}.get(value)
    if isinstance(value, str | int):
        return value
    if isinstance(value, complex):
        return dict(real=plain(value.real), imaginary=plain(value.imag))
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, xr.Dataset | xr.DataArray):
        return plain(value.to_dict(data="array"))
    if isinstance(value, pd.DataFrame):
        return plain(value.reset_index(drop=not any(value.index.names)).to_dict("records"))
    if isinstance(value, Mapping | pd.Series):
        return {str(name): plain(item) for name, item in value.items()}
    if dataclasses.is_dataclass(value):
        return {field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if hasattr(value, "_asdict"):
        return plain(value._asdict())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return plain((np.datetime_as_string(array, "auto") if array.dtype.kind == "M" else array).tolist())
    raise TypeError(f"a {type(value).__name__} cannot go into results.json")


def as_csv(frame: pd.DataFrame) -> bytes:
    """UTF-8, with numbers at full precision. Text that a spreadsheet would run as a formula gains an apostrophe."""
    text = io.StringIO()
    rows = (frame.columns, *frame.itertuples(index=False, name=None))
    csv.writer(text, lineterminator="\n").writerows([_cell(value) for value in row] for row in rows)
    content = text.getvalue()
    return content.encode("ascii" if content.isascii() else "utf-8-sig", "replace")  # Excel needs the mark for UTF-8


def _cell(value: object) -> object:
    if value is None or value is pd.NA or value is pd.NaT or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, int | float | np.number | np.bool_):
        return value
    return f"'{value}" if _FORMULA.match(str(value)) else value


def as_svg(figure: Figure) -> bytes:
    """An SVG whose text stays text, with the same bytes for the same figure."""
    text = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "hivjax"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the reader's own fonts draw the text
        figure.savefig(text, format="svg", dpi=200, metadata=dict(Date=None, Creator=None, Format=None, Type=None))
    svg = text.getvalue()
    return _NOT_XML.sub("", svg[svg.index("<svg") :]).encode(errors="replace")
