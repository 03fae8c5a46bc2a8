"""Two threads against one, and where the time of each goes.

million, shop: the default fit of a store. netflix: --passes passes of `soft_impute` at rank 100.
sgemm: what a dense product gains, which no fit can beat.
"""

import time
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any
from unittest import mock

import oocimpute as oi
from oocimpute._engine.passes import Passes
from tools._harness import Table, measure, parser_of, run_cases, timed
from tools.benchmarks import _jobs
from tools.benchmarks._inputs import MEAN_STARS, MILLION, NETFLIX, cleared, stored
from tools.benchmarks.shop import split

SOLVING, OTHERS, SAVING = "passes that solve the lines", "other passes", "saving and loading"
BETWEEN, WHOLE = "between passes", "the whole fit"
PHASES = {"SolveRows": SOLVING, "Fill": SAVING, "_LongSide": SAVING, "_Chunks": SAVING}


def seconds_by_phase(method: str, store: Path, run: Path, keywords: dict[str, Any]) -> Counter:
    _jobs.load_kernels(method)
    spent: Counter = Counter()
    map_reduce = Passes._map_reduce

    def clocked(passes: Passes, work: Any, job: Any, *more: Any) -> Any:
        started, sums = time.perf_counter(), map_reduce(passes, work, job, *more)
        kind = type(getattr(job, "visit", job)).__name__
        spent[PHASES.get(kind, OTHERS)] += time.perf_counter() - started
        return sums

    with mock.patch.object(Passes, "_map_reduce", clocked):
        whole = timed(getattr(oi, method), store, run, progress=False, **keywords)[0]
    spent[BETWEEN], spent[WHOLE] = whole - spent.total(), whole
    return spent


def compare(options: Namespace, method: str, store: Path, turns: int, **keywords: Any) -> None:
    """The quickest of so many `turns`, which alternate."""
    runs = []
    for count in (1, 2) * turns:
        job = method, store, cleared(options.work / "run"), keywords | {"threads": count}
        runs.append(measure(seconds_by_phase, *job, threads=count).result)
    one, two = (min(runs[first::2], key=lambda spent: spent[WHOLE]) for first in (0, 1))
    table = Table(f"{method} of {store.name}", "seconds of", "one thread", "two", "speed-up")
    for phase in (SOLVING, OTHERS, SAVING, BETWEEN, WHOLE):
        table.row(phase, one[phase], two[phase], one[phase] / two[phase])


def million(options: Namespace) -> None:
    compare(options, "fit", stored(options.work, MILLION.scaled(options.scale, MEAN_STARS)), 4)


def shop(options: Namespace) -> None:
    train, _ = split(options, is_swapped=False)
    if not (store := train.with_suffix(".zarr")).exists():
        oi.ingest(train, store, progress=False)
    compare(options, "fit", store, 2)


def netflix(options: Namespace) -> None:
    size = NETFLIX.scaled(options.scale, MEAN_STARS)
    limits = {"max_rank": 100, "max_passes": options.passes}
    compare(options, "soft_impute", stored(options.work, size), 1, lams=[size.lam], **limits)


def sgemm(options: Namespace) -> None:
    one, two = (measure(_jobs.sgemm, threads=count).result for count in (1, 2))
    Table("SGEMM", "GFlop/s on one thread", "on two", "speed-up").row(one, two, two / one)


CASES = {"million": million, "shop": shop, "netflix": netflix, "sgemm": sgemm}

if __name__ == "__main__":
    parser = parser_of(__doc__, CASES)
    parser.add_argument("--passes", type=int, default=36)
    parser.add_argument("--file", type=Path, help="a CSV of user, item and rating, for shop")
    run_cases(CASES, parser.parse_args())
