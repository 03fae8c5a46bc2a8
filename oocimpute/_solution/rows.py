"""Matrices that may be too tall for memory."""

from collections.abc import Callable
from dataclasses import dataclass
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
