"""GFlop/s of the kernels on one core, beside its dense SGEMM.

sparse: on one block of generated ratings of Netflix's shape and density. Flops are counted at the
rank, without the padding, and only those of the sparse products.
dense: on blocks of a million cells, with a fifth missing. Only the GEMMs' flops are counted.
"""

from argparse import Namespace
from functools import partial

import numpy as np

import oocimpute as oi
from oocimpute._engine import dense, products, rows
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
        *(*block.sparse, mean, short, block.line_weights, zeros(1), ridges, -1, 1, long, zeros(0)),
        *(residuals, zeros(0), zeros(1), zeros(rows.WORK_ROWS), line_room, np.empty(0), None),
    )
    gram = partial(products.multiply_gram, *block.sparse, mean, block.line_weights)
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
                None,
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


def dense_rates(shape: tuple[int, int], rank: int = 32) -> dict[str, float]:
    rng, mean = np.random.default_rng(0), FLOAT.type(0)
    cells = np.where(rng.random(shape) < 0.8, rng.normal(size=shape), np.nan).astype(FLOAT)
    long, short = (aligned(rng.normal(size=(side, rank)) / 10, FLOAT) for side in shape)
    counts, ones = np.isfinite(cells).sum(axis=1, dtype=np.int32), np.ones(len(cells), FLOAT)
    ridges = aligned(np.outer([100, 0, 1, 0], np.ones(rank)), FLOAT)
    zeros = partial(aligned_zeros, width=rank, dtype=FLOAT)
    solving = short, ones, zeros(1), ridges, 1, long, cells[:0], zeros(len(short)), zeros(1)
    gemms_and_calls = {
        "row solve": (5, partial(dense.solve_rows, cells, counts, mean, *solving)),
        "Lanczos": (2, partial(dense.multiply_gram, cells, mean, ones, short, zeros(len(short)))),
        "product": (1, partial(dense.multiply, cells, short, zeros(len(long)))),
    }
    return {
        name: gemms * 2 * rank * cells.size / 1e9 / min(timed(call)[0] for _ in range(20))
        for name, (gemms, call) in gemms_and_calls.items()
    }


def dense_kernels(options: Namespace) -> None:
    shapes = (16_000, 64), (2_000, 500), (500, 2_000)
    found = [measure(dense_rates, shape, threads=1).result for shape in shapes]
    sgemm = measure(_jobs.sgemm, threads=1).result
    title = f"Dense blocks at rank 32, as a share of SGEMM's {sgemm:.0f} GFlop/s"
    table = Table(title, "kernel", *("{:,} x {:,}".format(*shape) for shape in shapes))
    for name in found[0]:
        table.row(name, *(rates[name] / sgemm for rates in found))


CASES = {"sparse": kernels, "dense": dense_kernels}

if __name__ == "__main__":
    run_cases(CASES, parser_of(__doc__, CASES).parse_args())
