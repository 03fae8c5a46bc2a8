"""The table model: a weighted mean of mixtures, and the pass that fits them to every row."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from oocimpute._engine.blocks import Block, DenseBlock
from oocimpute._engine.passes import Visit
from oocimpute._model import spans
from oocimpute._tables.columns import dense_lines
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
        found, weights = [np.empty((2, 0))], [member.weight for member in self.members]
        ranges = self.members[0].scale.highs - self.members[0].scale.lows
        for part in (rows[span] for span in spans(len(rows), len(ranges), _CELLS_AT_ONCE)):
            tame, holes = self.fences.tame(part), self.members[0].scale.holes(part)
            asked = holes[holes | np.isnan(tame)]
            cols, scaled = np.nonzero(holes)[1], self._scaled(tame)
            guesses = [
                scale.back(mixture.holes(scaled[id(scale)], asked), cols)
                for _, scale, mixture in self.members
            ]
            means, variances = np.swapaxes(guesses, 0, 1)
            mean = np.einsum("m,mh->h", weights, means)
            # Members that disagree make the fill less sure.
            variances += ((means - mean) / ranges[cols]) ** 2
            found.append(
                np.array([mean, ranges[cols] * np.einsum("m,mh", weights, variances) ** 0.5])
            )
        means, deviations = np.hstack(found)
        return means, deviations

    def zeros(self) -> Moments:
        return Moments.zeros(sum(self._groups), len(self.fences.middles))

    def add_moments(self, rows: Array, to: Moments) -> None:
        scaled = self._scaled(self.fences.tame(rows))
        for (_, scale, mixture), own in zip(self.members, to.split(self._groups), strict=True):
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


@dataclass(frozen=True)
class SumMoments(Visit[Moments]):
    """The E step of every member, over a store whose long lines are the table's rows."""

    ensemble: Ensemble
    short_lines: int
    modelled: Array  # the short lines that are the ensemble's columns

    def zeros(self) -> Moments:
        return self.ensemble.zeros()

    def add(self, block: Block, sums: Moments) -> None:
        stored = block.cells() if isinstance(block, DenseBlock) else block.sparse
        for span in spans(len(block.counts), self.short_lines, _CELLS_AT_ONCE):
            rows = dense_lines(stored, span, self.short_lines).astype(float, copy=False)
            self.ensemble.add_moments(rows[:, self.modelled], sums)
