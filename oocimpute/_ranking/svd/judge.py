"""Validation NDCG at a cost that does not grow with the matrix: a seeded sample of the rows, who
are shown the columns with the most entries."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from oocimpute._job import Job
from oocimpute._model.judging.relevance import Panel, cells, observed_cells
from oocimpute._model.lists import TopColumns, top_columns
from oocimpute._model.predictor import Predictor, Side, gather, slots_of
from oocimpute._ranking.decomposition import Thresholded
from oocimpute._ranking.svd.matrix import Filled
from oocimpute._store import Axes

_TOP = 10
_MOST_ROWS = 4096  # Their mean NDCG is good to about 0.004, and a difference of two to far less.
_MOST_SEEN = 500_000  # training entries of the sampled rows
_MOST_COLS = 4096  # A model of our ranks seldom puts a rarer column in its first ten.


@dataclass(frozen=True)
class Judge:
    axes: Axes
    panel: Panel
    rows: np.ndarray  # the slots of the sample
    cols: np.ndarray  # and of the candidates

    @classmethod
    def of(cls, job: Job, matrix: Filled, least: float) -> Self | None:
        """Values from `least` up are relevant. None if no row with training entries has one."""
        axes, (row_counts, col_counts) = job.store.axes, matrix.counts
        is_eligible = np.zeros(len(row_counts), bool)
        for rows, _, values in job.validation.batches():
            slots = slots_of(axes.row_index, rows[values >= np.float64(least)])
            is_eligible[slots[slots >= 0]] = True
        eligible = np.flatnonzero(is_eligible & (row_counts > 0))
        if not len(eligible):
            return None
        sample = np.random.default_rng(job.options.seed).permutation(eligible)[:_MOST_ROWS]
        sample = np.sort(sample[: row_counts[sample].cumsum().searchsorted(_MOST_SEEN) + 1])
        numbers, parts = axes.row_index[sample], []
        for rows, cols, values in job.validation.batches():
            places = slots_of(numbers, rows)
            parts.append(
                [part[places >= 0] for part in (places, cols, values >= np.float64(least))]
            )
        places, cols, is_relevant = map(np.concatenate, zip(*parts, strict=True))
        shape = len(numbers), axes.shape[1]
        seen = observed_cells(*job.store.observed(numbers), shape[1]) > cells(places, cols, shape)
        places, cols = places[is_relevant], cols[is_relevant]
        panel = Panel(numbers, seen, cells(places, cols, shape), np.bincount(places))
        popular = np.argsort(-col_counts.astype(np.int64), kind="stable")[:_MOST_COLS]
        return cls(axes, panel, sample, np.sort(popular))

    def factors(self, matrix: Filled, found: Thresholded) -> tuple[np.ndarray, np.ndarray]:
        """Of the sample and of the candidates, in one pass."""
        long, short = (self.cols, self.rows) if self.axes.transposed else (self.rows, self.cols)
        pair = matrix.long_rows(found.v, found.sizes, long), found.v[short] * matrix.roots[short]
        return pair[::-1] if self.axes.transposed else pair

    def ndcg(self, u: np.ndarray, v: np.ndarray, d: np.ndarray, offsets: np.ndarray) -> float:
        among = self.axes.col_index[self.cols]
        rows = Side(self.axes.shape[0], self.panel.numbers, u, None)
        cols = Side(self.axes.shape[1], among, v, gather(offsets, self.cols))
        predictor = Predictor(rows, cols, d)
        assert self.panel.seen is not None
        each = self.panel.seen.nnz / len(self.rows)

        def lists(rows: np.ndarray, n: int, seen: Any, among: np.ndarray) -> Iterator[TopColumns]:
            return top_columns(predictor, rows, n, seen, each, among)

        return float(self.panel.totals(lists, _TOP, among)[0]) / len(self.rows)
