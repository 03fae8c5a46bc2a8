"""How good a model's lists are: NDCG and recall on held-out entries."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from oocimpute._model.lists import Observed, TopColumns
from oocimpute._store import StoredMatrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array


# A kind's `top`, or the like: rows, n, their observed columns, and the columns to choose from.
Top = Callable[[np.ndarray, int, Observed | None, np.ndarray], Iterator[TopColumns]]


class Relevance(NamedTuple):
    """Which held-out values mean that a list should have shown the column."""

    least: np.float64
    rule: str

    @classmethod
    def of(cls, training: StoredMatrix, are_counts: bool) -> "Relevance":
        if are_counts:
            return cls(np.float64(math.ulp(0)), "is above 0")
        mean = min(training.stats.mean, training.stats.max)  # Rounding can put it above.
        return cls(np.float64(mean), f"reaches the training mean, {mean:.4g}")


@dataclass(frozen=True)
class Panel:
    """Some rows, the columns that each had in training, and those that it should be shown."""

    numbers: np.ndarray  # of the rows; -1 is one that the model does not know
    seen: "csr_array | None"  # None if the lists may repeat them
    relevant: "csr_array"
    wanted: np.ndarray  # each row's count of relevant columns, with those that the model lacks

    def totals(
        self, lists: Top, n: int, among: np.ndarray, is_listed: np.ndarray | None = None
    ) -> np.ndarray:
        """The sums over the rows of NDCG and of recall. It marks the columns in `is_listed`."""

        def seen(batch: slice) -> tuple[np.ndarray, np.ndarray]:
            assert self.seen is not None
            part = self.seen[batch]
            return part.indptr, part.indices

        longest = min(n, max(self.relevant.shape[1], self.wanted.max()))
        discounts = 1 / np.log2(np.arange(longest) + 2)
        ideal = discounts.cumsum()[self.wanted.clip(max=len(discounts)) - 1]
        totals = np.zeros(2)
        for top in lists(self.numbers, n, None if self.seen is None else seen, among):
            if is_listed is not None:
                is_listed[top.cols] = True
            if len(top.cols):
                rows = np.repeat(np.arange(top.batch.start, top.batch.stop), top.counts)
                places = np.arange(len(rows)) - np.repeat(
                    top.counts.cumsum() - top.counts, top.counts
                )
                hits = np.flatnonzero(self.relevant[rows, top.cols])
                totals[0] += np.sum(discounts[places[hits]] / ideal[rows[hits]])
                totals[1] += np.sum(1 / self.wanted[rows[hits]])
        return totals


def cells(rows: np.ndarray, cols: np.ndarray, shape: tuple[int, int]) -> "csr_array":
    """True at these cells, of which those in the column -1 are passed over."""
    from scipy.sparse import csr_array

    known = cols >= 0
    return csr_array((np.ones(known.sum(), bool), (rows[known], cols[known])), shape=shape)


def observed_cells(indptr: np.ndarray, cols: np.ndarray, width: int) -> "csr_array":
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(cols), bool), cols, indptr), shape=(len(indptr) - 1, width))
