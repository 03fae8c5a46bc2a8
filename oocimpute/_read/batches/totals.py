"""Notice rows and columns of a table that sum up the others. They are read, with a warning."""

import re

import numpy as np
import pyarrow as pa

from oocimpute._base.arrow import matches
from oocimpute._read.batches.cells import show
from oocimpute._read.batches.source import TOTALS, Source

_ROW_NAMES = rf"(?i)^({TOTALS}|(sub-?|grand )total\b.*|total (for|of) .*|.*\S total)$"
_LEAST_LINES = 3  # With fewer rows, the sums could match by chance.
_ROUNDING = 1e-6


class Totals:
    """Finds totals by their label, or as a last row or column that is the sum of the others."""

    def __init__(self, source: Source, where: str, names: list[str]) -> None:
        self._report, self._where, self._names = source.report, where, names
        self._sums = np.zeros(len(names))
        self._last = np.full(len(names), np.nan)
        self._height = self._full_rows = self._tested_rows = self._summing_rows = 0
        for name in names:
            if re.fullmatch(TOTALS, name, re.IGNORECASE):
                self._doubt_column(name)

    def add(self, labels: pa.Array | None, cells: np.ndarray) -> None:
        if labels is not None and (named := matches(labels, _ROW_NAMES)).any():
            row = f"has a row {show(labels[int(named.argmax())].as_py())}"
            self._report.doubt_totals(f"{self._where} {row}")
        if len(cells) == 0:
            return
        self._height += len(cells)
        self._last = cells[-1]
        with np.errstate(over="ignore", invalid="ignore"):
            self._sums += np.nansum(cells, axis=0, dtype=np.float64)
            if self._summing_rows == self._tested_rows:
                # A total may include a value that is missing here, so only full rows can refute it.
                adds_up = _are_equal(np.nansum(cells[:, :-1], axis=1), cells[:, -1])
                is_full = ~np.isnan(cells).any(axis=1) & cells.any(axis=1)
                self._full_rows += int(is_full.sum())
                self._tested_rows += int((is_full | adds_up).sum())
                self._summing_rows += int(adds_up.sum())

    def finish(self) -> None:
        width = len(self._names)
        if (
            width > 2
            and self._full_rows
            and self._summing_rows == self._tested_rows >= _LEAST_LINES
        ):
            self._doubt_column(self._names[-1])
        equal = _are_equal(self._sums - self._last, self._last)[self._last != 1].sum()
        if self._height > _LEAST_LINES and equal > max(1, width // 2):
            self._report.doubt_totals(f"{self._where} has a last row that is the sum of the others")

    def _doubt_column(self, name: str) -> None:
        self._report.doubt(
            "column of totals",
            f"{self._where} has a column {show(name)} that seems to sum up the others",
            "if it is a total or a mean, leave it out with $skip_cols",
            skip_cols=name,
        )


def _are_equal(sums: np.ndarray, totals: np.ndarray) -> np.ndarray:
    return abs(sums - totals) < _ROUNDING * abs(totals)
