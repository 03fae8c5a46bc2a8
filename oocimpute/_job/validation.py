"""The entries that a path is judged on: a hashed share of the store, or the user's own."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from oocimpute._base.errors import DataError, warn
from oocimpute._engine.entries import Entries
from oocimpute._job.paired import is_clear_gain
from oocimpute._model import Learned, kind_for
from oocimpute._model.predictor import slots_of
from oocimpute._solution import Holdout, Losses, Problem
from oocimpute._store import StoredMatrix

Batches = Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]


def default_fraction(entries: int) -> float:
    """A tenth; more of few entries, none of very few, and at most a million of many."""
    if entries < 500:
        return 0.2 if entries >= 50 else 0.0
    return min(0.1, 1e6 / entries)


def at_random(store: StoredMatrix, share: float, seed: int) -> "Validation":
    """The usual splitter: each entry is held out or not by a hash of its cell."""
    return Validation(store, Holdout(share, seed) if share else None)


class Validation:
    """The held-out entries. It is false if there are none."""

    def __init__(
        self, store: StoredMatrix, holdout: Holdout | None, given: StoredMatrix | None = None
    ) -> None:
        self._store, self.holdout, self.given = store, holdout, given
        self.cells_in_data: np.ndarray | None = None  # the given ones that training must skip
        if given is not None:
            self._rows = _numbers(store.axes.rows.lookup(given.axes.rows), "row")
            self._cols = _numbers(store.axes.cols.lookup(given.axes.cols), "column")
            self.cells_in_data = self._find_in_data()

    def __bool__(self) -> bool:
        return self.holdout is not None or self.given is not None

    def batches(self) -> Batches:
        """Row numbers, column numbers and values. An id that the data lacks has the number -1."""
        return (batch[:3] for batch in self._weighted_batches())

    def rmse(self, solution: Learned) -> float:
        """Where the entries have weights, the mean is weighted."""
        if not (losses := self._losses(solution)).weight:
            raise DataError("validation holds out no entry", "raise $validation, or make it 0")
        return math.sqrt(losses.groups.sum() / losses.weight)

    def is_better(self, new: Learned, old: Learned) -> bool:
        """Whether `new` has the lower error, by more than chance would give."""
        return is_clear_gain([self._losses(old).groups - self._losses(new).groups])

    def _losses(self, solution: Learned) -> Losses:
        if measured := getattr(solution, "losses", None):
            return measured
        predictor, batches = (
            kind_for(solution)(solution, self._store.axes),
            self._weighted_batches(),
        )
        parts = (Losses.of(predictor.errors(*one[:3]), one[3], n) for n, one in enumerate(batches))
        return sum(parts, Losses())

    def _weighted_batches(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, Any]]:
        store, axes = self._store, self._store.axes
        for rows, cols, values, weights, _ in self.given.whole_entries() if self.given else ():
            yield self._rows[rows], self._cols[cols], values, weights
        if self.holdout is not None:
            entries = Entries(store.blocks, Problem(), axes.transposed)
            for number in range(len(store.blocks)):
                long, short, values, weights = entries.held_out(number, self.holdout)
                yield *axes.turned(axes.long_index[long], axes.short_index[short]), values, weights

    def _find_in_data(self) -> np.ndarray | None:
        """The given cells that the data has too, numbered as `Entries.left_out` takes them."""
        axes, blocks, cells = self._store.axes, self._store.blocks, []
        for rows, cols, _ in self.batches():
            rows, cols = slots_of(axes.row_index, rows), slots_of(axes.col_index, cols)
            long, short = axes.turned(rows, cols)
            cells.append((long * blocks.n_short + short)[(rows >= 0) & (cols >= 0)])
        asked, found = np.sort(np.concatenate(cells)), []
        for number, wanted in enumerate(
            np.split(asked, asked.searchsorted(blocks.bounds[1:-1] * blocks.n_short))
        ):
            _, indptr, indices, _ = blocks.by_long(number)[:4]
            lines = np.repeat(np.arange(*blocks.bounds[number : number + 2]), np.diff(indptr))
            found.append(wanted[slots_of(lines * blocks.n_short + indices, wanted) >= 0])
        if not (count := sum(map(len, found))):
            return None
        if count == blocks.nnz:
            raise DataError(
                "every entry of the data is among the validation entries, so none is left to fit",
                "give $validation other entries, or a fraction",
            )
        warn(f"{count:,} of the validation entries are in the data too; they are not trained on")
        return np.concatenate(found)


def _numbers(numbers: np.ndarray, side: str) -> np.ndarray:
    """Refuse ids that are all unknown: every model would then score the same."""
    if numbers.max() < 0:
        raise DataError(
            f"the validation entries share no {side} id with the data",
            "check that both have the same ids, in the same order of fields",
        )
    return numbers
