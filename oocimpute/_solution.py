"""What the solver hands to a run, and a run to a model: plain numbers, with no ids.

Sides are the store's: *long* is the side that is cut into blocks, *short* the other, and
only rows and columns that have entries are numbered.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np


class Rows(Protocol):
    """A matrix that may be too tall for memory, and so is read in slices of rows."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, rows: slice, /) -> np.ndarray: ...


@dataclass(frozen=True)
class LazyRows:
    """Rows that are worked out when they are asked for, by `between(start, stop)`."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    between: Callable[[int, int], np.ndarray]

    def __getitem__(self, rows: slice, /) -> np.ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        return self.between(start, stop)

    def take(self, numbers: np.ndarray) -> np.ndarray:
        return take_rows(self, numbers)


def take_rows(matrix: Rows, numbers: np.ndarray, span: int = 4096) -> np.ndarray:
    """Rows by number, reading a span at a time; the number -1 gives zeros."""
    taken = np.zeros((len(numbers), matrix.shape[1]), matrix.dtype)
    order = np.argsort(numbers, kind="stable")[np.count_nonzero(numbers < 0) :]
    for places in np.split(order, np.flatnonzero(np.diff(numbers[order] // span)) + 1):
        if len(places):
            wanted = numbers[places]
            taken[places] = matrix[wanted[0] : wanted[-1] + 1][wanted - wanted[0]]
    return taken


@dataclass(frozen=True)
class Holdout:
    """A seeded share of the entries, hidden from the solver."""

    fraction: float
    seed: int


@dataclass(frozen=True)
class Problem:
    """The terms of the objective besides λ. The defaults give the plain problem."""

    has_mean: bool = False
    long_ridge: float | None = None  # γ on this side's offsets; None leaves them out
    short_ridge: float | None = None
    alpha: float = 0.0  # a row with c entries weighs (c / mean count) ** alpha in the penalty
    holdout: Holdout | None = None
    # When set, the solver sees (x - centre) / scale, by the user's columns that have entries.
    col_centres: np.ndarray | None = None
    col_scales: np.ndarray | None = None


def standardised(differences: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Divide by columns' scales. A constant column has the scale 0, and tells nothing."""
    return differences / np.where(scales > 0, scales, np.inf)


@dataclass(frozen=True)
class Report:
    """How good a solution is, and what it cost."""

    objective: float
    gap: float | None  # None where no certificate applies
    stationarity: float | None
    converged: bool
    capped: bool
    sse: float
    entries: int  # the solver saw these: held-out ones do not count
    passes: int = 0
    seconds: float = 0.0
    validation_rmse: float | None = None


@dataclass(frozen=True)
class Solution:
    """Cell (i, j) is `mean + long_offsets[i] + short_offsets[j] + long[i] * d @ short[j]`."""

    lam: float
    long: Rows
    d: np.ndarray
    short: np.ndarray
    ridge: np.ndarray  # the penalty's slope at each singular value: λ for Soft-Impute
    report: Report
    problem: Problem = field(default_factory=Problem)
    mean: float = 0.0
    long_offsets: np.ndarray | None = None
    short_offsets: np.ndarray | None = None
    shrunk_d: np.ndarray | None = None  # d before unshrinking; negative if its vector was flipped
    clip: tuple[float, float] | None = None  # predictions are kept in this range
