"""The validation of the table model: folds of a sample of rows, with some of their cells hidden."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from oocimpute._base.censored import ABOVE, BELOW, tagged
from oocimpute._job.validation import Validation
from oocimpute._store import StoredMatrix
from oocimpute._tables.categories import one_hot_sets
from oocimpute._tables.columns import Columns, sample_rows
from oocimpute._tables.hiding import Patterns, relevance, run_length
from oocimpute._tables.scales import Fences, Scale

Array = np.ndarray

_SAMPLED_ROWS, _SAMPLED_CELLS = 2000, 40_000  # whichever is more
_FOLDS = 5
_ENOUGH_CELLS = 8000  # No more folds are run once they validate this many.


class Fold(NamedTuple):
    training: Array
    questions: Array  # The other rows, several times over, with some cells hidden.
    asked: Array  # Which of the holes in `questions` are those cells.
    cols: Array
    answers: Array
    weights: Array  # How many of the table's holes each cell stands for.


class Folds(Validation):
    """It has only the columns that vary. The passes over the store leave no entry out."""

    def __init__(self, columns: Columns, store: StoredMatrix, share: float, seed: int) -> None:
        super().__init__(store, None)
        rows, varying = sampled_rows(store.shape[1]), columns.varying
        self.sample = sample_rows(store, columns, rows, seed)[:, varying]
        self.fences = Fences.of(self.sample)
        self.has_wild_cells = bool(self.fences.are_wild(self.sample).any())
        self.tame = self.fences.tame(self.sample)
        columns = columns.without_codes(self.fences.codes, self.tame)
        columns = columns.opened(varying[relevance(self.tame)[1].any(axis=0)])
        is_flag = columns.has_zero_and_one & ~columns.is_indicator
        flags = np.flatnonzero(is_flag[varying])
        sets = tuple(varying[flags[at]] for at in one_hot_sets(self.tame[:, flags]))
        self.columns = columns = replace(columns, one_hots=sets)
        self.plain_scale = Scale.of(self.tame, columns, straightens=False)
        # The sample has no empty rows, but their holes are filled too.
        empty = len(self.sample) * columns.empty_rows // (columns.height - columns.empty_rows)
        holes = np.pad(np.isnan(self.sample), ((0, min(empty, rows)), (0, 0)), constant_values=True)
        patterns, random = Patterns(holes, columns.units[varying]), np.random.default_rng(seed)
        self.each = list(_folds(self.tame, self.plain_scale, patterns, random))
        self.cols = np.concatenate([fold.cols for fold in self.each])
        self.answers = np.concatenate([fold.answers for fold in self.each])
        self.weights = np.concatenate([fold.weights for fold in self.each])
        # A category counts as one column, and within it each value by its variance.
        means, units = columns.means[varying], columns.units[varying]
        variances = np.where(columns.is_indicator[varying], means * (1 - means), 1)
        self._counts = self.weights * (variances / np.bincount(units, variances)[units])[self.cols]

    def errors(self, guesses: Array) -> Array:
        """In standard deviations. The guesses are those of the first folds, or of all."""
        cells = slice(guesses.shape[-1])
        return (guesses - self.answers[cells]) / self.plain_scale.spreads[self.cols[cells]]

    def weighted(self, errors: Array) -> Array:
        """So that their squares count as much as the holes that they stand for."""
        return errors * np.sqrt(self._counts[: errors.shape[-1]])


def sampled_rows(width: int) -> int:
    return max(_SAMPLED_ROWS, _SAMPLED_CELLS // width)


def _folds(
    sample: Array, scale: Scale, patterns: Patterns, random: np.random.Generator
) -> Iterator[Fold]:
    sample = sample[~np.isnan(sample).all(axis=1)]
    # Where holes come in runs, so do the held-out rows: their neighbours would give them away.
    run = max(min(run_length(np.isnan(sample)), len(sample) // _FOLDS), 1)
    places = np.argsort(random.permutation(-(-len(sample) // run))).repeat(run)[: len(sample)]
    order = np.argsort(places, kind="stable")
    sample, turns = sample[order], places[order] % _FOLDS
    (weights, at_edge), cells = relevance(sample), 0
    # A value that was seen in a column with a limit is known to lie within it, and so is its guess.
    within = tagged(np.nan_to_num([scale.below, scale.above]), np.array([[ABOVE], [BELOW]]))
    blank = np.select(~np.isnan([scale.below, scale.above]), within, np.nan)
    known = ~scale.holes(sample)
    for turn in range(min(_FOLDS, len(sample))):
        held = np.flatnonzero(turns == turn)
        origins, hidden, asked = patterns.questions(known[held], random)
        rows = sample[held[origins]]
        questions = np.where(hidden, blank, rows)
        told = np.nonzero(asked)[1], rows[asked], weights[held[origins]][asked]
        yield Fold(sample[turns != turn], questions, asked[scale.holes(questions)], *told)
        if (cells := cells + int(hidden.sum())) >= _ENOUGH_CELLS:
            break
    if (edge := (at_edge > 0) & known).any():
        training, held = np.where(edge, blank, sample), np.flatnonzero(edge.any(axis=1))
        told = np.nonzero(edge)[1], sample[edge], at_edge[edge]
        yield Fold(training, training[held], edge[held][scale.holes(training[held])], *told)
