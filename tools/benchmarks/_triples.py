"""Entries and factors as raw files, which every peer's language can read and write."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

_COLUMNS = {"rows": "<i4", "cols": "<i4", "values": "<f4"}


@dataclass(frozen=True)
class Triples:
    """A folder with the files rows, cols and values. Numbers count from 0."""

    folder: Path

    @classmethod
    def write(cls, folder: Path, batches: Iterable[tuple[np.ndarray, ...]]) -> "Triples":
        partial = folder.with_name(folder.name + ".partial")
        partial.mkdir(exist_ok=True)
        with ExitStack() as stack:
            files = [stack.enter_context((partial / name).open("wb")) for name in _COLUMNS]
            for batch in batches:
                for file, column, dtype in zip(files, batch, _COLUMNS.values(), strict=True):
                    column.astype(dtype).tofile(file)
        return cls(partial.replace(folder))

    def read(self) -> tuple[np.ndarray, ...]:
        return tuple(np.fromfile(self.folder / name, dtype) for name, dtype in _COLUMNS.items())


def write_factors(path: Path, left: np.ndarray, right: np.ndarray) -> None:
    """Z is left @ right.T: its shape and rank, then both by rows, all as float64."""
    with path.open("wb") as file:
        for part in (np.array([len(left), *right.shape]), left, right):
            part.astype("<f8").tofile(file)


def read_factors(path: Path) -> tuple[np.ndarray, np.ndarray]:
    numbers = np.fromfile(path, "<f8")
    rows, cols, rank = map(int, numbers[:3])
    both = numbers[3:].reshape(rows + cols, rank)
    return both[:rows], both[rows:]
