"""Fits on dask.distributed worker processes, all on 127.0.0.1.

gathering: bytes a pass that reach the caller's sockets, with 2 workers and with 8.
ingest, fit: who spends the CPU time of an ingest of CSV, or of a fit, and what the caller reads
from files and sockets. The scheduler runs in the caller's process. Linux only.
"""

import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from distributed import Client

import oocimpute as oi
from tests.dask_cluster import local_cluster, receiving
from tools._harness import Table, parser_of, run_cases, timed
from tools.benchmarks import _jobs
from tools.benchmarks._inputs import MEAN_STARS, Size, cleared, stored, text_file

RANK, THIRTY_MILLION = 100, Size(200_000, 10_700, 30_000_000)
SHARES = "workers", "entries", "caller, CPU s", "workers, CPU s", "caller's share", "read, MB"


@contextmanager
def workers(count: int = 2) -> Iterator[Client]:
    with local_cluster(count) as client:
        _jobs.load_kernels("soft_impute", client)
        yield client


def solve(options: Namespace, size: Size, **keywords: Any) -> _jobs.Fitted:
    store = stored(options.work, size)
    keywords = {"lams": [size.lam], "max_rank": RANK, "progress": False} | keywords
    seconds, run = timed(oi.soft_impute, store, **keywords)
    return _jobs.Fitted(seconds, _jobs.steps_of(run))


def gathering(options: Namespace) -> None:
    size = Size(160_000, 3700, 16_000_000).scaled(options.scale, MEAN_STARS)
    table = Table(f"Gathering: {size}", "workers", "blocks", "passes", "received a pass, MB")
    blocks = len(oi.open_store(stored(options.work, size)).__wrapped__.blocks)
    for count in (2, 8):
        with workers(count) as client, receiving(client) as received:
            done = solve(options, size, max_passes=options.passes, scheduler=client)
        table.row(count, blocks, done.passes, sum(received) / done.passes / 1e6)


def bytes_read() -> int:
    """By this process, from files. Sockets are not counted here."""
    return int(Path("/proc/self/io").read_text().split()[1])


def spent(client: Client, work: Callable[[], Any]) -> tuple[float, ...]:
    """The cells of SHARES, after the first two."""
    theirs, own = sum(client.run(time.process_time).values()), time.process_time()
    read = bytes_read()
    with receiving(client) as received:
        work()
    read, own = bytes_read() - read + sum(received), time.process_time() - own
    theirs = sum(client.run(time.process_time).values()) - theirs
    return own, theirs, own / (own + theirs), read / 1e6


def ingest(options: Namespace) -> None:
    full, store = THIRTY_MILLION.scaled(options.scale), options.work / "shared"
    table = Table(f"Ingest: {full}, and a third of those entries", *SHARES)
    files = {size: text_file(options.work, size) for size in (full.times(1 / 3), full)}
    small = text_file(options.work, Size(2000, 500, 50_000))
    for count in options.workers:
        with local_cluster(count) as client:
            for process in (partial(client.run, _jobs.ingest), _jobs.ingest):
                process(small, None, {})  # Imports, and loads the kernels.
            for size, file in files.items():
                work = partial(oi.ingest, file, cleared(store), scheduler=client, progress=False)
                table.row(count, size.entries, *spent(client, work))


def fit(options: Namespace) -> None:
    full, run = THIRTY_MILLION.scaled(options.scale, MEAN_STARS), options.work / "run"
    table = Table(f"Two λs of a fit: {full}, and a third of those entries", *SHARES, "passes")
    stores = {size: stored(options.work, size) for size in (full.times(1 / 3), full)}
    for count in options.workers:
        with workers(count) as client:
            for size, store in stores.items():
                keywords = {"lams": [size.lam * 1.25, size.lam], "max_passes": options.passes}
                keywords |= {"max_rank": RANK, "validation": 0.02, "scheduler": client}
                cells = spent(client, partial(oi.soft_impute, store, cleared(run), **keywords))
                passes = sum(line["passes"] for line in oi.open_run(run).summary())
                table.row(count, size.entries, *cells, passes)


CASES = {"gathering": gathering, "ingest": ingest, "fit": fit}


def main() -> None:
    parser = parser_of(__doc__, CASES)
    parser.add_argument("--passes", type=int, default=20, help="at most, for each fit")
    parser.add_argument("--workers", type=int, nargs="+", default=[2, 8], help="for ingest and fit")
    run_cases(CASES, parser.parse_args())


if __name__ == "__main__":
    main()
