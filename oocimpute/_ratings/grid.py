"""The default λs: a geometric grid down from λ_max, for as long as it is worth going on."""

import math
from collections.abc import Iterable, Iterator
from typing import TypeVar

from oocimpute._model import Learned

_Model = TypeVar("_Model", bound=Learned)

RATIO = 0.8
_LENGTH = 20  # down to 0.014 λ_max
_LONGEST = 42  # down to 0.0001 λ_max, while validation error keeps falling
GAIN = 2e-4  # a smaller relative fall in validation error counts as none
_CLEAR_GAIN = 1e-3  # after a smaller one, the next λ is on the way up again
_PATIENCE = 3
_DEAR_GROWTH = 20  # of the rank since the best model


def rounded(lam: float) -> float:
    """To the digits that a person would type."""
    return float(f"{lam:.4g}")


def descending_grid(lam_max: float, headroom: float = 1.0) -> list[float]:
    steps = range(1, _LONGEST if lam_max else 1)
    return [headroom * lam_max, *(rounded(lam_max * RATIO**step) for step in steps)]


def while_gaining(path: Iterable[_Model]) -> Iterator[_Model]:
    """For a path that starts just above its best λ."""
    least = math.inf
    for solution in path:
        yield solution
        if (error := solution.report.validation_rmse or 0.0) >= (1 - _CLEAR_GAIN) * least:
            return
        least = error


def while_worthwhile(path: Iterable[_Model]) -> Iterator[_Model]:
    """Until validation error has turned; without it, until the cap binds or the grid is long."""
    least, best_error, best_rank, idle = math.inf, math.inf, 0, 0
    for length, solution in enumerate(path, 1):
        yield solution
        error, is_capped = solution.report.validation_rmse, solution.report.capped
        if error is None:
            if is_capped or length == _LENGTH:
                return
        elif error < (1 - GAIN) * best_error:
            best_error, best_rank, idle = error, len(solution.d), 0
        else:
            idle += 1
            # Where steps are dear one rise is enough, but sparse data begins with a plateau.
            is_dear = is_capped or len(solution.d) >= best_rank + _DEAR_GROWTH
            if idle >= _PATIENCE + (best_rank == 0) or (is_dear and error > (1 + GAIN) * least):
                return
        least = min(least, error or least)
