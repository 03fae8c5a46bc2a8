"""The offsets' ridges, chosen from the data by empirical Bayes.

If offsets are drawn with variance τ² and the noise has variance σ², the best ridge is σ²/τ².
Both are estimated from the model with offsets alone, each sum of squares over its degrees of
freedom (MacKay's update).
"""

from dataclasses import dataclass, replace

import numpy as np

from oocimpute._engine.blocks import Block
from oocimpute._engine.passes import Visit
from oocimpute._engine.shelves import Shelf
from oocimpute._solution import Problem
from oocimpute._solve.faster import Descent, Goal
from oocimpute._solve.iterate import LONG_OFFSETS, SHORT_OFFSETS, Iterate
from oocimpute._solve.objective import Objective
from oocimpute._solve.penalties import Nuclear

_LEAST, _MOST = 0.01, 1000.0
_ROUNDS = 6
_SETTLED = 0.1  # A ridge that changes by less than this share hardly changes a prediction.
_GOAL = Goal(passes=6, reduction=1e-2)
_SIDES = {"long_ridge": LONG_OFFSETS, "short_ridge": SHORT_OFFSETS}


@dataclass
class _Squares:
    total: float = 0.0


@dataclass(frozen=True)
class _SumSquares(Visit[_Squares]):
    residuals: Shelf

    def zeros(self) -> _Squares:
        return _Squares()

    def add(self, block: Block, sums: _Squares) -> None:
        residuals = self.residuals.read(block.number, block.shape)
        sums.total += float(np.square(residuals).sum(dtype=np.float64))


def tune_ridges(point: Iterate, problem: Problem, names: list[str]) -> Problem:
    """Set the ridges of these names in `Problem`, on a point of rank 0."""
    by_count, weight = point.counts.long_by_count, point.passes.entries.weight_unit
    lines = {
        LONG_OFFSETS: (np.arange(len(by_count)), by_count),
        SHORT_OFFSETS: (point.short_masses, 1),
    }
    descent, is_weighted = Descent(point), point.passes.entries.blocks.has_weights
    for _ in range(_ROUNDS):
        objective = Objective.of(Nuclear(0), problem, point.passes.entries)
        descent.run(objective, _GOAL, row_steps=1)
        residual, freedoms = objective.residual(point, steps=1), {}
        for name, side in _SIDES.items():
            if (ridge := getattr(problem, name)) is not None:
                counts, repeats = lines[side]
                freedoms[name] = float(np.sum(repeats * counts / (counts + ridge / weight)))
        # Weights say how noisy entries are, but here the residual also holds the low-rank signal.
        # Σ (w r)² gives the variance of a weighted mean, whichever of the two it mostly is.
        errors = (
            point.passes.run(_SumSquares(point.residuals)).total if is_weighted else residual.sse
        )
        noise = errors / max(point.entries - sum(freedoms.values()), 1)
        ridges: dict = {}
        for name in names:
            squares = residual.offset_squares[_SIDES[name]]
            ratio = noise * freedoms[name] / squares if squares else _MOST
            ridges[name] = weight * min(max(float(ratio), _LEAST), _MOST)
        before, problem = problem, replace(problem, **ridges)
        if all(abs(ridge / getattr(before, name) - 1) < _SETTLED for name, ridge in ridges.items()):
            break
    return problem
