"""The ranking problem: holes count as 0, so one thresholded SVD solves it."""

from oocimpute._solve.filled.decomposition import Decomposition
from oocimpute._solve.filled.matrix import Filled

__all__ = ["Decomposition", "Filled"]
