"""What an entry counts for in a ranking model."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Interest:
    """A value x counts as `scale * (x - floor)`, or as `scale * log(1 + x - floor)`."""

    floor: float
    scale: float
    is_logged: bool
    prior: float = 0.0  # A column's offset is this times its count of entries.

    def of(self, values: np.ndarray) -> np.ndarray:
        above = np.maximum(values - self.floor, 0) if self.floor or self.is_logged else values
        return (np.log1p(above) if self.is_logged else above) * self.scale
