"""The third pass, for one block: sort it, settle repeated pairs, and write it."""

from dataclasses import dataclass

import numpy as np

from oocimpute._base.errors import DataError
from oocimpute._ingest.output import BlockOutput, BlockSummary
from oocimpute._ingest.records import LONG, SHORT, Spool, new_records, sort_by, values_of
from oocimpute._store import Axes, layout

POLICIES = ("last", "first", "mean", "error")
SUM = "sum"  # For bare pairs, which are counted. It is never done to values.

_DIGIT_BITS = 16


@dataclass(frozen=True)
class BlockWriter:
    output: BlockOutput
    spool: Spool
    starts: np.ndarray
    axes: Axes
    duplicates: str
    source_name: str

    def write(self, block: int) -> BlockSummary:
        start, stop = self.starts[block : block + 2].tolist()
        first_row, end_row = self.output.bounds[block : block + 2].tolist()
        if stop - start > max(layout.MAX_BLOCK_ENTRIES, len(self.axes.short_index)):
            records, repeated = self._merge_crowded_row(start, stop, first_row)
        else:
            records = self._sort(self.spool.read(start, stop), end_row - first_row)
            records, repeated = self._merge(records, first_row)
        return self.output.write_records(block, records)._replace(repeated_pair=repeated)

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
