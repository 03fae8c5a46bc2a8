"""One λ, solved: Lanczos, penalties, factor sweeps and the certificate. No storage, no ids."""

from oocimpute._solve.iterate import Iterate
from oocimpute._solve.loop import Limits, Solver
from oocimpute._solve.penalties import MinimaxConcave, Nuclear, Penalty, Rank
from oocimpute._solve.ridges import tune_ridges
from oocimpute._solve.unshrinking import unshrink

__all__ = [
    "Iterate",
    "Limits",
    "MinimaxConcave",
    "Nuclear",
    "Penalty",
    "Rank",
    "Solver",
    "tune_ridges",
    "unshrink",
]
