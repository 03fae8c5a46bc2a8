"""Sort a batch of candidate entries into good, missing, ignored and bad."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from oocimpute._base.arrow import text_lengths, to_arrow
from oocimpute._base.errors import DataError
from oocimpute._read.batches import limits
from oocimpute._read.batches.cells import IdArray, narrow_ids
from oocimpute._read.batches.source import SHOWN_BAD_LINES, Batch, Part, Source

Place = Callable[[int], str]
Explain = Callable[[int], str | DataError]


class Sieve:
    """Tracks which of `size` candidates (lines, rows or cells) are still good, or `alive`.

    A candidate that is dropped stays dropped, for the first reason given. `place` turns a
    candidate's index into its file and line, for error messages.
    """

    def __init__(self, source: Source, size: int, place: Place) -> None:
        self.alive = np.ones(size, bool)
        self.counted = np.ones(size, bool)  # Alive or bad, but not ignored.
        self.lines: np.ndarray | None = None  # How many lines each spans, if any spans several.
        self._source = source
        self._place = place
        self._skipped = 0
        self._examples: dict[int, DataError] = {}

    def ignore(self, mask: np.ndarray) -> None:
        """Drop lines that are no data, such as comments. The report counts them."""
        self.counted &= ~(mask & self.alive)
        self.alive &= ~mask

    def pass_over(self, mask: np.ndarray) -> None:
        """Drop lines that are part of the format. The report does not count them."""
        self.alive &= ~mask

    def reject(
        self, mask: np.ndarray, why: Explain, field: str = "", *, offer_skipping: bool = True
    ) -> None:
        """Drop bad candidates, and keep errors for the first few. `why` explains one by index."""
        if not mask.any():
            return
        bad = np.flatnonzero(mask & self.alive)
        self.alive[bad] = False
        self._skipped += len(bad) if self.lines is None else int(self.lines[bad].sum())
        where = f", {field}" if field else ""
        for index in bad[:SHOWN_BAD_LINES].tolist():
            fault = why(index)
            fault = DataError(fault) if isinstance(fault, str) else fault
            remedies = [fault.remedy, "to leave out such lines, use $on_bad" * offer_skipping]
            self._examples[index] = DataError(
                f"{self._place(index)}{where}: {fault.problem}",
                "; ".join(filter(None, remedies)),
                **fault.values | {"on_bad": "skip"},
            )

    def check_ids(self, ids: IdArray, field: str) -> None:
        if isinstance(ids, np.ndarray):
            return
        lengths = text_lengths(ids)
        self.reject(lengths == 0, lambda _: "the id is empty", field)
        self.reject(
            lengths > limits.MAX_ID_BYTES,
            lambda i: f"the id has {lengths[i]:,} bytes; the limit is {limits.MAX_ID_BYTES:,}",
            field,
        )

    def check_values(
        self, values: np.ndarray, field: str = "", markers: tuple[str, ...] | None = None
    ) -> np.ndarray:
        source = self._source
        stored = to_stored(values, source.dtype, source.markers if markers is None else markers)
        self.reject(np.isinf(stored), lambda i: not_finite(values[i]), field)
        return stored

    def part(
        self,
        rows: IdArray,
        cols: IdArray,
        values: np.ndarray | None,
        weights: np.ndarray | None = None,
        times: np.ndarray | None = None,
    ) -> Part:
        """Keep the candidates that are still alive and have a value."""
        keep = self.alive if values is None else self.alive & ~np.isnan(values)
        missing = int(np.count_nonzero(self.alive) - np.count_nonzero(keep))
        if not keep.all():
            rows, cols = select(rows, keep), select(cols, keep)
            values, weights, times = (
                None if numbers is None else numbers[keep] for numbers in (values, weights, times)
            )
        part = self.account(Batch(_narrow(rows), _narrow(cols), values), missing)
        return part._replace(weights=weights, times=times)

    def faults(self) -> tuple[DataError, ...]:
        """Those of the first few bad candidates."""
        return tuple(self._examples[at] for at in sorted(self._examples)[:SHOWN_BAD_LINES])

    def account(self, batch: Batch, missing: int) -> Part:
        ignored = len(self.counted) - int(np.count_nonzero(self.counted))
        return Part(batch, missing, ignored, self._skipped, self.faults())


def numbered(prefix: str, first: int) -> Place:
    return lambda index: f"{prefix} {first + index}"


def to_stored(values: np.ndarray, dtype: np.dtype, markers: tuple[str, ...]) -> np.ndarray:
    """Values in this precision, with NaN for the markers that are numbers. Never in place."""
    with np.errstate(over="ignore"):
        stored = values.astype(dtype, copy=False)
        for marker in markers:
            with suppress(ValueError):  # A word, which was matched as text.
                stored = np.where(values == float(marker), np.nan, stored)
    return stored


def not_finite(value: float) -> DataError:
    if np.isinf(value):
        return DataError(f"the value is infinite ({value})")
    return DataError(f"{value:g} is too large for float32", "use $dtype", dtype="float64")


def select(ids: IdArray, which: np.ndarray) -> IdArray:
    """Index ids by a mask or by positions."""
    if isinstance(ids, np.ndarray):
        return ids[which]
    return ids.filter(to_arrow(which)) if which.dtype == bool else ids.take(to_arrow(which))


def _narrow(ids: IdArray) -> IdArray:
    return ids if isinstance(ids, np.ndarray) else narrow_ids(ids)
