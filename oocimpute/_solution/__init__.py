"""What the solver hands to a run, and a run to a model: plain numbers, with no ids.

Sides are the store's: *long* is the side that is cut into blocks, *short* the other, and
only rows and columns that have entries are numbered.
"""

from oocimpute._solution.features import ColdLines, FeatureWeights, LineFeatures, Prior
from oocimpute._solution.losses import Losses
from oocimpute._solution.rows import STORED, JoinedRows, LazyRows, Rows, SparseRows, take_rows
from oocimpute._solution.solution import Holdout, Problem, Report, Solution, standardised

__all__ = [
    "STORED",
    "ColdLines",
    "FeatureWeights",
    "Holdout",
    "JoinedRows",
    "LazyRows",
    "LineFeatures",
    "Losses",
    "Prior",
    "Problem",
    "Report",
    "Rows",
    "Solution",
    "SparseRows",
    "standardised",
    "take_rows",
]
