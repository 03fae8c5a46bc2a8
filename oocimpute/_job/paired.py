"""The paired test, for whether one model beats another by more than chance."""

import math
from collections.abc import Iterable

import numpy as np

_STANDARD_ERRORS = 2


def is_clear_gain(gains: Iterable[np.ndarray], independent: float | None = None) -> bool:
    """`gains` are batches of one model's loss less the other's, on the same cases.

    Where the cases err together, `independent` says how many separate ones they are worth.
    """
    count, total, squares = 0, 0.0, 0.0
    for batch in gains:
        count, total, squares = count + len(batch), total + batch.sum(), squares + batch @ batch
    independent = count if independent is None else independent
    if not count or independent <= 1:
        return False
    mean = total / count
    variance = max(squares / count - mean**2, 0)
    return bool(mean > _STANDARD_ERRORS * math.sqrt(variance / independent))
