"""What the kinds share whose scores are a mean, offsets and a product of two factors."""

from collections.abc import Iterator
from typing import Any, TypeVar, cast

import numpy as np

from oocimpute._base.threads import cached_property
from oocimpute._disk import Draft
from oocimpute._model import stored
from oocimpute._model.kind import Kind
from oocimpute._model.lists import Observed, TopColumns, top_columns, worth_ranking
from oocimpute._model.predictor import Predictor, spans
from oocimpute._solution import Solution

_Solution = TypeVar("_Solution", bound=Solution)


class Factored(Kind[_Solution]):
    @classmethod
    def write(cls, draft: Draft, solution: _Solution) -> None:
        stored.write_factors(draft, solution)

    @classmethod
    def attributes(cls, solution: _Solution) -> dict[str, Any]:
        return stored.attributes_of(solution)

    def in_memory(self) -> _Solution:
        loaded = self.solution.with_factors(lambda long: long[:], lambda short: short[:])
        return cast(_Solution, loaded)

    @cached_property
    def factors(self) -> Predictor:
        return Predictor.of(self.solution, self.axes)

    def tile(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        factors, slots = self.factors, self.factors.rows.slots(rows)
        u, offsets = factors.rows.factor_at(slots), factors.rows.offsets_at(slots)
        return factors.clip(factors.tile(u, offsets, factors.cols.slots(cols)))

    def at_pairs(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return self.factors.at_pairs(rows, cols)

    def top(
        self, rows: np.ndarray, n: int, observed: Observed | None, allowed: np.ndarray
    ) -> Iterator[TopColumns]:
        mean_count = self.solution.report.entries / len(self.axes.row_index)
        return top_columns(self.factors, rows, n, observed, mean_count, allowed)

    def like(self, col: int) -> np.ndarray:
        """The cosine of the columns' factors, with each component weighted by √d."""
        side, cosines = self.factors.cols, np.empty(self.factors.cols.size)
        own = side.factor_at(side.slots(np.array([col])))[0] * abs(self.factors.d)
        for span, factor in self._col_factors():
            cosines[span] = factor @ own.astype(factor.dtype)
        return cosines / (self._col_lengths * self._col_lengths[col])

    @cached_property
    def _col_lengths(self) -> np.ndarray:
        squares = [
            np.square(part, dtype=float) @ abs(self.factors.d) for _, part in self._col_factors()
        ]
        lengths = np.sqrt(np.concatenate(squares))
        return np.where(lengths > 0, lengths, np.inf)

    def _col_factors(self) -> Iterator[tuple[slice, np.ndarray]]:
        side = self.factors.cols
        for span in spans(side.size, len(self.factors.d)):
            yield span, side.factor_at(side.slots(np.arange(span.start, span.stop)))

    def candidates(self, n: int) -> np.ndarray:
        return worth_ranking(self.factors.cols, n)
