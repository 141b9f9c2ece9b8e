"""Spreads tasks over a Dask cluster, or runs them here when there is none."""

import asyncio
import collections
import contextlib
import functools
import itertools
import logging
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from hivjax.errors import InputError, import_extra, require_memory, whole_number

Item = TypeVar("Item")
Result = TypeVar("Result")

CONNECT_SECONDS = 4
MAX_LOCAL_WORKERS = 256

_LOOPBACK = "127.0.0.1"
_TASKS_PER_THREAD = 4  # in flight, so that a slow task at the head of the line holds up nobody
_POLL_SECONDS = 5.0
_BYTES_PER_WORKER = 4e8


def map_tasks(work: Callable[[Item], Result], items: Iterable[Item], client: object) -> Iterator[Result]:
    """`work(item)` for each item, in order: in this process, or on the workers of `client`.

    Only a few results wait at any time. A worker unpacks `work` once, and keeps its models from call to call.
    """
    check_client(client)
    if client is None:
        return map(work, items)
    from hivjax.sweeps.pickling import pack

    return _on_workers(pack(work), iter(items), client)


def check_client(client: object) -> None:
    if client is None:
        return
    distributed = sys.modules.get("distributed")  # whoever has a client has imported it
    if distributed is None or not isinstance(client, distributed.Client):
        raise InputError(f"client must be a dask.distributed.Client, such as Client(cluster), not {client!r:.80}")
    if client.asynchronous or client.status != "running":
        state = "asynchronous" if client.asynchronous else client.status
        raise InputError(f"the Dask client is {state}; give an ordinary one that is connected")


@contextlib.contextmanager
def connect(scheduler: str | None = None, workers: int | None = None) -> Iterator[Any]:
    """A client of the scheduler at an address, or of a new cluster of single-thread `workers` on loopback, or None."""
    if scheduler is not None and workers is not None:
        raise InputError("give a scheduler's address or a number of local workers, not both")
    if scheduler is None and workers is None:
        yield None
        return
    with contextlib.ExitStack() as stack:
        target = _reachable(scheduler) if workers is None else stack.enter_context(_local_cluster(workers))
        yield stack.enter_context(import_extra("distributed", "cluster").Client(target, set_as_default=False))


def _local_cluster(workers: int) -> Any:
    if (count := whole_number("workers", workers)) > MAX_LOCAL_WORKERS:
        raise InputError(
            f"workers can be at most {MAX_LOCAL_WORKERS}, not {count:,}; more than one per core is no help"
        )
    require_memory(count * _BYTES_PER_WORKER, f"starting {count} workers", "start fewer")
    return import_extra("distributed", "cluster").LocalCluster(
        n_workers=count,
        threads_per_worker=1,
        host=_LOOPBACK,
        dashboard_address=None,
        # Even with no dashboard, the scheduler would claim port 8787 for its health checks.
        scheduler_kwargs=dict(dashboard=False, dashboard_address=f"{_LOOPBACK}:0"),
        memory_limit=None,  # Dask's share per worker assumes one worker per core
        silence_logs=logging.ERROR,
    )


def _reachable(address: str | None) -> str:
    """Asks first, because a Client waits for ever on a port that accepts a connection and then says nothing."""
    distributed, example = import_extra("distributed", "cluster"), "such as tcp://127.0.0.1:8786"
    if not (isinstance(address, str) and address.rpartition(":")[2].isdecimal()):
        raise InputError(f"a scheduler's address needs a host and a port, {example}, not {address!r}")

    async def identify() -> str:
        security = distributed.Security().get_connection_args("client")
        async with distributed.rpc(address, connection_args=security) as peer, asyncio.timeout(CONNECT_SECONDS):
            return (await peer.identity())["type"]

    with ThreadPoolExecutor(1) as pool:  # a notebook's own thread already runs an event loop
        try:
            kind = pool.submit(asyncio.run, identify()).result()
            reason = "" if kind == "Scheduler" else f"that is a {kind}"
        except Exception as error:  # whatever answers there decides the kind of error
            reason = str(error) or f"no answer in {CONNECT_SECONDS} seconds"
    if reason:
        raise InputError(
            f"cannot reach a Dask scheduler at {address} ({reason:.200}); check that it runs, and give its address, "
            f"{example}"
        )
    return address


def _on_workers(work: Callable[[Item], Result], items: Iterator[Item], client: Any) -> Iterator[Result]:
    waiting: collections.deque[Any] = collections.deque()
    keys = (f"hivjax-{uuid.uuid4().hex}" for _ in itertools.count())
    threads, counted, told = 0, -_POLL_SECONDS, False
    try:
        while True:
            if not threads or time.monotonic() > counted + _POLL_SECONDS:  # workers come and go
                threads, counted = sum(client.nthreads().values()), time.monotonic()
            for item in itertools.islice(items, max(_TASKS_PER_THREAD * max(threads, 1) - len(waiting), 0)):
                # As a partial, the item is not searched for Dask's own keys and collections.
                waiting.append(client.submit(functools.partial(work, item), key=next(keys)))
            if not waiting:
                return
            with contextlib.suppress(TimeoutError):
                waiting[0].exception(timeout=_POLL_SECONDS)  # waits without fetching the result
            if waiting[0].done():
                yield waiting.popleft().result()
            elif not threads and not told:
                logging.getLogger("hivjax").warning("The Dask cluster has no workers yet; waiting for some.")
                told = True
    finally:
        if waiting and client.status == "running":
            client.cancel(list(waiting))
