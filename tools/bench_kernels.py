"""GFlop/s of the kernels on one core, beside its dense SGEMM.

They run on one block of generated ratings of Netflix's shape and density. Flops are counted at the
rank, without the padding, and only those of the sparse products.
"""

from argparse import Namespace
from functools import partial

import numpy as np

import oocimpute as oi
from oocimpute._engine import descent, products
from oocimpute._engine.entries import Entries
from oocimpute._engine.simd import LANES, aligned, aligned_zeros
from oocimpute._solution import Problem
from tools import _jobs
from tools._harness import Table, measure, parser_of, run_cases, timed
from tools._inputs import NETFLIX, Size

FLOAT = np.dtype(np.float32)
SLICE = Size(NETFLIX.rows // 20, NETFLIX.cols, NETFLIX.entries // 20)


def rates(store: "oi.Store", rank: int) -> dict[str, float]:
    block = Entries(store.__wrapped__.blocks, Problem(), transposed=False).block(0)
    rng, mean = np.random.default_rng(0), FLOAT.type(0)
    long, short, vectors = (
        aligned(rng.normal(size=shape) / 10, FLOAT)
        for shape in [(block.stop, rank), (SLICE.cols, rank), (SLICE.cols, LANES)]
    )
    pull, squares, image = (aligned_zeros(len(short), n, FLOAT) for n in (rank, rank, LANES))
    ridges = aligned(np.outer([100, 0, 1, 0], np.ones(rank)), FLOAT)
    rows, line = (*block.by_long[1:], mean, long, short), np.empty(len(short) + LANES, FLOAT)
    work = aligned_zeros(4, rank, FLOAT)
    flops_and_calls = {
        "row sweep": (
            12 * rank,
            partial(descent.descend_rows, *rows, ridges, block.weights, 2, 1.3, work),
        ),
        "column gradient": (
            6 * rank,
            partial(products.pull_lines, *block.by_short, mean, short, long, pull, squares),
        ),
        "Lanczos, 16 vectors": (
            2 * rank + 4 * LANES,
            partial(products.narrow_residual_gram, *rows, vectors, block.weights, line, image),
        ),
    }
    entries = len(block.by_long.values)
    return {
        name: flops * entries / 1e9 / min(timed(call)[0] for _ in range(10))
        for name, (flops, call) in flops_and_calls.items()
    }


def kernels(options: Namespace) -> None:
    store = oi.ingest(SLICE.batches(), dtype="float32", progress=False)
    by_rank = {rank: rates(store, rank) for rank in (48, 100, 128)}
    table = Table("GFlop/s on one core", "kernel", *(f"rank {rank}" for rank in by_rank))
    for name in by_rank[100]:
        table.row(name, *(found[name] for found in by_rank.values()))
    print(f"\nSGEMM: {measure(_jobs.sgemm, threads=1).result:.0f} GFlop/s")


CASES = {"kernels": kernels}

if __name__ == "__main__":
    run_cases(CASES, parser_of(__doc__, CASES).parse_args())
