"""Matrices that may be too tall for memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

STORED = 255  # As a row's length in `SparseRows`, this marks a row that is stored in full.
_SPAN = 1 << 13  # rows that are read together


class Rows(Protocol):
    """An array that is read in slices of its first axis."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, rows: slice, /) -> np.ndarray: ...


@dataclass(frozen=True)
class LazyRows:
    """Rows that are worked out when they are asked for, by `between(start, stop)`."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    between: Callable[[int, int], np.ndarray]

    def __getitem__(self, rows: slice, /) -> np.ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        return self.between(start, stop)


class JoinedRows:
    """Rows that are worked out a part at a time: `part(n)` gives `bounds[n]:bounds[n + 1]`.

    With `spread`, which is `Passes.spread`, several threads or workers can write them out at once.
    """

    def __init__(
        self,
        part: Callable[[int], np.ndarray],
        bounds: np.ndarray,
        dtype: np.dtype[Any],
        *width: int,
        spread: Callable[..., list[Any]] | None = None,
    ) -> None:
        self._given, self._part, self._bounds = part, lru_cache(1)(part), bounds
        self.shape, self.dtype, self.spread = (int(bounds[-1]), *width), dtype, spread

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has a cache of its own, and spreads nothing further."""
        return JoinedRows, (self._given, self._bounds, self.dtype, *self.shape[1:])

    def __getitem__(self, span: slice, /) -> np.ndarray:
        (start, stop, _), bounds = span.indices(self.shape[0]), self._bounds
        rows = np.empty((max(stop - start, 0), *self.shape[1:]), self.dtype)
        for n in range(bounds.searchsorted(start, "right") - 1, bounds.searchsorted(stop)):
            first, last = max(start, bounds[n]), min(stop, bounds[n + 1])
            if first < last:
                own = slice(first - bounds[n], last - bounds[n])
                rows[first - start : last - start] = self._part(n)[own]
        return rows


class SparseRows:
    """A tall factor whose light rows are short sums of the other factor's rows.

    Row i is `coefficients @ short[indices] @ mix` over the next `lengths[i]` of those two, or, if
    that length is `STORED`, the next row of `stored`.
    """

    def __init__(
        self,
        lengths: np.ndarray,
        indices: Rows,
        coefficients: Rows,
        stored: Rows,
        short: np.ndarray,
        mix: np.ndarray,
        plain: Rows | None = None,
    ) -> None:
        """`plain` is the same rows in full, where they can be had more quickly in order."""
        self.plain = plain
        self.lengths, self.indices, self.coefficients = lengths, indices, coefficients
        self.stored, self.short, self.mix = stored, short, mix
        self.shape, self.dtype = (len(lengths), short.shape[1]), short.dtype
        spans = (self._sizes(first) for first in range(0, len(lengths), _SPAN))
        totals = [(0, 0), *((counts.sum(), is_stored.sum()) for counts, is_stored in spans)]
        self._starts = np.cumsum(totals, axis=0).tolist()

    @property
    def saving(self) -> int:
        """The bytes that this form takes less than the dense one."""
        light_cells = (self.shape[0] - self.stored.shape[0]) * self.shape[1]
        entry_bytes = self.indices.dtype.itemsize + self.dtype.itemsize
        return (
            light_cells * self.dtype.itemsize - self.indices.shape[0] * entry_bytes - self.shape[0]
        )

    def __getitem__(self, rows: slice, /) -> np.ndarray:
        return self.take(np.arange(*rows.indices(self.shape[0])))

    def take(self, numbers: np.ndarray) -> np.ndarray:
        from scipy.sparse import csr_array

        taken = np.empty((len(numbers), self.shape[1]), self.dtype)
        for span, places in _by_span(numbers):
            wanted, (counts, is_stored) = numbers[places] - span * _SPAN, self._sizes(span * _SPAN)
            # Only from the first wanted row to the last: a span may cover many blocks of a store.
            first, end = wanted.min(), wanted.max() + 1
            entries, lines = (
                slice(start + int(sizes[:first].sum()), start + int(sizes[:end].sum()))
                for start, sizes in zip(self._starts[span], (counts, is_stored), strict=True)
            )
            wanted, counts, is_stored = wanted - first, counts[first:end], is_stored[first:end]
            if not is_stored[wanted].all():
                parts = (
                    self.coefficients[entries],
                    self.indices[entries],
                    np.append(0, counts.cumsum()),
                )
                sparse = csr_array(parts, shape=(len(counts), len(self.short)))
                sparse.check_format()  # SciPy's product would follow any index.
                taken[places] = sparse[wanted] @ self.short @ self.mix.astype(self.dtype)
            if (here := is_stored[wanted]).any():
                taken[places[here]] = self.stored[lines][is_stored.cumsum()[wanted[here]] - 1]
        return taken

    def _sizes(self, first: int) -> tuple[np.ndarray, np.ndarray]:
        lengths = self.lengths[first : first + _SPAN].astype(np.int64)
        return np.where(lengths == STORED, 0, lengths), lengths == STORED


def take_rows(matrix: Rows, numbers: np.ndarray) -> np.ndarray:
    """Rows by number, in any order, without reading the whole matrix at once."""
    if isinstance(matrix, np.ndarray):
        return matrix.take(numbers, axis=0)
    if hasattr(matrix, "take"):
        return matrix.take(numbers)
    taken = np.empty((len(numbers), *matrix.shape[1:]), matrix.dtype)
    for _, places in _by_span(numbers):
        first, last = int(numbers[places].min()), int(numbers[places].max())
        taken[places] = matrix[first : last + 1][numbers[places] - first]
    return taken


def _by_span(numbers: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each span that holds some of the numbers, and their places."""
    spans = numbers // _SPAN
    order = np.argsort(spans, kind="stable")
    for places in np.split(order, np.flatnonzero(np.diff(spans[order])) + 1):
        if len(places):
            yield int(spans[places[0]]), places
