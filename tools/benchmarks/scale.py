"""Speed and peak memory of ingest and fit on generated ratings, up to a billion entries.

Every figure comes from a process of its own, and peak RSS includes mapped pages. Fits stop after
about --passes passes for each λ. Their ratings have the mean taken off: on raw ones (--centre 0)
the first 20 or 30 passes go to a few components, and would be unduly cheap.
"""

import os
import shutil
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tools._harness import (
    Measured,
    Table,
    measure,
    measure_command,
    megabytes,
    parser_of,
    run_cases,
    timed,
)
from tools.benchmarks import _inputs, _jobs
from tools.benchmarks._inputs import (
    NETFLIX,
    TEN_MILLION,
    Size,
    cleared,
    disk_bytes,
    stored,
    text_file,
)
from tools.benchmarks._referee import Referee
from tools.benchmarks._solvers import Cmfrec
from tools.benchmarks._triples import read_factors

RANK = 100
INGESTED = "ingested.zarr"
FIT_HEADINGS = ("rank", "passes", "seconds", "seconds a pass", "peak RSS")


def fit(options: Namespace, size: Size, method: str = "soft_impute", **changes: Any) -> Measured:
    """Fit at a binding rank cap. `store` and `keep` are the job's; None drops a keyword."""
    store = changes.pop("store", None) or stored(options.work, size)
    keep = changes.pop("keep", None)
    keywords = {"lams": [size.lam], "max_rank": RANK, "max_passes": options.passes}
    keywords |= {"threads": options.threads} | changes
    keywords = {name: value for name, value in keywords.items() if value is not None}
    return measure(_jobs.fit, method, store, keywords, keep, threads=keywords["threads"])


def fit_cells(cost: Measured) -> tuple[object, ...]:
    done = cost.result
    return done.last.rank, done.passes, done.seconds, done.seconds_a_pass, megabytes(cost.peak)


def ingest(options: Namespace, source: Any, **keywords: Any) -> Measured:
    store = cleared(options.work / INGESTED)
    return measure(_jobs.ingest, source, store, keywords, threads=options.threads)


def start_up(options: Namespace) -> None:
    table = Table("Start-up, the best of three", "command", "seconds", "peak RSS")
    tiny, run = text_file(options.work, Size(40, 30, 400)), options.work / "run"
    for words in (["--help"], ["fit", tiny, "-o", run]):
        costs = []
        for _ in range(3):
            cleared(run)
            costs.append(measure_command([sys.executable, "-m", "oocimpute", *words], 2))
        best = min(costs, key=lambda cost: cost.seconds)
        table.row(f"oocimpute {words[0]}", best.seconds, megabytes(best.peak))


def ten_million(options: Namespace) -> None:
    size, run = TEN_MILLION.scaled(options.scale, options.centre), cleared(options.work / "run")
    table = Table(f"Every method at rank 50: {size}", "step", *FIT_HEADINGS)
    cost = ingest(options, text_file(options.work, TEN_MILLION.scaled(options.scale)))
    table.row("ingest of CSV", None, None, cost.result, None, megabytes(cost.peak))
    table.row("soft_impute", *fit_cells(fit(options, size, max_rank=50, path=run)))
    cost = measure(_jobs.unshrink, run, threads=options.threads)
    table.row("unshrink", None, None, cost.result, None, megabytes(cost.peak))
    table.row(
        "hard_impute",
        *fit_cells(fit(options, size, "hard_impute", lams=None, ranks=[50], max_rank=50)),
    )


def compressed(options: Namespace) -> None:
    size = TEN_MILLION.scaled(options.scale, options.centre)
    table = Table(f"Compression: {size}", "store", "bytes an entry", *FIT_HEADINGS)
    for name, compress in (("mapped", False), ("compressed", True)):
        store = stored(options.work, size, compress)
        cells = fit_cells(fit(options, size, store=store))
        table.row(name, disk_bytes(store) / size.entries, *cells)


def netflix(options: Namespace) -> None:
    size = NETFLIX.scaled(options.scale, options.centre)
    store, keep = stored(options.work, size), cleared(model_path(options, size))
    table = Table(f"Netflix size: {size}", "case", *FIT_HEADINGS, "read from disk")

    def report(name: str, cost: Measured) -> Measured:
        table.row(name, *fit_cells(cost), megabytes(cost.disk_read))
        return cost

    evict(store)
    disk_rate = disk_bytes(store) / timed(read_through, store)[0]
    warm = report("warm page cache", fit(options, size, keep=keep))
    with kept_cold(store):
        cold = report("page cache emptied every second", fit(options, size))
    tenth = report("a tenth of the entries", fit(options, size.times(0.1)))
    read_through(store)
    checksums = measure(_jobs.verify, store, threads=options.threads).result
    ratios = Table("Netflix size, in ratios", "figure", "value")
    ratios.row("cold over warm, time", cold.result.seconds / warm.result.seconds)
    ratios.row("the disk alone, read in sequence", f"{megabytes(disk_rate)} a second")
    growth = warm.result.seconds_a_pass / tenth.result.seconds_a_pass
    ratios.row("ten times the entries, time a pass", growth)
    ratios.row("ten times the entries, peak RSS", warm.peak / tenth.peak)
    save = warm.result.save_seconds
    ratios.row("writing one model, as a checkpoint does", f"{save:.2f} s, {save / 60:.1%} a minute")
    share = checksums / warm.result.seconds
    ratios.row("checking the whole store once", f"{checksums:.2f} s, {share:.1%} of this fit")


