"""Score rows that the fit never saw, by solving their share of the objective."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oocimpute._model.predictor import Predictor, Side, spans
from oocimpute._solution import Prior, Solution, take_rows
from oocimpute._store import Axes

_RANK_CUTOFF = 1e-11  # of a Gram matrix, so about 3e-6 of the factor's largest singular value


@dataclass(frozen=True)
class FoldIn:
    """Holds the column side fixed and fits a row's factor t and offset a.

    With B = v √d, a row x of c entries minimises
    ½ Σ (x_j − μ − b_j − a − t·B_j)² + ½ w Σ ridge_k t_k² + ½ γ a², where w = (c / mean count)^α.
    The fit's optimum satisfies this for its own rows, so they fold in to their fitted values.
    With a `prior`, the ridges draw t and a towards it, and not towards 0. With weights, each
    square has its own, and c is their sum; an entry that is given none has the fit's mean weight.
    """

    predictor: Predictor
    shrunk_d: np.ndarray
    ridge: np.ndarray
    offset_ridge: float | None
    alpha: float
    mean_count: float
    prior: Prior | None = None
    mean_weight: float = 1.0

    @classmethod
    def of(cls, solution: Solution, predictor: Predictor, axes: Axes) -> "FoldIn":
        problem = solution.problem
        no_rows = Side(0, np.empty(0, np.int64), np.empty((0, len(solution.d))), None)
        return cls(
            replace(predictor, rows=no_rows),
            solution.d if solution.shrunk_d is None else solution.shrunk_d,
            solution.ridge,
            axes.turned(problem.long_ridge, problem.short_ridge)[0],
            problem.alpha,
            solution.report.entries / len(predictor.rows.index),
            axes.turned(solution.long_prior, solution.short_prior)[0],
            solution.report.mean_weight,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 1 pickled the predictor under another name."""
        vars(self).update({"predictor": state.pop("surface", None)} | state)

    def in_memory(self) -> "FoldIn":
        """A copy that needs no file."""
        cols = self.predictor.cols
        loaded = replace(cols, factor=cols.factor[0 : len(cols.index)])
        return replace(self, predictor=replace(self.predictor, cols=loaded))

    def predict(
        self, col_numbers: np.ndarray, values: np.ndarray, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """Predict every column of rows known by `values` (NaN: missing) at distinct columns."""
        cols = self.predictor.cols
        slots = cols.slots(col_numbers)
        usable = np.flatnonzero(slots != -1)
        width = len(self.ridge) + 1
        shares = np.ones(len(slots)) if weights is None else weights / self.mean_weight
        predictions = np.empty((len(values), cols.size))
        for batch in spans(len(values), width * max(width, min(cols.size, 1024))):
            u, offsets = self._solve(slots[usable], values[batch][:, usable], shares[usable])
            for span in spans(cols.size, max(width, len(u))):
                span_slots = cols.slots(np.arange(span.start, span.stop))
                predictions[batch, span] = self.predictor.tile(u, offsets, span_slots)
        return self.predictor.clip(predictions)

    def _solve(
        self, slots: np.ndarray, values: np.ndarray, shares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        predictor, rank = self.predictor, len(self.ridge)
        root = np.sqrt(np.abs(self.shrunk_d, dtype=np.float64))
        inverse_root = np.divide(1, root, out=np.zeros(rank), where=root > 0)
        seen = ~np.isnan(values)

        # The last unknown is the offset; where there is none, its column is zero. The column is
        # as large as B's entries, so that the data's units do not decide what counts as singular.
        unit = root.max(initial=0) / len(predictor.cols.index) ** 0.5 or 1.0
        gram = np.zeros((len(values), rank + 1, rank + 1))
        moments = np.zeros((len(values), rank + 1))
        for span in spans(len(slots), len(values) * (rank + 1)):
            part = slots[span]
            design = np.full((len(part), rank + 1), unit * (self.offset_ridge is not None))
            design[:, :rank] = predictor.cols.factor_at(part) * (self.shrunk_d * inverse_root)
            known = predictor.mean + predictor.cols.offsets_at(part)
            targets = predictor.in_solver_units(values[:, span], part) - known
            pulls = design * shares[span, None]
            gram += (seen[:, None, span] * design.T) @ pulls
            moments += np.where(seen[:, span], targets, 0) @ pulls

        counts = np.where(seen.any(axis=1), seen @ shares, 1)
        weights = (counts / self.mean_count) ** self.alpha
        penalties = np.empty_like(moments)
        penalties[:, :rank] = weights[:, None] * self.ridge
        penalties[:, rank] = unit**2 * (1.0 if self.offset_ridge is None else self.offset_ridge)
        penalties /= self.mean_weight
        if prior := self.prior:
            seen, slots = seen[:, slots >= 0], slots[slots >= 0]  # A cold column has no pattern.
            parts = spans(len(slots), len(values) + len(prior.centre))
            sums = sum(seen[:, span] @ take_rows(prior.table, slots[span]) for span in parts)
            features = sums / np.sqrt(seen.sum(axis=1).clip(min=1))[:, None] - prior.centre
            moments += penalties * (
                features @ np.column_stack([prior.factor * root, prior.offsets / unit])
            )
        solved = _solve_ridge(gram, penalties, moments)
        return solved[:, :rank] * inverse_root, solved[:, rank] * unit


def _solve_ridge(gram: np.ndarray, penalties: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Solve a stack of normal equations, by least norm where the ridge may leave them singular."""
    np.einsum("ikk->ik", gram)[...] += penalties
    if (penalties.min(axis=1) > _RANK_CUTOFF * gram.max(axis=(1, 2))).all():
        return np.linalg.solve(gram, moments[..., None])[..., 0]
    return (np.linalg.pinv(gram, _RANK_CUTOFF, hermitian=True) @ moments[..., None])[..., 0]
