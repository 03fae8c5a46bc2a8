"""Score rows that a ranking model never saw, by projecting them on its column factor."""

from dataclasses import dataclass

import numpy as np

from oocimpute._model.folding import FoldIn
from oocimpute._model.predictor import spans
from oocimpute._solution import Interest


@dataclass(frozen=True, kw_only=True)
class Projection(FoldIn):
    """A row's factor is Σ_j x_j v_j / count_j^α over the singular values, as in the fit."""

    interest: Interest

    def _solve(self, slots: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cols, sizes = self.predictor.cols, self.shrunk_d + self.ridge
        u = np.zeros((len(values), len(sizes)))
        for span in spans(len(slots), max(u.shape)):
            counts = cols.offsets_at(slots[span]) / self.interest.prior
            interests = np.nan_to_num(self.interest.of(values[:, span]))
            u += interests / counts**self.alpha @ cols.factor_at(slots[span]) / sizes
        return u, np.zeros(len(u))
