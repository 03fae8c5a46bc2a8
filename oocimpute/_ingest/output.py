"""Writing one block in the layout that suits it, and summing up its entries."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from oocimpute._base.jit import helper, kernel
from oocimpute._disk import Draft
from oocimpute._ingest.records import LONG, SHORT, Form, sort_by
from oocimpute._store import Sparse, layout


class BlockSummary(NamedTuple):
    entries: int
    digest: np.ndarray  # two sums of hashes of the entries, so that order and cuts do not matter
    total: float
    sum_squares: float
    min: float
    max: float
    total_weight: float = 0.0
    times: tuple[float, float] = (0.0, 0.0)  # the first and the last
    repeated_pair: str | None = None


@dataclass(frozen=True)
class BlockOutput:
    draft: Draft
    bounds: np.ndarray
    n_short: int
    compress: bool
    form: Form

    def write_records(self, block: int, records: np.ndarray) -> BlockSummary:
        """They are sorted by short line and then by row, and no pair is repeated."""
        first_row, end_row = self.bounds[block : block + 2].tolist()
        form = self.form
        if form.is_plain and layout.is_dense(len(records), end_row - first_row, self.n_short):
            cells = np.full((end_row - first_row, self.n_short), np.nan, form.dtype)
            cells[records[:, LONG], records[:, SHORT]] = form.values(records)
            return self.write_cells(block, cells)
        layout.write_block(self.draft, block, "by_short", _by_short(records, form), self.compress)
        in_rows = np.empty_like(records)
        indptr = sort_by(records, records[:, LONG], end_row - first_row, in_rows)
        indices = in_rows[:, SHORT].astype(layout.short_dtype(self.n_short))
        values, weights = _values_and_weights(in_rows, form)
        times = np.array(form.times(in_rows)) if form.has_times else None
        by_long = Sparse(None, indptr, indices, values, weights, times)
        layout.write_block(self.draft, block, "by_long", by_long, self.compress)
        return BlockSummary(
            len(values),
            _digest(in_rows, first_row, form.keys + form.dtype.itemsize // 4),
            *_sums(values),
            total_weight=0.0 if weights is None else float(weights.sum(dtype=np.float64)),
            times=(0.0, 0.0) if times is None else (float(times.min()), float(times.max())),
        )

    def write_cells(self, block: int, cells: np.ndarray) -> BlockSummary:
        self.draft.write(layout.cells_name(block), cells, self.compress)
        entries = cells.size - int(np.count_nonzero(np.isnan(cells)))
        digest = _digest_cells(cells, cells.view(np.uint32), int(self.bounds[block]))
        return BlockSummary(entries, digest, *_sums(cells.ravel()))


def _sums(values: np.ndarray) -> tuple[float, float, float, float]:
    """The sum, the sum of squares, the least and the greatest of what is not NaN."""
    total, squares = _total_and_squares(values)
    return total, squares, float(np.fmin.reduce(values)), float(np.fmax.reduce(values))


def _values_and_weights(records: np.ndarray, form: Form) -> tuple[np.ndarray, np.ndarray | None]:
    weights = np.array(form.weights(records)) if form.has_weights else None
    return np.array(form.values(records)), weights


def _by_short(records: np.ndarray, form: Form) -> Sparse:
    short = records[:, SHORT]
    changes = np.flatnonzero(short[1:] != short[:-1]) + 1
    indptr = np.concatenate([[0], changes, [len(records)]]).astype(np.int64)
    rows = records[:, LONG].astype(layout.LOCAL_ROW)
    return Sparse(short[indptr[:-1]], indptr, rows, *_values_and_weights(records, form))


@kernel
def _total_and_squares(values: np.ndarray) -> tuple[float, float]:
    total = squares = 0.0
    for at in range(len(values)):
        value = 0.0 if np.isnan(values[at]) else np.float64(values[at])
        total, squares = total + value, squares + value * value
    return total, squares


@helper
def _mix(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(29))) * np.uint64(0xD6E8FEB86659FD93)
    return bits ^ (bits >> np.uint64(32))


@helper
def _hashes(long: int, short: int, first_word: int, last_word: int) -> tuple[np.uint64, np.uint64]:
    """Of one entry, whose value is given as its words."""
    cell = np.uint64(long) << np.uint64(32) | np.uint64(short)
    mixed = _mix(_mix(~cell) + (np.uint64(first_word) << np.uint64(32) | np.uint64(last_word)))
    return mixed, _mix(mixed ^ cell)


@kernel
def _digest(records: np.ndarray, first_row: int, first_extra: int) -> np.ndarray:
    """The words of a weight and a time begin at `first_extra`."""
    first = second = np.uint64(0)
    last = first_extra - 1
    for i in range(len(records)):
        one, two = _hashes(
            first_row + records[i, 0], records[i, 1], records[i, 2], records[i, last]
        )
        for word in range(first_extra, records.shape[1]):
            one = _mix(one + np.uint64(records[i, word]))
            two = _mix(two ^ one)
        first, second = first + one, second + two
    return np.array([first, second])


@kernel
def _digest_cells(cells: np.ndarray, words: np.ndarray, first_row: int) -> np.ndarray:
    first = second = zero = np.uint64(0)
    each = cells.itemsize // 4
    for i in range(len(cells)):
        line, bits = cells[i], words[i]
        for j in range(len(line)):
            one, two = _hashes(first_row + i, j, bits[each * j], bits[each * j + each - 1])
            is_hole = np.isnan(line[j])
            first, second = first + (zero if is_hole else one), second + (zero if is_hole else two)
    return np.array([first, second])
