"""The model of ratings: which λ to solve, in what order, from where, and when to stop."""

from oocimpute._ratings.api import fit, hard_impute, soft_impute

__all__ = ["fit", "hard_impute", "soft_impute"]
