"""The ranking model that is one thresholded SVD, with each column's popularity as its offset."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from oocimpute._base.errors import Either
from oocimpute._disk import Group
from oocimpute._model import stored
from oocimpute._model.factored import Factored
from oocimpute._model.predictor import spans
from oocimpute._ranking.interest import Interest
from oocimpute._solution import Report, Solution


@dataclass(frozen=True, kw_only=True)
class SvdSolution(Solution):
    interest: Interest


class SvdRanking(Factored[SvdSolution]):
    name, solution_type = "ranking-svd", SvdSolution
    noun, made_by = "a ranking model", Either("fit_ranking()", "--method ranking")
    setting, headline = "alpha", ("lam", "alpha", "rank", "validation_ndcg", "gap")

    @classmethod
    def read(cls, group: Group, lam: float, d: np.ndarray, report: Report) -> SvdSolution:
        factors = stored.read_factors(group, lam, d, report)
        return SvdSolution(**vars(factors), interest=Interest(**group.attrs["interest"]))

    @classmethod
    def attributes(cls, solution: SvdSolution) -> dict[str, Any]:
        return super().attributes(solution) | {"interest": asdict(solution.interest)}

    @classmethod
    def figures(cls, attributes: dict[str, Any], report: Report) -> dict[str, Any]:
        return {"alpha": attributes["problem"]["alpha"]} | super().figures(attributes, report)

    def fold_in(self, cols: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A row's factor is Σ_j x_j v_j / count_j^α over the singular values, as in the fit."""
        solution, side = self.solution, self.factors.cols
        slots, interest = side.slots(cols), solution.interest
        slots, interests = slots[slots != -1], interest.of(values[slots != -1])
        u, scores = np.zeros((1, len(solution.d))), np.empty(side.size)
        for span in spans(len(slots), u.size):
            counts = side.offsets_at(slots[span]) / interest.prior
            u += interests[span] / counts**solution.problem.alpha @ side.factor_at(slots[span])
        u /= solution.d + solution.ridge
        for span in spans(side.size, u.size):
            slots = side.slots(np.arange(span.start, span.stop))
            scores[span] = self.factors.tile(u, np.zeros(1), slots)[0]
        return scores

    @property
    def takes_counts(self) -> bool:
        return self.solution.interest.takes_counts
