"""The third pass, for one block: sort it both ways, settle repeated pairs, and write it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from oocimpute._base.errors import DataError
from oocimpute._base.jit import kernel
from oocimpute._disk import Draft
from oocimpute._ingest.records import LONG, SHORT, Spool, new_records, sort_by, values_of
from oocimpute._store import Axes, Sparse, layout

POLICIES = ("last", "first", "mean", "error")
SUM = "sum"  # For bare pairs, which are counted. It is never done to values.

_DIGIT_BITS = 16


class BlockSummary(NamedTuple):
    entries: int
    digest: np.ndarray  # two sums of hashes of the entries, so that order and cuts do not matter
    total: float
    sum_squares: float
    min: float
    max: float
    repeated_pair: str | None


@dataclass(frozen=True)
class BlockWriter:
    draft: Draft
    spool: Spool
    starts: np.ndarray
    bounds: np.ndarray
    axes: Axes
    duplicates: str
    compress: bool
    source_name: str

    def write(self, block: int) -> BlockSummary:
        start, stop = self.starts[block : block + 2].tolist()
        first_row, end_row = self.bounds[block : block + 2].tolist()
        if stop - start > max(layout.MAX_BLOCK_ENTRIES, len(self.axes.short_index)):
            records, repeated = self._merge_crowded_row(start, stop, first_row)
        else:
            records = self._sort(self.spool.read(start, stop), end_row - first_row)
            records, repeated = self._merge(records, first_row)
        layout.write_block(self.draft, block, "by_short", _by_short(records), self.compress)

        in_rows = np.empty_like(records)
        indptr = sort_by(records, records[:, LONG], end_row - first_row, in_rows)
        del records
        indices = in_rows[:, SHORT].astype(layout.short_dtype(len(self.axes.short_index)))
        values = np.ascontiguousarray(values_of(in_rows))
        by_long = Sparse(None, indptr, indices, values)
        layout.write_block(self.draft, block, "by_long", by_long, self.compress)

        digest = np.zeros(2, np.uint64)
        _digest(in_rows, first_row, digest)
        with np.errstate(over="ignore"):
            total = float(values.sum(dtype=np.float64))
            squares = float(np.einsum("i,i", values, values, dtype=np.float64))
        low, high = float(values.min()), float(values.max())
        return BlockSummary(len(values), digest, total, squares, low, high, repeated)

    def _sort(self, records: np.ndarray, n_rows: int) -> np.ndarray:
        """By short line, then by row, then by arrival. Overwrites `records`."""
        n_short = len(self.axes.short_index)
        spare = np.empty_like(records)
        sort_by(records, records[:, LONG], n_rows, spare)
        if n_short <= 1 << _DIGIT_BITS:
            sort_by(spare, spare[:, SHORT], n_short, records)
            return records
        # Two digits, so that the cost of a block does not grow with the short side.
        bits = (n_short.bit_length() + 1) // 2
        sort_by(spare, spare[:, SHORT] & ((1 << bits) - 1), 1 << bits, records)
        sort_by(records, records[:, SHORT] >> bits, 1 << bits, spare)
        return spare

    def _merge(self, records: np.ndarray, first_row: int) -> tuple[np.ndarray, str | None]:
        """Sorted records with each pair once, and the name of a pair that was repeated."""
        is_repeat = records[1:, LONG] == records[:-1, LONG]
        is_repeat &= records[1:, SHORT] == records[:-1, SHORT]
        if not is_repeat.any():
            return records, None
        row, line = records[is_repeat.argmax(), :2].tolist()
        repeated = self._report(first_row + row, line)
        kept = np.insert(~is_repeat, len(is_repeat) if self.duplicates == "last" else 0, True)
        places = np.flatnonzero(kept)
        merged = records.take(places, axis=0)
        if self.duplicates in ("mean", SUM):
            sums = np.add.reduceat(values_of(records), places, dtype=np.float64)
            counts = np.diff(places, append=len(records))
            values_of(merged)[:] = sums if self.duplicates == SUM else sums / counts
        return merged, repeated

    def _merge_crowded_row(self, start: int, stop: int, row: int) -> tuple[np.ndarray, str | None]:
        """One row with more entries than cells, maybe far more, is merged a piece at a time."""
        n_short = len(self.axes.short_index)
        values, counts = np.zeros(n_short), np.zeros(n_short, np.int64)
        for at in range(start, stop, layout.MAX_BLOCK_ENTRIES):
            piece = self.spool.read(at, min(at + layout.MAX_BLOCK_ENTRIES, stop))
            lines = piece[:, SHORT].astype(np.int64)
            if self.duplicates in ("mean", SUM):
                np.add.at(values, lines, values_of(piece).astype(np.float64))
            else:
                merged, _ = self._merge(self._sort(piece, 1), row)
                if self.duplicates == "first":
                    merged = merged[counts[merged[:, SHORT]] == 0]
                values[merged[:, SHORT]] = values_of(merged)
            np.add.at(counts, lines, 1)
        lines = np.flatnonzero(counts)
        records = new_records(len(lines), self.spool.dtype)
        records[:, LONG], records[:, SHORT] = 0, lines
        values_of(records)[:] = values[lines] / (counts[lines] if self.duplicates == "mean" else 1)
        return records, self._report(row, int(counts.argmax()))

    def _report(self, long: int, short: int) -> str:
        axes = self.axes
        row, col = (short, long) if axes.transposed else (long, short)
        row_id = axes.rows.take([axes.row_index[row]]).item()
        col_id = axes.cols.take([axes.col_index[col]]).item()
        pair = f"row {row_id!r}, column {col_id!r}"
        if self.duplicates == "error":
            raise DataError(
                f"{self.source_name}: {pair} is given more than once",
                "remove the duplicates, or keep the last, the first or the mean with $duplicates",
            )
        return pair


def _by_short(records: np.ndarray) -> Sparse:
    short = records[:, SHORT]
    changes = np.flatnonzero(short[1:] != short[:-1]) + 1
    indptr = np.concatenate([[0], changes, [len(records)]]).astype(np.int64)
    rows = records[:, LONG].astype(layout.LOCAL_ROW)
    return Sparse(short[indptr[:-1]], indptr, rows, np.ascontiguousarray(values_of(records)))


@kernel
def _mix(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(29))) * np.uint64(0xD6E8FEB86659FD93)
    return bits ^ (bits >> np.uint64(32))


@kernel
def _digest(records: np.ndarray, first_row: int, sums: np.ndarray) -> None:
    half, last = np.uint64(32), records.shape[1] - 1
    first = second = np.uint64(0)
    for i in range(len(records)):
        cell = np.uint64(first_row + records[i, 0]) << half | np.uint64(records[i, 1])
        value = np.uint64(records[i, 2]) << half | np.uint64(records[i, last])
        mixed = _mix(_mix(~cell) + value)
        first += mixed
        second += _mix(mixed ^ cell)
    sums[0], sums[1] = first, second
