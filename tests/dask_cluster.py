"""A Dask cluster on the loopback address, and a count of what reaches its client."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

from distributed import Client, LocalCluster
from tornado.iostream import IOStream


@contextmanager
def local_cluster(workers: int, processes: bool = True, adaptive: bool = False) -> Iterator[Client]:
    """The client connects as a stranger would, so it has sockets and a thread of its own."""
    cluster = LocalCluster(
        host="127.0.0.1",
        protocol="tcp",
        processes=processes,
        n_workers=0 if adaptive else workers,
        threads_per_worker=1,
        memory_limit=None,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs="CRITICAL",
    )
    if adaptive:
        cluster.adapt(minimum=0, maximum=workers, interval="100ms")
    with cluster, Client(cluster.scheduler_address, set_as_default=False) as client:
        yield client


@contextmanager
def receiving(client: Client) -> Iterator[list[int]]:
    """The size of every read from one of the client's sockets."""

    async def own_thread() -> int:
        return threading.get_ident()

    def counted(stream: IOStream, buffer: Any) -> int | None:
        size = read(stream, buffer)
        if size and threading.get_ident() == thread:
            sizes.append(size)
        return size

    sizes: list[int] = []
    thread, read = client.sync(own_thread), IOStream.read_from_fd
    with mock.patch.object(IOStream, "read_from_fd", counted):
        yield sizes
