"""Paths of λ: which to solve, in what order, from where, and when to stop."""

from oocimpute._fit.api import fit, hard_impute, soft_impute

__all__ = ["fit", "hard_impute", "soft_impute"]
