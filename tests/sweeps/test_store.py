import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import stats
from sweeps.small_models import BLOW_UP, SIR, SPACE, TIMES, sir

import hivjax as hj
from hivjax.runs.runner import Runner
from hivjax.sweeps.store import writing
from hivjax.sweeps.store.fingerprint import describe_model

CALL = dict(model=SIR, space=SPACE, n=9000, times=TIMES, seed=3)  # five chunks, the last one short
CHUNK = 2048


def files(root):
    return {str(path.relative_to(root)): path.read_bytes() for path in Path(root).rglob("*") if path.is_file()}


def stamps(root):
    return {path: path.stat().st_mtime_ns for path in [root, *root.rglob("*")]}


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    root = tmp_path_factory.mktemp("unbroken") / "runs.zarr"
    hj.sweep(**CALL, store=root)
    return root


@pytest.fixture
def copy(unbroken, tmp_path):
    return shutil.copytree(unbroken, tmp_path / "runs.zarr")


@pytest.fixture
def batches(monkeypatch):
    """The size of each batch that is run."""
    sizes, run = [], Runner.run
    monkeypatch.setattr(
        Runner, "run", lambda self, inputs, quiet: sizes.append(inputs.size) or run(self, inputs, quiet)
    )
    return sizes


@pytest.mark.filterwarnings("error")
def test_plain_xarray_reads_what_a_sweep_in_memory_gives(unbroken):
    expected, opened = hj.sweep(**CALL), hj.open_sweep(unbroken)
    xr.testing.assert_equal(xr.open_zarr(unbroken), expected)
    xr.testing.assert_identical(opened.drop_attrs(deep=False), expected.drop_attrs(deep=False))
    assert opened.I.chunks is not None and opened.status.dtype == np.int8
    assert expected.attrs.items() <= opened.attrs.items()
    assert (opened.attrs["format_version"], opened.attrs["finished"]) == (1, 1)


def test_a_version_1_store_still_opens():
    """Made once by hj.sweep of y' = -rate y from y = 1, with n=3 and times=[0, 1]. Never make it again."""
    runs = hj.open_sweep(Path(__file__).with_name("version_1.zarr"))
    np.testing.assert_array_equal(runs.rate, hj.latin_hypercube(dict(rate=(1, 2)), 3).rate)
    np.testing.assert_allclose(runs.y, np.exp(-runs.rate * runs.time), rtol=1e-5)
    assert runs.status.values.tolist() == [0, 0, 0] and runs.attrs["finished"] == 1


@pytest.mark.skipif(sys.getfilesystemencoding() != "utf-8", reason="this locale may allow no folder named 'âge'")
def test_arrays_timeless_outputs_and_awkward_names(tmp_path):
    model = hj.Model(
        lambda t, y, p: {"by âge": -p["exit rate"] * p.k * y["by âge"]},
        initial={"by âge": np.ones(2)},
        parameters={"exit rate": 1.0, "k": np.ones(2)},
        dims={"by âge": "age"},
    )
    space = {"exit rate": (1, 2), "k[1]": (1, 2), "initial.by âge[0]": (1, 2), "initial.time": (-1, 0)}
    for name, call in dict(a=dict(model=model, space=space), b=dict(outputs=["R0"], times=None)).items():
        call = CALL | dict(n=5) | call
        xr.testing.assert_equal(hj.sweep(**call, store=tmp_path / "new" / name), hj.sweep(**call))


def test_an_input_that_plain_xarray_shows_as_data_is_still_an_input(tmp_path):
    hj.sweep(**CALL | dict(n=200, outputs=["I"]), store=tmp_path / "runs.zarr")
    runs = xr.open_zarr(tmp_path / "runs.zarr")
    demoted = runs.reset_coords("recovery")  # as a name with a space in it comes back
    with warnings.catch_warnings(action="ignore", category=hj.ResultWarning):
        xr.testing.assert_equal(hj.prcc(demoted), hj.prcc(tmp_path / "runs.zarr"))
    assert "recovery" not in hj.summarise(demoted)


def test_the_same_call_again_runs_nothing_and_writes_nothing(copy, batches):
    before = stamps(copy)
    hj.sweep(**CALL, store=copy, threads=1)
    assert not batches and stamps(copy) == before


