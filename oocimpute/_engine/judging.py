"""Validation as part of a pass that solves the long lines anyway."""

from dataclasses import dataclass

import numpy as np

from oocimpute._engine.blocks import Block
from oocimpute._engine.entries import Entries
from oocimpute._solution import Losses

Array = np.ndarray

_PAIRS = 4096  # Their factors' rows are multiplied while they are still in the cache.


@dataclass(frozen=True)
class Judge:
    entries: Entries  # whose problem has a holdout
    clip: tuple[float, float] | None

    def losses(self, block: Block, rows: Array, short: Array, mean: float) -> Losses:
        """Of `mean + rows @ short.T`, on the block's held-out entries."""
        entries, holdout = self.entries, self.entries.problem.holdout
        assert holdout is not None
        held = entries.held_out(block.number, holdout)
        guesses, lines = np.full(len(held.values), np.float64(mean)), held.long - block.start
        for part in (slice(at, at + _PAIRS) for at in range(0, len(lines), _PAIRS)):
            guesses[part] += np.einsum(
                "ek,ek->e", rows.take(lines[part], 0), short.take(held.short[part], 0)
            )
        if self.clip is not None:
            ends = (np.full(len(lines), end) for end in self.clip)
            guesses = guesses.clip(*(entries.scaled(end, *held[:2]) for end in ends))
        errors = guesses - entries.scaled(held.values, *held[:2])
        if (scales := entries.problem.col_scales) is not None:  # A constant column is never wrong.
            errors *= scales[held.long if entries.transposed else held.short] > 0
        return Losses.of(errors * entries.unit, held.weights, block.number)
