import csv
import io
import itertools
import json
import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hivjax as hj
from hivjax.errors import listing
from hivjax.study.folder import MANIFEST, check_folder, write_folder
from hivjax.study.report.formats import as_csv, as_json
from hivjax.study.wording import number, percent

OLD = {"report.html": b"old", "results.json": b"{}", "figures/a.svg": b"a", "tables/gone.csv": b"1"}
NEW = {"report.html": b"new", "results.json": b"[]", "figures/a.svg": b"A", "figures/b.svg": b"B"}


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_only_the_last_study_s_own_files_are_replaced(tmp_path):
    write_folder(tmp_path, OLD | {"tables/edited.csv": b"1"})
    mine = {"notes.txt": b"n", "tables/mine.csv": b"m", "tables/edited.csv": b"2"}
    for name, content in (mine | {"figures/b.svg": b"drawn by hand", "report.html": b"annotated"}).items():
        (tmp_path / name).write_bytes(content)
    assert len(write_folder(tmp_path, NEW)) == 2
    found = contents(tmp_path)
    del found[MANIFEST]
    assert found == NEW | mine | {"figures/b.kept-1.svg": b"drawn by hand", "report.kept-1.html": b"annotated"}


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
@pytest.mark.parametrize("call", ["replace", "fsync"])
def test_a_failure_at_any_step_leaves_earlier_results_whole(tmp_path, monkeypatch, error, call):
    write_folder(tmp_path, OLD)
    (tmp_path / "figures/b.svg").write_bytes(b"mine")
    before, real = contents(tmp_path), getattr(os, call)
    for step in itertools.count():
        countdown = itertools.count(step, -1)

        def fail_once(*arguments, countdown=countdown):
            real(*arguments)
            if next(countdown) == 0:
                raise error

        monkeypatch.setattr(os, call, fail_once)
        try:
            write_folder(tmp_path, NEW)
        except error:
            assert contents(tmp_path) == before
        else:
            break
    assert step > len(NEW)


@pytest.mark.parametrize("manifest", [b"", b"[1]", b"null", b'{"report.html": 3}'])
def test_a_damaged_manifest_deletes_nothing(tmp_path, manifest):
    write_folder(tmp_path, OLD)
    (tmp_path / MANIFEST).write_bytes(manifest)
    write_folder(tmp_path, NEW)
    assert set(contents(tmp_path).values()) > {*OLD.values(), *NEW.values()}


def test_a_file_cannot_be_the_folder(tmp_path):
    (tmp_path / "figures").touch()
    for out in (tmp_path, tmp_path / "figures" / "deeper"):
        with pytest.raises(hj.InputError, match="is a file"):
            check_folder(out)


def test_json_is_strict_and_exact():
    data = xr.Dataset(dict(a=("time", [0.1 + 0.2, np.nan, -np.inf])), dict(time=[1, 2, 3]))
    value = dict(data=data, root=np.complex128(1j), rows=pd.DataFrame(dict(x=[np.float32("nan")])), text="[\n 1 ]")
    read = json.loads(as_json(value), parse_constant=pytest.fail)
    assert read["data"]["data_vars"]["a"]["data"] == [0.1 + 0.2, None, "-Infinity"]
    assert (read["root"], read["rows"], read["text"]) == (dict(real=0, imaginary=1), [dict(x=None)], "[\n 1 ]")


def test_csv_text_is_no_formula_and_numbers_stay_numbers():
    names = ["=1+1", "+a", "-a", "@a", " =a", "\ta", 'β, "b"']
    frame = pd.DataFrame({"=head": names, "value": [-0.1 - 0.2] * 6 + [np.nan]})
    head, *rows = csv.reader(io.StringIO(as_csv(frame).decode("utf-8-sig")))
    assert head == ["'=head", "value"]
    assert rows == [*(["'" + name, "-0.30000000000000004"] for name in names[:-1]), [names[-1], ""]]


def test_rounding_never_crosses_a_line_that_matters():
    values = (0.9996, 1.0004, 1 + 1e-14, 1234.5678, -0.012345, 9.996, 2.5e-7, np.nan)
    assert list(map(number, values)) == ["0.9996", "1.0004", "1", "1,235", "−0.0123", "10.0", "2.50e−7", "undefined"]
    assert list(map(percent, (0, 1e-6, 0.5, 0.9999, 1))) == ["0%", "under 0.1%", "50%", "over 99.9%", "100%"]
    assert (percent(0.9045), number(0.9045), percent(-1e-5)) == ("90.4%", "0.904", "between −0.1% and 0%")
    assert [listing("a"), listing("abc"), listing("abcde", 2)] == ["a", "a, b and c", "a, b and 3 more"]