def netflix_default(options: Namespace) -> None:
    size = NETFLIX.scaled(options.scale, options.centre)
    table = Table(f"The default fit at Netflix size: {size}", "call", *FIT_HEADINGS)
    cost = fit(options, size, "fit", lams=None, max_rank=None, max_passes=None)
    table.row(f"fit with no settings, {len(cost.result.steps)} λs and a refit", *fit_cells(cost))


def netflix_cmfrec(options: Namespace) -> None:
    """Our fit gets ever more passes, until it is as low as cmfrec's after --iterations."""
    size, peer = NETFLIX.scaled(options.scale, options.centre), Cmfrec(options.threads)
    headings = ("solver", "passes", "seconds", "objective", "peak RSS", "cmfrec's time over ours")
    table = Table(f"To cmfrec's objective: {size}, λ = {size.lam}, rank {RANK}", *headings)
    if not peer.is_installed():
        table.row(peer.name, "not installed", *[None] * 4)
        return
    triples = _inputs.triples_of(options.work / size.name, size.batches)
    out, referee = options.work / "factors", Referee(triples)
    theirs = peer.solve(triples, size.lam, RANK, options.iterations, out)
    goal = referee.objective(*read_factors(out), size.lam)
    passes = options.iterations * peer.passes_an_iteration
    table.row(peer.name, passes, theirs.result, goal, megabytes(theirs.peak), None)
    for passes in (round(options.passes * 1.1**step) for step in range(20)):
        keep = cleared(options.work / "model")
        ours = fit(options, size, keep=keep, max_passes=passes)
        objective = referee.objective(*referee.factors_of(keep), size.lam)
        ratio = theirs.result / ours.result.seconds if objective <= goal else "not there yet"
        cells = (ours.result.passes, ours.result.seconds, objective, megabytes(ours.peak))
        table.row("oocimpute", *cells, ratio)
        if objective <= goal or ours.result.seconds > theirs.result / 2:
            break


def tall(options: Namespace) -> None:
    size = Size(5_000_000, 17_770, 25_000_000).scaled(options.scale, options.centre)
    _ingest_and_fit(options, "With memory=1GB", size, memory="1GB")


def billion(options: Namespace) -> None:
    """It starts from the Netflix size's model, so that a few passes are all at full rank."""
    size = NETFLIX.scaled(options.scale, options.centre)
    if not (start := model_path(options, size)).exists():
        fit(options, size, keep=start)
    size = size.times(min(10, shutil.disk_usage(options.work).free / (32 * size.entries)))
    _ingest_and_fit(options, "The largest case", size, warm_start=start, max_passes=3)


def _ingest_and_fit(
    options: Namespace, title: str, size: Size, memory: str | None = None, **changes: Any
) -> None:
    table, store = Table(f"{title}: {size}", "step", *FIT_HEADINGS), options.work / INGESTED
    try:
        cost = ingest(options, size.batches, memory=memory)
        name = f"generate and ingest, to {megabytes(disk_bytes(store))}"
        table.row(name, None, None, cost.result, None, megabytes(cost.peak))
        run = cleared(options.work / "run")
        cost = fit(options, size, store=store, path=run, memory=memory, **changes)
        table.row("soft_impute", *fit_cells(cost))
    finally:
        cleared(store)
        cleared(options.work / "run")


def model_path(options: Namespace, size: Size) -> Path:
    return options.work / f"{size.name}-model.zarr"


def read_through(store: Path) -> None:
    for path in sorted(filter(Path.is_file, store.rglob("*"))):
        np.fromfile(path, np.uint8)


def evict(store: Path) -> None:
    for path in filter(Path.is_file, store.rglob("*")):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


@contextmanager
def kept_cold(store: Path) -> Iterator[None]:
    """Every pass finds the cache empty, as it would with a store far larger than RAM."""
    done = threading.Event()

    def keep_evicting() -> None:
        while not done.wait(1):
            evict(store)

    evict(store)
    evictor = threading.Thread(target=keep_evicting)
    evictor.start()
    try:
        yield
    finally:
        done.set()
        evictor.join()


CASES = {
    "start-up": start_up,
    "ten-million": ten_million,
    "compressed": compressed,
    "netflix": netflix,
    "netflix-default": netflix_default,
    "netflix-cmfrec": netflix_cmfrec,
    "tall": tall,
    "billion": billion,
}


def main() -> None:
    parser = parser_of(__doc__, CASES)
    parser.add_argument("--passes", type=int, default=20, help="at most, for each λ")
    parser.add_argument("--centre", type=float, default=_inputs.MEAN_STARS, help="stars taken off")
    parser.add_argument("--iterations", type=int, default=5, help="of cmfrec")
    run_cases(CASES, parser.parse_args())


if __name__ == "__main__":
    main()
