"""The cells of a table to be filled that are not plain numbers: categories, text and limits."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import matches, text_array, to_arrow, to_floats, to_mask
from oocimpute._base.censored import ABOVE, BELOW, tagged
from oocimpute._read.batches.cells import are_missing, parse_numbers

_MOST_VALUES = 200  # A column of text with more is no category.
_MOST_LABELS = 30
_FEW_VALUES = 5  # are a category as soon as one of them repeats
_LONGEST_VALUE = 200  # characters
_SIGN = r"^(<=?|>=?|≤|≥) *"
_LARGEST_LIMIT = float(np.finfo(np.float32).max)


def is_limit(cell: str) -> bool:
    return (
        re.fullmatch(rf"{_SIGN}[+\u2212-]?[.,]?[0-9][0-9.,]*([eE][+-]?[0-9]+)?", cell) is not None
    )


def are_blank(text: pa.Array, markers: tuple[str, ...]) -> np.ndarray:
    """The holes among words. There, "none" is an answer like any other."""
    is_answer = matches(text, "^(?i:none)$") & ~matches_any(text, markers)
    return are_missing(text, markers) & ~is_answer


def matches_any(text: pa.Array, words: Iterable[str]) -> np.ndarray:
    return to_mask(pc.is_in(text, text_array(words)))


@dataclass(frozen=True)
class Category:
    """Its values ascend, and a cell's code is its value's place among them."""

    values: pa.Array
    counts: np.ndarray

    def codes(self, cells: pa.Array) -> np.ndarray:
        """NaN for any other cell."""
        return to_floats(pc.index_in(cells, self.values))

    def named(self, codes: np.ndarray) -> pa.Array:
        return self.values.take(to_arrow(np.nan_to_num(codes).astype(np.int64)))


class Tally:
    """Counts a column's values, until they are too many for a category."""

    def __init__(self, is_declared: bool = False) -> None:
        self._counts: Counter[Any] = Counter()
        self._is_declared, self._kind, self._holes = is_declared, pa.string(), 0

    def add(self, cells: pa.Array, holes: np.ndarray) -> None:
        if (self._is_declared or len(self._counts) <= _MOST_VALUES) and not holes.all():
            found, self._kind = pc.value_counts(cells.filter(to_arrow(~holes))), cells.type
            values, counts = (part.to_pylist() for part in found.flatten())
            self._counts.update(dict(zip(values, counts, strict=True)))
        self._holes += int(holes.sum())

    @property
    def cells(self) -> list[Any]:
        """The values in about their proportions."""
        step = self._counts.total() // 1000 + 1
        return [one for one, count in self._counts.items() for _ in range(-(-count // step))]

    def category(self) -> Category | None:
        values, total = sorted(self._counts), self._counts.total()
        most = min(max(total // 2, min(total - 1, _FEW_VALUES)), _MOST_VALUES)
        is_remark = len(values) == 1 and self._holes > total  # such as "checked", here and there
        if not values or not (
            self._is_declared
            or (len(values) <= most and max(map(len, values)) <= _LONGEST_VALUE and not is_remark)
        ):
            return None
        array = text_array(values) if isinstance(values[0], str) else pa.array(values)
        return Category(array.cast(self._kind), np.array([self._counts[one] for one in values]))


@dataclass
class Meanings:
    """A reader fills this in. Columns are counted among those of values."""

    reads_categories: bool = True
    doubts_labels: bool = True  # whether labels that repeat are a category too
    categories: dict[int, Category] = field(default_factory=dict)
    limited: set[int] = field(default_factory=set)  # the columns that have cells such as <0.5

    @staticmethod
    def may_be_category(label: Category | None) -> bool:
        """Labels with many values name the rows' subjects, as in a patient's several visits."""
        return label is not None and len(label.counts) <= _MOST_LABELS

    def place(self, names: list[str] | None, width: int, data: Sequence[int], where: str) -> None:
        """Told, as soon as they are known, which of a table's fields are its columns of values."""

    def limits(self, text: pa.Array, cols: Sequence[int] | np.ndarray, decimal: str) -> np.ndarray:
        """Cells of these columns that are not numbers, as tagged limits, or else as NaN."""
        limits = parse_numbers(pc.replace_substring_regex(text, _SIGN, ""), (), decimal)[0]
        is_read = matches(text, _SIGN) & (abs(limits) < _LARGEST_LIMIT)
        self.limited.update(np.unique(np.asarray(cols)[is_read]).tolist())
        sides = np.where(matches(text, "^[<≤]"), BELOW, ABOVE)
        return np.where(is_read, tagged(np.where(is_read, limits, 0), sides), np.nan)
