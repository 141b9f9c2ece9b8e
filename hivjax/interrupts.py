"""Lets Ctrl-C through while native code compiles or runs.

Python hears a signal only in its main thread, and only between calls. So such work gets threads of its own, while the
caller waits. After Ctrl-C they stop at their next `checkpoint`. A compiler has none, and ends in the background.
"""

import atexit
import contextlib
import functools
import gc
import io
import os
import queue
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
Item = TypeVar("Item")
T = TypeVar("T")

_POLL_SECONDS = 0.1  # the system may hand the signal to another thread, which does not wake this one
_GRACE_SECONDS = 0.1
_BUFFERED = (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom)


class _Worker(threading.Thread):
    stopped: threading.Event


def interruptible(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, outside any JAX trace. It must be safe to leave running, and must not return before its work ends."""

    @functools.wraps(function, updated=())
    def call(*args: P.args, **keywords: P.kwargs) -> T:
        results: list[T] = []
        in_threads(lambda _: function(*args, **keywords), [None], 1, results.append)
        return results[0]

    return call


def in_threads(
    function: Callable[[Item], T], items: Sequence[Item], workers: int, receive: Callable[[T], object]
) -> None:
    """`function` of each item. This thread receives the results as they come, or raises the first error."""
    if min(workers, len(items)) == 1 and threading.current_thread() is not threading.main_thread():
        with jax.core.eval_context():
            for item in items:
                checkpoint()
                receive(function(item))
        return
    waiting, stopped, float64 = iter(items), threading.Event(), jax.enable_x64.value
    done: queue.SimpleQueue[T | BaseException] = queue.SimpleQueue()

    def work() -> None:
        try:
            with jax.enable_x64(float64):
                for item in waiting:
                    checkpoint()
                    done.put(function(item))
        except BaseException as error:
            done.put(error)

    try:
        for _ in range(min(workers, len(items))):
            thread = _Worker(target=work, daemon=True)
            thread.stopped = stopped
            thread.start()
        for _ in items:
            if isinstance(result := _next(done), BaseException):
                raise result
            receive(result)
    except BaseException:
        stopped.set()
        atexit.unregister(_before_exit)
        atexit.register(_before_exit)  # last in, so that it comes before JAX's own
        raise


def checkpoint() -> None:
    """Ends this thread's work if nobody waits for it any more."""
    if isinstance(thread := threading.current_thread(), _Worker) and thread.stopped.is_set():
        raise KeyboardInterrupt


def exit_if_busy(code: int | None) -> None:
    """End the process with `code`, or as by Ctrl-C, if a compiler is still at work. A normal exit would crash it."""
    if not _wait(_GRACE_SECONDS):
        atexit.unregister(_before_exit)
        atexit._run_exitfuncs()
        for file in [item for item in gc.get_objects() if type(item) in _BUFFERED]:
            with contextlib.suppress(Exception):
                file.flush()
        if code is None:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            signal.raise_signal(signal.SIGINT)
        os._exit(code or 128 + signal.SIGINT)


def _next(done: "queue.SimpleQueue[T]") -> T:
    while True:
        with contextlib.suppress(queue.Empty):
            return done.get(timeout=_POLL_SECONDS)


def _wait(seconds: float | None) -> bool:
    """Whether all abandoned work has ended in this time."""
    for thread in threading.enumerate():
        if isinstance(thread, _Worker):
            thread.join(seconds)
            if thread.is_alive():
                return False
    return True


def _before_exit() -> None:
    """A script that Ctrl-C ended leaves at once. Any other has an exit code that is not known here, and so waits."""
    if isinstance(getattr(sys, "last_value", None), KeyboardInterrupt) and not hasattr(sys, "ps1"):
        exit_if_busy(None)
    _wait(None)
