"""The completed matrix as a function of row and column numbers, in the user's orientation."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from oocimpute._solution import ColdLines, Rows, Solution, standardised, take_rows
from oocimpute._store import Axes

WORK_CELLS = 1 << 20  # the most values in one temporary array
_CACHE_CELLS = 1 << 16  # gathered factor rows are multiplied while they are still in cache


def spans(length: int, width: int, cells: int | None = None) -> Iterator[slice]:
    """Cut `length` lines of `width` values each into pieces of bounded size."""
    step = max((cells or WORK_CELLS) // max(width, 1), 1)
    for start in range(0, length, step):
        yield slice(start, min(start + step, length))


def gather(values: np.ndarray, slots: np.ndarray, default: float = 0.0) -> np.ndarray:
    """Index by slots, with `default` for a negative one."""
    picked = values.take(slots, axis=0, mode="clip")
    picked[slots < 0] = default
    return picked


def slots_of(ascending: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The place of each, or -1."""
    slots = np.searchsorted(ascending, wanted).clip(max=len(ascending) - 1)
    return np.where(ascending[slots] == wanted, slots, -1)


@dataclass(frozen=True)
class Side:
    """The rows, or the columns. The *slot* of a line with entries is its row of the factor.

    The k-th cold id, which has only features, has the slot -2 - k. Any other id has -1.
    """

    size: int
    index: np.ndarray  # the numbers of the ids that have entries, ascending
    factor: Rows
    offsets: np.ndarray | None
    cold: ColdLines | None = None

    def with_factor(self) -> np.ndarray:
        """The ascending numbers of the ids whose slot is not -1."""
        return self.index if self.cold is None else np.union1d(self.index, self.cold.numbers)

    def slots(self, numbers: np.ndarray) -> np.ndarray:
        """The number -1 stands for an unknown id."""
        slots = numbers if len(self.index) == self.size else slots_of(self.index, numbers)
        if self.cold is not None:
            slots = slots - (slots_of(self.cold.numbers, numbers) + 1)
        return slots

    def factor_at(self, slots: np.ndarray) -> np.ndarray:
        factor = self.factor
        if isinstance(factor, np.ndarray):
            picked = gather(factor, slots)
        elif len(slots) and slots[0] >= 0 and (np.diff(slots) == 1).all():
            return factor[int(slots[0]) : int(slots[-1]) + 1]
        else:
            picked = np.zeros((len(slots), factor.shape[1]), factor.dtype)
            known = np.flatnonzero(slots >= 0)
            picked[known] = take_rows(factor, slots[known])
        if self.cold is not None:
            picked[slots < -1] = take_rows(self.cold.factor, -2 - slots[slots < -1])
        return picked

    def offsets_at(self, slots: np.ndarray) -> np.ndarray:
        if self.offsets is None:
            return np.zeros(len(slots))
        picked = gather(self.offsets, slots).astype(np.float64, copy=False)
        if self.cold is not None and self.cold.offsets is not None:
            picked += gather(self.cold.offsets, -2 - slots)
        return picked

    def whole_factor(self) -> np.ndarray:
        whole = np.empty((self.size, self.factor.shape[1]), self.factor.dtype)
        for span in spans(*whole.shape):
            whole[span] = self.factor_at(self.slots(np.arange(span.start, span.stop)))
        return whole


@dataclass(frozen=True)
class Predictor:
    """Cell (i, j) is `centre[j] + scale[j] * (mean + a[i] + b[j] + u[i] * d @ v[j])`, clipped."""

    rows: Side
    cols: Side
    d: np.ndarray
    mean: float = 0.0
    centres: np.ndarray | None = None
    scales: np.ndarray | None = None
    limits: tuple[float, float] | None = None

    @classmethod
    def of(cls, solution: Solution, axes: Axes) -> "Predictor":
        n_long, n_short = axes.turned(*axes.shape)
        long = Side(
            n_long, axes.long_index, solution.long, solution.long_offsets, solution.long_cold
        )
        short = Side(
            n_short, axes.short_index, solution.short, solution.short_offsets, solution.short_cold
        )
        rows, cols = axes.turned(long, short)
        units = solution.problem.col_centres, solution.problem.col_scales
        return cls(rows, cols, solution.d, solution.mean, *units, solution.clip)

    @classmethod
    def of_offsets(cls, shape: tuple[int, int], col_offsets: np.ndarray) -> "Predictor":
        """Of rank 0: every row gives a column the same score."""
        rows = Side(shape[0], np.zeros(1, np.int64), np.zeros((1, 0)), None)
        cols = Side(shape[1], np.arange(shape[1]), np.zeros((shape[1], 0)), col_offsets)
        return cls(rows, cols, np.zeros(0))

    def at_pairs(self, row_numbers: np.ndarray, col_numbers: np.ndarray) -> np.ndarray:
        """Predict cell by cell; the number -1 stands for an unknown id."""
        values = np.empty(len(row_numbers))
        for span in spans(len(values), 2):
            rows, cols = self.rows.slots(row_numbers[span]), self.cols.slots(col_numbers[span])
            scores = self._products(rows, cols)
            scores += self.mean + self.rows.offsets_at(rows) + self.cols.offsets_at(cols)
            values[span] = self.clip(self.in_user_units(scores, cols))
        return values

    def tile(self, u: np.ndarray, offsets: np.ndarray, col_slots: np.ndarray) -> np.ndarray:
        """Score rows, given by their factors and offsets, on some columns, without clipping."""
        v = self.cols.factor_at(col_slots)
        scores = (u * self.d).astype(v.dtype, copy=False) @ v.T + (self.mean + offsets)[:, None]
        scores += self.cols.offsets_at(col_slots)
        return self.in_user_units(scores, col_slots)

    def clip(self, values: np.ndarray) -> np.ndarray:
        return values if self.limits is None else np.clip(values, *self.limits, out=values)

    def in_solver_units(self, values: np.ndarray, col_slots: np.ndarray) -> np.ndarray:
        if self.centres is None or self.scales is None:
            return values
        centres = gather(self.centres, col_slots, self.centres.mean())
        return standardised(values - centres, gather(self.scales, col_slots, self.scales.mean()))

    def in_user_units(self, scores: np.ndarray, col_slots: np.ndarray) -> np.ndarray:
        if self.centres is not None and self.scales is not None:
            # Nothing tells the units of a column with no entries: it is given the average ones.
            scores *= gather(self.scales, col_slots, self.scales.mean())
            scores += gather(self.centres, col_slots, self.centres.mean())
        return scores

    def _products(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        # If one of the factors is on disk, it comes first.
        (first, first_slots), (second, second_slots) = sorted(
            [(self.rows, rows), (self.cols, cols)],
            key=lambda pair: isinstance(pair[0].factor, np.ndarray),
        )
        rank = len(self.d)
        if isinstance(first.factor, np.ndarray):
            order, cells = np.arange(len(rows)), _CACHE_CELLS
        else:  # In this order, each part of a factor on disk is visited once.
            order, cells = np.argsort(first_slots), WORK_CELLS
        products = np.empty(len(rows))
        for span in spans(len(rows), rank, cells):
            pairs = order[span]
            terms = first.factor_at(first_slots[pairs]) * second.factor_at(second_slots[pairs])
            products[pairs] = terms.astype(np.float64, copy=False) @ self.d
        return products
