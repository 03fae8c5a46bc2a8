"""Fits on dask.distributed worker processes, all on 127.0.0.1.

agreement: the objective on threads, on workers, and on workers of which one is killed.
speed: two workers against two threads, at 50 million entries.
traffic: bytes a pass on the loopback interface, as the rows and the entries grow. It is the
difference between a longer and a shorter fit, and needs an otherwise quiet machine.
gathering: bytes a pass that reach the caller's sockets, with 2 workers and with 8.
"""

import os
import signal
import threading
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import psutil
from distributed import Client

import oocimpute as oi
from tools import _jobs
from tools._cluster import local_cluster, receiving
from tools._harness import Table, parser_of, run_cases, timed
from tools._inputs import MEAN_STARS, MILLION, NETFLIX, Size, stored

RANK = 100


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


def agreement(options: Namespace) -> None:
    size = MILLION.scaled(options.scale, MEAN_STARS)
    table = Table(f"Agreement: {size}", "on", "objective", "relative difference", "seconds")
    lams = [1.75 * size.lam]  # high enough that the rank cap does not bind
    _jobs.load_kernels("soft_impute")
    threaded = solve(options, size, lams=lams, threads=options.threads)

    def report(name: str, done: _jobs.Fitted) -> None:
        difference = done.last.objective / threaded.last.objective - 1
        table.row(name, f"{done.last.objective:.2f}", f"{difference:.1e}", done.seconds)

    report("threads", threaded)
    with workers() as client:
        report("two workers", whole := solve(options, size, lams=lams, scheduler=client))
        worker = min(client.run(os.getpid).values())
        killer = threading.Timer(whole.seconds / 3, os.kill, (worker, signal.SIGKILL))
        killer.start()
        report("two workers, one killed", solve(options, size, lams=lams, scheduler=client))
        killer.join()


def speed(options: Namespace) -> None:
    size = NETFLIX.scaled(options.scale / 2, MEAN_STARS)
    table = Table(f"Workers against threads: {size}", "on", "passes", "seconds", "ratio")
    _jobs.load_kernels("soft_impute")
    threaded = solve(options, size, max_passes=options.passes, threads=2)
    table.row("two threads", threaded.passes, threaded.seconds, 1)
    with workers() as client:
        done = solve(options, size, max_passes=options.passes, scheduler=client)
    table.row("two workers", done.passes, done.seconds, done.seconds / threaded.seconds)


def loopback_bytes() -> int:
    counters = psutil.net_io_counters(pernic=True)
    return sum(counters[name].bytes_sent for name in ("lo", "lo0") if name in counters)


def traffic(options: Namespace) -> None:
    base = Size(40_000, 3700, 2_000_000).scaled(options.scale, MEAN_STARS)
    table = Table("Traffic", "data", "rank", "a short-side factor, MB", "moved a pass, MB")
    with workers() as client:
        for size in (base, replace(base, rows=4 * base.rows), base.times(4)):
            moved, fits = [], []
            for passes in (options.passes, 2 * options.passes):
                before = loopback_bytes()
                fits.append(solve(options, size, max_passes=passes, scheduler=client))
                moved.append(loopback_bytes() - before)
            a_pass = (moved[1] - moved[0]) / (fits[1].passes - fits[0].passes)
            rank = fits[1].last.rank
            table.row(size, rank, 4 * size.cols * rank / 1e6, a_pass / 1e6)


def gathering(options: Namespace) -> None:
    size = Size(160_000, 3700, 16_000_000).scaled(options.scale, MEAN_STARS)
    table = Table(f"Gathering: {size}", "workers", "blocks", "passes", "received a pass, MB")
    blocks = len(oi.open_store(stored(options.work, size)).__wrapped__.blocks)
    for count in (2, 8):
        with workers(count) as client, receiving(client) as received:
            done = solve(options, size, max_passes=options.passes, scheduler=client)
        table.row(count, blocks, done.passes, sum(received) / done.passes / 1e6)


CASES = {"agreement": agreement, "speed": speed, "traffic": traffic, "gathering": gathering}


def main() -> None:
    parser = parser_of(__doc__, CASES)
    parser.add_argument("--passes", type=int, default=20, help="at most, for each fit")
    run_cases(CASES, parser.parse_args())


if __name__ == "__main__":
    main()
