"""GFlop/s of the kernels on one core, beside its dense SGEMM.

They run on one block of generated ratings of Netflix's shape and density. Flops are counted at the
rank, without the padding, and only those of the sparse products.
"""

from argparse import Namespace
from functools import partial

import numpy as np

import oocimpute as oi
from oocimpute._engine import products, rows
from oocimpute._engine.entries import Entries
from oocimpute._engine.simd import LANES, aligned, aligned_zeros
from oocimpute._solution import Problem
from tools._harness import Table, measure, parser_of, run_cases, timed
from tools.benchmarks import _jobs
from tools.benchmarks._inputs import NETFLIX, Size

FLOAT = np.dtype(np.float32)
SLICE = Size(NETFLIX.rows // 20, NETFLIX.cols, NETFLIX.entries // 20)


def rates(store: "oi.Store", rank: int) -> dict[str, float]:
    block = Entries(store.__wrapped__.blocks, Problem(), transposed=False).block(0)
    rng, mean = np.random.default_rng(0), FLOAT.type(0)
    long, short, vectors = (
        aligned(rng.normal(size=shape) / 10, FLOAT)
        for shape in [(len(block.counts), rank), (SLICE.cols, rank), (SLICE.cols, LANES)]
    )
    entries, zeros = len(block.values), partial(aligned_zeros, width=rank, dtype=FLOAT)
    ridges = aligned(np.outer([100, 0, 1, 0], np.ones(rank)), FLOAT)
    residuals, line_room = (np.empty(size + LANES, FLOAT) for size in (entries, len(short)))
    solve_rows = partial(
        rows.solve_rows,
        *(*block.sparse, mean, short, block.weights, zeros(1), ridges, -1, 1, long, zeros(0)),
        *(residuals, zeros(0), zeros(1), zeros(rows.WORK_ROWS), line_room, np.empty(0)),
    )
    gram = partial(products.multiply_gram, *block.sparse, mean, block.weights)
    flops_and_calls = {
        "row solve": (8 * rank, solve_rows),
        "column gradient": (
            4 * rank,
            partial(
                products.multiply_residual,
                *block.by_short()[:4],
                mean,
                short,
                long,
                zeros(len(short)),
            ),
        ),
        "Lanczos, 16 vectors": (4 * LANES, partial(gram, vectors, aligned(0 * vectors, FLOAT))),
        "Lanczos, rank vectors": (4 * rank, partial(gram, short, zeros(len(short)))),
    }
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
