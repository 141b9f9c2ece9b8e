"""Progress bars, shown on a terminal when work turns out to be long."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_QUIET_SECONDS = 1.0
_outermost = threading.Lock()

Advance = Callable[[float], None]


@contextlib.contextmanager
def progress(label: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yield a function that adds to the amount done. Of nested bars only the outermost shows."""
    if not (sys.stderr and sys.stderr.isatty() and _outermost.acquire(blocking=False)):
        yield lambda amount: None
        return
    started, done, bar = time.monotonic(), 0.0, None

    def advance(amount: float) -> None:
        nonlocal done, bar
        done += amount
        if bar is None and time.monotonic() - started > _QUIET_SECONDS:
            bar = _new_bar(label, total)
            bar.start()
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.stop()
        _outermost.release()


def _new_bar(label: str, total: float) -> Any:
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True)
    bar.add_task(escape(label), total=total)
    return bar
