"""The benchmarks' inputs, each made on first use and kept in the work folder."""

import math
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import oocimpute as oi
from tools import generate
from tools._harness import measure
from tools._synthetic import ratings
from tools.benchmarks import _jobs
from tools.benchmarks._triples import Triples

Batch = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Size:
    rows: int
    cols: int
    entries: int
    centre: float = 0.0  # taken off the stars in `batches`

    def __str__(self) -> str:
        less = f", less {self.centre:g} stars" if self.centre else ""
        return f"{self.rows:,} x {self.cols:,}, {self.entries:,} entries{less}"

    @property
    def name(self) -> str:
        return f"{self.rows}x{self.cols}-{self.entries}" + (
            f"-less-{self.centre:g}" if self.centre else ""
        )

    @property
    def lam(self) -> float:
        """A λ inside the spectrum of the generator's noise, so that a rank cap of 100 binds."""
        return round(1.6 * math.sqrt(self.entries / self.cols), 1)

    def scaled(self, share: float, centre: float = 0.0) -> "Size":
        """That share of the entries, at the same density."""
        side = math.sqrt(share)
        shape = round(self.rows * side), round(self.cols * side)
        return Size(*shape, round(self.entries * share), centre)

    def times(self, factor: float) -> "Size":
        """More or fewer entries in the same shape."""
        return replace(self, entries=round(self.entries * factor))

    def batches(self) -> Iterator[Batch]:
        for rows, cols, stars in ratings(self.rows, self.cols, self.entries):
            yield rows, cols, stars - self.centre


MEAN_STARS = 3.6
MILLION = Size(6000, 3700, 1_000_000)
TEN_MILLION = Size(70_000, 10_700, 10_000_000)
NETFLIX = Size(480_189, 17_770, 100_000_000)


def public_file(name: str) -> Path | None:
    """A file in the folder of public ratings, if $OOCIMPUTE_DATA names one that has it."""
    folder = os.environ.get("OOCIMPUTE_DATA")
    if folder and Path(folder, name).exists():
        return Path(folder, name).resolve()
    print(f"\n{name} is absent: set OOCIMPUTE_DATA to the folder that holds it")
    return None


def cleared(path: Path) -> Path:
    shutil.rmtree(path, ignore_errors=True)
    return path


def disk_bytes(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def text_file(work: Path, size: Size, layout: str = "csv", shuffle: bool = False) -> Path:
    suffix = ".csv" if layout in ("csv", "text-ids") else ".txt"
    path = work / f"{size.name}-{layout}{'-shuffled' * shuffle}{suffix}"
    if not path.exists():
        generate.write(path, size.rows, size.cols, size.entries, layout=layout, shuffle=shuffle)
    return path


def stored(work: Path, size: Size, compress: bool = False) -> Path:
    path = work / f"{size.name}{'-compressed' * compress}.zarr"
    if not _is_store(path):
        measure(_jobs.ingest, size.batches, cleared(path), {"compress": compress}, threads=2)
    return path


def stored_triples(triples: Triples) -> Path:
    path = triples.folder.with_name(triples.folder.name + ".zarr")
    if not _is_store(path):
        oi.ingest([triples.read()], cleared(path), progress=False)
    return path


def _is_store(path: Path) -> bool:
    try:
        oi.open_store(path)
    except oi.OocImputeError:
        return False
    return True


def triples_of(folder: Path, batches: Callable[[], Iterable[Batch]]) -> Triples:
    return Triples(folder) if folder.exists() else Triples.write(folder, batches())


def renumbered(rows: np.ndarray, cols: np.ndarray, values: np.ndarray) -> Batch:
    """Drop the empty rows and columns, which would only slow the peers down."""
    return np.unique(rows, return_inverse=True)[1], np.unique(cols, return_inverse=True)[1], values


def double_centred(size: Size) -> Batch:
    rows, cols, stars = renumbered(*map(np.concatenate, zip(*size.batches(), strict=True)))
    values = stars.astype(np.float64)
    for side in (rows, cols) * 30:
        values -= (np.bincount(side, values) / np.bincount(side))[side]
    return rows, cols, values
