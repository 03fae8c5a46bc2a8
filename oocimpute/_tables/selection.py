"""Cross-validation on a sample of rows, which chooses the ensemble's members and their weights."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from oocimpute._base.threads import in_order
from oocimpute._tables.calibration import Checked
from oocimpute._tables.ensemble import Ensemble, Member
from oocimpute._tables.mixture import Mixture, Recipe
from oocimpute._tables.scales import Fences, Scale

Array = np.ndarray

_FOLDS = 5
_ENOUGH_CELLS = 8000  # No more folds are run once they validate this many.
_MASKS = 8  # A held-out row is asked this often, each time for other cells.
_RIDGES = 30.0, 4.0, 0.5, 0.05, 0.002  # Each starts from the one before.
_RANKS = 1, 2, 3, 5, 8, 13, 21, 32
_FACTOR_RIDGE, _FACTOR_START = 0.05, 4.0
_STEPS_OF_ONE, _STEPS_OF_SEVERAL = 4, 8  # of EM, for so many groups
# (Whether on straightened columns, recipe), the most useful first.
_SEVERAL = (
    (True, Recipe(0.05, 8)),
    (False, Recipe(0.05, 3)),
    (False, Recipe(0.05, 20)),
    (True, Recipe(0.5, 20)),
    (True, Recipe(0.5, 3)),
    (False, Recipe(0.002, 8)),
    (True, Recipe(4.0, 8)),
    (True, Recipe(0.05, 20)),
)
_SCOUTS = 2  # Where work counts, the rest are tried only if these first ones gain enough.
_WORTH_MORE_GROUPS = 0.01
_ROWS_OF_A_GROUP = 3
# In operations for one step of EM: of one group, below which work does not count; of all groups.
_SLIGHT_WORK, _MOST_WORK = 3e6, 7e8
_ROW_OVERHEAD = 500
_OUTLYING = 1.5  # standard deviations, from which an error counts as it is, and not squared
_EVENNESS = 10.0  # The weights are drawn towards each other, as if by this many cells.
_LEAST_WEIGHT = 0.03
_WORTH_A_MEMBER = 0.004  # of the squared error, where each costs passes over a large table
_MOST_COPIES, _WEIGHT_OF_A_COPY = 3, 0.15  # EM ends somewhere else on each fold, and a mean helps.


def row_work(width: int, holes: Array) -> float:
    """About how many operations one group takes for a row, given the holes of each."""
    return _ROW_OVERHEAD + width**2 + float(np.mean(np.power(holes, 3.0)))


class Fold(NamedTuple):
    training: Array
    questions: Array  # The other rows, several times over, with some cells hidden.
    asked: Array  # Which of their holes are those cells.
    cols: Array
    answers: Array


class _Candidate(NamedTuple):
    scale: Scale
    mixtures: list[Mixture]  # One for each fold.
    guesses: Array


class Selection:
    """`sample` has no constant column. `ends` are the columns' ranges in the whole table."""

    def __init__(self, sample: Array, ends: Array, seed: int) -> None:
        self._seed, self._fences = seed, Fences.of(sample)
        self.has_wild_cells = bool(self._fences.are_wild(sample).any())
        sample = self._fences.tame(sample)
        self.folds = list(_folds(sample, np.random.default_rng(seed)))
        self._cols = np.concatenate([fold.cols for fold in self.folds])
        self._answers = np.concatenate([fold.answers for fold in self.folds])
        plain, straight = (Scale.of(sample, ends[0], ends[1], flag) for flag in (False, True))
        self._scales = plain, plain if (straight.powers == 1).all() else straight
        self.units = plain.spreads
        rows = sum(len(fold.training) for fold in self.folds)
        self._work = rows * row_work(sample.shape[1], np.isnan(sample).sum(axis=1))

    def choose(self, is_large: bool) -> tuple[Ensemble, Array]:
        """The ensemble, as the folds left it, and its guesses at their cells."""
        scales = {id(scale): scale for scale in self._scales}.values()
        found = [one for some in in_order(self._single_groups, scales) for one in some]
        several, alone = self._affordable(), self._stacked(found)[1]
        fit = partial(self._several_groups, found.copy())
        found += in_order(fit, several[:_SCOUTS])
        if self._work < _SLIGHT_WORK or self._stacked(found)[1] < (1 - _WORTH_MORE_GROUPS) * alone:
            found += in_order(fit, several[_SCOUTS:])
        weights, loss = self._stacked(found)
        found = [one for one, weight in zip(found, weights, strict=True) if weight > _LEAST_WEIGHT]
        for one in sorted(found, key=lambda one: -one.mixtures[0].recipe.groups) * is_large:
            others = [other for other in found if other is not one]
            if others and self._stacked(others)[1] < (1 + _WORTH_A_MEMBER) * loss:
                found = others
        weights, members = self._stacked(found)[0], []
        for (scale, mixtures, _), weight in zip(found, weights, strict=True):
            most = _MOST_COPIES if mixtures[0].recipe.groups > 1 and not is_large else 1
            copies = mixtures[: min(int(np.ceil(weight / _WEIGHT_OF_A_COPY)), most)]
            members += [Member(weight / len(copies), scale, mixture) for mixture in copies]
        guesses = np.array([one.guesses for one in found])
        return Ensemble(self._fences, members), np.einsum("m,mh->h", weights, guesses)

    def checked(self, fitted: Ensemble, guesses: Array) -> Checked:
        """The errors are those of the folds, but the deviations are the final ensemble's: it is
        surer of the rows that it has seen than it is right about their holes."""
        deviations = [fitted.predict(fold.questions)[1][fold.asked] for fold in self.folds]
        return Checked(self._cols, self._answers, guesses, np.concatenate(deviations))

    def _single_groups(self, scale: Scale) -> list[_Candidate]:
        width, by_fold = len(self.units), []
        ranks = [rank for rank in _RANKS if rank <= width / 2 and scale is self._scales[True]]
        for fold in self.folds:
            rows, last, fits = scale.forth(fold.training), Mixture.independent(width), []
            for ridge in _RIDGES:
                last = last.towards(Recipe(ridge)).regressed(rows).fitted(rows, _STEPS_OF_ONE)
                fits.append(last)
            start = fits[_RIDGES.index(_FACTOR_START)]
            for rank in ranks:
                recipe = Recipe(_FACTOR_RIDGE, rank=rank)
                fits.append(start.towards(recipe).fitted(rows, _STEPS_OF_ONE))
            by_fold.append(fits)
        return [self._candidate(scale, list(fits)) for fits in zip(*by_fold, strict=True)]

    def _affordable(self) -> list[tuple[bool, Recipe]]:
        groups, chosen = _MOST_WORK / self._work, []
        for straightens, recipe in _SEVERAL:
            if recipe.groups <= min(groups, len(self.folds[0].training) / _ROWS_OF_A_GROUP):
                groups -= recipe.groups
                chosen.append((straightens, recipe))
        return chosen

    def _several_groups(self, singles: list[_Candidate], wanted: tuple[bool, Recipe]) -> _Candidate:
        scale, recipe = self._scales[wanted[0]], wanted[1]
        alike = (one.mixtures for one in singles if one.scale is scale)
        starts = next(fits for fits in alike if fits[0].recipe == Recipe(recipe.ridge))
        random, fits = np.random.default_rng([self._seed, _SEVERAL.index(wanted)]), []
        for fold, start in zip(self.folds, starts, strict=True):
            rows = scale.forth(fold.training)
            fits.append(start.clustered(recipe, rows, random).fitted(rows, _STEPS_OF_SEVERAL))
        return self._candidate(scale, fits)

    def _candidate(self, scale: Scale, mixtures: list[Mixture]) -> _Candidate:
        guesses = [
            scale.back(mixture.holes(scale.forth(fold.questions), fold.asked), fold.cols)[0]
            for fold, mixture in zip(self.folds, mixtures, strict=True)
        ]
        return _Candidate(scale, mixtures, np.concatenate(guesses))

    def _stacked(self, candidates: list[_Candidate]) -> tuple[Array, float]:
        """The weights, none negative and 1 in all, with the least error; and that error."""
        means = np.array([one.guesses for one in candidates])
        errors = (means - self._answers) / self.units[self._cols]
        errors /= np.sqrt(np.maximum(abs(errors).min(axis=0) / _OUTLYING, 1))
        gram = errors @ errors.T
        least = max(gram.diagonal().min(), np.finfo(float).eps)
        weights = _least_on_simplex(gram / least + _EVENNESS / len(self._cols) * np.eye(len(gram)))
        return weights, float(weights @ gram @ weights)


def _least_on_simplex(gram: Array) -> Array:
    """Minimise wᵀ G w. That is the least of vᵀ G v − 2 Σ v over v ≥ 0, scaled to sum to 1."""
    from scipy.optimize import nnls

    values, vectors = np.linalg.eigh(gram)
    roots = np.sqrt(values.clip(np.finfo(float).eps * values[-1]))
    weights = nnls((vectors * roots).T, vectors.sum(axis=0) / roots, maxiter=100 * len(gram))[0]
    return weights / weights.sum()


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
