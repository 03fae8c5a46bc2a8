"""The validation of the table model: folds of a sample of rows, with some of their cells hidden."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from oocimpute._job.validation import Validation
from oocimpute._store import StoredMatrix
from oocimpute._tables.columns import Columns, sample_rows
from oocimpute._tables.scales import Fences, Scale

Array = np.ndarray

_SAMPLED_ROWS, _SAMPLED_CELLS = 2000, 40_000  # whichever is more
_FOLDS = 5
_ENOUGH_CELLS = 8000  # No more folds are run once they validate this many.
_MASKS = 8  # A held-out row is used this many times, each time with other cells hidden.


class Fold(NamedTuple):
    training: Array
    questions: Array  # The other rows, several times over, with some cells hidden.
    asked: Array  # Which of the holes in `questions` are those cells.
    cols: Array
    answers: Array


class Folds(Validation):
    """It has only the columns that vary. The passes over the store leave no entry out."""

    def __init__(self, columns: Columns, store: StoredMatrix, share: float, seed: int) -> None:
        super().__init__(store, None)
        rows, varying = sampled_rows(store.shape[1]), columns.varying
        self.sample = sample_rows(store, columns, rows, seed)[:, varying]
        self.fences = Fences.of(self.sample)
        self.has_wild_cells = bool(self.fences.are_wild(self.sample).any())
        self.tame = self.fences.tame(self.sample)
        self.each = list(_folds(self.tame, np.random.default_rng(seed)))
        self.cols = np.concatenate([fold.cols for fold in self.each])
        self.answers = np.concatenate([fold.answers for fold in self.each])
        lows, highs = columns.ends[:, varying]
        self.plain_scale = Scale.of(self.tame, lows, highs, straightens=False)

    def errors(self, guesses: Array) -> Array:
        """In standard deviations. The guesses are those of the first folds, or of all."""
        cells = slice(guesses.shape[-1])
        return (guesses - self.answers[cells]) / self.plain_scale.spreads[self.cols[cells]]


def sampled_rows(width: int) -> int:
    return max(_SAMPLED_ROWS, _SAMPLED_CELLS // width)


def _folds(sample: Array, random: np.random.Generator) -> Iterator[Fold]:
    sample = random.permutation(sample[~np.isnan(sample).all(axis=1)])
    width, cells = sample.shape[1], 0
    masks = min(_MASKS, width)
    for first in range(min(_FOLDS, len(sample))):
        rows = sample[first::_FOLDS]
        turns = random.permuted(np.tile(np.arange(width) % masks, (len(rows), 1)), axis=1)
        rows = np.tile(rows, (masks, 1))
        hidden = np.vstack([turns == turn for turn in range(masks)]) & ~np.isnan(rows)
        rows, hidden = rows[hidden.any(axis=1)], hidden[hidden.any(axis=1)]
        questions = np.where(hidden, np.nan, rows)
        training = np.delete(sample, np.s_[first::_FOLDS], axis=0)
        asked = hidden[np.isnan(questions)]
        yield Fold(training, questions, asked, np.nonzero(hidden)[1], rows[hidden])
        if (cells := cells + int(hidden.sum())) >= _ENOUGH_CELLS:
            return