def test_a_killed_writer_locks_the_store_only_while_it_lives_and_is_resumed(unbroken, tmp_path, batches):
    """The child stops among the renames of its third chunk. It also shows that a fingerprint crosses processes."""
    root = tmp_path / "runs.zarr"
    script = f"""
import os, time
import hivjax as hj
from scipy import stats
from sweeps.small_models import SIR, SPACE, TIMES
replace = os.replace
def stall(source, target):
    if target.endswith("R/c.2.0"):
        print("stalled", flush=True)
        time.sleep(600)
    replace(source, target)
os.replace = stall
hj.sweep(SIR, SPACE, n=9000, times=TIMES, seed=3, store={str(root)!r})
"""
    tests = Path(__file__).parents[1]
    environment = os.environ | dict(PYTHONPATH=f"{tests}{os.pathsep}{tests.parent}")
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, env=environment) as child:
        try:
            assert child.stdout.readline() == b"stalled\n"
            before = files(root)
            with pytest.raises(hj.InputError, match="another sweep is writing"):
                hj.sweep(**CALL, store=root)
            assert files(root) == before
        finally:
            child.send_signal(signal.SIGKILL)
    part = hj.open_sweep(root).compute()
    assert part.attrs["finished"] == 0 and part.status.dtype == np.int8
    np.testing.assert_array_equal(part.status, np.where(np.arange(9000) < 2 * CHUNK, 0, -1))
    assert part.I[2 * CHUNK :].isnull().all() and part.I[: 2 * CHUNK].notnull().all()
    np.testing.assert_array_equal(xr.open_zarr(root).status, part.status)
    with pytest.warns(hj.ResultWarning, match="4,904 of 9,000 runs are not done"):
        assert hj.summarise(root).I.sel(statistic="count").values.tolist() == [2 * CHUNK] * 5
    hj.sweep(**CALL, store=root)
    assert batches == [CHUNK, CHUNK, 9000 - 4 * CHUNK]
    assert files(root) == files(unbroken)


def test_a_full_disk_leaves_a_store_that_resumes(unbroken, tmp_path, monkeypatch):
    root, fsync = tmp_path / "runs.zarr", os.fsync

    def fill_up(file):
        if any(root.glob("I/c.3.0.*")):
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(file)

    with monkeypatch.context() as patch, pytest.raises(hj.InputError, match=r"No space left.*repeat the call"):
        patch.setattr(os, "fsync", fill_up)
        hj.sweep(**CALL, store=root)
    plain = xr.open_zarr(root).isel(sample=slice(3 * CHUNK, None))
    assert (plain.status == -1).all() and plain.S.isnull().all() and plain.recovery.isnull().all()
    with monkeypatch.context() as patch, pytest.raises(hj.InputError, match="was begun by hivjax"):
        patch.setattr(writing, "__version__", "99.0")
        hj.sweep(**CALL, store=root)
    hj.sweep(**CALL, store=root)
    assert files(root) == files(unbroken)


def test_lost_and_truncated_files_are_made_again(unbroken, copy, batches):
    (copy / "recovery/c.1").unlink()
    assert (hj.open_sweep(copy).status == -1).sum() == CHUNK
    (copy / "I/c.3.0").write_bytes(b"half")
    (copy / "status/receipt.0").write_text("[")
    with pytest.raises(hj.InputError, match=r"chunk 3 .* is damaged"):
        hj.open_sweep(copy)
    hj.sweep(**CALL, store=copy)
    assert len(batches) == 3 and files(copy) == files(unbroken)


def test_failures_are_reported_on_every_call(tmp_path):
    for _ in range(2):
        with pytest.warns(hj.ResultWarning, match=r"1,000 of 5,000 runs failed.*rate from 1 to 1.2"):
            hj.sweep(BLOW_UP, dict(unused=(0, 1), rate=(0.2, 1.2)), n=5000, times=[0, 1], store=tmp_path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(seed=4), "seed is 3 in the store and 4 here"),
        (dict(n=9001), "n is 9000 in the store and 9001 here"),
        (dict(times=TIMES[:-1]), "number of times is 5"),
        (dict(times=TIMES * 2), r"times\[1\] is 5.0 in the store and 10.0 here"),
        (dict(rtol=1e-7), "rtol is 1e-06"),
        (dict(outputs=["I"]), "list of outputs"),
        (dict(parameters={"initial.I": 2}), "fixed value of 'initial.I'"),
        (dict(space={**SPACE, "recovery": (0.05, 0.2)}), "space's distribution of 'recovery'"),
        (dict(space=dict(reversed(dict(SPACE).items()))), "space's list of inputs"),
        (dict(space=hj.Space(SPACE, correlations={SPACE.names: 0.5})), "space's correlation"),
        (dict(space=hj.Space(SPACE, constraints=dict(low=lambda p: p.recovery < 0.1))), "space's constraint 'low'"),
        (dict(model=SIR.replace(parameters=dict(recovery=0.11))), "model's default of 'recovery'"),
        (dict(model=SIR.replace(initial=dict(I=2.0))), "model differs in its starting values"),
        (dict(model=SIR.replace(rates=lambda t, y, p: sir(t, y, p) | dict(R=0.0))), "model differs in its rates"),
    ],
)
def test_a_different_sweep_is_refused_by_name_and_leaves_the_store_alone(unbroken, changes, message):
    before = stamps(unbroken)
    with pytest.raises(hj.InputError, match=message):
        hj.sweep(**CALL | changes, store=unbroken)
    assert stamps(unbroken) == before


