"""Paths of λ: which to solve, in what order, from where, and when to stop."""

from oocimpute._fit.api import fit, hard_impute, soft_impute
from oocimpute._fit.ranking import fit_ranking

__all__ = ["fit", "fit_ranking", "hard_impute", "soft_impute"]
