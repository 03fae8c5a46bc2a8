"""How good a model's lists are: NDCG and recall on held-out entries."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from oocimpute._model.predictor import Predictor
from oocimpute._model.ranking import top_columns
from oocimpute._store import StoredMatrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class Panel:
    """Some rows, the columns that each had in training, and those that it should be shown."""

    numbers: np.ndarray  # of the rows; -1 is one that the model does not know
    seen: "csr_array"
    relevant: "csr_array"
    wanted: np.ndarray  # each row's count of relevant columns, with those that the model lacks

    def totals(self, predictor: Predictor, n: int, among: np.ndarray | None = None) -> np.ndarray:
        """The sums over the rows of NDCG and of recall."""

        def seen(batch: slice) -> tuple[np.ndarray, np.ndarray]:
            part = self.seen[batch]
            return part.indptr, part.indices

        discounts = 1 / np.log2(np.arange(min(n, max(predictor.cols.size, self.wanted.max()))) + 2)
        ideal = discounts.cumsum()[self.wanted.clip(max=len(discounts)) - 1]
        totals, mean_count = np.zeros(2), self.seen.nnz / len(self.numbers)
        for top in top_columns(predictor, self.numbers, n, seen, mean_count, among):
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


def observed_cells(store: StoredMatrix, numbers: np.ndarray) -> "csr_array":
    from scipy.sparse import csr_array

    indptr, cols = store.observed(numbers)
    return csr_array((np.ones(len(cols), bool), cols, indptr), shape=(len(numbers), store.shape[1]))