def test_rows_sampled_without_the_adjustment_for_ties_are_not_mixed_with_new_ones(tmp_path, monkeypatch):
    def call():
        ranges = {**SPACE, "initial.I": stats.randint(1, 3)}
        space = hj.Space(ranges, correlations={("initial.I", "recovery"): 0.6})
        return hj.sweep(**CALL | dict(space=space, n=100), store=tmp_path / "runs.zarr")

    with monkeypatch.context() as unadjusted:
        unadjusted.setattr("hivjax.sampling.correlation._NEAR_ENOUGH", 1)
        call()
    with pytest.raises(hj.InputError, match="adjusted for ties, is not set in the store"):
        call()
    assert hj.open_sweep(tmp_path / "runs.zarr").sizes["sample"] == 100


def test_a_fingerprint_follows_constants_but_not_names():
    def fingerprint(rate):
        return describe_model(hj.Model(lambda t, y, p: dict(y=rate(t) * y.y), initial=dict(y=1.0)))

    def variants(c):
        table, number = np.append(np.ones(2000), c), jax.ShapeDtypeStruct((), float)
        return [
            lambda t: c,
            lambda t: jnp.interp(t, np.arange(2001.0), table),
            lambda t: jax.jit(lambda t: jnp.sum(table * t))(t),
            lambda t: jax.lax.cond(t > 1, lambda: jax.nn.relu(t * c), lambda: t),
            lambda t: t ** (2 if c == 1 else 3),
            lambda t: jax.pure_callback(lambda t: np.float64(1 if c == 1 else 2), number, t),
        ]

    for first, same, other in zip(variants(1.0), variants(1.0), variants(1 + 2**-52), strict=True):
        assert fingerprint(first) == fingerprint(same) != fingerprint(other)
    assert describe_model(SIR) == describe_model(SIR.replace(name="another", description="Words."))


def test_what_is_not_a_store_is_refused_and_left_alone(tmp_path):
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis/chapter.txt").write_text("precious")
    xr.Dataset(dict(a=("x", [1.0]))).to_zarr(tmp_path / "other.zarr", consolidated=False)
    before = stamps(tmp_path)
    for path, message in [("thesis", "no zarr.json"), ("thesis/chapter.txt", "is a file"), ("other.zarr", "elsewhere")]:
        for call in (hj.open_sweep, lambda path: hj.sweep(**CALL, store=path)):
            with pytest.raises(hj.InputError, match=f"not a hivjax store.*{message}"):
                call(tmp_path / path)
    for path, message in [(tmp_path / "thesis/chapter.txt/a", "cannot write"), ("memory://a", "mounted"), (3, "path")]:
        with pytest.raises(hj.InputError, match=message):
            hj.sweep(**CALL, store=path)
    with pytest.raises(hj.InputError, match="does not exist"):
        hj.open_sweep(tmp_path / "absent")
    assert stamps(tmp_path) == before


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda root, arrays: root["attributes"].update(format_version=2), "upgrade hivjax"),
        (lambda root, arrays: arrays["I"]["codecs"].insert(0, dict(name="numcodecs.pickle")), "not a plain array"),
        (lambda root, arrays: arrays["I"].update(data_type="string"), "not a plain array"),
        (lambda root, arrays: arrays["I"].update(shape=[7, 5]), "not a plain array"),
        (lambda root, arrays: arrays["I"].update(dimension_names=None), "damaged"),
        (lambda root, arrays: arrays.update({"../I": arrays["I"]}), "not a plain array"),
        (lambda root, arrays: arrays.pop("I"), "damaged"),
    ],
)
def test_only_plain_numbers_of_a_known_format_are_opened(copy, edit, message):
    document = json.loads((copy / "zarr.json").read_text())
    edit(document, document["consolidated_metadata"]["metadata"])
    (copy / "zarr.json").write_text(json.dumps(document))
    with pytest.raises(hj.InputError, match=message):
        hj.open_sweep(copy)


def test_too_little_disk_space_is_reported_before_the_first_run(tmp_path, monkeypatch, batches):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=1e9))
    with pytest.raises(hj.InputError, match=r"needs 17\.\d+ GB of disk space and 1\.000 GB is free"):
        hj.sweep(**CALL | dict(n=10**8), store=tmp_path / "runs.zarr")
    assert not batches and not any(tmp_path.iterdir())


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(hj.InputError, match=r"pip install 'hivjax\[store\]'"):
        hj.sweep(**CALL, store=tmp_path / "runs.zarr")
