import logging
import os
import signal
import socket
import threading

import numpy as np
import psutil
import pytest
import xarray as xr
from sweeps.small_models import SIR, SPACE, TIMES

import hivjax as hj
from hivjax.sweeps import cluster
from hivjax.sweeps.cluster import connect, map_tasks
from hivjax.sweeps.store import file_format, writing

CALL = dict(model=SIR, space=SPACE, n=30_000, times=TIMES)


@pytest.fixture(scope="module")
def client():
    with connect(workers=2) as client:
        yield client


def test_a_local_cluster_listens_only_on_loopback(client):
    processes = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]
    listening = [item for process in processes for item in process.net_connections() if item.status == "LISTEN"]
    assert len(processes) == 3 and {item.laddr.ip for item in listening} == {"127.0.0.1"}


def test_workers_give_the_local_results_bit_for_bit(client, monkeypatch):
    """The workers cannot import the module that defines the model."""
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 120)  # a busy machine may be slow to answer
    space = hj.Space(SPACE, correlations={SPACE.names: 0.5}, constraints=dict(slow=lambda p: p.recovery < 0.14))
    xr.testing.assert_identical(
        hj.sweep(**CALL | dict(space=space), client=client), hj.sweep(**CALL | dict(space=space))
    )
    with connect(scheduler=client.scheduler.address) as second:
        summary = hj.summarise(SIR, SPACE, n=30_000, times=TIMES, client=second)
    xr.testing.assert_identical(summary, hj.summarise(SIR, SPACE, n=30_000, times=TIMES))


def test_a_worker_keeps_its_model_and_so_its_compiled_code_between_calls(client):
    def visits(label):
        def work(item):
            from hivjax.model.model import cached

            return os.getpid(), cached(SIR, "first visit", lambda: label), item

        return list(map_tasks(work, range(40), client))

    first, second = visits("first"), visits("second")
    assert [item for *_, item in first] == list(range(40))
    seen = {process for process, *_ in first}
    assert {label for process, label, _ in second if process in seen} == {"first"}


def test_workers_that_cannot_see_the_store_send_their_chunks_back(client, tmp_path, monkeypatch):
    written, commit = [], file_format.ChunkFiles.commit
    monkeypatch.setattr(file_format.ChunkFiles, "commit", lambda *given: written.append(given[1]) or commit(*given))
    hj.sweep(**CALL | dict(n=5000), client=client, store=tmp_path / "shared")
    assert not written

    def hide():
        from hivjax.sweeps.store import writing

        writing.sees_turn, writing.saved = (lambda root, token: False), writing.sees_turn

    def show():
        from hivjax.sweeps.store import writing

        writing.sees_turn = writing.saved

    client.run(hide)
    try:
        runs = hj.sweep(**CALL | dict(n=5000), client=client, store=tmp_path / "private")
    finally:
        client.run(show)
    assert written == [0, 1, 2]
    xr.testing.assert_identical(runs, hj.open_sweep(tmp_path / "shared"))
    xr.testing.assert_identical(hj.summarise(tmp_path / "shared", client=client), hj.summarise(runs))


def test_errors_cross_the_cluster(client):
    with pytest.raises(hj.InputError, match="reversed"):
        list(map_tasks(lambda item: hj.Space(dict(a=(1, 0))), range(3), client))
    lock = threading.Lock()
    with pytest.raises(hj.InputError, match="cannot be sent to the cluster"):
        map_tasks(lambda item: lock, range(3), client)


def test_a_worker_killed_in_the_middle_of_a_sweep_changes_nothing(client, tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.CRITICAL, "distributed")
    victim, each = min(client.run(os.getpid).values()), writing.ChunkedSweep.each

    def each_with_a_kill(*arguments):
        for position, result in enumerate(each(*arguments)):
            if position == 1:
                os.kill(victim, signal.SIGKILL)
            yield result

    expected = hj.sweep(**CALL)
    monkeypatch.setattr(writing.ChunkedSweep, "each", each_with_a_kill)
    runs = hj.sweep(**CALL, client=client, store=tmp_path)
    xr.testing.assert_equal(runs, expected)
    assert np.all(runs.status == 0) and not list(tmp_path.rglob("*.partial"))


@pytest.mark.parametrize("listens", [False, True])
def test_an_unreachable_scheduler_is_an_input_error(monkeypatch, listens):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if listens:
            port.listen()
        address = f"tcp://127.0.0.1:{port.getsockname()[1]}"
        with pytest.raises(hj.InputError, match="cannot reach a Dask scheduler"), connect(scheduler=address):
            pass


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(scheduler="127.0.0.1:1", workers=1), "not both"),
        (dict(scheduler="127.0.0.1"), "needs a host and a port"),
        (dict(scheduler="pigeon://127.0.0.1:1"), "cannot reach"),
        (dict(workers=0), "whole number"),
        (dict(workers=10_000), "at most"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(hj.InputError, match=message), connect(**arguments):
        pass


def test_with_no_cluster_work_runs_here():
    with connect() as client:
        assert list(map_tasks(lambda item: (item, os.getpid()), [1], client)) == [(1, os.getpid())]
