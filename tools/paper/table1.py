"""The paper's Table 1: large, nearly empty matrices, solved at the ranks that it lists.

The paper gives no λs, so they are searched for first, untimed. The singular values cluster, and
a gap of 1e-3 leaves the rank open by a few: the search takes the listed rank or just above.
The paper's seconds are MATLAB's in 2009, mostly for three iterations; ours are to that gap, along
one warm-started path a row.
R softImpute gets the same λs, its default stopping rule, and no empty rows or columns.
"""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import oocimpute as oi
from tools._harness import OverLimitError, Table, measure, megabytes, parser_of, run_cases
from tools.benchmarks import _inputs, _jobs
from tools.benchmarks._referee import Referee, singular_values
from tools.benchmarks._solvers import RSoftImpute
from tools.benchmarks._triples import read_factors

TRUE_RANK, TOL = 15, 1e-3
_SEARCH_ROUNDS = 12


@dataclass(frozen=True)
class Row:
    size: _inputs.Size
    snr: float
    seconds_by_rank: dict[int, float]


ROWS = [
    Row(_inputs.Size(30_000, 10_000, 10_000), 1, {13: 41.9, 47: 124.7, 80: 305.8}),
    Row(_inputs.Size(50_000, 50_000, 10_000), 1, {8: 237}),
    Row(_inputs.Size(100_000, 100_000, 10_000), 10, {5: 37, 14: 74.5, 32: 199.8, 62: 653}),
    Row(_inputs.Size(100_000, 100_000, 100_000), 10, {18: 202, 80: 1840}),
    Row(_inputs.Size(500_000, 500_000, 10_000), 10, {11: 628.14}),
    Row(_inputs.Size(500_000, 500_000, 100_000), 1, {3: 341.9, 11: 823.4, 52: 4810.75}),
]


def simulate(size: _inputs.Size, snr: float) -> scipy.sparse.coo_array:
    """Uniformly chosen cells of U Vᵀ plus noise, all Gaussian."""
    rng = np.random.default_rng(0)
    cells = rng.choice(size.rows * size.cols, size.entries, replace=False)
    rows, cols = np.divmod(cells, size.cols)
    u, v = rng.normal(size=(size.rows, TRUE_RANK)), rng.normal(size=(size.cols, TRUE_RANK))
    values = np.einsum("ij,ij->i", u[rows], v[cols])
    values += rng.normal(scale=np.sqrt(TRUE_RANK) / snr, size=size.entries)
    return scipy.sparse.coo_array((values.astype(np.float32), (rows, cols)), (size.rows, size.cols))


def lams_for(
    ranks: list[int], matrix: scipy.sparse.coo_array, solve: Callable[..., "oi.Run"]
) -> list[float]:
    """The rank is nearly the count of the data's singular values above λ: walk along those."""
    rows, cols, values = _inputs.renumbered(*matrix.coords, matrix.data.astype(np.float64))
    compact = scipy.sparse.csr_array((values, (rows, cols)))
    start = np.random.default_rng(0).normal(size=min(compact.shape))
    count = max(ranks) + 40
    d = scipy.sparse.linalg.svds(compact, count, tol=1e-3, v0=start, return_singular_vectors=False)
    places, tries = np.array(ranks) - 0.5, []
    for attempt in range(_SEARCH_ROUNDS):
        lams = np.interp(places, np.arange(count), np.sort(d)[::-1]).tolist()
        lacking = np.subtract(ranks, [model.rank for model in solve(lams=lams, progress=False)])
        tries.append((lacking.clip(0).sum(), -lacking.sum(), lams))
        if np.all((lacking <= 0) & (-lacking <= np.array(ranks) // 20)):
            break
        places += np.where(lacking > 0, lacking, lacking * 0.6**attempt)
    return min(tries)[-1]


def r_cells(
    options: Namespace, matrix: scipy.sparse.coo_array, folder: Path, steps: list[_jobs.Step]
) -> list[str]:
    peer = RSoftImpute(options.threads)
    if not options.limit or not peer.is_installed():
        return ["not installed" if options.limit else "not run"] * len(steps)
    triples = _inputs.triples_of(folder, lambda: [_inputs.renumbered(*matrix.coords, matrix.data)])
    lams, caps = [step.lam for step in steps], [peer.rank_cap(step.rank) for step in steps]
    outs = [options.work / f"factors{position}" for position in range(len(steps))]
    try:
        cost = peer.path(triples, lams, caps, options.work / "factors", limit=options.limit)
        times = cost.result
    except OverLimitError as stopped:
        times = [float(word) for word in stopped.output.split()]
    referee, cells = Referee(triples), []
    for step, seconds, out in zip(steps, times, outs, strict=False):
        factors = read_factors(out)
        excess = referee.objective(*factors, step.lam) / step.objective - 1
        rank = np.sum(singular_values(*factors) > 1e-9)
        cells.append(f"{seconds:.3g} s, rank {rank}, objective {excess:+.0e}")
    return cells + [f"stopped at {options.limit:g} s for the row"] * (len(steps) - len(cells))


def solve(row: Row, options: Namespace) -> None:
    size = row.size.scaled(options.scale)
    matrix, name = simulate(size, row.snr), f"table1-{size.name}"
    store = _inputs.cleared(options.work / f"{name}.zarr")
    oi.ingest(matrix, store, progress=False)
    keywords: dict[str, Any] = {"tol": TOL, "threads": options.threads}
    ranks = list(row.seconds_by_rank)
    keywords["lams"] = lams_for(ranks, matrix, partial(oi.soft_impute, store, **keywords))
    cost = measure(_jobs.fit, "soft_impute", store, keywords, threads=options.threads)
    done, paper_total = cost.result, sum(row.seconds_by_rank.values())
    table = Table(
        f"{size}, SNR {row.snr:g}: the whole call takes {done.seconds:.3g} s, "
        f"{paper_total / done.seconds:,.0f} times the paper's speed, in {megabytes(cost.peak)}",
        *("paper's rank", "paper's seconds", "λ", "rank", "seconds", "passes", "gap"),
        "R softImpute (objective relative to ours)",
    )
    peers = r_cells(options, matrix, options.work / name, done.steps)
    for paper, step, peer in zip(row.seconds_by_rank.items(), done.steps, peers, strict=True):
        ours = (step.lam, step.rank, step.seconds, step.passes, f"{step.gap:.0e}")
        table.row(paper[0], f"{paper[1]:g}", *ours, peer)


CASES = {str(number): partial(solve, row) for number, row in enumerate(ROWS, 1)}


def main() -> None:
    parser = parser_of(__doc__, CASES)
    parser.add_argument("--limit", type=float, default=20, help="R's seconds a row; 0 skips R")
    run_cases(CASES, parser.parse_args())


if __name__ == "__main__":
    main()
