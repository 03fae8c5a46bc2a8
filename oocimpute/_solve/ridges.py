"""The offsets' ridges, chosen from the data by empirical Bayes.

If offsets are drawn with variance τ² and the noise has variance σ², the best ridge is σ²/τ².
Both are estimated from the model with offsets alone, each sum of squares over its degrees of
freedom (MacKay's update).
"""

import math
from dataclasses import replace

import numpy as np

from oocimpute._engine import visits
from oocimpute._solution import Problem
from oocimpute._solve.iterate import SHORT_OFFSETS, Iterate
from oocimpute._solve.penalties import Nuclear
from oocimpute._solve.sweep import Sweeper

_LEAST, _MOST = 0.01, 1000.0
_ROUNDS = 6


def tune_ridges(point: Iterate, sides: list[str]) -> Problem:
    """Set the ridges of a point of rank 0, by their names in `Problem`."""
    for _ in range(_ROUNDS):
        problem = point.problem
        Sweeper(point).descend(Nuclear(0), 1e-2, 1, math.inf)
        spreads = {}
        if problem.long_ridge is not None:
            sums = point.passes.run(visits.long_freedom, ridge=problem.long_ridge)
            spreads["long_ridge"] = float(sums["long_squares"]), float(sums["freedom"])
        if problem.short_ridge is not None:
            counts, offsets = point.short_counts, point.short[:, SHORT_OFFSETS].astype(float)
            freedom = np.sum(counts / (counts + problem.short_ridge))
            spreads["short_ridge"] = float(offsets @ offsets), float(freedom)
        spare = point.entries - sum(freedom for _, freedom in spreads.values())
        noise = float(point.run(visits.pull)["sse"]) / max(spare, 1)
        ridges: dict = {
            side: min(max(noise * freedom / squares, _LEAST), _MOST) if squares else _MOST
            for side, (squares, freedom) in spreads.items()
            if side in sides
        }
        point.problem = replace(problem, **ridges)
        if all(abs(ridge / getattr(problem, side) - 1) < 0.1 for side, ridge in ridges.items()):
            break
    return point.problem
