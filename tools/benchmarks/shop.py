"""The default fit of a shop's dump, from CSV, against cmfrec on the same lines.

Every tenth line is held out. --file takes any CSV of user, item and rating in place of the
generated one. cmfrec is timed without reading the file, and without its tuning, which is done
on a sample of the users.
"""

import threading
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

import oocimpute as oi
from tools import _shop, generate
from tools._harness import Table, measure, megabytes, parser_of, run_cases, timed
from tools.benchmarks import _jobs
from tools.benchmarks._inputs import cleared, disk_bytes, renumbered

TUNING_ENTRIES = 200_000
HEADINGS = ("fit", "seconds", "times cmfrec's", "RMSE", "peak RSS", "most disk")


def split(options: Namespace, is_swapped: bool) -> tuple[Path, Path]:
    import pandas as pd  # Not at the top, where it would count in our fit's memory.

    whole = options.file or options.work / f"shop-{options.scale:g}.csv"
    if not whole.exists():
        sides = round(_shop.USERS * options.scale), round(_shop.ITEMS * options.scale)
        generate.write(whole, *sides, None, shuffle=True)
    name = f"{whole.stem}{'-swapped' * is_swapped}"
    train, test = (options.work / f"{name}-{part}.csv" for part in ("train", "test"))
    if not test.exists():
        frame = pd.read_csv(whole).iloc[:, [1, 0, 2] if is_swapped else [0, 1, 2]]
        frame.columns, is_held = ["user", "item", "rating"], frame.index % 10 == 9
        frame[~is_held].to_csv(train, index=False)
        frame[is_held].to_csv(test, index=False)
    return train, test


def our_fit(train: Path, run: Path, keywords: dict[str, Any]) -> float:
    _jobs.load_kernels("fit")
    return timed(oi.fit, train, run, progress=False, **keywords)[0]


def cmfrec_fit(train: Path, test: Path, threads: int, settings: dict) -> tuple[float, float]:
    from tools.benchmarks import _tuned

    known, held = (np.loadtxt(file, delimiter=",", skiprows=1) for file in (train, test))
    n_known, entries = len(known), renumbered(*np.vstack([known, held]).T)
    known, held = ([field[part] for field in entries] for part in np.s_[:n_known, n_known:])
    shape = entries[0].max() + 1, entries[1].max() + 1
    seconds, predict = timed(_tuned.cmfrec_predictor, known, shape, threads, **settings)
    return seconds, _tuned.rmse_of(predict, known, held)


def cmfrec_settings(train: Path, threads: int) -> dict[str, Any]:
    from tools.benchmarks import _tuned

    users, items, stars = renumbered(*np.loadtxt(train, delimiter=",", skiprows=1, unpack=True))
    is_kept = np.random.default_rng(0).random(users.max() + 1)[users] < TUNING_ENTRIES / len(users)
    sample = renumbered(users[is_kept], items[is_kept], stars[is_kept])
    shape = sample[0].max() + 1, sample[1].max() + 1
    peer = partial(_tuned.cmfrec_predictor, shape=shape, threads=threads)
    return _tuned.validated(peer, _tuned.rmse_of, _tuned.CMFREC, sample)


def rmse(model: Any, test: Path) -> float:
    rows, cols, values = np.loadtxt(test, delimiter=",", skiprows=1, unpack=True)
    return float(
        np.sqrt(np.mean((model.predict(rows.astype(int), cols.astype(int)) - values) ** 2))
    )


@contextmanager
def disk_watched(folder: Path) -> Iterator[list[int]]:
    sizes, done = [0], threading.Event()

    def watch() -> None:
        while not done.wait(0.5):
            with suppress(OSError):  # A file went while it was counted.
                sizes.append(disk_bytes(folder))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield sizes
    finally:
        done.set()
        watcher.join()


def race(options: Namespace, fits: dict[str, dict[str, Any]], is_swapped: bool = False) -> None:
    train, test = split(options, is_swapped)
    table, threads, theirs = Table(train.name, *HEADINGS), options.threads, None
    if find_spec("cmfrec"):
        peers: dict[str, dict[str, Any]] = {"cmfrec, default": {}}
        if not options.untuned:
            peers["cmfrec, tuned"] = measure(
                cmfrec_settings, train, threads, threads=threads
            ).result
        for name, settings in peers.items():
            cost = measure(cmfrec_fit, train, test, threads, settings, threads=threads)
            seconds, error = cost.result
            theirs = theirs or seconds
            table.row(name, seconds, seconds / theirs, f"{error:.4f}", megabytes(cost.peak), None)
    for name, keywords in fits.items():
        with disk_watched(run := cleared(options.work / "run")) as sizes:
            cost = measure(our_fit, train, run, {"threads": threads} | keywords, threads=threads)
        cells = f"{rmse(oi.open_run(run).best, test):.4f}", *map(megabytes, (cost.peak, max(sizes)))
        table.row(name, cost.result, theirs and cost.result / theirs, *cells)


def default(options: Namespace) -> None:
    tight = {"memory": "750MB"}
    race(options, {"no settings": {}, "pattern=False": {"pattern": False}, "memory=750MB": tight})


def swapped(options: Namespace) -> None:
    race(options, {"no settings": {}}, is_swapped=True)


CASES = {"default": default, "swapped": swapped}

if __name__ == "__main__":
    parser = parser_of(__doc__, CASES)
    parser.add_argument("--file", type=Path)
    parser.add_argument("--untuned", action="store_true", help="leave out the tuned cmfrec")
    run_cases(CASES, parser.parse_args())
