"""Predictions and errors for streams of pairs, with one account of the unknown ids."""

from typing import Any

import numpy as np

from oocimpute._base.errors import SettingError, UnknownIdError, warn
from oocimpute._ids import as_id_array, as_text
from oocimpute._model.kind import Kind
from oocimpute._store import Axes

_POLICIES = ("fallback", "nan", "error")


class Scorer:
    """Predicts batch after batch by the user's ids; `finish` gives one warning for them all."""

    def __init__(self, axes: Axes, predictor: Kind[Any], unknown: str = "fallback") -> None:
        if unknown not in _POLICIES:
            raise SettingError(f"unknown must be 'fallback', 'nan' or 'error', not {unknown!r}")
        self._axes, self._predictor, self._policy = axes, predictor, unknown
        self._pairs = self._unknown_pairs = 0
        self._example = ""

    def __call__(self, rows: Any, cols: Any) -> np.ndarray:
        axes = self._axes
        rows, cols = as_id_array(rows), as_id_array(cols)
        row_numbers, col_numbers = axes.rows.lookup(rows), axes.cols.lookup(cols)
        unknown = np.flatnonzero((row_numbers < 0) | (col_numbers < 0))
        if len(unknown) and not self._unknown_pairs:
            first = int(unknown[0])
            side, ids = ("row", rows) if row_numbers[first] < 0 else ("column", cols)
            self._example = f"{side} {spell_id(ids, first)}"
            if self._policy == "error":
                raise UnknownIdError(
                    f"{self._example}, in pair {self._pairs + first + 1:,}, was not in the "
                    "training data",
                    "to go on, use $unknown, or 'nan'",
                    unknown="fallback",
                )
        self._pairs += len(row_numbers)
        self._unknown_pairs += len(unknown)
        predictions = self._predictor.at_pairs(row_numbers, col_numbers)
        if self._policy == "nan":
            predictions[unknown] = np.nan
        return predictions

    def finish(self) -> None:
        if self._unknown_pairs and self._policy == "fallback":
            warn(
                f"{self._unknown_pairs:,} of {self._pairs:,} pairs have an unknown id, such as "
                f"{self._example}; their predictions fall back to the mean and offsets that are "
                "known (0 if the model has none)"
            )


def spell_id(ids: Any, place: int) -> str:
    """One id of an array from `as_id_array`, for a message."""
    return f"{as_text(ids[place : place + 1])[0].as_py()!r:.80}"


def warn_of_unknown(ids: Any, numbers: np.ndarray, side: str, outcome: str) -> None:
    unknown = np.flatnonzero(numbers < 0)
    if len(unknown):
        warn(
            f"{len(unknown):,} of {len(numbers):,} {side} are unknown, such as "
            f"{spell_id(ids, int(unknown[0]))}; {outcome}"
        )
