"""The plain problem's objective and duality gap, computed apart from every solver."""

from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse

import oocimpute as oi
from oocimpute._base.jit import kernel
from tools.benchmarks._triples import Triples


class Referee:
    """Judges factors of Z = left @ right.T, in float64."""

    def __init__(self, triples: Triples) -> None:
        self.rows, self.cols, self.values = triples.read()
        self.shape = (int(self.rows.max()) + 1, int(self.cols.max()) + 1)

    def objective(self, left: np.ndarray, right: np.ndarray, lam: float) -> float:
        residuals = self._residuals(left, right)
        return float(residuals @ residuals / 2 + lam * singular_values(left, right).sum())

    def lower_bound(self, left: np.ndarray, right: np.ndarray, lam: float) -> float:
        """The dual value of the scaled residuals. The short side must suit a dense solver."""
        residuals = self._residuals(left, right)
        sparse = scipy.sparse.csr_array((residuals, (self.rows, self.cols)))
        gram = sparse.T @ sparse if self.shape[0] > self.shape[1] else sparse @ sparse.T
        norm = np.sqrt(scipy.linalg.eigvalsh(gram.toarray())[-1])
        dual = residuals * min(1.0, lam / norm)
        return float(dual @ self.values - dual @ dual / 2)

    def factors_of(self, saved: Path) -> tuple[np.ndarray, np.ndarray]:
        """The factors of one of our models, whose ids are the triples' numbers."""
        model = oi.load_model(saved)
        left, right = (np.zeros((side, model.rank)) for side in self.shape)
        left[model.row_ids], right[model.col_ids] = model.u, model.v * model.d
        return left, right

    def _residuals(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        if (len(left), len(right)) != self.shape:
            raise ValueError(f"factors of {len(left)} x {len(right)} for data of {self.shape}")
        return _residuals(self.rows, self.cols, self.values, left, right)


def singular_values(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if left.shape[1] == 0:
        return np.zeros(0)
    return scipy.linalg.svdvals(np.linalg.qr(left, "r") @ np.linalg.qr(right, "r").T)


@kernel
def _residuals(
    rows: np.ndarray, cols: np.ndarray, values: np.ndarray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    residuals = np.empty(len(values))
    for entry in range(len(values)):
        a, b = left[rows[entry]], right[cols[entry]]
        fitted = 0.0
        for k in range(len(a)):
            fitted += a[k] * b[k]
        residuals[entry] = values[entry] - fitted
    return residuals
