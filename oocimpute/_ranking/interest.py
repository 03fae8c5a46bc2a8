"""What an entry counts for in a ranking model."""

import math
from dataclasses import dataclass

import numpy as np

from oocimpute._ranking.values import meaning_in, usual_amount
from oocimpute._store import StoredMatrix


@dataclass(frozen=True)
class Interest:
    """A value x counts as `scale * (x - floor)`, or as `scale * log(1 + x - floor)`."""

    floor: float
    scale: float
    is_logged: bool
    prior: float = 0.0  # A column's offset is this times its count of entries.
    meaning: str | None = None  # as in `values.py`; where it is "ignore", every value is 1

    @property
    def takes_counts(self) -> bool:
        """Whether any value above 0 shows interest, and any other is no pick at all."""
        return self.is_logged or self.meaning in ("weights", "ignore")

    def of(self, values: np.ndarray) -> np.ndarray:
        values = np.ones_like(values) if self.meaning == "ignore" else values
        above = np.maximum(values - self.floor, 0) if self.floor or self.takes_counts else values
        return (np.log1p(above) if self.is_logged else above) * self.scale

    def value_of(self, interests: np.ndarray) -> np.ndarray:
        above = interests / np.float64(self.scale)
        return (np.expm1(above) if self.is_logged else above) + self.floor


def interest_in(store: StoredMatrix) -> Interest:
    """What the values count for, in a store that `with_meaning` has given."""
    (mean, low, high), meaning = store.stats[:3], meaning_in(store)
    if meaning == "ignore":
        return Interest(0.0, 1.0, False, meaning=meaning)
    if meaning == "counts":
        return Interest(0.0, 1 / math.log1p(usual_amount(store)), True, meaning=meaning)
    if meaning == "weights":
        return Interest(0.0, 1 / usual_amount(store), False, meaning=meaning)
    if low == high:
        return Interest(low - (abs(low) or 1), 1 / (abs(low) or 1), False, meaning=meaning)
    return Interest(min(low, 0), 1 / (mean - min(low, 0)), False, meaning=meaning)
