"""Ctrl-C while native code works. The work here never ends by itself, so nothing needs timing."""

import gc
import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

import hivjax as hj
from hivjax import interrupts
from hivjax.compiler.llvm import machine
from hivjax.engine.diffrax import batch


def decay():
    return hj.Model(lambda t, y, p: dict(x=p.rate * (1 - y.x)), initial=dict(x=2.0), parameters=dict(rate=1.0))


def press():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


@pytest.fixture(autouse=True)
def listening():
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    gc.disable()  # Hypothesis has a callback there, in which Python drops a KeyboardInterrupt
    yield
    gc.enable()
    signal.signal(signal.SIGINT, earlier)


def test_during_llvms_work(monkeypatch):
    model, release, compiled = decay(), threading.Event(), machine._compiled

    def slowly(text):
        assert threading.current_thread() is not threading.main_thread()
        press()
        release.wait()
        return compiled(text)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(machine, "_compiled", slowly)
        hj.simulate(model, [0, 1])
    release.set()
    assert hj.simulate(model, [0, 1]).x[1] == pytest.approx(1 + np.exp(-1))


def test_a_run_on_diffrax_stops(monkeypatch):
    model, options, turns = decay(), dict(backend="diffrax", solver="explicit", max_steps=10**12), []

    def checkpoint():
        turns.append(threading.current_thread())
        if len(turns) == 2:
            press()
        interrupts.checkpoint()

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(batch, "checkpoint", checkpoint)
        hj.simulate(model, [0, 1], dict(rate=1e12), **options)
    turns[0].join()
    assert hj.simulate(model, [0, 1], **options).x[1] == pytest.approx(1 + np.exp(-1))


def test_an_error_in_one_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        interrupts.in_threads(lambda x: 1 / x, [3, 2, 1, 0], 2, lambda result: None)


def test_a_script_ends_without_waiting_for_a_compiler(tmp_path):
    script = """
import atexit, os, signal, sys, threading
from hivjax.interrupts import interruptible
signal.signal(signal.SIGINT, signal.default_int_handler)
atexit.register(print, "tidied")
log = open(sys.argv[1], "w")
log.write("kept")
interruptible(lambda: (os.kill(os.getpid(), signal.SIGINT), threading.Event().wait()))()
"""
    ended = subprocess.run([sys.executable, "-c", script, tmp_path / "log"], capture_output=True, timeout=200)
    assert (ended.returncode, ended.stdout, (tmp_path / "log").read_text()) == (-signal.SIGINT, b"tidied\n", "kept")
    assert ended.stderr.endswith(b"KeyboardInterrupt\n")


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs to keep a process to one core")
def test_a_callback_with_large_arguments_returns_on_one_core():
    script = """
import os
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import jax, numpy as np
from hivjax.engine.callback import call_on_host
def sums(x):
    y = x @ x
    return [call_on_host(lambda a, b: a + b.sum(), y[:, 1:], y[:, 1:] + i, y[1:, 3:]) for i in range(3)]
for _ in range(60):
    assert jax.jit(sums)(np.ones((300, 300)))[2][0, 0] == 302 + 300 * 299 * 297
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=100)
