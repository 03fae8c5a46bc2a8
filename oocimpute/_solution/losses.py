"""A model's squared errors on validation entries, in a size that does not grow with them."""

from dataclasses import dataclass, field

import numpy as np

_GROUPS = 4096
_STRIDE = 2531  # Each batch begins at another group, so that small ones share few.


@dataclass
class Losses:
    """The entries are dealt into groups, alike for every model, so that two can be compared."""

    groups: np.ndarray = field(default_factory=lambda: np.zeros(_GROUPS))  # weighted sums
    weight: float = 0.0

    @classmethod
    def of(cls, errors: np.ndarray, weights: np.ndarray | None, batch: int) -> "Losses":
        squares = np.square(errors) * (1 if weights is None else weights)
        dealt = np.bincount((np.arange(len(errors)) + batch * _STRIDE) % _GROUPS, squares, _GROUPS)
        return cls(dealt, len(errors) if weights is None else float(weights.sum(dtype=float)))

    def __add__(self, other: "Losses") -> "Losses":
        return Losses(self.groups + other.groups, self.weight + other.weight)
