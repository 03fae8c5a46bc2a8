"""The third pass, for one block: sort it, settle repeated pairs, and write it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from oocimpute._base.errors import DataError
from oocimpute._ingest.output import BlockOutput, BlockSummary
from oocimpute._ingest.records import LONG, SHORT, sort_by
from oocimpute._store import Axes, layout

POLICIES = ("last", "first", "mean", "error", "sum")

_DIGIT_BITS = 16


@dataclass(frozen=True)
class BlockWriter:
    output: BlockOutput
    read: Callable[[int, int], np.ndarray]  # the records between two of the `starts`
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
            records = self._sort(self.read(start, stop), end_row - first_row)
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
        places = np.flatnonzero(np.insert(~is_repeat, 0, True))  # where each pair begins
        kept = np.append(places[1:], len(records)) - 1 if self.duplicates == "last" else places
        merged = records.take(kept, axis=0)
        form = self.output.form
        if form.has_times:
            form.times(merged)[:] = np.maximum.reduceat(form.times(records), places)
        if self.duplicates in ("mean", "sum"):
            amounts, weights = self._terms(records)
            sums = np.add.reduceat(amounts, places, dtype=np.float64)
            counts = np.diff(places, append=len(records))
            totals = counts if weights is None else self._of_weights.reduceat(weights, places)
            self._settle(merged, sums, totals, counts, first_row)
        return merged, repeated

    @property
    def _of_weights(self) -> np.ufunc:
        """A mean of several values is the surer for each. Their sum is not."""
        return np.add if self.duplicates == "mean" else np.maximum

    def _terms(self, records: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """What is added up for a mean or a sum, and the weights."""
        form = self.output.form
        if not form.has_weights:
            return form.values(records), None
        values, weights = form.values(records), form.weights(records).astype(np.float64)
        return values * weights if self.duplicates == "mean" else values, weights

    def _settle(
        self,
        merged: np.ndarray,
        sums: np.ndarray,
        weights: np.ndarray,
        counts: np.ndarray,
        row: int,
    ) -> None:
        """Give each repeated pair its mean or sum. `row` is the block's first."""
        form, is_repeated = self.output.form, counts > 1
        results = [(form.values(merged), sums / weights if self.duplicates == "mean" else sums)]
        results += [(form.weights(merged), weights)] if form.has_weights else []
        for field, result in results:
            with np.errstate(over="ignore"):
                np.copyto(field, result, where=is_repeated)
            if not (is_finite := np.isfinite(field)).all():
                long, short = merged[is_finite.argmin(), :2].tolist()
                pair = self._report(row + long, short)
                problem = f"{self.source_name}: the repeats of {pair} add up beyond {form.dtype}"
                raise DataError(problem, "scale them down, or use $dtype", dtype="float64")

    def _merge_crowded_row(self, start: int, stop: int, row: int) -> tuple[np.ndarray, str | None]:
        """One row with more entries than cells, maybe far more, is merged a piece at a time."""
        form, n_short = self.output.form, len(self.axes.short_index)
        records, counts = form.new(n_short), np.zeros(n_short, np.int64)
        sums, totals, latest = np.zeros(n_short), np.zeros(n_short), np.full(n_short, -np.inf)
        for at in range(start, stop, layout.MAX_BLOCK_ENTRIES):
            piece = self.read(at, min(at + layout.MAX_BLOCK_ENTRIES, stop))
            lines = piece[:, SHORT].astype(np.int64)
            if form.has_times:
                np.maximum.at(latest, lines, form.times(piece))
            if self.duplicates in ("mean", "sum"):
                amounts, weights = self._terms(piece)
                np.add.at(sums, lines, amounts.astype(np.float64, copy=False))
                self._of_weights.at(totals, lines, 1.0 if weights is None else weights)
            else:
                piece, _ = self._merge(self._sort(piece, 1), row)
                if self.duplicates == "first":
                    piece = piece[counts[piece[:, SHORT]] == 0]
            records[piece[:, SHORT]] = piece
            np.add.at(counts, lines, 1)
        lines = np.flatnonzero(counts)
        records = records[lines]
        if form.has_times:
            form.times(records)[:] = latest[lines]
        if self.duplicates in ("mean", "sum"):
            self._settle(records, sums[lines], totals[lines], counts[lines], row)
        return records, self._report(row, int(counts.argmax()))

    def _report(self, long: int, short: int) -> str:
        axes = self.axes
        row, col = axes.turned(long, short)
        row_id = axes.rows.take([axes.row_index[row]]).item()
        col_id = axes.cols.take([axes.col_index[col]]).item()
        pair = f"row {row_id!r}, column {col_id!r}"
        if self.duplicates == "error":
            raise DataError(
                f"{self.source_name}: {pair} is given more than once",
                "remove the duplicates, or keep the last, first, mean or sum with $duplicates",
            )
        return pair
