"""A model for top-N lists, with its settings chosen by validation NDCG."""

from oocimpute._ranking.api import fit_ranking

__all__ = ["fit_ranking"]
