"""What validation measures, and the one rule by which the best model is chosen."""

from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

_Model = TypeVar("_Model", bound=Any)


class Metric(NamedTuple):
    field: str  # of `Report`
    title: str  # of its panel in a plot
    label: str
    is_loss: bool  # whether less is better

    def best(self, models: Iterable[_Model]) -> _Model | None:
        """The first of those that validation scored best; None if it scored none."""
        scored = (model for model in models if getattr(model.report, self.field) is not None)
        pick = min if self.is_loss else max
        return pick(scored, key=lambda model: getattr(model.report, self.field), default=None)


RMSE = Metric("validation_rmse", "Error", "RMSE", is_loss=True)
NDCG = Metric("validation_ndcg", "Lists", "NDCG@10", is_loss=False)
