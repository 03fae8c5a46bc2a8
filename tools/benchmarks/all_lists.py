"""`recommend` for all users of a ratings model, beside the GEMM of its two factors.

The factors are random, so that no column can be passed over for being short.
"""

from argparse import Namespace

import numpy as np

import oocimpute as oi
from oocimpute._model import StoreLink
from oocimpute._solution import Report, Solution
from tools._harness import Table, measure, parser_of, run_cases, timed

USERS, ITEMS, RANK, EACH = 50_000, 77_000, 20, 20


def seconds(scale: float) -> tuple[float, float]:
    rng, users = np.random.default_rng(0), round(USERS * scale)
    rows = np.arange(max(users * EACH, ITEMS)) % users
    cols = rng.permutation(np.arange(len(rows)) % ITEMS)
    store = oi.ingest((rows, cols, np.ones(len(rows), np.float32))).__wrapped__
    long, short = (
        rng.standard_normal((lines, RANK), np.float32)
        for lines in (store.blocks.n_long, store.blocks.n_short)
    )
    solution = Solution(
        1.0, long, np.ones(RANK), short, np.ones(RANK), Report.of_formula(len(rows))
    )
    model = oi.Model(solution, store.axes, StoreLink(store.fingerprint, (store.location,)))

    def multiply() -> None:
        tile = np.empty((1000, len(short)), np.float32)
        for first in range(0, len(long) - len(tile) + 1, len(tile)):
            np.matmul(long[first : first + len(tile)], short.T, out=tile)

    return timed(lambda: sum(1 for _ in model.recommend()))[0], timed(multiply)[0]


def everyone(options: Namespace) -> None:
    ours, gemm = measure(seconds, options.scale, threads=options.threads).result
    Table("Seconds", "ten items for every user", "GEMM", "ratio").row(ours, gemm, ours / gemm)


CASES = {"everyone": everyone}

if __name__ == "__main__":
    run_cases(CASES, parser_of(__doc__, CASES).parse_args())
