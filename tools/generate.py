"""Write seeded, realistic ratings of any size to a text file, in bounded memory."""

import argparse
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute import OocImputeError
from tools import _shop
from tools._synthetic import ratings

LAYOUTS = ("csv", "colons", "netflix", "text-ids")
_ENTRY = np.dtype([("row", "<u4"), ("col", "<u4"), ("stars", "u1")])
_PILE_ENTRIES = 2_000_000


def write(
    path: Path,
    rows: int,
    cols: int,
    entries: int | None,
    *,
    layout: str = "csv",
    shuffle: bool = False,
    seed: int = 0,
) -> None:
    """Write the file, which appears only when whole. Every layout holds the same matrix.

    With no number of `entries`, it is a shop's dump, which has about two for each row.
    """
    source = (
        _shop.ratings(rows, cols, seed) if entries is None else ratings(rows, cols, entries, seed)
    )
    batches: Iterable[np.ndarray] = map(_records, source)
    piles = -(-(entries or 2 * rows) // _PILE_ENTRIES)
    rng = np.random.default_rng(seed)
    if layout == "netflix":
        dealt = _deal(batches, lambda batch: batch["col"] % piles, path.parent)
        batches = (pile[np.argsort(pile["col"], kind="stable")] for pile in dealt)
    elif shuffle:
        dealt = _deal(batches, lambda batch: rng.integers(piles, size=len(batch)), path.parent)
        batches = (pile.take(rng.permutation(len(pile))) for pile in dealt)
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            if layout in ("csv", "text-ids"):
                file.write(b"user,item,rating\n")
            for batch in batches:
                lines = _lines(batch, layout)
                file.write(lines.buffers()[2][: pc.sum(pc.binary_length(lines)).as_py()])
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _records(batch: tuple[np.ndarray, ...]) -> np.ndarray:
    records = np.empty(len(batch[0]), _ENTRY)
    records["row"], records["col"], records["stars"] = batch
    return records


def _deal(
    batches: Iterable[np.ndarray], pile_of: Callable[[np.ndarray], np.ndarray], beside: Path
) -> Iterator[np.ndarray]:
    """Deal the entries into piles on disk, then yield each pile."""
    with tempfile.TemporaryDirectory(dir=beside) as folder:
        for batch in batches:
            piles = pile_of(batch).astype(np.uint16)
            ordered = batch.take(np.argsort(piles, kind="stable"))
            for pile, part in enumerate(np.split(ordered, np.cumsum(np.bincount(piles))[:-1])):
                if len(part):
                    with Path(folder, f"{pile:05}").open("ab") as file:
                        part.tofile(file)
        for path in sorted(Path(folder).iterdir()):
            yield np.fromfile(path, _ENTRY)
            path.unlink()


def _lines(batch: np.ndarray, layout: str) -> pa.Array:
    row, col, stars = (pa.array(batch[name]).cast(pa.string()) for name in ("row", "col", "stars"))
    if layout == "netflix":
        opens_block = np.diff(batch["col"].astype(np.int64), prepend=-1) != 0
        heading = pc.if_else(opens_block, pc.binary_join_element_wise(col, ":\n", ""), "")
        pieces = [heading, row, ",", stars, ",2005-09-06\n"]
    elif layout == "colons":
        pieces = [row, "::", col, "::", stars, "::978300760\n"]
    elif layout == "text-ids":
        pieces = ["user-", row, ",item-", col, ",", stars, "\n"]
    else:
        pieces = [row, ",", col, ",", stars, "\n"]
    return pc.binary_join_element_wise(*pieces, "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("--rows", type=int, default=6000)
    parser.add_argument("--cols", type=int, default=3700)
    parser.add_argument("--entries", type=int, default=1_000_000)
    shop = "in place of --entries: three rows in four have one, as in a shop's reviews"
    parser.add_argument("--shop", dest="entries", action="store_const", const=None, help=shop)
    parser.add_argument("--layout", choices=LAYOUTS, default="csv")
    parser.add_argument("--shuffle", action="store_true", help="put the lines in random order")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.shuffle and options.layout == "netflix":
        parser.error("the Netflix layout is grouped by item, so it cannot be shuffled")
    try:
        write(**vars(options))
    except (OocImputeError, OSError) as error:
        parser.exit(1, f"error: {error}\n")


if __name__ == "__main__":
    main()
