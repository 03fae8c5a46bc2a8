"""Scoring with a model of ratings."""

from dataclasses import replace
from typing import Any

import numpy as np

from oocimpute._base.errors import Either
from oocimpute._base.threads import cached_property
from oocimpute._disk import Group
from oocimpute._model import stored
from oocimpute._model.factored import Factored
from oocimpute._model.kind import StoreOf
from oocimpute._model.metrics import RMSE
from oocimpute._model.predictor import gather
from oocimpute._ratings.folding import FoldIn
from oocimpute._solution import Report, Solution, standardised

_SAMPLED_ROWS = 256


class Ratings(Factored[Solution]):
    name, solution_type = "ratings", Solution
    noun, made_by = "a model of ratings", Either("fit()", "--method auto")
    metric, predicts_values = RMSE, True
    headline = "lam", "rank", "objective", "gap"
    advice_on_lists = (
        "This model orders by predicted rating. For what a row will pick next,\n"
        "`oocimpute fit --method ranking` makes far better lists."
    )

    @classmethod
    def read(cls, group: Group, lam: float, d: np.ndarray, report: Report) -> Solution:
        return stored.read_factors(group, lam, d, report)

    @classmethod
    def figures(cls, attributes: dict[str, Any], report: Report) -> dict[str, Any]:
        return {
            "train_rmse": (max(report.sse, 0) / max(report.entries, 1) / report.mean_weight) ** 0.5
        }

    @cached_property
    def folder(self) -> FoldIn:
        return FoldIn.of(self.solution, self.factors, self.axes)

    def fold_in(self, cols: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self.folder.predict(cols, values[None])[0]

    def fold_in_weighted(
        self, cols: np.ndarray, values: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        return self.folder.predict(cols, values[None], weights)[0]

    def for_items(self, cols: np.ndarray) -> np.ndarray:
        """As if it had rated them as highly as any row would. The scores are not clipped."""
        cols, factors = np.unique(cols), self.factors
        if factors.limits and factors.scales is None:
            liked = np.full(len(cols), factors.limits[1])
        else:
            some = np.linspace(0, len(factors.rows.index) - 1, _SAMPLED_ROWS).astype(int)
            liked = self.tile(factors.rows.index[some], cols).max(axis=0)
        folder = replace(self.folder, predictor=replace(self.folder.predictor, limits=None))
        return folder.predict(cols, liked[None])[0]

    def errors(self, rows: np.ndarray, cols: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Standardised if the fit's columns were, so that no column outweighs the rest."""
        errors, scales = super().errors(rows, cols, values), self.factors.scales
        if scales is None:
            return errors
        slots = self.factors.cols.slots(cols)
        return standardised(errors, gather(scales, slots, scales.mean()) * (slots != -1))

    def unshrunk(self, store: StoreOf) -> Solution:
        from oocimpute._engine.entries import Entries  # Loads Numba.
        from oocimpute._solve import unshrink

        blocks = store("unshrink needs it").blocks
        return unshrink(Entries(blocks, self.solution.problem, self.axes.transposed), self.solution)

    @classmethod
    def feature_tables(cls, attributes: dict[str, Any]) -> list[str]:
        weights = attributes["problem"].get("features") or {}
        return [f"{side}_features" for side in ("row", "col") if weights.get(f"{side}s")]
