"""The table model: a weighted mean of mixtures, and the pass that fits them to every row."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from oocimpute._engine.entries import Block
from oocimpute._engine.passes import Visit
from oocimpute._tables.mixture import Mixture, Moments
from oocimpute._tables.scales import Fences, Scale

Array = np.ndarray

_CELLS_AT_ONCE = 40_000  # Each hole takes some ten numbers for each group.


class Member(NamedTuple):
    weight: float
    scale: Scale
    mixture: Mixture


@dataclass(frozen=True)
class Ensemble:
    """Its rows are dense, with NaN for a hole. A wild cell counts as one too."""

    fences: Fences
    members: list[Member]

    def predict(self, rows: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation of each hole, row by row."""
        found = [np.empty((2, 0))]
        for part in _parts(rows):
            tame = self.fences.tame(part)
            asked = np.isnan(part)[np.isnan(tame)]
            cols, scaled = np.nonzero(np.isnan(part))[1], self._scaled(tame)
            guesses = [
                scale.back(mixture.holes(scaled[id(scale)], asked), cols)
                for _, scale, mixture in self.members
            ]
            weights, scale = [member.weight for member in self.members], self.members[0].scale
            found.append(blended(np.array(guesses), weights, (scale.highs - scale.lows)[cols]))
        means, deviations = np.hstack(found)
        return means, deviations

    def zeros(self) -> Moments:
        return Moments.zeros(sum(self._groups), len(self.fences.middles))

    def add_moments(self, rows: Array, to: Moments) -> None:
        shares = to.split(self._groups)
        for part in _parts(rows):
            scaled = self._scaled(self.fences.tame(part))
            for (_, scale, mixture), own in zip(self.members, shares, strict=True):
                mixture.add_moments(scaled[id(scale)], own)

    def updated(self, moments: Moments) -> "Ensemble":
        pairs = zip(self.members, moments.split(self._groups), strict=True)
        members = [Member(weight, scale, old.updated(own)) for (weight, scale, old), own in pairs]
        return replace(self, members=members)

    @property
    def _groups(self) -> list[int]:
        return [member.mixture.recipe.groups for member in self.members]

    def _scaled(self, rows: Array) -> dict[int, Array]:
        scales = {id(member.scale): member.scale for member in self.members}
        return {key: scale.forth(rows) for key, scale in scales.items()}


def blended(guesses: Array, weights: Array | list[float], ranges: Array) -> Array:
    """Means and standard deviations, from what `Scale.back` gave for each member."""
    means, variances = guesses.swapaxes(0, 1)
    mean = np.einsum("m,mh->h", weights, means)
    variance = np.einsum("m,mh->h", weights, variances + ((means - mean) / ranges) ** 2)
    return np.array([mean, ranges * np.sqrt(variance)])


def _parts(rows: Array) -> Iterator[Array]:
    step = max(_CELLS_AT_ONCE // rows.shape[1], 1)
    return (rows[start : start + step] for start in range(0, len(rows), step))


@dataclass(frozen=True)
class SumMoments(Visit[Moments]):
    """The E step of every member, over a store whose long lines are the table's rows."""

    ensemble: Ensemble
    short_lines: int
    modelled: Array  # the short lines that are the ensemble's columns

    def zeros(self) -> Moments:
        return self.ensemble.zeros()

    def add(self, block: Block, sums: Moments) -> None:
        step = max(_CELLS_AT_ONCE // self.short_lines, 1)
        for start in range(0, len(block.counts), step):
            counts = block.counts[start : start + step]
            entries = slice(block.indptr[start], block.indptr[start + len(counts)])
            rows = np.full((len(counts), self.short_lines), np.nan)
            lines = np.repeat(np.arange(len(counts)), counts)
            rows[lines, block.indices[entries]] = block.values[entries]
            self.ensemble.add_moments(rows[:, self.modelled], sums)
