"""The mathematics: objective, Lanczos, thresholding and certificate. No storage, no ids."""

from oocimpute._solve.certificate import Limits
from oocimpute._solve.estimates.offsets import tune_ridges
from oocimpute._solve.estimates.pattern import PATTERN_COUNT, Pattern, find_pattern
from oocimpute._solve.estimates.unshrinking import unshrink
from oocimpute._solve.iterate import Workspace
from oocimpute._solve.loop import Solver, solve_path
from oocimpute._solve.penalties import (
    ConvexPenalty,
    MinimaxConcave,
    Nuclear,
    Penalty,
    Rank,
    Reweighted,
)
from oocimpute._solve.reweighting import strengths
from oocimpute._solve.snapshots import loadings_of

__all__ = [
    "PATTERN_COUNT",
    "ConvexPenalty",
    "Limits",
    "MinimaxConcave",
    "Nuclear",
    "Pattern",
    "Penalty",
    "Rank",
    "Reweighted",
    "Solver",
    "Workspace",
    "find_pattern",
    "loadings_of",
    "solve_path",
    "strengths",
    "tune_ridges",
    "unshrink",
]
