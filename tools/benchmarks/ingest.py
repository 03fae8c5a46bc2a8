"""Adding 1% to a store, against ingesting all of it again.

The contenders take turns, each in a process of its own, and the best of --repeats is shown.
"""

import resource
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import oocimpute as oi
from tools._harness import ChildError, Table, measure_command, megabytes, parser_of, run_cases
from tools.benchmarks._inputs import NETFLIX, cleared, text_file

ADDED_SHARE = 0.01
HEADINGS = ("work", "seconds", "CPU seconds", "peak RSS", "seconds over the first", "CPU likewise")


def _children_cpu() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def race(options: Namespace, title: str, contenders: dict[str, list[Path]]) -> None:
    """Each contender is a list of sources. All must give the same entries."""
    costs: dict[str, list[Any]] = {name: [] for name in contenders}
    fingerprints = set()
    for _ in range(options.repeats):
        for name, sources in contenders.items():
            store = options.work / "ingested.zarr"
            costs[name].append(ingest(options, sources, store))
            fingerprints.add(oi.open_store(store).__wrapped__.fingerprint)
    table, first = Table(title, *HEADINGS), None
    for name, turns in costs.items():
        seconds, cpu, peak = map(min, zip(*turns, strict=True))
        first = first or (seconds, cpu)
        table.row(name, seconds, cpu, megabytes(peak), seconds / first[0], cpu / first[1])
    if len(fingerprints) > 1:
        raise ChildError("the stores do not hold the same entries")
    print("\nThe stores hold the same ids and entries.")


def ingest(options: Namespace, sources: list[Path], store: Path) -> tuple[float, float, int]:
    command = [sys.executable, "-m", "oocimpute", "ingest", *sources, "-o", cleared(store)]
    before = _children_cpu()
    cost = measure_command(command, options.threads)
    return cost.seconds, _children_cpu() - before, cost.peak


def add(options: Namespace) -> None:
    size = NETFLIX.scaled(options.scale)
    whole, store = text_file(options.work, size, shuffle=True), options.work / "yesterday.zarr"
    old, new = options.work / "yesterday.csv", options.work / "today.csv"
    _split(whole, old, new)
    ingest(options, [old], store)
    old.unlink()
    contenders = {"the whole CSV": [whole], "the store and 1% more": [store, new]}
    race(options, f"Adding to a store: {size}", contenders)


def _split(whole: Path, old: Path, new: Path) -> None:
    """Both parts get the header."""
    left = int(whole.stat().st_size * (1 - ADDED_SHARE))
    with whole.open("rb") as source, old.open("wb") as out:
        header = source.readline()
        source.seek(0)
        while left:
            left -= out.write(source.read(min(left, 1 << 24)))
        out.write(source.readline())
        new.write_bytes(header + source.read())


CASES = {"add": add}


def main() -> None:
    parser = parser_of(__doc__, CASES)
    parser.add_argument("--repeats", type=int, default=3)
    run_cases(CASES, parser.parse_args())


if __name__ == "__main__":
    main()
