"""The entries that a path is judged on: a hashed share of the store, or the user's own."""

import math
from collections.abc import Iterator

import numpy as np

from oocimpute._base.errors import DataError, warn
from oocimpute._engine.entries import Entries
from oocimpute._job.paired import is_clear_gain
from oocimpute._model import Learned, kind_for
from oocimpute._model.predictor import slots_of
from oocimpute._solution import Holdout, Problem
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
        store, axes = self._store, self._store.axes
        for rows, cols, values in self.given.entries() if self.given else ():
            yield self._rows[rows], self._cols[cols], values
        if self.holdout is not None:
            entries = Entries(store.blocks, Problem(), axes.transposed)
            for number in range(len(store.blocks)):
                long, short, values = entries.held_out(number, self.holdout)
                long, short = axes.long_index[long], axes.short_index[short]
                yield *axes.turned(long, short), values

    def rmse(self, solution: Learned) -> float:
        """Where the entries have weights, the mean is weighted."""
        squares = total = 0.0
        for losses, weight in self._losses(solution):
            squares, total = squares + float(losses.sum()), total + weight
        if not total:
            raise DataError("validation holds out no entry", "raise $validation, or make it 0")
        return math.sqrt(squares / total)

    def is_better(self, new: Learned, old: Learned) -> bool:
        """Whether `new` has the lower error, by more than chance would give."""
        pairs = zip(self._losses(old), self._losses(new), strict=True)
        return is_clear_gain(before - after for (before, _), (after, _) in pairs)

    def _losses(self, solution: Learned) -> Iterator[tuple[np.ndarray, float]]:
        """Each batch's weighted squared errors, and its total weight."""
        predictor = kind_for(solution)(solution, self._store.axes)
        for batch, weights in zip(self.batches(), self._weights(), strict=True):
            losses = np.square(predictor.errors(*batch))
            yield (
                (losses, len(losses))
                if weights is None
                else (losses * weights, weights.sum(dtype=float))
            )

    def _weights(self) -> Iterator[np.ndarray | None]:
        """Of each of the `batches`."""
        if self.given is not None:
            blocks = self.given.blocks
            yield from (
                blocks.by_long(n).weights if blocks.has_weights else None
                for n in range(len(blocks))
            )
        if self.holdout is not None:
            entries = Entries(self._store.blocks, Problem(), self._store.axes.transposed)
            yield from (entries.held_weights(n, self.holdout) for n in range(len(entries.blocks)))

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
