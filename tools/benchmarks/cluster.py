"""Fits on dask.distributed worker processes, all on 127.0.0.1.

gathering: bytes a pass that reach the caller's sockets, with 2 workers and with 8.
"""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from distributed import Client

import oocimpute as oi
from tests.dask_cluster import local_cluster, receiving
from tools._harness import Table, parser_of, run_cases, timed
from tools.benchmarks import _jobs
from tools.benchmarks._inputs import MEAN_STARS, Size, stored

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


def gathering(options: Namespace) -> None:
    size = Size(160_000, 3700, 16_000_000).scaled(options.scale, MEAN_STARS)
    table = Table(f"Gathering: {size}", "workers", "blocks", "passes", "received a pass, MB")
    blocks = len(oi.open_store(stored(options.work, size)).__wrapped__.blocks)
    for count in (2, 8):
        with workers(count) as client, receiving(client) as received:
            done = solve(options, size, max_passes=options.passes, scheduler=client)
        table.row(count, blocks, done.passes, sum(received) / done.passes / 1e6)


CASES = {"gathering": gathering}


def main() -> None:
    parser = parser_of(__doc__, CASES)
    parser.add_argument("--passes", type=int, default=20, help="at most, for each fit")
    run_cases(CASES, parser.parse_args())


if __name__ == "__main__":
    main()
