"""Cross-validation on a sample of rows, which chooses the ensemble's members and their weights."""

from functools import partial
from typing import NamedTuple

import numpy as np

from oocimpute._base.threads import in_order
from oocimpute._tables.ensemble import Ensemble, Member
from oocimpute._tables.folds import Folds
from oocimpute._tables.mixture import Mixture, Recipe
from oocimpute._tables.scales import Scale
from oocimpute._tables.simplex import least_on_simplex

Array = np.ndarray

_RIDGES = 30.0, 4.0, 0.5, 0.05, 0.002  # The fit at each starts from the fit at the one before.
_RANKS = 1, 2, 3, 5, 8, 13, 21, 32
_FACTOR_RIDGE, _FACTOR_START = 0.05, 4.0
_STEPS_OF_ONE, _STEPS_OF_SEVERAL = 4, 8  # steps of EM, with one group and with several
# Mixtures of several groups, the most useful first, and whether each uses log and root scales.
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
# The first recipes are always tried. The rest are tried if those lower the error by this share,
# or if the table is so small that trying costs little.
_ALWAYS_TRIED, _WORTH_MORE_GROUPS = 2, 0.01
_WITH_CATEGORIES = 2  # recipes; more fill categories no better, and indicators make them costly
_LEAST_ROWS_A_GROUP = 3
_SLIGHT_WORK = 3e6  # operations in one step of EM for one group, below which a table is small
_MOST_WORK = 7e8  # operations in one step of EM for the groups of all the recipes together
_ROW_OVERHEAD = 500
_OUTLYING = 1.5  # standard deviations; beyond this, the loss grows only as the error does
_EVENNESS = 10.0  # a ridge that pulls the weights together, as strong as this many cells
_LEAST_WEIGHT = 0.03
_WORTH_A_MEMBER = 0.004  # In a large table, a member must lower the squared error by this share.
# EM finds another local optimum on each fold. A heavy candidate keeps several, as their mean helps.
_MOST_COPIES, _WEIGHT_OF_A_COPY = 3, 0.15


def row_work(width: int, holes: Array) -> float:
    """About how many operations one group takes for a row, given the holes of each."""
    return _ROW_OVERHEAD + width**2 + float(np.mean(np.power(holes, 3.0)))


class _Candidate(NamedTuple):
    scale: Scale
    mixtures: list[Mixture]  # One for each fold.
    guesses: Array


class Selection:
    """Fits each candidate to each fold, and weighs the candidates by their errors."""

    def __init__(self, folds: Folds, seed: int) -> None:
        self._folds, self._seed, plain = folds, seed, folds.plain_scale
        straight = Scale.of(folds.tame, folds.columns, straightens=True)
        self._scales = plain, plain if (straight.powers == 1).all() else straight
        rows = sum(len(fold.training) for fold in folds.each)
        self._work = rows * row_work(len(plain.lows), np.isnan(folds.tame).sum(axis=1))

    def choose(self, is_large: bool) -> tuple[Ensemble, Array]:
        """The ensemble, as the folds left it, and its guesses at their cells."""
        scales = {id(scale): scale for scale in self._scales}.values()
        found = [one for some in in_order(self._single_groups, scales) for one in some]
        several, alone = self._affordable(), self._stacked(found)[1]
        fit = partial(self._several_groups, found.copy())
        found += in_order(fit, several[:_ALWAYS_TRIED])
        if self._work < _SLIGHT_WORK or self._stacked(found)[1] < (1 - _WORTH_MORE_GROUPS) * alone:
            found += in_order(fit, several[_ALWAYS_TRIED:])
        weights, loss = self._stacked(found)
        found = [one for one, weight in zip(found, weights, strict=True) if weight > _LEAST_WEIGHT]
        if is_large:  # Drop what adds little, the costliest first.
            for one in sorted(found, key=lambda one: -one.mixtures[0].recipe.groups):
                others = [other for other in found if other is not one]
                if others and self._stacked(others)[1] < (1 + _WORTH_A_MEMBER) * loss:
                    found = others
        weights, members = self._stacked(found)[0], []
        for (scale, mixtures, _), weight in zip(found, weights, strict=True):
            most = _MOST_COPIES if mixtures[0].recipe.groups > 1 and not is_large else 1
            copies = mixtures[: min(int(np.ceil(weight / _WEIGHT_OF_A_COPY)), most)]
            members += [Member(weight / len(copies), scale, mixture) for mixture in copies]
        guesses = np.array([one.guesses for one in found])
        return Ensemble(self._folds.fences, members), np.einsum("m,mh->h", weights, guesses)

    def _single_groups(self, scale: Scale) -> list[_Candidate]:
        width, by_fold = len(scale.lows), []
        ranks = [rank for rank in _RANKS if rank <= width / 2 and scale is self._scales[1]]
        for fold in self._folds.each:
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
        most = len(self._folds.each[0].training) / _LEAST_ROWS_A_GROUP
        for straightens, recipe in _SEVERAL:
            if recipe.groups <= min(groups, most):
                groups -= recipe.groups
                chosen.append((straightens, recipe))
        return chosen[: _WITH_CATEGORIES if self._folds.columns.is_indicator.any() else None]

    def _several_groups(self, singles: list[_Candidate], wanted: tuple[bool, Recipe]) -> _Candidate:
        scale, recipe = self._scales[wanted[0]], wanted[1]
        alike = (one.mixtures for one in singles if one.scale is scale)
        starts = next(fits for fits in alike if fits[0].recipe == Recipe(recipe.ridge))
        random, fits = np.random.default_rng([self._seed, _SEVERAL.index(wanted)]), []
        for fold, start in zip(self._folds.each, starts, strict=True):
            rows = scale.forth(fold.training)
            fits.append(start.clustered(recipe, rows, random).fitted(rows, _STEPS_OF_SEVERAL))
        return self._candidate(scale, fits)

    def _candidate(self, scale: Scale, mixtures: list[Mixture]) -> _Candidate:
        guesses = [
            scale.back(mixture.holes(scale.forth(fold.questions), fold.asked), fold.cols)[0]
            for fold, mixture in zip(self._folds.each, mixtures, strict=True)
        ]
        return _Candidate(scale, mixtures, np.concatenate(guesses))

    def _stacked(self, candidates: list[_Candidate]) -> tuple[Array, float]:
        """The weights, none negative and 1 in all, with the least error; and that error."""
        means = np.array([one.guesses for one in candidates])
        errors = self._folds.errors(means)
        errors /= np.sqrt(np.maximum(abs(errors).min(axis=0) / _OUTLYING, 1))
        errors = self._folds.weighted(errors)
        gram = errors @ errors.T
        least = max(gram.diagonal().min(), np.finfo(float).eps)
        weights = least_on_simplex(gram / least + _EVENNESS / len(means.T) * np.eye(len(gram)))
        return weights, float(weights @ gram @ weights)
