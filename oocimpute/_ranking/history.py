"""Who has what: each row's items, oldest first. Every later step works on this, row by row,
whichever way round the store lies.

An *item* is a column that has entries or features, and is numbered by its place among those.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from oocimpute._disk import Draft, Group

_LOADED_BYTES = 64 << 20  # A larger history stays on disk.


class Rows(NamedTuple):
    """Row k has the entries `indptr[k]:indptr[k + 1]`."""

    indptr: np.ndarray
    items: np.ndarray  # int32
    interests: np.ndarray  # float32: what each entry counts as
    times: np.ndarray | None  # float64, ascending within a row

    @classmethod
    def of(cls, lengths: Any, items: Any, interests: Any, times: Any) -> "Rows":
        """Read-only like mapped files, so that Numba compiles each kernel for one kind of array."""
        indptr = np.concatenate([[0], np.cumsum(lengths)])
        given = (indptr, np.int64), (items, np.int32), (interests, np.float32), (times, np.float64)
        arrays: list[Any] = [None if a is None else np.asarray(a, to).view() for a, to in given]
        for array in arrays[: 3 + (times is not None)]:
            array.flags.writeable = False
        return cls(*arrays)

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        if len(parts) == 1:
            return parts[0]
        fields = zip(*((part.lengths, *part[1:]) for part in parts), strict=True)
        return cls.of(*(None if some[0] is None else np.concatenate(some) for some in fields))

    @property
    def height(self) -> int:
        return len(self.indptr) - 1

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.indptr)

    @property
    def owners(self) -> np.ndarray:
        """The row of each entry."""
        return np.repeat(np.arange(self.height), self.lengths)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Of each row, given a value for each entry."""
        return np.bincount(self.owners, values, self.height)

    def where(self, is_kept: np.ndarray) -> "Rows":
        """The same rows with only some of their entries."""
        places = np.flatnonzero(is_kept)
        return self._at(np.diff(places.searchsorted(self.indptr)), places)

    def take(self, rows: np.ndarray) -> "Rows":
        """Some rows, in any order. The row -1 is empty."""
        starts = self.indptr[rows]
        lengths = np.where(rows < 0, 0, self.indptr[rows + 1] - starts)
        shifts = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
        shifts += np.arange(len(shifts))
        return self._at(lengths, shifts)

    def _at(self, lengths: np.ndarray, places: np.ndarray) -> "Rows":
        times = None if self.times is None else self.times[places]
        return Rows.of(lengths, self.items[places], self.interests[places], times)


@dataclass(frozen=True)
class History:
    """The rows that have entries, in blocks that are in memory or on disk."""

    bounds: np.ndarray  # Block b holds the rows `bounds[b]:bounds[b + 1]`.
    sizes: np.ndarray  # the entries of each block
    n_items: int
    source: list[Rows] | Group

    @classmethod
    def in_memory(cls, blocks: Iterable[Rows], n_items: int) -> "History":
        blocks = list(blocks)
        bounds = np.cumsum([0, *(block.height for block in blocks)])
        return cls(bounds, np.array([len(block.items) for block in blocks]), n_items, blocks)

    @classmethod
    def on_disk(cls, group: Group, n_items: int) -> "History":
        bounds = group.read("history/bounds")
        sizes = [group.record(f"history/{n}/items").shape[0] for n in range(len(bounds) - 1)]
        return cls(bounds, np.array(sizes), n_items, group)

    def loaded_if_small(self) -> "History":
        if 16 * self.sizes.sum() + 8 * self.bounds[-1] > _LOADED_BYTES:
            return self
        return self.loaded()

    def loaded(self) -> "History":
        copies = (block.take(np.arange(block.height)) for block in self)
        return History.in_memory(copies, self.n_items)

    def __iter__(self) -> Iterator[Rows]:
        return map(self.block, range(len(self.sizes)))

    def block(self, number: int) -> Rows:
        """Kernels index with these arrays unchecked, so they are checked here."""
        if not isinstance(group := self.source, Group):
            return group[number]
        name, size = f"history/{number}/", self.sizes[number]
        indptr = group.chunk(name + "indptr", is_valid=lambda a: rises_to(a, size))
        if not size:
            return Rows.of(np.diff(indptr), [], [], [] if name + "times" in group else None)
        items = group.chunk(name + "items", is_valid=lambda a: is_within(a, self.n_items))
        times = group.chunk(name + "times") if name + "times" in group else None
        return Rows(indptr, items, group.chunk(name + "interests"), times)

    def take(self, rows: np.ndarray) -> Rows:
        """Some rows, in any order. The row -1 is empty."""
        homes = (self.bounds.searchsorted(rows, "right") - 1).clip(0)
        parts = [
            self.block(number).take(rows[homes == number] - self.bounds[number])
            for number in np.unique(homes).tolist()
        ]
        if (np.diff(homes) >= 0).all():
            return Rows.joined(parts)
        return Rows.joined(parts).take(np.argsort(np.argsort(homes, kind="stable")))


def write_history(draft: Draft, blocks: Iterable[Rows]) -> None:
    heights = [0]
    for number, block in enumerate(blocks):
        heights.append(block.height)
        for part, array in block._asdict().items():
            if array is not None:
                draft.write(f"history/{number}/{part}", array)
    draft.write("history/bounds", np.cumsum(heights))


def rises_to(indptr: np.ndarray, size: int) -> bool:
    return bool(indptr[0] == 0 and indptr[-1] == size and (np.diff(indptr) >= 0).all())


def is_within(numbers: np.ndarray, count: int) -> bool:
    return bool(numbers.min(initial=0) >= 0 and numbers.max(initial=0) < count)
